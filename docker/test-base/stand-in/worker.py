"""The stand-in's worker process: listens on its port, connects back to the master, runs tasks."""

import importlib
import os
import pickle
import socket
import sys
import traceback


def serve(connection: socket.socket) -> None:
    directory, source, name, arguments = pickle.load(connection.makefile("rb"))
    try:
        os.chdir(directory)
        sys.path.insert(0, os.path.dirname(source))
        module = importlib.import_module(os.path.basename(source).removesuffix(".py"))
        answer = "", getattr(module, name).__wrapped__(*arguments)
    except Exception:  # whatever a task raises belongs in its job's log
        answer = traceback.format_exc(), None
    connection.sendall(pickle.dumps(answer))


def main(master: str, master_port: str, port: str, working_dir: str) -> None:
    os.makedirs(working_dir, exist_ok=True)
    server = socket.create_server(("", int(port)))
    socket.create_connection((master, int(master_port)), timeout=20).close()
    if os.fork():
        return
    os.setsid()
    for descriptor in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    while True:
        with server.accept()[0] as connection:
            serve(connection)


if __name__ == "__main__":
    main(*sys.argv[1:])
