"""The stand-in's workers: starts them over ssh, starts a lost one again, and sends them tasks in turn."""

import itertools
import os
import pickle
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT, run
from threading import Event, Thread
from typing import Any

SSH = ["ssh", "-o", "StrictHostKeyChecking=no", "-o", "BatchMode=yes", "-p", "22"]

logs = Path()
_ports: dict[str, int] = {}  # of the workers that are up
_jobs = itertools.count(1)
_threads = ThreadPoolExecutor(8)


def warn(text: str) -> None:
    print(f"[ERRMGR]  -  WARNING: {text}", file=sys.stderr)


def start(master: str, master_port: int, workers: dict[str, tuple[int, str]]) -> None:
    """Returns once each worker has been tried."""
    server = socket.create_server(("", master_port), backlog=len(workers))
    python = os.environ.pop("STAND_IN_PYTHON")
    program = f"{python} {Path(__file__).with_name('worker.py')} {master} {master_port}"
    tried = {name: Event() for name in workers}
    for name, (port, where) in workers.items():
        arguments = name, port, f"{program} {port} {where}", server, tried[name]
        Thread(target=_keep_up, args=arguments, daemon=True).start()
    for event in tried.values():
        event.wait()


def _keep_up(name: str, port: int, command: str, server: socket.socket, tried: Event) -> None:
    timeout = int(os.environ.get("COMPSS_SSH_TIMEOUT", 160_000)) / 1000
    deadline = time.monotonic() + timeout
    while True:
        login = run([*SSH, name, command], stdin=DEVNULL, stdout=PIPE, stderr=STDOUT, text=True)
        if login.returncode == 0:
            server.accept()[0].close()
            _ports[name] = port
            tried.set()
            while _answers(name, port):
                time.sleep(1)
            del _ports[name]
            deadline = time.monotonic() + timeout
        elif time.monotonic() > deadline:
            warn(f"[START_CMD_ERROR]: Could not start the NIO worker in resource {name}\n{login.stdout}")
            return tried.set()
        tried.set()
        time.sleep(1)


def _answers(name: str, port: int) -> bool:
    try:
        socket.create_connection((name, port), timeout=10).close()
    except OSError:
        return False
    return True


def resolve(value: Any) -> Any:
    if isinstance(value, list):
        return [resolve(item) for item in value]
    return value.result() if isinstance(value, Future) else value


def submit(function: Callable[..., Any], arguments: list[Any]) -> Future[Any]:
    return _threads.submit(_run, next(_jobs), function, arguments)


def _send(job: int, request: bytes) -> tuple[str, str, Any]:
    """Like the runtime, it waits for ever for a worker."""
    for turn in itertools.count(job):
        up = sorted(_ports.items())
        try:
            name, port = up[turn % len(up)]
            with socket.create_connection((name, port), timeout=10) as connection:
                connection.settimeout(None)
                connection.sendall(request)
                trace, value = pickle.load(connection.makefile("rb"))
                return name, trace, value
        except (OSError, EOFError, ZeroDivisionError):
            time.sleep(0.2)
    raise AssertionError


def _run(job: int, function: Callable[..., Any], arguments: list[Any]) -> Any:
    source = Path(function.__code__.co_filename).absolute()
    name, trace, value = _send(job, pickle.dumps((str(source), function.__name__, resolve(arguments))))
    with open(logs / "runtime.log", "a") as log:
        log.write(f"Job {job} ran on {name}\n")
    if trace:
        (logs / f"jobs/job{job}_NEW.err").write_text(trace)
        warn(f"Job {job}, running Task {job} on worker {name}, has failed.")
        warn(f"Task '{source.stem}.{function.__name__}' TOTALLY FAILED.")
        os._exit(1)
    return value
