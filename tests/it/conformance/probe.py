"""What the conformance suite runs on real COMPSs: `probe.py NAME [ARGUMENTS]` calls `main_NAME`."""

import os
import socket
import sys
import time
import traceback

from pycompss.api.api import compss_barrier, compss_wait_on, compss_wait_on_file
from pycompss.api.binary import binary
from pycompss.api.constraint import constraint
from pycompss.api.mpi import mpi
from pycompss.api.parameter import FILE_OUT_STDOUT
from pycompss.api.task import task


def check(sample):
    raise ValueError(f"bad sample {sample}")


@task(returns=1)
def analyse(sample):
    return check(sample)


@task(returns=1)
def evaluate(code):
    return eval(code)


@task(returns=1)
def nap(seconds):
    time.sleep(seconds)
    return socket.gethostname()


@task(returns=1, on_failure="IGNORE")
def optional():
    raise KeyError("ignored")


@constraint(computing_units="64")
@task(returns=1)
def wide():
    return 1


@mpi(binary="python3", runner="mpirun", processes=4, flags="--map-by node")
@task(out=FILE_OUT_STDOUT)
def program(script, out):
    pass


@mpi(runner="mpirun", processes=2)
@task(returns=2)
def total():
    from mpi4py import MPI

    return MPI.COMM_WORLD.allreduce(1)


def main_grows(workers, gate=None):
    used = set()
    while len(used) < int(workers):
        for name in sorted(set(compss_wait_on([nap(0.5) for _ in range(6)])) - used):
            used.add(name)
            print("used", name, flush=True)
    while gate and not os.path.exists("/tmp/go"):
        time.sleep(0.1)


def main_exit():
    compss_wait_on(optional())
    try:
        check(1)
    except ValueError:
        traceback.print_exc()
    with open("made.txt", "w") as made:
        made.write(compss_wait_on(nap(0)))
    sys.exit(42)


def main_task():
    compss_wait_on([analyse(7), analyse(7)])


@task(returns=1)
def write_part(folder, number):
    time.sleep(1)
    with open(os.path.join(folder, f"part{number}.txt"), "w") as part:
        part.write(socket.gethostname())


def main_parts():
    compss_wait_on([write_part(os.getcwd(), number) for number in range(12)])


def main_folder():
    os.mkdir("out")
    compss_wait_on(write_part(os.path.abspath("out"), 1))


def main_read(path):
    open(path)


@binary(binary="seqtk")
@task()
def tool():
    pass


def main_tool():
    tool()
    compss_barrier()


def main_main():
    compss_wait_on(nap(0))
    check(9)


def main_evaluate(*codes):
    for code in codes:
        print("gives", compss_wait_on(evaluate(code)))


def main_blocked():
    compss_wait_on(wide())


def main_mpi_program():
    program(os.path.abspath("ranks.py"), "hosts.txt")
    compss_wait_on_file("hosts.txt")


def main_mpi_function():
    print("ranks", compss_wait_on(total()))


def main_forever():
    with open("partial.txt", "w") as partial:
        partial.write(compss_wait_on(nap(0)))
    print("working", flush=True)
    nap(1000)
    compss_barrier()


def main_until(worker):
    # The runtime never goes back to a worker that is lost before it has connected.
    first = set()
    while "worker1" not in first:
        first.update(compss_wait_on([nap(1) for _ in range(4)]))
    print("first on", sorted(first), flush=True)
    print("working", flush=True)
    # No task is under way at the gate: a result that only a lost worker held would fail the program.
    while not os.path.exists("/tmp/go"):
        time.sleep(0.2)
    while worker not in compss_wait_on([nap(1) for _ in range(4)]):
        pass


@task(returns=1)
def step(number, before):
    print("step", number, flush=True)
    return before + number


def main_steps(count):
    """Waits at the gate halfway, with every earlier task checkpointed."""
    total = 0
    for number in range(int(count)):
        if number == int(count) // 2:
            compss_barrier()
            print("halfway", flush=True)
            while not os.path.exists("/tmp/go") and "RESUMED" not in os.environ:
                time.sleep(0.2)
        total = step(number, total)
    print("total", compss_wait_on(total))


def fill_shared_memory():
    with open("/dev/shm/block", "wb") as block:
        return block.write(bytes(200 << 20))


def crash():
    os.kill(os.getpid(), 11)


if __name__ == "__main__":
    globals()[f"main_{sys.argv[1]}"](*sys.argv[2:])
