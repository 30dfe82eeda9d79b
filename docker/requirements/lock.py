"""Lists what was installed, as a requirements file. src/protocol/mod.rs has its path too."""

from __future__ import annotations

import json
import os
import re
from email.parser import HeaderParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


def source_of(record: Path, directory: str) -> str:
    """How pip would be told where that package came from, without any login. Empty for an index."""
    if not record.exists():
        return ""
    origin = json.loads(record.read_text())
    address = urlsplit(origin["url"])
    below = origin.get("subdirectory", "")
    if address.scheme == "file" and "vcs_info" not in origin:
        editable = "-e " if origin.get("dir_info", {}).get("editable") else ""
        return editable + relative(os.path.join(unquote(address.path), below), directory)
    user = "git@" if address.netloc.startswith("git@") else ""
    source = f"{address.scheme}://{user}{address.netloc.rpartition('@')[2]}{address.path}"
    if "vcs_info" in origin:
        source = f"{origin['vcs_info']['vcs']}+{source}@{origin['vcs_info']['commit_id']}"
    return source + (f"#subdirectory={below}" if below else "")


def relative(path: str, directory: str) -> str:
    return os.path.join(".", os.path.relpath(path, directory))


def write_lock(ours: Path, home: Path, directory: str) -> Path:
    """`ours` is the site-packages of the environment at `home`, and `directory` is where pip ran."""
    found = [
        (it / "METADATA", source_of(it / "direct_url.json", directory)) for it in ours.glob("*.dist-info")
    ]
    found += [(it / "PKG-INFO" if it.is_dir() else it, "") for it in ours.glob("*.egg-info")]
    for link in ours.glob("*.egg-link"):  # an editable project, as pip before 23.1 installs it
        folder, up = [*link.read_text().splitlines(), "."][:2]
        source = "-e " + relative(os.path.join(folder, up), directory)
        found += [(it, source) for it in Path(folder).glob("*.egg-info/PKG-INFO")]
    lines = set()
    for metadata, source in (it for it in found if it[0].exists()):
        fields = HeaderParser().parsestr(metadata.read_text(encoding="utf-8", errors="replace"))
        comment = "  # from " + re.sub(r"[\r\n]", " ", source) if source else ""
        if fields["Name"] and fields["Name"].lower() != "pycompss":
            lines.add(f"{fields['Name']}=={fields['Version']}{comment}\n")
    lock = home.parent / "requirements.lock"
    lock.write_text("".join(sorted(lines, key=str.lower)), encoding="utf-8", errors="replace")
    return lock
