"""`both.py` prints what `look()` of the module `look` gives in the main program and in a task."""

import os

from pycompss.api.api import compss_wait_on
from pycompss.api.constraint import constraint
from pycompss.api.task import task


def look():
    from look import look

    return look()


@constraint(computing_units=os.environ.get("UNITS", "1"))
@task(returns=1)
def look_there():
    return look()


if __name__ == "__main__":
    print("main:", look(), flush=True)
    print("task:", compss_wait_on(look_there()))
