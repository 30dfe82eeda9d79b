"""Sends the stand-in's tasks to its workers in turn."""

import itertools
import os
import pickle
import socket
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

workers: list[tuple[str, int]] = []
logs = Path()
_jobs = itertools.count(1)
_threads = ThreadPoolExecutor(8)


def resolve(value: Any) -> Any:
    if isinstance(value, list):
        return [resolve(item) for item in value]
    return value.result() if isinstance(value, Future) else value


def submit(function: Callable[..., Any], arguments: list[Any]) -> Future[Any]:
    return _threads.submit(_run, next(_jobs), function, arguments)


def _run(job: int, function: Callable[..., Any], arguments: list[Any]) -> Any:
    name, port = workers[job % len(workers)]
    source = os.path.abspath(function.__code__.co_filename)
    request = pickle.dumps((os.getcwd(), source, function.__name__, resolve(arguments)))
    with socket.create_connection((name, port)) as connection:
        connection.sendall(request)
        trace, value = pickle.load(connection.makefile("rb"))
    with open(logs / "runtime.log", "a") as log:
        log.write(f"Job {job} ran on {name}\n")
    if trace:
        (logs / f"jobs/job{job}_NEW.err").write_text(trace)
        print(f"Job {job}, running Task {job} on worker {name}, has failed.", file=sys.stderr)
        sys.exit(f"Task '{function.__name__}' TOTALLY FAILED.")
    return value
