"""Runs the base's pip for a new virtual environment.

pip first sees nothing of the base but itself, and so chooses what it would in any fresh environment. If that
fails, as with no index in reach, the base's packages may count as installed.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from client import tell

# What `python3 -m venv` would provide. Debian's base may lack the module that installs them.
TOOLS = re.compile(r"(pip|setuptools|pkg_resources|_distutils_hack|wheel)(-.*-info)?")
# The base has PyCOMPSs in a form that pip does not see, and the package on PyPI holds a second runtime.
FETCHES_PYCOMPSS = re.compile(
    r"(?:Collecting |ERROR: No matching distribution found for )pycompss(?![\w-])(\S*)"
    r"|Processing \S*/pycompss(-\d[^/\s]*)(?:\s|$)",
    re.IGNORECASE,
)
NEEDS_PYCOMPSS = re.compile(r" +\S+ \S+ depends on pycompss(?![\w-])(.*)", re.IGNORECASE)
SATISFIED = re.compile(r"Requirement already satisfied: ([\w.-]+).* in (/\S+)")
CONFLICT = re.compile(r"(\S+) \S+ has requirement .*, but you have (\S+) ")


def normalise(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()


def version_within(bounds: str) -> str:
    """For `>=3.2,<4`, or the rest of a file's name such as `-3.3.tar.gz`."""
    bound = re.search(r"(==|>=|~=|^-|>)(\d+(?:\.\d+)*)", bounds)
    return bound[2] + (".1" if bound[1] == ">" else "") if bound else "0"


class Pip:
    def __init__(self, home: Path, ours: Path, scratch: Path, job: dict[str, Any]) -> None:
        """`ours` is the site-packages of the environment at `home`."""
        self.command, self.ours, self.scratch = [str(home / "bin/python"), "-m", "pip"], ours, scratch
        self.job = job
        quiet = {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_NO_INPUT": "1", "PIP_PROGRESS_BAR": "off"}
        self.env = {**os.environ, **quiet, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", **job["env"]}
        self.lines: list[str] = []
        self.used_base = False

    def install(self, theirs: list[str]) -> bool:
        """`theirs` is where the base keeps packages."""
        fresh = {name: value for name, value in self.env.items() if name != "PYTHONPATH"}
        if not self.attempt([self.link_tools(theirs)], fresh):
            tell("again")
            if not self.attempt(theirs, self.env):
                return False
            self.used_base = True
            satisfied = filter(None, map(SATISFIED.match, self.lines))
            taken = ", ".join(sorted({found[1] for found in satisfied if found[2] in theirs}))
            tell(
                "warning pip failed in a fresh environment, so it took what it could from the base image"
                + (f": {taken}" if taken else "")
                + ". Every run will try again; to keep the base's versions, take them off the list"
            )
        if any(line.lower().startswith("requirement already satisfied: pycompss") for line in self.lines):
            tell("note a package depends on pycompss, which is not installed again: the base image has it")
            # The commands of a project that an old pip installed in editable mode check their dependencies.
            if any(self.ours.glob("*.egg-link")):
                shutil.move(str(next((self.scratch / "pycompss").iterdir())), str(self.ours))
        return True

    def link_tools(self, theirs: list[str]) -> str:
        tools = self.scratch / "tools"
        tools.mkdir()
        # The first directory that has a tool gives it.
        for directory in filter(Path.is_dir, map(Path, theirs)):
            earlier = {name.split("-")[0] for name in os.listdir(tools)}
            for name in filter(TOOLS.fullmatch, os.listdir(directory)):
                if name.split("-")[0] not in earlier:
                    (tools / name).symlink_to(directory / name)
        return str(tools)

    def attempt(self, visible: list[str], env: dict[str, str]) -> bool:
        # pip can take plain lines out of a build's isolated environment again, and no other kind.
        paths = self.ours / "visible.pth"
        paths.write_text("".join(f"{path}\n" for path in [self.scratch / "pycompss", *visible]))
        tried: list[str] = []
        version: str | None = "999"
        while version is not None:
            tried.append(version)
            self.pretend_pycompss(version)
            succeeded, version = self.run(env, tried)
        paths.unlink()
        return succeeded

    def pretend_pycompss(self, version: str) -> None:
        shutil.rmtree(self.scratch / "pycompss", ignore_errors=True)
        record = self.scratch / f"pycompss/pycompss-{version}.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: pycompss\nVersion: {version}\n")

    def run(self, env: dict[str, str], tried: list[str]) -> tuple[bool, str | None]:
        """Whether pip succeeded. If it turned to fetching pycompss, a version that would satisfy it."""
        flags = "--no-user", "--no-compile", "--no-cache-dir", "--no-warn-script-location"
        self.lines.clear()
        with subprocess.Popen(
            [*self.command, "install", *flags, "-r", self.job["file"]],
            cwd=self.job["directory"],
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        ) as pip:
            for line in pip.stdout or ():
                print(line, end="", file=sys.stderr, flush=True)
                self.lines.append(line)
                fetch = FETCHES_PYCOMPSS.match(line)
                wanted = fetch or NEEDS_PYCOMPSS.match(line)
                version = version_within("".join(wanted.groups(""))) if wanted else tried[0]
                if version not in tried:
                    pip.kill()
                    tell("again")
                    return False, version
                if fetch:
                    pip.kill()
                    print("ERROR: the packages need conflicting versions of pycompss", file=sys.stderr)
                    return False, None
        return pip.returncode == 0, None

    def warn_of_conflicts(self) -> None:
        """Once the environment sees the base: a package there may not work with a version of ours."""
        ours = {normalise(record.name.split("-")[0]) for record in self.ours.glob("*.dist-info")}
        check = subprocess.run([*self.command, "check"], env=self.env, capture_output=True, text=True)
        for found in filter(None, map(CONFLICT.match, check.stdout.splitlines())):
            if normalise(found[1]) not in ours and normalise(found[2]) in ours:
                tell(f"warning the base image's {found.string} If you import {found[1]}, list it too")
