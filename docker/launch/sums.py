"""Prints half a SHA-256 for each NUL-ended name on stdin, or an empty line if the file cannot be read.

It is joined into launch.sh between single quotes, and so must hold none.
"""

import hashlib
import os
import sys


def short_sum(name: bytes) -> str:
    digest, file = hashlib.sha256(), os.open(name, os.O_RDONLY)
    try:
        for block in iter(lambda: os.read(file, 1 << 16), b""):
            digest.update(block)
    finally:
        os.close(file)
    return digest.hexdigest()[:32]


rest = b""
for chunk in iter(lambda: os.read(0, 1 << 16), b""):
    *names, rest = (rest + chunk).split(b"\0")
    for name in names:
        try:
            sys.stdout.write(short_sum(name) + "\n")
        except OSError:
            sys.stdout.write("\n")
