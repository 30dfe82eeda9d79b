"""Runs a command on a terminal of 24 by 80, plays a user, and prints the screen's lines as they end up.

    terminal.py STEP... -- COMMAND...

A step is `await:TEXT`, `type:TEXT`, `resize:ROWS COLUMNS` or `run:SHELL COMMAND`. Each one's number
goes to stderr as it begins, so a test that hangs shows where.
"""

import fcntl
import os
import pty
import struct
import subprocess
import sys
import termios

split = sys.argv.index("--")
steps, command = sys.argv[1:split], sys.argv[split + 1 :]


def resize(descriptor, rows, columns):
    fcntl.ioctl(descriptor, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))


child, terminal = pty.fork()
if child == 0:
    resize(0, 24, 80)
    os.execvpe(command[0], command, {**os.environ, "TERM": "xterm", "NO_COLOR": "1"})
output, seen = b"", 0


def read():
    global output
    try:
        chunk = os.read(terminal, 65536)
    except OSError:
        return False
    output += chunk
    return bool(chunk)


for number, step in enumerate(steps, 1):
    kind, _, text = step.partition(":")
    print(f"step {number}: {kind}", file=sys.stderr, flush=True)
    if kind == "await":
        while text.encode() not in output[seen:]:
            assert read(), f"{text!r} never came in {output!r}"
        seen = output.index(text.encode(), seen) + len(text)
    elif kind == "type":
        os.write(terminal, text.encode())
    elif kind == "resize":
        resize(terminal, *map(int, text.split()))
    else:
        subprocess.run(text, shell=True, check=True)
while read():
    pass

for line in output.decode(errors="replace").split("\n"):
    shown = ""
    for part in line.split("\r"):
        text, erases, rest = part.replace("\x1b[2K", "\x1b[K").partition("\x1b[K")
        shown = text + (rest if erases else shown[len(text) :])
    print(shown)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
