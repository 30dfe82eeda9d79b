"""Real runs, each with a random fault at a random moment, checked by the simulation's rules.

SOAK_RUNS and SOAK_MINUTES bound it, and SOAK_SEED chooses the faults.
"""

import json
import os
import random
import re
import shlex
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

from baselines import MANAGER
from measure import REGISTRY, docker, environment, main, ours, row, socket, table, wait_until

RUNS, MINUTES = int(os.environ.get("SOAK_RUNS", 300)), float(os.environ.get("SOAK_MINUTES", 50))
SEED = int(os.environ.get("SOAK_SEED", 1))
AT_ONCE = 4
IMAGE = f"{REGISTRY}/soak"
# "sent" is the Swarm with no registry.
PLACES = "swarm", "sent", "far", "plain"
CODE, LINES = 7, 12
# Longer than every wait of the client's and the master's, one after the other.
TIMEOUT = 420
OUTPUT = "".join(f"line {number}\n" for number in range(LINES))
APPLICATION = f"""
import os, sys, time
from pycompss.api.api import compss_wait_on
from pycompss.api.task import task

@task(returns=1)
def step(context, number):
    time.sleep(0.2)
    open(f"{{context}}/part{{number}}", "w").close()
    return f"line {{number}}"

if __name__ == "__main__":
    for number in range({LINES}):
        line = compss_wait_on(step(os.getcwd(), number))
        with open("made", "a") as made:
            print(line, file=made)
        print(line, flush=True)
    sys.exit({CODE})
"""
KINDS_OF_OBJECT = [
    ("ps", "-a", "--format={{.Names}}"),
    *((kind, "ls", "--format={{.Name}}") for kind in ("service", "volume", "secret", "config")),
]
RESTART = "the manager's dockerd restarts"
DRAINING = Lock()
# The soak's own look at the manager waits for a restart, and our commands do not.
RESTARTING = Lock()
RESTARTS: list[float] = []


class Broken(Exception):
    """A rule that a run did not keep."""


def check(holds: object, rule: str) -> None:
    if not holds:
        raise Broken(rule)


class Client:
    """One of our commands, with a results folder of its own."""

    def __init__(self, run: "Run", *words: str) -> None:
        self.folder = run.folder / str(len(run.clients))
        self.folder.mkdir(parents=True)
        self.echoes, self.was_killed = words[0] not in ("stop", "prune"), False
        with open(self.folder / "out", "w") as out, open(self.folder / "err", "w") as err:
            # The group lets a firewall rule single this client out.
            self.process = subprocess.Popen(
                ["runcompss-docker", *words],
                env=environment(run.host),
                cwd=self.folder,
                stdout=out,
                stderr=err,
                group=run.group,
            )
        run.clients.append(self)

    def text(self, pattern: str) -> str | None:
        return next((file.read_text() for file in self.folder.glob(pattern)), None)

    def said(self) -> str:
        return self.text("err") or ""


@dataclass
class Run:
    number: int
    place: str
    dice: random.Random
    clients: list[Client] = field(default_factory=list)
    id: str = ""
    began: float = field(default_factory=time.monotonic)

    def has_met_a_restart(self) -> bool:
        return self.place != "plain" and (RESTARTING.locked() or any(it > self.began for it in RESTARTS))

    @property
    def folder(self) -> Path:
        return Path(f"run{self.number}").absolute()

    @property
    def host(self) -> str:
        return socket(4) if self.place == "plain" else MANAGER

    @property
    def group(self) -> int:
        return 30_000 + self.number

    def containers(self, role: str) -> list[tuple[int, str]]:
        filters = "-qf", f"label=soak={self.number}", "-f", f"label=runcompss-docker.role={role}"
        nodes = [4] if self.place == "plain" else [1, 2, 3]
        return [(node, found) for node in nodes for found in attempt(node, "ps", *filters).split()]

    def listed(self) -> bool:
        """Whether the cluster has the run's master. It also learns the run's id."""
        node, kind = (4, ("ps", "-a")) if self.place == "plain" else (1, ("service", "ls"))
        name = "{{.Names}}" if self.place == "plain" else "{{.Name}}"
        with RESTARTING:
            names = docker(node, *kind, "-f", f"label=soak={self.number}", "--format", name)
        found = re.search(r"-(\w{12})_master", names)
        self.id = found[1] if found else self.id
        return bool(found)


