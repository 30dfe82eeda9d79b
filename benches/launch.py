"""runcompss-docker beside bare Engine API calls, `docker stack deploy`, `docker run` and `docker cp`."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

from baselines import MANAGER, bare_api, docker_finish, docker_run, stack_deploy
from measure import (
    BASE,
    REGISTRY,
    Measured,
    at_most,
    docker,
    main,
    ours,
    ratio,
    row,
    seconds,
    socket,
    table,
    wait_until,
)

# Workers, and rounds at that size. No round begins after the size has had its time.
SECONDS_FOR_A_SIZE = int(os.environ.get("SECONDS_FOR_A_SIZE", 480))
SIZES = {3: at_most(7), 10: at_most(5), 30: at_most(5), 100: at_most(3)}
CONTEXT = "/app"
INSTANT = """#!/bin/bash
mkdir ~/.COMPSs && echo done >~/.COMPSs/runtime.log
while [[ $1 == -* ]]; do shift; done
exec "$@"
"""
_image: list[str] = []


def image() -> str:
    """An image on every node whose runcompss only writes a log and runs its arguments."""
    if not _image:
        Path("instant").mkdir(exist_ok=True)
        Path("instant/runcompss").write_text(INSTANT)
        Path("instant/runcompss").chmod(0o755)
        Path("instant/Dockerfile").write_text(
            f"FROM {BASE}\nCOPY runcompss /opt/COMPSs/stand-in/\nWORKDIR {CONTEXT}\n"
        )
        name = f"{REGISTRY}/instant"
        docker(1, "build", "-q", "-t", name, "instant")
        docker(1, "push", "-q", name)
        for node in 2, 3, 4:
            docker(node, "pull", "-q", name)
        _image.append(docker(1, "inspect", "-f", "{{index .RepoDigests 0}}", name))
    return _image[0]


def launch(workers: int, *words: str, host: str = MANAGER) -> tuple[Measured, dict[str, Any]]:
    shutil.rmtree("app-results", ignore_errors=True)
    flags = f"--w={workers}", f"--i={image().split('@')[0]}", f"--c={CONTEXT}"
    measured = ours("runcompss-docker", *flags, *words, host=host)
    return measured, json.loads(Path("app-results/run.json").read_text())


def settle(stack: str = "") -> None:
    """Removes a baseline's stack, and waits until the nodes are idle."""
    if stack:
        remove = ["docker", "-H", socket(1), "stack", "rm", stack]
        wait_until(lambda: subprocess.run(remove, capture_output=True).returncode == 0, 0.5)
    wait_until(lambda: not any(docker(node, "ps", "-aq") for node in (1, 2, 3)), 1)
    wait_until(lambda: docker(1, "network", "ls", "-qf", "driver=overlay").count("\n") == 0, 1)
    time.sleep(1)


def swarm() -> None:
    details = []
    columns = "ours, s", "bare API, s", "ours / bare", "stack deploy, s", "ours / stack deploy"
    table("An instant application, medians", "workers", "rounds", *columns)
    for workers, rounds in SIZES.items():
        shutil.rmtree("app-compose", ignore_errors=True)
        limits = "--c-cpu-units=1", "--c-memory=1"
        ours(
            "runcompss-docker",
            "--dry-run",
            f"--w={workers}",
            f"--i={image()}",
            f"--c={CONTEXT}",
            *limits,
            "true",
        )
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "app-compose/ssh_key"], check=True
        )
        runs: list[tuple[Measured, dict[str, Any]]] = []
        bare, stack, deadline = [], [], time.monotonic() + SECONDS_FOR_A_SIZE
        while len(runs) < rounds and time.monotonic() < deadline:
            runs.append(launch(workers, *limits, "true"))
            settle()
            bare.append(seconds(bare_api, name := f"bare{os.urandom(3).hex()}", image(), workers))
            settle(name)
            stack.append(
                seconds(stack_deploy, name := f"stack{os.urandom(3).hex()}", "app-compose/docker-compose.yml")
            )
            settle(name)
            print(f"{workers}: {runs[-1][0].seconds:.2f} {bare[-1]:.2f} {stack[-1]:.2f}", file=sys.stderr)
        took = [measured.seconds for measured, _ in runs]
        row(
            workers,
            len(runs),
            median(took),
            median(bare),
            ratio(took, bare),
            median(stack),
            ratio(took, stack),
        )
        phases = [median(run["phases"][phase] for _, run in runs) for phase in runs[0][1]["phases"]]
        removal = median(measured.seconds - sum(run["phases"].values()) for measured, run in runs)
        counted = "method=POST", "engine request", "engine connection"
        counts = [round(median(measured.stderr.count(text) for measured, _ in runs)) for text in counted]
        details.append((workers, *phases, removal, *counts, max(measured.peak_mb for measured, _ in runs)))
    phase_names = "prepare", "deploy", "start", "application", "collect", "remove"
    table(
        "Our time by phase, s",
        "workers",
        *phase_names,
        "creating calls",
        "all calls",
        "connections",
        "peak, MB",
    )
    for detail in details:
        row(*detail)


