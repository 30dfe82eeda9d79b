"""The stand-in's worker process: listens on its port, connects back to the master, runs tasks.

As in the runtime, a task runs in a process of its own, in a sandbox that is then deleted.
"""

import contextlib
import importlib
import os
import pickle
import socket
import sys
import tempfile
import traceback
from typing import Any

DIED = "es.bsc.compss.types.execution.exceptions.JobExecutionException: Notification pipe closed\n"


def call(source: str, name: str, arguments: list[Any]) -> tuple[str, Any]:
    try:
        sys.dont_write_bytecode = True
        sys.path.insert(0, os.path.dirname(source))
        module = importlib.import_module(os.path.basename(source).removesuffix(".py"))
        return "", getattr(module, name).__wrapped__(*arguments)
    except Exception:  # whatever a task raises belongs in its job's log
        return traceback.format_exc(), None


def serve(connection: socket.socket, working_dir: str) -> None:
    request = pickle.load(connection.makefile("rb"))
    with tempfile.TemporaryDirectory(dir=working_dir) as sandbox:
        if os.fork() == 0:
            os.chdir(sandbox)
            connection.sendall(pickle.dumps(call(*request)))
            os._exit(0)
        if os.wait()[1] != 0:
            connection.sendall(pickle.dumps((DIED, None)))


def main(master: str, master_port: str, port: str, working_dir: str) -> None:
    os.makedirs(working_dir, exist_ok=True)
    # As with the runtime's JVM, the process that opens the port is the one that stays.
    awaited, ready = os.pipe()
    if os.fork():
        os.close(ready)
        sys.exit(0 if os.read(awaited, 1) else 1)
    server = socket.create_server(("", int(port)), backlog=1024)
    socket.create_connection((master, int(master_port)), timeout=20).close()
    os.setsid()
    for descriptor in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    os.write(ready, b"1")
    while True:
        with server.accept()[0] as connection, contextlib.suppress(EOFError, OSError):  # a ping
            serve(connection, working_dir)


if __name__ == "__main__":
    main(*sys.argv[1:])
