"""--quick-stop, --max-workers and the cost of measuring usage, on real COMPSs."""

import re
import subprocess
import time
from functools import cache
from pathlib import Path
from statistics import median

from baselines import MANAGER, runcompss_alone
from launch import settle
from measure import at_most, environment, main, ours, publish, ratio, real_base, row, table

APPLICATION = """
import sys, time
from pycompss.api.api import compss_wait_on
from pycompss.api.task import task

@task(returns=1)
def work(seconds):
    import socket
    end = time.time() + seconds
    while time.time() < end:
        pass
    return socket.gethostname()

if __name__ == "__main__":
    used = set()
    while len(used) < int(sys.argv[1]):
        used |= set(compss_wait_on([work(float(sys.argv[2])) for _ in range(16)]))
    print("last line", flush=True)
"""


@cache
def image() -> str | None:
    base = real_base()
    Path("sized").mkdir()
    Path("sized/app.py").write_text(APPLICATION)
    return base and publish("sized", "sized", f"--image-base={base}")


def follow(*command: str) -> tuple[float, float, str]:
    """The seconds of the whole command and from the program's last line on, and all that it printed."""
    began, last, said = time.monotonic(), 0.0, ""
    pipe, both = subprocess.PIPE, subprocess.STDOUT
    with subprocess.Popen(command, env=environment(MANAGER), stdout=pipe, stderr=both, text=True) as process:
        for line in process.stdout or []:
            last, said = time.monotonic() if line == "last line\n" else last, said + line
    assert process.returncode == 0 and last, said
    return time.monotonic() - began, time.monotonic() - last, said


def run(workers: int, *flags: str) -> tuple[float, float, str]:
    settle()
    size = f"--w={workers}", "--c-cpu-units=1"
    return follow("runcompss-docker", str(image()), *size, *flags, "app.py", str(workers), "0.05")


def quick_stop() -> None:
    if not image():
        return
    table("8 workers", "measure", "rounds", "--quick-stop, s", "other, s", "--quick-stop / other")
    quick, usual, alone = [], [], []
    for _ in range(at_most(3)):
        quick.append(run(8, "--quick-stop"))
        usual.append(run(8))
        settle()
        alone.append(runcompss_alone(str(image()), ["--w=8", "--c-cpu-units=1"], "app.py", "8", "0.05"))
    endings = [it[1] for it in quick], [it[1] for it in usual]
    row("the ending, against no flag", len(quick), *map(median, endings), ratio(*endings))
    wholes = [it[0] for it in quick], alone
    row("the command, against runcompss alone", len(quick), *map(median, wholes), ratio(*wholes))
    for _, ending, said in usual:
        print(f"An ending of {ending:.0f} s was told as: {re.findall('COMPSs took .*', said)}")


def spare_workers() -> None:
    if not image():
        return
    table("2 workers that never grow", "rounds", "--max-workers=100, s", "without, s", "with / without")
    pairs = [
        (run(2, "--quick-stop", "--max-workers=100")[0], run(2, "--quick-stop")[0]) for _ in range(at_most(3))
    ]
    mine, theirs = zip(*pairs, strict=True)
    row(len(pairs), median(mine), median(theirs), ratio(mine, theirs))


def measuring() -> None:
    """Measuring cannot be turned off. So this counts all that the agents do, which is more than its cost."""
    if not image():
        return
    table("2 workers with busy tasks, for 20 s", "agents' CPU, s", "tasks' CPU, s", "agents / tasks, %")
    settle()
    flags = "--w=2", "--c-cpu-units=1", "--detach", "--name=busy"
    ours("runcompss-docker", str(image()), *flags, "app.py", "2", "100", host=MANAGER)

    def busy_seconds(name: str) -> float:
        processes = [it.parent for it in Path("/proc").glob("[0-9]*/cmdline") if name in read(it)]
        return (
            sum(int(read(it).split()[0]) for each in processes for it in each.glob("task/*/schedstat")) / 1e9
        )

    time.sleep(20)
    names = "agent\0start", "piper_worker.py"
    before = [busy_seconds(name) for name in names]
    time.sleep(20)
    agents, tasks = (busy_seconds(name) - earlier for name, earlier in zip(names, before, strict=True))
    row(agents, tasks, agents / tasks * 100)
    ours("runcompss-docker", "stop", "busy", host=MANAGER)


def read(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:  # the process has ended
        return "0"


if __name__ == "__main__":
    main([quick_stop, spare_workers, measuring])
