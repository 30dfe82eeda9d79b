"""Writes bytecode, which every container would otherwise have to compile at each import."""

from __future__ import annotations

import importlib.util
import os
import py_compile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Iterator


def sources(roots: list[str]) -> Iterator[str]:
    for root in {os.path.realpath(root) for root in roots} - {"/"}:
        for directory, below, names in os.walk(root):
            # Half of a scientific package is its tests, which no application imports.
            below[:] = [name for name in below if name not in ("test", "tests", "__pycache__")]
            yield from (os.path.join(directory, name) for name in names if name.endswith(".py"))


def compile_source(source: str) -> list[str]:
    """Returns the files that it wrote: one for runcompss's -O, and one for --asserts and other Pythons.

    A source that does not compile is left to fail at its import.
    """
    written: list[str] = []
    try:
        for level in (1, 0):
            target = importlib.util.cache_from_source(source, optimization=level or "")
            if os.path.exists(target):
                continue
            text = Path(source).read_bytes()
            if written and b"assert" not in text and b"__debug__" not in text:
                os.link(written[0], target)
            else:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    py_compile.compile(source, target, doraise=True, optimize=level)
            written.append(target)
    except (py_compile.PyCompileError, FileNotFoundError):
        return written
    return written


def write_bytecode(roots: list[str]) -> list[Path]:
    with ProcessPoolExecutor() as pool:
        batches = pool.map(compile_source, set(sources(roots)), chunksize=32)
        return [Path(file) for batch in batches for file in batch]