def attempt(node: int, *words: str) -> str:
    """What it is aimed at may just have gone."""
    return subprocess.run(["docker", "-H", socket(node), *words], capture_output=True, text=True).stdout


def kill(role: str) -> Callable[[Run], None]:
    def fault(run: Run) -> None:
        wait_until(lambda: bool(run.containers(role)) or run.clients[0].process.poll() is not None, 0.5)
        for node, container in run.containers(role)[:1]:
            attempt(node, "kill", container)

    return fault


def send(number: signal.Signals) -> Callable[[Run], None]:
    def fault(run: Run) -> None:
        run.clients[0].was_killed = number == signal.SIGKILL
        run.clients[0].process.send_signal(number)

    return fault


def second_client(command: str) -> Callable[[Run], None]:
    def fault(run: Run) -> None:
        if run.listed():
            Client(run, command, run.id)

    return fault


def sleep(run: Run) -> None:
    run.clients[0].process.send_signal(signal.SIGSTOP)
    time.sleep(run.dice.uniform(1, 8))
    run.clients[0].process.send_signal(signal.SIGCONT)


def cut_connection(run: Run) -> None:
    # A command whose first connection fails ends at once, and makes no run.
    wait_until(lambda: run.listed() or run.clients[0].process.poll() is not None)
    rule = f"meta skgid {run.group} reject with tcp reset"
    name = f"inet soak{run.number}"
    subprocess.run(
        ["nft", f"table {name} {{ chain out {{ type filter hook output priority 0; {rule}; }}; }}"],
        check=True,
    )
    time.sleep(run.dice.uniform(1, 5))
    subprocess.run(["nft", f"delete table {name}"], check=True)


def drain(run: Run) -> None:
    """It strikes the other runs on that node too."""
    with DRAINING:
        for state in "drain", "active":
            while not attempt(1, "node", "update", "--availability", state, "n3"):
                time.sleep(0.1)
            time.sleep(1)


def restart_manager(run: Run) -> None:
    """It strikes every run on the Swarm, so none of them counts as unharmed."""
    with RESTARTING:
        RESTARTS.append(time.monotonic())
        subprocess.run([Path(__file__).parent.parent / "tests/lab/restart-engine", "1"], check=True)
        wait_until(lambda: attempt(1, "node", "ls", "--format", "{{.Status}}").split() == ["Ready"] * 3, 0.5)
        RESTARTS.append(time.monotonic())


FAULTS: dict[str, Callable[[Run], None]] = {
    "a worker is killed": kill("worker"),
    "the master is killed": kill("master"),
    "a node is drained": drain,
    RESTART: restart_manager,
    "SIGINT": send(signal.SIGINT),
    "the client is killed": send(signal.SIGKILL),
    "the client sleeps": sleep,
    "the connection is cut": cut_connection,
    "a second client attaches": second_client("attach"),
    "a second client stops it": second_client("stop"),
}
# With these the application must come to its own end, and somebody must get its code.
SURVIVABLE = "the client sleeps", "the connection is cut", "a second client attaches"


def judge(client: Client) -> None:
    try:
        code = client.process.wait(TIMEOUT)
    except subprocess.TimeoutExpired:
        client.process.kill()
        raise Broken("the watch always ends") from None
    # What `prune` prints is the run's id.
    shown = (client.text("out") or "") if client.echoes else ""
    kept = client.text("*-results/application_log.out")
    check(OUTPUT.startswith(shown) and OUTPUT.startswith(kept or ""), "no output is doubled")
    check(kept is None or not client.echoes or kept == shown, "no output is lost")
    if code == CODE:
        check(
            shown == OUTPUT == client.text("*-results/app/made"),
            "the application's code comes with its results",
        )
        parts = len(list(client.folder.glob("*-results/app/part*")))
        check(
            parts == LINES or "are gone" in client.said(),
            "a worker's files come back, or are said to be gone",
        )


