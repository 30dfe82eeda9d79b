"""What the benchmarks share: the lab's addresses, timing a command, and printing a table."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

LAB = Path(os.environ["LAB_DIR"])
WORK = LAB / "bench"
REGISTRY = "10.77.0.1:5000"
BASE = f"{REGISTRY}/base"


def socket(node: int) -> str:
    return f"unix://{LAB}/n{node}/sock"


def docker(node: int, *words: str) -> str:
    done = subprocess.run(["docker", "-H", socket(node), *words], capture_output=True, text=True, timeout=600)
    if done.returncode:
        sys.exit(f"docker {' '.join(words)}: {done.stderr}")
    return done.stdout.strip()


def seconds(work: Callable[..., object], *arguments: object) -> float:
    began = time.monotonic()
    work(*arguments)
    return time.monotonic() - began


def wait_until(condition: Callable[[], bool], pause: float = 0.1) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("gave up waiting")
        time.sleep(pause)


@dataclass
class Measured:
    seconds: float
    peak_mb: float
    stderr: str


def environment(host: str) -> dict[str, str]:
    return os.environ | {
        "DOCKER_HOST": host,
        "DOCKER_TLS_VERIFY": "1",
        "DOCKER_CERT_PATH": str(LAB / "certs"),
        "COMPSS_IMAGE_BASE": BASE,
        "COMPSS_INSECURE_REGISTRIES": REGISTRY,
    }


def ours(*words: str, host: str = "") -> Measured:
    """Runs one of our commands, with its requests traced and its stdout dropped."""
    traced = environment(host) | {"RUST_LOG": "debug"}
    began = time.monotonic()
    command = ["/usr/bin/time", "-f", "%M", *words]
    done = subprocess.run(command, env=traced, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    took = time.monotonic() - began
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return Measured(took, int(done.stderr.split()[-1]) / 1024, done.stderr)


def results(context: str) -> dict[str, Any]:
    """Takes away a run's results, and returns its run.json."""
    run: dict[str, Any] = json.loads(Path(f"{context}-results/run.json").read_text())
    shutil.rmtree(f"{context}-results")
    return run


@contextmanager
def counting(*rules: str) -> Iterator[list[float]]:
    """Ends with the megabytes, headers included, that match each `HOOK MATCH` of nftables."""
    hooks = (rule.split(" ", 1) for rule in rules)
    chains = "".join(
        f"chain {hook}s {{ type filter hook {hook} priority 0; {it} counter; }}; " for hook, it in hooks
    )
    subprocess.run(["nft", f"table inet count {{ {chains} }}"], check=True)
    megabytes: list[float] = []
    yield megabytes
    listed = subprocess.run(["nft", "list table inet count"], check=True, capture_output=True, text=True)
    subprocess.run(["nft", "delete table inet count"], check=True)
    megabytes += (int(count) / 1e6 for count in re.findall(r"bytes (\d+)", listed.stdout))


@cache
def real_base() -> str | None:
    """The image with real COMPSs, on every node, if benches/run was given one."""
    if "REAL_ARCHIVE" not in os.environ:
        print("\nNOT RUN: a part that needs real COMPSs. Give --real=IMAGE.")
        return None
    add = Path(__file__).parent.parent / "tests/lab/add-image"
    subprocess.run([add, os.environ["REAL_ARCHIVE"], f"{REGISTRY}/real"], check=True)
    return f"{REGISTRY}/real"


def publish(context: str, name: str, *flags: str) -> str:
    """Builds an image, and has the Swarm's nodes pull it. Returns the flag that runs it."""
    ours("compss_docker_gen_image", f"--c={context}", f"--i={REGISTRY}/{name}", *flags, host=socket(1))
    for node in 1, 2, 3:
        docker(node, "pull", "-q", f"{REGISTRY}/{name}")
    return f"--i={REGISTRY}/{name}"


def at_most(rounds: int) -> int:
    """ROUNDS makes a benchmark shorter."""
    return min(rounds, int(os.environ.get("ROUNDS", rounds)))


def ratio(mine: Iterable[float], theirs: Iterable[float]) -> str:
    """The median and the range, taken round by round because a shared machine's speed drifts."""
    ratios = [a / b for a, b in zip(mine, theirs, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def main(parts: Iterable[Callable[[], None]]) -> None:
    """Runs the parts named on the command line, or all of them."""
    WORK.mkdir(exist_ok=True)
    os.chdir(WORK)
    print(f"Docker {docker(1, 'version', '-f', '{{.Server.Version}}')}, {os.cpu_count()} cores")
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
