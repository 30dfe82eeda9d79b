"""Makes the base's Python use a virtual environment, ahead of its own packages."""

from __future__ import annotations

import json
import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

# Python runs this at its start, so no variable has to survive ssh, mpirun or a user's own PYTHONPATH.
HOOK = """\
import os
import site
import sys

home, ours, theirs = {home!r}, {ours!r}, {theirs!r}
if sys.prefix != home:
    site.addsitedir(ours[0])
others = [path for path in sys.path if path not in ours]
first = next((n for n, path in enumerate(others) if path in theirs), len(others))
sys.path[:] = others[:first] + ours + others[first:]

# An editable project's finder would be asked only after the base's directories. This asks it before
# those, and after the application's own folder and the standard library.
editable = [it for it in sys.meta_path if it.__module__.startswith(("__editable__", "editables."))]


class EditableBeforeBase:
    @staticmethod
    def find_spec(name, path=None, target=None):
        specs = filter(None, (finder.find_spec(name, path, target) for finder in editable))
        spec = next(specs, None) if path is None else None
        earlier = spec and PathFinder.find_spec(name, [it for it in sys.path if it not in theirs])
        return None if earlier and earlier.loader else spec


if editable:
    from importlib.machinery import PathFinder

    sys.meta_path.insert(sys.meta_path.index(PathFinder), EditableBeforeBase)

if {takes_prefix!r} and any(path.startswith(sys.prefix + "/") for path in theirs):
    if "RUNCOMPSS_DOCKER_INSTALLING" not in os.environ:
        sys.prefix = sys.exec_prefix = home
        sys.executable = home + "/bin/python"
        site.PREFIXES.insert(0, home)
"""
EXTEND_PATH = '__path__ = __import__("pkgutil").extend_path(__path__, __name__)\n'


def search_path(python: str, *flags: str) -> list[str]:
    ask = [python, *flags, "-c", "import json, sys; print(json.dumps(sys.path))"]
    return list(json.loads(subprocess.check_output(ask).splitlines()[-1]))


def activate(home: Path, ours: Path, theirs: list[str], own_files: set[Path]) -> list[Path]:
    """`own_files` were in `home` before any package. Returns the files that it wrote outside `home`."""
    # Packages look for their libraries and data under sys.prefix. If the base's Python is an environment of
    # its own, its packages do so too, and ours are linked into it. /usr belongs to the distribution, so
    # there sys.prefix becomes our environment.
    takes_prefix = sys.prefix == "/usr"
    links = link_files(home / "bin", Path(sysconfig.get_path("scripts")), own_files)
    if not takes_prefix:
        links += link_files(home, Path(sys.prefix), own_files | {ours, home / "bin", home / "src"})
    return add_hook(home, ours, theirs, takes_prefix) + links + take_namespaces(ours, theirs)


def add_hook(home: Path, ours: Path, theirs: list[str], takes_prefix: bool) -> list[Path]:
    python = str(home / "bin/python")
    standard = search_path(python, "-IS")
    added = [path for path in search_path(python, "-I") if path not in standard and path != str(ours)]
    directory, name = Path(site.getsitepackages()[0]).resolve(), f"runcompss_docker_{home.name}"
    directory.mkdir(parents=True, exist_ok=True)
    theirs = [*theirs, str(directory)]
    hook = HOOK.format(home=str(home), ours=[str(ours), *added], theirs=theirs, takes_prefix=takes_prefix)
    (directory / f"{name}.py").write_text(hook)
    (directory / f"{name}.pth").write_text(f"import {name}\n")
    # The packages' commands run on the environment's own Python, which must see the base too. The name
    # puts this after the packages' own .pth files.
    see_base = f"import site, sys; sys.prefix == {str(home)!r} and [*map(site.addsitedir, {theirs!r})]\n"
    (ours / "zzz-base.pth").write_text(see_base)
    return [directory / f"{name}.py", directory / f"{name}.pth"]


def link_files(source: Path, target: Path, skipped: set[Path]) -> list[Path]:
    """Links each file under `source` to where the base's pip would have put it, over any that is there."""
    links = []
    for path in sorted(source.iterdir()):
        link = target.resolve() / path.name
        if path in skipped:
            continue
        if path.is_dir() and not path.is_symlink():
            links += link_files(path, link, skipped)
        else:
            link.parent.mkdir(parents=True, exist_ok=True)
            if link.is_dir() and not link.is_symlink():
                shutil.rmtree(link)
            elif os.path.lexists(link):
                link.unlink()
            link.symlink_to(path)
            links.append(link)
    return links


def take_namespaces(ours: Path, theirs: list[str]) -> list[Path]:
    """The order of sys.path does not put a namespace package of ours first, in two cases."""

    # A package with an __init__.py wins over one without, wherever it is.
    def add_init(package: Path) -> None:
        twins = [Path(directory, package.relative_to(ours)) for directory in theirs]
        if any(package.glob("__init__.*")) or not any(
            map(os.path.exists, twins + [f"{it}.py" for it in twins])
        ):
            return
        for below in filter(Path.is_dir, list(package.iterdir())):
            add_init(below)
        if any((twin / "__init__.py").exists() or Path(f"{twin}.py").exists() for twin in twins):
            (package / "__init__.py").write_text(EXTEND_PATH)

    for package in filter(Path.is_dir, list(ours.iterdir())):
        if package.name.isidentifier():
            add_init(package)

    # A file such as matplotlib-nspkg.pth imports the base's package as Python starts. The base's part of the
    # namespace is found without it.
    emptied = []
    for file in (file for directory in theirs for file in Path(directory).glob("*-nspkg.pth")):
        names = re.findall(r"sys\.modules\.setdefault\('(\w+)'", file.read_text(errors="replace"))
        if any((ours / name).is_dir() for name in names):
            file.write_text("")
            emptied.append(file.resolve())
    return emptied
