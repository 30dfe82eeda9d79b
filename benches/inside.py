"""What it costs to keep the tasks' output, to write the page, and to watch a run."""

import re
import subprocess
import time
import urllib.request
from pathlib import Path
from statistics import median

from baselines import MANAGER, runcompss_alone
from launch import image, settle
from measure import at_most, environment, main, ours, publish, ratio, real_base, results, row, table

ROUNDS = at_most(3)
PRINTING = """
from pycompss.api.api import compss_barrier
from pycompss.api.task import task

@task()
def say(number):
    print("this is task", number)

if __name__ == "__main__":
    for number in range(10_000):
        say(number)
        if number % 50 == 49:  # with thousands waiting, the runtime's scheduler starts three a second
            compss_barrier()
"""
# The runtime's files for 100,000 tasks of ten kinds, each with two inputs and one line, over ten hours.
MANY = r"""#!/bin/bash
mkdir -p ~/.COMPSs/app_01/monitor && cd ~/.COMPSs/app_01
seq 100000 | awk '{ print $1 "[shape=circle, style=filled fillcolor=\"#" $1 % 10 "060c0\"];"
    print int($1 / 2) " -> " $1 " [label=\"d1v2\"];\n" int($1 / 3) " -> " $1 " [label=\"d2v2\"];" }
    END { for (k = 0; k < 10; k++)
        print "<td align=\"right\">app.kind" k "</td>\n<td bgcolor=\"#" k "060c0\">" }
    ' >monitor/complete_graph.dot
seq 18000 | awk '{ printf "TIMESTAMP = %d\nLOAD_INFO = [\n", $1 * 2000
    for (k = 0; k < 10; k++)
        print "CORE_INFO = [\nCOREID = " k "\nREADY = " 18100 - $1 "\nRUNNING = " $1 % 7 "\n]" }
    ' >resources.log
seq -f '[TaskScheduler] a line of the runtime about its task %g' 2000000 >runtime.log
ssh worker1 'd=/tmp/worker1/0/worker1/jobs; mkdir -p $d
    for job in {1..100000}; do echo "task $job" >$d/job${job}_NEW.out; done'
"""


def context(name: str, file: str, text: str, base: str) -> str:
    Path(name).mkdir()
    Path(name, file).write_text(text)
    Path(name, file).chmod(0o755)
    return publish(name, name, f"--image-base={base}")


def task_output() -> None:
    if not (base := real_base()):
        return
    columns = "rounds", "ours, s", "runcompss alone, s", "ours / runcompss alone"
    table("10,000 tiny tasks that each print a line, on two workers: the whole command", *columns)
    flag, mine, theirs = context("printing", "app.py", PRINTING, base), list[float](), list[float]()
    for _ in range(ROUNDS):
        mine.append(ours("runcompss-docker", "--w=2", flag, "app.py", host=MANAGER).seconds)
        lines = Path("printing-results/debug/tasks.log").read_text().splitlines()
        assert sorted(int(line.split()[-1]) for line in lines) == list(range(10_000))
        results("printing")
        settle()
        theirs.append(runcompss_alone(flag, ["--w=2"], "app.py"))
        settle()
    row(ROUNDS, median(mine), median(theirs), ratio(mine, theirs))


def page() -> None:
    table("The page for 100,000 tasks", "written in, s", "MB", "the client's peak, MB")
    measured = ours(
        "runcompss-docker", "--w=1", context("many", "app", MANY, image()), "-m", "./app", host=MANAGER
    )
    assert len(Path("many-results/debug/tasks.log").read_text().splitlines()) == 100_000
    took = float(re.findall(r"the page is written seconds=([\d.]+)", measured.stderr)[0])
    row(took, Path("many-results/debug/report.html").stat().st_size / 1e6, measured.peak_mb)
    settle()


def requests() -> None:
    table(
        "Requests to the manager in a second, over a minute of a run",
        "attach",
        "monitor, reloaded every second",
    )
    flags = "--w=3", context("long", "app", "#!/bin/sh\nsleep 75", image()), "--detach", "-m", "./app"
    id = re.findall(r"attach (\w+)", ours("runcompss-docker", *flags, host=MANAGER).stderr)[0]
    env, logs = environment(MANAGER) | {"RUST_LOG": "debug"}, [Path("attach.log"), Path("monitor.log")]
    attach, monitor = (
        subprocess.Popen(
            ["runcompss-docker", log.stem, id], env=env, stdout=subprocess.PIPE, stderr=log.open("w")
        )
        for log in logs
    )
    assert monitor.stdout
    address = monitor.stdout.readline().decode().strip()
    time.sleep(2)
    before, began = [log.read_text().count("engine request") for log in logs], time.monotonic()
    while time.monotonic() < began + 60:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address).read()
        time.sleep(1)
    after = [log.read_text().count("engine request") for log in logs]
    row(*((b - a) / (time.monotonic() - began) for a, b in zip(before, after, strict=True)))
    monitor.terminate()
    attach.wait()
    settle()


if __name__ == "__main__":
    main([page, requests, task_output])
