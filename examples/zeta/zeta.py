"""Finds the first zeros of Riemann's zeta function, one in each task, with a package from PyPI.

Usage: zeta.py [HOW_MANY]
"""

import sys
from pathlib import Path

import mpmath  # type: ignore[import-not-found]
from pycompss.api.api import compss_wait_on
from pycompss.api.task import task


@task(returns=1)
def find_zero(number: int) -> str:
    with mpmath.workdps(30):
        height = str(mpmath.zetazero(number).imag)
    print(f"zero {number} is at 1/2 + {height}i")
    return height


def main(count: int = 12) -> None:
    heights = compss_wait_on([find_zero(number) for number in range(1, count + 1)])
    Path("zeros.txt").write_text("".join(f"{height}\n" for height in heights))
    print(f"found {count} zeros; the first is at 1/2 + {heights[0][:9]}i")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
