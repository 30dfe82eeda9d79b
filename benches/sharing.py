"""The queue, beside runs that do not use it."""

import os
import subprocess
import time
from pathlib import Path
from statistics import median

from baselines import MANAGER
from launch import CONTEXT, image, launch, settle
from measure import at_most, environment, main, ours, ratio, row, seconds, table, wait_until

# Three such workers fill the lab's Swarm.
WHOLE_NODE = f"--c-cpu-units={os.cpu_count()}"


def start(number: int, *words: str) -> subprocess.Popen[bytes]:
    """Its requests are traced in a file."""
    flags = "--w=3", WHOLE_NODE, f"--i={image().split('@')[0]}", f"--c={CONTEXT}", f"--results-dir=r{number}"
    with open(f"trace{number}", "w") as trace:
        traced = environment(MANAGER) | {"RUST_LOG": "debug"}
        return subprocess.Popen(["runcompss-docker", *flags, *words], env=traced, stdout=trace, stderr=trace)


def empty() -> None:
    table("One run on an empty cluster", "rounds", "--queue, s", "without, s", "--queue / without")
    launch(3, "true")
    times: dict[bool, list[float]] = {True: [], False: []}
    for _ in range(at_most(9)):
        for is_queued, taken in times.items():
            settle()
            taken.append(launch(3, WHOLE_NODE, *["--queue"] * is_queued, "true")[0].seconds)
    row(len(times[True]), median(times[True]), median(times[False]), ratio(times[True], times[False]))


def turns() -> None:
    table("20 runs that each fill the cluster", "rounds", "queued, s", "shell loop, s", "queued / loop")

    def queued() -> None:
        assert not any([client.wait() for client in [start(it, "--queue", "true") for it in range(20)]])

    def in_a_loop() -> None:
        assert not any(start(number, "true").wait() for number in range(20))

    mine, theirs = [], []
    for _ in range(at_most(2)):
        settle()
        mine.append(seconds(queued))
        settle()
        theirs.append(seconds(in_a_loop))
    row(len(mine), median(mine), median(theirs), ratio(mine, theirs))


def waiting() -> None:
    table("50 clients wait for a minute", "requests a second")
    assert start(50, "--queue", "--detach", "--name=holder", "sleep", "1000").wait() == 0
    clients = [start(number, "--queue", "true") for number in range(50)]
    traces = [Path(f"trace{number}") for number in range(50)]
    wait_until(lambda: all("waits as number" in trace.read_text() for trace in traces))

    def requests() -> int:
        return sum(trace.read_text().count("engine::transport") for trace in traces)

    before = requests()
    time.sleep(60)
    row((requests() - before) / 60)
    for client in clients:
        client.terminate()
    assert all(client.wait() == 143 for client in clients)
    ours("runcompss-docker", "stop", "holder", host=MANAGER)


if __name__ == "__main__":
    main([empty, turns, waiting])
