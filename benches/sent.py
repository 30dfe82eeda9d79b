"""Runs with no registry beside runs with one."""

import os
import shutil
from pathlib import Path
from statistics import median

from baselines import MANAGER
from launch import image, settle
from measure import REGISTRY, at_most, counting, main, ours, publish, ratio, results, row, table


def fill(context: str, files: int, size: int) -> None:
    """With new bytes, which no cache has."""
    shutil.rmtree(context, ignore_errors=True)
    Path(context).mkdir()
    Path(context, "app.py").write_text("print(1)\n")
    for number in range(files):
        Path(context, f"{number}.dat").write_bytes(os.urandom(size))
    os.sync()


def start(context: str, workers: int, *flags: str) -> float:
    """The seconds until the application starts."""
    ours("runcompss-docker", f"--w={workers}", "--c-cpu-units=1", *flags, "true", host=MANAGER)
    settle()
    phases = results(context)["phases"]
    return float(phases["prepare"] + phases["deploy"] + phases["start"])


def sending(context: str) -> tuple[str, ...]:
    return f"--c={context}", f"--image-base={image()}"


def forget() -> None:
    ours("runcompss-docker", "prune", host=MANAGER)


def small_context() -> None:
    columns = "workers", "rounds", "sent, s", "image, s", "sent / image"
    table("Until the application starts, with a context of 1 MB that the manager has not seen", *columns)
    fill("small", 50, 20_000)
    on_nodes = publish("small", "small", sending("small")[1])
    for workers, rounds in (3, at_most(9)), (30, at_most(3)):
        mine, theirs = [], []
        for _ in range(rounds):
            forget()
            mine.append(start("small", workers, *sending("small")))
            theirs.append(start("small", workers, on_nodes))
        row(workers, rounds, median(mine), median(theirs), ratio(mine, theirs))


def large_context() -> None:
    columns = "MB", "workers", "rounds", "sent, s", "--build, s", "sent / --build"
    table("Until the application starts, the first time with that data", *columns)
    for files, workers, rounds in (30, 3, at_most(3)), (30, 30, 1):
        mine, theirs = [], []
        for _ in range(rounds):
            forget()
            fill("large", files, 10_000_000)
            mine.append(start("large", workers, *sending("large")))
            os.sync()
            theirs.append(start("large", workers, *sending("large"), "--build", f"--i={REGISTRY}/large"))
        row(10 * files, workers, rounds, median(mine), median(theirs), ratio(mine, theirs))


def edit() -> None:
    table("A one-line edit beside 300 MB of data, on 3 workers", "to the manager, MB", "from it, MB")
    fill("edited", 30, 10_000_000)
    start("edited", 3, *sending("edited"))
    Path("edited/app.py").write_text("print(2)\n")
    with counting("output tcp dport 2376", "input tcp sport 2376") as megabytes:
        start("edited", 3, *sending("edited"))
    row(*megabytes)


if __name__ == "__main__":
    main([small_context, edit, large_context])
