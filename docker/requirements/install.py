"""Runs in a container of the base image: installs packages with its pip, and writes -O bytecode.

The job comes as one line of JSON on stdin, which keeps credentials off the engine's disk. The result is
a tar of all that the base lacks, on stdout or in a volume. src/image/requirements/pip.rs is the other end.

The packages go into a virtual environment that sees the base's. So pip counts those as installed and
removes none of them, and the result only adds files.
"""

from __future__ import annotations

import glob
import importlib.util
import json
import os
import py_compile
import shutil
import site
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import threading
import traceback
import venv
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import IO, Any, Iterator

COMPSS = "/opt/COMPSs"
HEADER_SIZE = 32

# Python runs this at its start, so no variable has to survive ssh, mpirun or a user's own PYTHONPATH.
HOOK = """\
import site
import sys

before = list(sys.path)
if {ours!r} not in before:
    site.addsitedir({ours!r})
    added = [path for path in sys.path if path not in before]
    first = next((n for n, path in enumerate(before) if path in {theirs!r}), len(before))
    sys.path[:] = before[:first] + added + before[first:]
"""


def base_directories() -> list[str]:
    """Where the base keeps packages, apart from the standard library and COMPSs."""
    bare = [sys.executable, "-ISc", "import json, sys; print(json.dumps(sys.path))"]
    standard = json.loads(subprocess.check_output(bare))
    return [path for path in sys.path[1:] if path not in standard and not path.startswith(COMPSS)]


