"""Counts a motif in each sample of ../data, with a program from setup.sh and a Python package."""

import subprocess
import sys
from pathlib import Path

from pycompss.api.api import compss_wait_on
from pycompss.api.task import task
from tabulate import tabulate  # type: ignore[import-untyped]


@task(returns=1)
def count(motif: str, sample: str) -> int:
    return int(subprocess.check_output(["count-motif", motif, sample]))


def main() -> None:
    motif = sys.argv[1] if len(sys.argv) > 1 else "GATTACA"
    # Tasks run in a scratch directory, so they get absolute paths.
    samples = sorted(Path("../data").resolve().glob("*.fasta"))
    counts = compss_wait_on([count(motif, str(sample)) for sample in samples])
    table = tabulate(zip((sample.stem for sample in samples), counts), headers=["sample", motif])
    Path("counts.txt").write_text(table + "\n")
    print(f"{motif} occurs {sum(counts)} times in {len(samples)} samples")


if __name__ == "__main__":
    main()
