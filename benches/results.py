"""Collecting files and carrying output, beside the Docker CLI and the previous release."""

import os
import shutil
import subprocess
from pathlib import Path
from statistics import median

from baselines import MANAGER
from launch import image, settle
from measure import (
    REGISTRY,
    Measured,
    at_most,
    counting,
    docker,
    main,
    ours,
    publish,
    ratio,
    results,
    row,
    seconds,
    socket,
    table,
)

COMMANDS = "runcompss-docker", os.environ["EARLIER"]
WRITE_1_KB = "dd", "if=/dev/urandom", "of=made", "count=2"


def context(name: str, files: int, size: int) -> str:
    """A directory of random files, as an image on every node."""
    Path(name).mkdir()
    for number in range(files):
        file = Path(name, str(number // 1000), f"{number}.dat")
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(os.urandom(size))
    publish(name, name, f"--image-base={image()}")
    return name


def run(command: str, name: str, *application: str) -> tuple[Measured, dict[str, float]]:
    """On three workers. Also returns the seconds of each phase."""
    os.sync()
    flags = "--w=3", f"--i={REGISTRY}/{name}", "--c-cpu-units=1"
    measured = ours(command, *flags, *application, host=MANAGER)
    settle()
    return measured, results(name)["phases"]


def docker_cp(name: str, *application: str) -> float:
    """The seconds to copy the context out of a container that has run the application, and flush it."""
    directory = str(Path(name).resolve())
    docker(1, "run", "--name=ended", "--network=none", "-w", directory, f"{REGISTRY}/{name}", *application)
    os.sync()
    took = seconds(docker, 1, "cp", f"ended:{directory}", "copy") + seconds(os.sync)
    docker(1, "rm", "ended")
    shutil.rmtree("copy")
    return took


def many_files() -> None:
    columns = "ours, s", "docker cp, s", "ours / docker cp", "earlier, s", "ours / earlier", "peak, MB"
    table("Collecting 100,000 files of 1 KB, medians", "files", "rounds", *columns)
    write = "import os\nfor n in range(100_000):\n os.makedirs(d := str(n // 1000), exist_ok=True)\n"
    write += " open(f'{d}/{n}', 'wb').write(os.urandom(1024))"
    for label, name, application in [
        ("unchanged", context("input", 100_000, 1024), WRITE_1_KB),
        ("written by the master", context("empty", 0, 0), ("nice", "python3", "-c", write)),
    ]:
        rounds, copied = [], []
        for _ in range(at_most(5)):
            rounds.append([run(command, name, *application) for command in COMMANDS])
            copied.append(docker_cp(name, *application))
        mine, earlier = ([runs[side][1]["collect"] for runs in rounds] for side in (0, 1))
        peak = max(runs[0][0].peak_mb for runs in rounds)
        compared = median(copied), ratio(mine, copied), median(earlier), ratio(mine, earlier)
        row(label, len(rounds), median(mine), *compared, peak)


def large_input() -> None:
    table("1 GB of unchanged input and 1 KB of output", "", "received, MB", "collect, s", "peak, MB")
    name = context("large", 64, 16 << 20)
    for label, command in zip(("ours", "earlier"), COMMANDS, strict=True):
        with counting("input tcp sport 2376") as received:
            measured, phases = run(command, name, *WRITE_1_KB)
        row(label, received[0], phases["collect"], measured.peak_mb)


def output() -> None:
    columns = "ours, MB/s", "docker run, MB/s", "ours / docker run", "earlier, MB/s", "ours / earlier"
    table("300 MB of live output, medians", "rounds", *columns)
    name, application = context("talkative", 0, 0), ("head", "-c", "300000000", "/dev/urandom")

    def speed(command: str) -> float:
        """Until the client has all of it, since the engine's log takes it sooner."""
        measured, phases = run(command, name, *application)
        return 300 / (
            measured.seconds - phases["prepare"] - phases["deploy"] - phases["start"] - phases["collect"]
        )

    def attached() -> float:
        command = ["docker", "-H", socket(1), "run", "--rm", "--network=none", image(), *application]
        return 300 / seconds(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True))

    rounds = [(*map(speed, COMMANDS), attached()) for _ in range(at_most(3))]
    mine, earlier, plain = zip(*rounds, strict=True)
    row(len(mine), median(mine), median(plain), ratio(mine, plain), median(earlier), ratio(mine, earlier))


if __name__ == "__main__":
    main([output, many_files, large_input])