def install(home: Path, job: dict[str, Any]) -> list[Path]:
    """Returns the files that it made outside `home`."""
    theirs, python = base_directories(), str(home / "bin/python")
    venv.create(str(home), symlinks=True)
    own_scripts = set(os.listdir(home / "bin"))
    ask = [python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"]
    ours = subprocess.check_output(ask, text=True).strip()
    # pip can take plain lines out of a build's isolated environment again, and no other kind.
    Path(ours, "base.pth").write_text("".join(f"{path}\n" for path in theirs))
    wheels = Path(sys.base_prefix, "share/python-wheels")  # Ubuntu 20.04's pip needs its parts there
    if wheels.is_dir():
        (home / "share").mkdir(exist_ok=True)
        (home / "share/python-wheels").symlink_to(wheels)

    quiet = {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_NO_INPUT": "1", "PIP_PROGRESS_BAR": "off"}
    env = {**os.environ, **quiet, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", **job["env"]}
    flags = "--no-user", "--no-compile", "--no-cache-dir", "--no-warn-script-location"
    pip = [python, "-m", "pip", "install", *flags, "-r", job["file"]]
    before = files_in(job["editable"])
    if subprocess.call(pip, cwd=job["directory"], env=env, stdin=subprocess.DEVNULL, stdout=sys.stderr):
        say_last("pip failed")

    # These record the addresses that packages came from, which may hold a token.
    for record in Path(ours).glob("*.dist-info/direct_url.json"):
        record.unlink()
    for clone in home.glob("src/*/.git"):
        shutil.rmtree(clone)
    # From now on only the packages' own scripts run on this environment's Python.
    steps = f"sys.path.insert(0, {ours!r}), *map(site.addsitedir, {theirs!r})"
    Path(ours, "base.pth").write_text(f"import site, sys; sys.prefix == {str(home)!r} and ({steps})\n")
    # An editable install leaves its metadata, and what it compiles, in the project.
    built = [file for file in files_in(job["editable"]) - before if "__pycache__" not in file.parts]
    return add_hook(home, ours, theirs) + link_scripts(home, own_scripts) + built


def files_in(directories: list[str]) -> set[Path]:
    return {file for directory in directories for file in Path(directory).rglob("*")}


def add_hook(home: Path, ours: str, theirs: list[str]) -> list[Path]:
    directory, name = Path(site.getsitepackages()[0]).resolve(), f"runcompss_docker_{home.name}"
    directory.mkdir(parents=True, exist_ok=True)
    (directory / f"{name}.py").write_text(HOOK.format(ours=ours, theirs=[*theirs, str(directory)]))
    (directory / f"{name}.pth").write_text(f"import {name}\n")
    return [directory / f"{name}.py", directory / f"{name}.pth"]


def link_scripts(home: Path, own_scripts: set[str]) -> list[Path]:
    """Puts the packages' commands where the base's pip would."""
    directory = Path(sysconfig.get_path("scripts")).resolve()
    directory.mkdir(parents=True, exist_ok=True)
    links = [directory / name for name in sorted(set(os.listdir(home / "bin")) - own_scripts)]
    for link in links:
        if os.path.lexists(link):
            link.unlink()
        link.symlink_to(home / "bin" / link.name)
    return links


def sources(roots: list[str]) -> Iterator[str]:
    for root in {os.path.realpath(root) for root in roots} - {"/"}:
        for directory, below, names in os.walk(root):
            # Half of a scientific package is its tests, which no application imports.
            below[:] = [name for name in below if name not in ("test", "tests", "__pycache__")]
            yield from (os.path.join(directory, name) for name in names if name.endswith(".py"))


def compile_source(source: str) -> str | None:
    """Returns the file that it wrote. A source that does not compile is left to fail at its import."""
    target = importlib.util.cache_from_source(source, optimization=1)
    if os.path.exists(target):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return py_compile.compile(source, target, doraise=True, optimize=1)
    except (py_compile.PyCompileError, FileNotFoundError):
        return None


def write_bytecode(home: Path) -> list[Path]:
    print("Writing bytecode", file=sys.stderr, flush=True)
    roots = [*sys.path[1:], *glob.glob(f"{COMPSS}/Bindings/python/3*"), str(home)]
    with ProcessPoolExecutor() as pool:
        return [Path(file) for file in pool.map(compile_source, set(sources(roots)), chunksize=32) if file]


def write_tar(files: list[Path], out: IO[bytes]) -> None:
    """With every directory above the files, or a layer would hide those directories' modes."""
    members = {above for file in files for above in (file, *file.parents)} - {Path("/")}
    with tarfile.open(fileobj=out, mode="w|", format=tarfile.GNU_FORMAT, bufsize=1 << 17) as tar:
        for member in sorted(members):
            tar.add(str(member), recursive=False)
    out.flush()


def write_parcel(files: list[Path], parcel: str) -> None:
    """As docker/launch/supply.sh reads it. It appears whole, and the first of two installs stands."""
    with tempfile.NamedTemporaryFile(dir=os.path.dirname(parcel)) as out:
        out.seek(HEADER_SIZE)
        write_tar(files, out)
        os.lseek(out.fileno(), HEADER_SIZE, os.SEEK_SET)
        header = subprocess.check_output(["cksum"], stdin=out).strip()
        os.pwrite(out.fileno(), header.ljust(HEADER_SIZE - 1) + b"\n", 0)
        os.fsync(out.fileno())
        if not os.path.exists(parcel):
            try:
                os.link(out.name, parcel)
            except FileExistsError:
                return


def say_last(words: str) -> None:
    print(f"\nruncompss-docker: {words}", file=sys.stderr, flush=True)
    os._exit(0)


def end_with_client() -> None:
    """However the client ends, stdin closes. The container then goes, with pip in it."""
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    job = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=end_with_client, daemon=True).start()
    os.umask(0o022)
    home = Path("/opt/runcompss-docker").resolve() / job["key"]
    files = install(home, job) if job["file"] else []
    files += [*write_bytecode(home), *home.rglob("*")]
    if job["parcel"]:
        write_parcel(files, job["parcel"])
    else:
        write_tar(files, sys.stdout.buffer)
    say_last("done")


if __name__ == "__main__":
    try:
        main()
    except Exception:  # the client shows it, and would wait for the pool's processes otherwise
        traceback.print_exc()
        say_last("failed")
