"""Small Python programs on real COMPSs: what the bytecode of --requirements saves, and what it cannot."""

import os
import re
import shutil
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from baselines import MANAGER
from launch import settle
from measure import REGISTRY, at_most, docker, main, ours, publish, ratio, real_base, results, row, table

# Two tasks. The program's last line says when it was reached, in one write, which our trace cannot split.
PROGRAM = """
import sys
import time

from pycompss.api.api import compss_wait_on
from pycompss.api.task import task
{imports}

@task(returns=1)
def work():
    return {result}

if __name__ == "__main__":
    compss_wait_on([work(), work()])
    print("answered at " + str(time.time()), file=sys.stderr)
"""
EMPTY = PROGRAM.format(imports="", result="0")
FITTING = PROGRAM.format(
    imports="from sklearn.linear_model import LinearRegression",
    result="float(LinearRegression().fit([[0], [1]], [0, 2]).coef_[0])",
)
REQUIREMENTS = Path(__file__).resolve().parent / "packages.txt"


@dataclass
class Run:
    whole: float
    runcompss: float
    until_answer: float


def context(name: str, program: str) -> str:
    Path(name).mkdir(exist_ok=True)
    Path(name, "app.py").write_text(program)
    return name


def run(name: str, image: str, workers: int = 2) -> Run:
    began = time.time()
    measured = ours("runcompss-docker", f"--w={workers}", image, "app.py", host=MANAGER)
    if not (answered := re.search(r"answered at ([\d.]+)", measured.stderr)):
        sys.exit(f"the program's last line is missing from:\n{measured.stderr}")
    application = results(name)["phases"]["application"]
    settle()
    return Run(measured.seconds, application, float(answered[1]) - began)


def base_by_hand(base: str) -> str:
    """The only way to a package without --requirements. pip writes its usual bytecode."""
    shutil.copytree(os.environ["WHEELS"], "by-hand/wheels", dirs_exist_ok=True)
    shutil.copy(REQUIREMENTS, "by-hand/wheels")
    install = f"python3 -m pip install --no-index --find-links=/wheels -r /wheels/{REQUIREMENTS.name}"
    Path("by-hand/Dockerfile").write_text(f"FROM {base}\nCOPY wheels /wheels\nRUN {install}\n")
    docker(1, "build", "-q", "--network=none", "-t", f"{REGISTRY}/by-hand", "by-hand")
    docker(1, "push", "-q", f"{REGISTRY}/by-hand")
    return f"{REGISTRY}/by-hand"


def compare(name: str, requirements: Path, base: str, base_without: str, count: int) -> None:
    ratios = "with / without", "until the answer", "with / runcompss alone, without"
    title = "Two Python tasks on two workers, with and without --requirements: the whole command"
    table(title, "program", "rounds", "with, s", "without, s", *ratios)
    compiled = publish(name, f"{name}-with", f"--image-base={base}", f"--requirements={requirements}")
    plain = publish(name, f"{name}-without", f"--image-base={base_without}")
    os.sync()
    # Whole runs fall into groups 5 s apart, so few rounds show nothing.
    rounds = [(run(name, compiled), run(name, plain)) for _ in range(at_most(count))]
    mine, theirs = [it.whole for it, _ in rounds], [it.whole for _, it in rounds]
    answers = ratio((it.until_answer for it, _ in rounds), (it.until_answer for _, it in rounds))
    alone = ratio(mine, (it.runcompss for _, it in rounds))
    row(name, len(rounds), median(mine), median(theirs), ratio(mine, theirs), answers, alone)


def heavy_imports() -> None:
    if base := real_base():
        os.environ.update(PIP_NO_INDEX="1", PIP_FIND_LINKS=os.environ["WHEELS"])
        compare(context("fitting", FITTING), REQUIREMENTS, base, base_by_hand(base), 40)


def no_imports() -> None:
    if base := real_base():
        Path("empty.txt").touch()
        compare(context("empty", EMPTY), Path("empty.txt"), base, base, 15)


def ending() -> None:
    if not (base := real_base()):
        return
    table("From a Python program's last line to the command's end", "workers", "rounds", "s", "s a worker")
    image = publish(context("ending", EMPTY), "ending", f"--image-base={base}")
    for workers in 2, 8:
        runs = [run("ending", image, workers) for _ in range(at_most(3))]
        took = median(it.whole - it.until_answer for it in runs)
        row(workers, len(runs), took, took / workers)


if __name__ == "__main__":
    main([heavy_imports, no_imports, ending])
