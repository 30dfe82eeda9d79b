"""Sees which files a build opens, in whatever process, through the kernel's inotify."""

from __future__ import annotations

import ctypes
import os
import select
import struct
import threading
from typing import Iterable

IN_OPEN, IN_QUEUE_OVERFLOW = 0x20, 0x4000
EVENT = struct.Struct("iIII")


class Reads:
    """Watches `files` from now on. Where the kernel cannot tell, all of them count as opened."""

    def __init__(self, files: Iterable[str]) -> None:
        self.files = set(files)
        self.opened: set[str] = set()
        self.directories: dict[int, str] = {}
        self.is_over = False
        libc = ctypes.CDLL(None)
        self.events = libc.inotify_init1(os.O_CLOEXEC) if self.files else -1
        for directory in {os.path.dirname(file) for file in self.files}:
            self.directories[libc.inotify_add_watch(self.events, os.fsencode(directory), IN_OPEN)] = directory
        if -1 in self.directories:
            self.opened.update(self.files)
        self.thread = threading.Thread(target=self.follow, daemon=True)
        self.thread.start()

    def follow(self) -> None:
        while self.events >= 0:
            was_over = self.is_over
            if select.select([self.events], [], [], 0 if was_over else 0.05)[0]:
                self.take(os.read(self.events, 1 << 16))
            elif was_over:
                return

    def take(self, events: bytes) -> None:
        offset = 0
        while offset < len(events):
            watch, kind, _, length = EVENT.unpack_from(events, offset)
            offset += EVENT.size + length
            name = os.fsdecode(events[offset - length : offset].rstrip(b"\0"))
            if kind & IN_QUEUE_OVERFLOW:
                self.opened.update(self.files)
            self.opened.add(os.path.join(self.directories.get(watch, ""), name))

    def finish(self) -> set[str]:
        self.is_over = True
        self.thread.join()
        return self.opened & self.files