def plain() -> None:
    columns = "docker run, s", "our containers started", "the application started", "our whole command"
    table("The plain engine, as ratios", "workers", *columns, "by hand, s", "our whole command", "ours, s")
    launch(1, "true", host=socket(4))
    for workers, rounds in list(SIZES.items())[:3]:
        samples = []
        for _ in range(rounds):
            measured, run = launch(workers, "true", host=socket(4))
            deployed = run["phases"]["prepare"] + run["phases"]["deploy"]
            begun = seconds(docker_run, name := f"run{os.urandom(3).hex()}", image(), workers)
            by_hand = begun + seconds(docker_finish, name, CONTEXT)
            samples.append((begun, by_hand, deployed, deployed + run["phases"]["start"], measured.seconds))
        runs, by_hands, *mine = zip(*samples, strict=True)
        ratios = [ratio(took, runs) for took in mine]
        row(workers, median(runs), *ratios, median(by_hands), ratio(mine[-1], by_hands), median(mine[-1]))


def volume() -> None:
    table("Large and long runs", "", "figure", "peak, MB")
    samples = []
    for _ in range(3):
        measured, run = launch(1, "--keep", "sh", "-c", "head -c 1G /dev/urandom > big; sync")
        master = docker(1, "ps", "-aqf", "label=runcompss-docker.role=master")
        os.sync()
        # Over the lab's TLS link `docker cp` is several times slower, which would flatter us.
        copied = seconds(docker, 1, "cp", f"{master}:{CONTEXT}", "copy")
        samples.append((run["phases"]["collect"], copied, measured.peak_mb))
        shutil.rmtree("copy")
        ours("runcompss-docker", "prune", host=MANAGER)
        settle()
    mine, theirs, peaks = zip(*samples, strict=True)
    figure = f"{median(mine):.2f} s; docker cp {median(theirs):.2f} s; ratio {ratio(mine, theirs)}"
    row("collecting 1 GB, median of 3", figure, max(peaks))

    measured, run = launch(1, "sh", "-c", "head -c 2G /dev/urandom > big")
    row("2 GB of results", f"collected in {run['phases']['collect']:.1f} s", measured.peak_mb)
    settle()

    instant, long = launch(3, "true")[0], launch(3, "sleep", "60")[0]
    extra = long.stderr.count("engine request") - instant.stderr.count("engine request")
    row("a run of 60 s", f"{extra / 60:.2f} requests a second", long.peak_mb)
    dry = ours("runcompss-docker", "--dry-run", "--w=1000", "--i=a/b", f"--c={CONTEXT}", "true")
    largest = max(file.stat().st_size for file in Path("app-compose").glob("*.xml"))
    row("--dry-run, 1,000 workers", f"{dry.seconds:.2f} s; largest config {largest // 1024} KiB", dry.peak_mb)
    settle()


def idle_agent() -> None:
    """With the stand-in's process on the worker, which the agent watches."""
    table("An idle worker's agent, over 30 s", "resident, MB", "of a core, %")
    Path("idle").mkdir()
    Path("idle/app.py").write_text("import time\ntime.sleep(40)\n")
    said = ours("runcompss-docker", "--w=1", "--c=idle", "--detach", "app.py", host=socket(4)).stderr
    worker = docker(4, "ps", "-qf", "label=runcompss-docker.role=worker")
    init = docker(4, "inspect", "-f", "{{.State.Pid}}", worker)
    agent = Path("/proc", Path(f"/proc/{init}/task/{init}/children").read_text().split()[0])

    def busy_seconds() -> float:
        return sum(int(file.read_text().split()[0]) for file in agent.glob("task/*/schedstat")) / 1e9

    time.sleep(3)
    before = busy_seconds()
    time.sleep(30)
    resident = int(re.findall(r"VmRSS:\s+(\d+)", (agent / "status").read_text())[0])
    row(resident / 1024, (busy_seconds() - before) / 30 * 100)
    ours("runcompss-docker", "stop", re.findall(r"attach (\w+)", said)[0], host=socket(4))


if __name__ == "__main__":
    main([idle_agent, volume, plain, swarm])
