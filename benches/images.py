"""compss_docker_gen_image beside `docker build` and `docker push`."""

import os
import random
import shutil
from pathlib import Path
from statistics import median

from measure import BASE, LAB, REGISTRY, WORK, Measured, docker, main, ours, row, seconds, table

ROUNDS = 3
CONTEXT = WORK / "app"


def new_context(megabytes: int) -> None:
    """Half random bytes and half CSV, new each time so that no cache or registry has them."""
    shutil.rmtree(CONTEXT, ignore_errors=True)
    CONTEXT.mkdir()
    (CONTEXT / "main.py").write_text("print('hello')\n")
    places = ["north", "south", "east", "west"]
    lines = [
        f"{n},{random.choice(places)},{random.gauss(20, 5):.3f},{random.randrange(10**6)}\n"
        for n in range(10**5)
    ]
    with open(CONTEXT / "random.bin", "wb") as noise, open(CONTEXT / "table.csv", "w") as csv:
        for _ in range(megabytes // 2):
            noise.write(os.urandom(10**6))
            csv.write("".join(random.sample(lines, 50_000))[: 10**6])
    os.sync()


def edit() -> None:
    with open(CONTEXT / "main.py", "a") as script:
        script.write(f"print({random.random()})\n")


def push(name: str) -> Measured:
    return ours("compss_docker_gen_image", f"--c={CONTEXT}", f"--i={REGISTRY}/{name}")


def build_and_push(name: str) -> None:
    Path("Dockerfile").write_text(f"FROM {BASE}\nCOPY . {CONTEXT}\n")
    docker(4, "build", "-q", "-t", f"{REGISTRY}/{name}", "-f", "Dockerfile", str(CONTEXT))
    docker(4, "push", "-q", f"{REGISTRY}/{name}")


def stored_mb() -> float:
    return sum(blob.stat().st_size for blob in LAB.glob("registry/**/data")) / 1e6


def against_docker() -> None:
    samples: dict[str, list[tuple[float, float, float, float, float]]] = {}
    for _ in range(ROUNDS):
        new_context(200)
        name = os.urandom(4).hex()
        for step in "first push", "after a one-line edit":
            start = stored_mb()
            theirs = seconds(build_and_push, f"docker-{name}")
            middle = stored_mb()
            os.sync()
            mine = push(f"ours-{name}")
            samples.setdefault(step, []).append(
                (theirs, mine.seconds, middle - start, stored_mb() - middle, mine.peak_mb)
            )
            edit()
    columns = "docker, s", "ours, s", "times faster", "docker sent, MB", "we sent, MB", "our peak, MB"
    table(f"200 MB, medians of {ROUNDS}", "", *columns)
    for step, rounds in samples.items():
        theirs, took, *rest = (median(column) for column in zip(*rounds, strict=True))
        row(step, theirs, took, theirs / took, *rest)


def growth() -> None:
    def measure(label: str) -> None:
        name = os.urandom(4).hex()
        first = push(name)
        edit()
        again = push(name)
        row(label, first.seconds, again.seconds, max(first.peak_mb, again.peak_mb))

    table("By size, one run each", "context", "first push, s", "after an edit, s", "peak, MB")
    for megabytes in 200, 1000, 2000:
        new_context(megabytes)
        measure(f"{megabytes} MB")
    new_context(0)
    for number in range(100_000):
        file = CONTEXT / f"samples/batch-{number // 1000}/sample-{number}.txt"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(os.urandom(500).hex())
    os.sync()
    measure("100,000 files of 1 KB")


if __name__ == "__main__":
    main([against_docker, growth])
