"""What gathering the workers' files costs, beside the first release, which did not, and what comes back."""

import os
from pathlib import Path
from statistics import median

from baselines import MANAGER
from launch import image, settle
from measure import REGISTRY, Measured, at_most, counting, main, ours, publish, ratio, results, row, table

# Files, workers and rounds. Swarm's start scatters by a tenth of the shortest run, so that has the most.
SIZES = (10, 3, at_most(25)), (10, 30, at_most(5)), (100_000, 3, at_most(9)), (100_000, 30, at_most(5))
_built: set[str] = set()


def context(name: str, files: int, size: int) -> str:
    """A directory of random files, as an image on every node."""
    if name not in _built:
        for number in range(files):
            file = Path(name, str(number // 1000), f"{number}.dat")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(os.urandom(size))
        publish(name, name, f"--image-base={image()}")
        _built.add(name)
    return name


def run(name: str, workers: int, command: str = "runcompss-docker") -> tuple[Measured, float]:
    """Also the seconds that collecting took. The master writes 1 KB, and the workers nothing."""
    os.sync()
    flags = f"--w={workers}", f"--i={REGISTRY}/{name}", "--c-cpu-units=1"
    measured = ours(command, *flags, "dd", "if=/dev/urandom", "of=made", "count=2", host=MANAGER)
    settle()
    return measured, results(name)["phases"]["collect"]


def idle_workers() -> None:
    columns = "files", "workers", "rounds", "ours, s", "earlier, s", "ours / earlier", "collect, s", "earlier"
    table("Whole runs whose workers write nothing, medians", *columns)
    for files, workers, rounds in SIZES:
        name = context(f"files{files}", files, 1024)
        pairs = [(run(name, workers), run(name, workers, os.environ["EARLIER"])) for _ in range(rounds)]
        mine, theirs = ([measured.seconds for measured, _ in runs] for runs in zip(*pairs, strict=True))
        collecting = [median(took for _, took in runs) for runs in zip(*pairs, strict=True)]
        row(files, workers, rounds, median(mine), median(theirs), ratio(mine, theirs), *collecting)


def many_files() -> None:
    table("Collecting unchanged files of 1 KB, medians", "files", "s", "ms a file", "peak, MB")
    for files in 25_000, 100_000:
        runs = [run(context(f"files{files}", files, 1024), 1) for _ in range(at_most(3))]
        took = median(collecting for _, collecting in runs)
        row(files, took, took * 1000 / files, max(measured.peak_mb for measured, _ in runs))


def large_input() -> None:
    table("1 GB of unchanged input and 1 KB of output", "", "received, MB", "collect, s", "peak, MB")
    name = context("large", 64, 16 << 20)
    for label, command in ("ours", "runcompss-docker"), ("earlier", os.environ["EARLIER"]):
        with counting("input tcp sport 2376") as received:
            measured, collecting = run(name, 3, command)
        row(label, received[0], collecting, measured.peak_mb)


if __name__ == "__main__":
    main([large_input, many_files, idle_workers])
