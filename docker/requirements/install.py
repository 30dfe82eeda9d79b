"""Runs in a container of the base image: installs packages with its pip, and writes bytecode.

The job comes as one line of JSON on stdin, which keeps credentials off the engine's disk. The result is
a tar of files to lay over the base, on stdout or in a volume. src/image/requirements/pip.rs is the other end.

The packages go into a virtual environment, so pip removes nothing of the base.
"""

from __future__ import annotations

import glob
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import threading
import traceback
import venv
from pathlib import Path
from typing import IO, Any

from activate import activate, search_path
from bytecode import write_bytecode
from client import tell
from lock import write_lock
from reads import Reads
from resolve import Pip

COMPSS = "/opt/COMPSs"
HEADER_SIZE = 33
# A commit, or a tag that is a version.
FIXED = re.compile(r"[0-9a-f]{7,64}|v?\d+(\.\d+)+\w*")


def base_directories() -> list[str]:
    """Where the base keeps packages, apart from the standard library and COMPSs."""
    standard = search_path(sys.executable, "-IS")
    return [path for path in sys.path[1:] if path not in standard and not path.startswith(COMPSS)]


def install(home: Path, job: dict[str, Any]) -> tuple[list[Path], int]:
    """Returns the files that it made outside `home`, and the index of the key to keep them under."""
    theirs = base_directories()
    venv.create(str(home), symlinks=True)
    ask = [str(home / "bin/python"), "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"]
    ours = Path(subprocess.check_output(ask, text=True).strip())
    wheels = Path(sys.base_prefix, "share/python-wheels")  # Ubuntu 20.04's pip needs its parts there
    if wheels.is_dir():
        (home / "share").mkdir(exist_ok=True)
        (home / "share/python-wheels").symlink_to(wheels)
    own_files = {path for path in home.rglob("*") if path.is_symlink() or path.is_file()}

    refresh_git_indexes(job["repositories"])
    before, reads = times_in(job["editable"]), Reads(job["levels"])
    pip = Pip(home, ours, Path(tempfile.mkdtemp()), job)
    if not pip.install(theirs):
        say_last("pip failed")
    level = max((job["levels"][file] for file in reads.finish()), default=0)
    is_reusable = not pip.used_base and not has_moving_source(ours)

    lock = write_lock(ours, home, job["directory"])
    # These record the addresses that packages came from, which may hold a token.
    for record in ours.glob("*.dist-info/direct_url.json"):
        record.unlink()
    for clone in home.glob("src/*/.git"):
        shutil.rmtree(clone)
    after = times_in(job["editable"])
    for file in rewritten(before, after, job["editable"]):
        is_reusable = False
        tell(f"warning the install rewrote {file}, but runs get your own copy; list it in .dockerignore")
    # An editable install leaves its metadata, and what it compiles, in the project.
    files = [file for file in after if file not in before] + activate(home, ours, theirs, own_files)
    pip.warn_of_conflicts()
    return [*files, lock], min(level, job["one_off"]) if is_reusable else job["one_off"]


def has_moving_source(ours: Path) -> bool:
    """Whether a package's own dependencies name a branch, which the client cannot see."""
    for record in ours.glob("*.dist-info/direct_url.json"):
        origin = json.loads(record.read_text())
        revision = origin.get("vcs_info", {}).get("requested_revision", "")
        if "vcs_info" in origin and not origin["url"].startswith("file:") and not FIXED.fullmatch(revision):
            name = record.parent.name.split("-")[0]
            tell(f"note {name} comes from a branch, so it is installed for every run")
            return True
    return False


def refresh_git_indexes(repositories: list[str]) -> None:
    """In a copy of a repository, git would otherwise read every file to see whether it has changed."""
    for repository in repositories if shutil.which("git") else []:
        refresh = ["git", "add", "--update"]
        subprocess.call(refresh, cwd=repository, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def times_in(projects: list[str]) -> dict[Path, int]:
    files = (file for project in projects for file in Path(project).rglob("*"))
    return {file: file.lstat().st_mtime_ns for file in files if not {".git", "__pycache__"} & set(file.parts)}


def rewritten(before: dict[Path, int], after: dict[Path, int], projects: list[str]) -> list[Path]:
    scratch = {Path(project, "build") for project in projects}
    changed = (file for file, time in before.items() if after.get(file, time) != time)
    return [file for file in changed if file.is_file() and not scratch & set(file.parents)]


def write_tar(files: list[Path], out: IO[bytes]) -> None:
    """With every directory above the files, or a layer would hide those directories' modes."""
    members = {above for file in files for above in (file, *file.parents)} - {Path("/")}
    with tarfile.open(fileobj=out, mode="w|", format=tarfile.GNU_FORMAT, bufsize=1 << 17) as tar:
        for member in sorted(members):
            tar.add(str(member), recursive=False)
    out.flush()


def write_hashed_tar(files: list[Path], hashed_tar: str) -> None:
    """As src/transfer/pieces.rs describes it. It appears whole, and the first of two installs stands."""
    with tempfile.NamedTemporaryFile(dir=os.path.dirname(hashed_tar)) as out:
        out.seek(HEADER_SIZE)
        write_tar(files, out)
        out.seek(HEADER_SIZE)
        digest = hashlib.sha256()
        for block in iter(lambda: out.read(1 << 20), b""):
            digest.update(block)
        os.pwrite(out.fileno(), f"{digest.hexdigest()[: HEADER_SIZE - 1]}\n".encode(), 0)
        os.fsync(out.fileno())
        if not os.path.exists(hashed_tar):
            try:
                os.link(out.name, hashed_tar)
            except FileExistsError:
                return


def say_last(words: str) -> None:
    tell(words)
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
    files, key = install(home, job) if job["file"] else ([], 0)
    print("Writing bytecode", file=sys.stderr, flush=True)
    files += write_bytecode([*sys.path[1:], *glob.glob(f"{COMPSS}/Bindings/python/3*"), str(home)])
    files += home.rglob("*")
    if job["hashed_tars"]:
        write_hashed_tar(files, job["hashed_tars"][key])
    else:
        write_tar(files, sys.stdout.buffer)
    say_last(f"done {key}")


if __name__ == "__main__":
    try:
        main()
    except Exception:  # the client shows it, and would wait for the pool's processes otherwise
        traceback.print_exc()
        say_last("failed")
