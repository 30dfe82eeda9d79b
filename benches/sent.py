"""Runs with no registry beside runs with one."""

import os
import shutil
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median
from threading import Thread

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


def make_packages() -> None:
    """350 MB in 5,000 modules and 33 libraries, about what scikit-learn and its dependencies have."""
    Path("wheels").mkdir(exist_ok=True)
    with zipfile.ZipFile("wheels/heavy-1-py3-none-any.whl", "w") as wheel:
        for number in range(5000):
            wheel.writestr(f"heavy/p{number // 20}/m{number}.py", f"X = '{os.urandom(1000).hex()}'")
        for number in range(33):
            wheel.writestr(f"heavy/{number}.so", os.urandom(10_000_000))
        wheel.writestr("heavy-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: heavy\nVersion: 1\n")
        wheel.writestr("heavy-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("heavy-1.dist-info/RECORD", "")
    # From an index, since a local wheel is hashed again by every run.
    index = ThreadingHTTPServer(("10.77.0.1", 0), partial(SimpleHTTPRequestHandler, directory="wheels"))
    Thread(target=index.serve_forever, daemon=True).start()
    options = f"--no-index\n--trusted-host 10.77.0.1\n-f http://10.77.0.1:{index.server_port}/"
    Path("heavy.txt").write_text(f"{options}\nheavy==1\n")


def rerun() -> None:
    columns = "with", "workers", "rounds", "sent, s", "image, s", "sent / image"
    table("Until the application starts, when the nodes have everything", *columns)
    fill("code", 1, 1000)
    fill("data", 30, 10_000_000)
    make_packages()
    on_nodes = publish("code", "code", sending("code")[1])
    cases = {"350 MB of packages": "--requirements=heavy.txt", "300 MB of --data": "--data=data"}
    for flag in cases.values():
        start("code", 3, *sending("code"), flag)
    os.sync()
    for workers, rounds in (3, at_most(7)), (30, at_most(3)):
        mine: dict[str, list[float]] = {name: [] for name in cases}
        theirs = []
        for _ in range(rounds):
            theirs.append(start("code", workers, on_nodes))
            for name, flag in cases.items():
                mine[name].append(start("code", workers, *sending("code"), flag))
        for name, times in mine.items():
            row(name, workers, rounds, median(times), median(theirs), ratio(times, theirs))


def first_data() -> None:
    columns = "workers", "rounds", "--data, s", "--build, s", "--data / --build"
    table("Until the application starts, the first time with 300 MB of data", *columns)
    fill("code", 1, 1000)
    mine, theirs = [], []
    for _ in range(at_most(2)):
        forget()
        fill("data", 30, 10_000_000)
        mine.append(start("code", 30, *sending("code"), "--data=data"))
        os.sync()
        theirs.append(start("data", 30, *sending("data"), "--build", f"--i={REGISTRY}/data"))
    row(30, len(mine), median(mine), median(theirs), ratio(mine, theirs))


def huge_data() -> None:
    table(
        "The first time with that much --data, on 3 workers", "GB", "s", "s a GB", "client, MB", "agents, MB"
    )
    fill("code", 1, 1000)
    peaks = "grep -h VmHWM $(grep -lx agent /proc/[0-9]*/comm | sed s/comm/status/)"
    Path("code/peaks").write_text(f"(eval '{peaks}'; for n in 1 2 3; do ssh worker$n '{peaks}'; done) >kB")
    for gigabytes in 1, 3:
        forget()
        fill("data", 10 * gigabytes, 100_000_000)
        words = "--w=3", "--c-cpu-units=1", *sending("code"), "--data=data", "bash", "peaks"
        measured = ours("runcompss-docker", *words, host=MANAGER)
        agents = max(map(int, Path("code-results/code/kB").read_text().split()[1::3])) / 1024
        results("code")
        row(gigabytes, measured.seconds, measured.seconds / gigabytes, measured.peak_mb, agents)
    shutil.rmtree("data")
    forget()


def edit() -> None:
    table("A one-line edit beside 300 MB of data, on 3 workers", "to the manager, MB", "from it, MB")
    fill("edited", 30, 10_000_000)
    start("edited", 3, *sending("edited"))
    Path("edited/app.py").write_text("print(2)\n")
    with counting("output tcp dport 2376", "input tcp sport 2376") as megabytes:
        start("edited", 3, *sending("edited"))
    row(*megabytes)


if __name__ == "__main__":
    main([small_context, edit, large_context, rerun, first_data, huge_data])