def one_run(number: int) -> tuple[str, str]:
    """The fault, and how the run ended."""
    dice = random.Random(f"{SEED}.{number}")
    run, fault = Run(number, dice.choice(PLACES), dice), dice.choice(list(FAULTS))
    if fault == RESTART and run.place == "plain":
        run.place = "swarm"
    labels = {"labels": {"soak": str(number)}}
    placement = {"placement": {"constraints": ["node.hostname == n2"]}} if run.place == "far" else {}
    services = {
        "master": {**labels, "deploy": {**labels, **placement}},
        "worker": {**labels, "deploy": labels},
    }
    override = Path(f"{number}.yml").absolute()
    override.write_text(json.dumps({"services": services}))
    source = f"--c={Path('app').absolute()}" if run.place == "sent" else f"--i={IMAGE}"
    first = Client(run, f"--w={dice.choice([1, 1, 2])}", source, f"--compose-override={override}", "app.py")
    # Most of the faults are timed from the application's start, which takes long on a busy machine.
    if dice.random() < 0.7:
        wait_until(lambda: "workers ready" in first.said() or first.process.poll() is not None)
    time.sleep(dice.uniform(0.05, 4))
    FAULTS[fault](run)
    try:
        return fault, conclude(run, fault)
    except Broken as rule:
        print(
            f"run {number}, {run.place}, {fault}: {rule}",
            *(c.said() for c in run.clients),
            sep="\n",
            file=sys.stderr,
        )
        return fault, f"BROKEN: {rule}"


def finish(run: Run, *words: str) -> None:
    """As a user would, once the manager is back. No restart begins meanwhile."""
    with RESTARTING:
        judge(Client(run, *words))


def conclude(run: Run, fault: str) -> str:
    for client in run.clients:
        judge(client)
    is_kept = False
    if run.listed():
        said = "".join(client.said() for client in run.clients)
        has_cure = any(f"{command} {run.id}" in said for command in ("attach", "prune --force"))
        check(run.clients[0].was_killed or has_cure, "a run is left only with a message")
        if "To remove the run" not in said:
            # A client that was killed as it deployed may have left a master with no workers.
            finish(run, "attach" if "workers ready" in said else "stop", run.id)
        # Another run's drain can strike this one's last client too.
        if cure := re.search(
            r"To remove the run: runcompss-docker (.*)", "".join(c.said() for c in run.clients)
        ):
            is_kept = True
            finish(run, *shlex.split(cure[1]))
    check(not run.listed(), "a run that has been finished is gone")
    made = max((client.text("*-results/app/made") or "" for client in run.clients), key=len)
    shown = max((client.text("out") or "" for client in run.clients if client.echoes), key=len)
    # A master that is killed saves nothing, and a restart of dockerd then removes its container.
    was_taken = (
        fault == "the master is killed"
        and run.has_met_a_restart()
        and any("only the output came back" in client.said() for client in run.clients)
    )
    check(
        is_kept or was_taken or made.startswith(shown),
        "nothing that holds the only copy of a result is removed",
    )
    codes = [client.process.returncode for client in run.clients]
    is_harmed = fault not in SURVIVABLE or run.has_met_a_restart()
    check(CODE in codes or is_harmed, "a run that nothing harmed ends as its application did")
    if CODE in codes:
        return "its own code"
    return "kept, with a message" if is_kept else "partial results" if made else "before any result"


def soak() -> None:
    Path("app").mkdir()
    Path("app/app.py").write_text(APPLICATION)
    ours("compss_docker_gen_image", "--c=app", f"--i={IMAGE}")
    began = time.monotonic()
    with ThreadPoolExecutor(AT_ONCE) as threads:
        in_time = threads.map(
            lambda n: one_run(n) if time.monotonic() < began + MINUTES * 60 else None, range(RUNS)
        )
        ends = Counter(filter(None, in_time))
    kinds = sorted({end for _, end in ends})
    table(f"{ends.total()} runs in {(time.monotonic() - began) / 60:.0f} min, seed {SEED}", "fault", *kinds)
    for fault in FAULTS:
        row(fault, *(ends[fault, kind] for kind in kinds))
    time.sleep(15)  # Swarm takes the last containers down
    left = [docker(1, *kind, "-f", "label=runcompss-docker.run") for kind in KINDS_OF_OBJECT]
    print(f"\nLeft on the manager: {' '.join(left).split() or 'nothing'}")
    if any(kind.startswith("BROKEN") for kind in kinds):
        sys.exit("a rule was broken")


if __name__ == "__main__":
    main([soak])
