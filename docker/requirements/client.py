"""The lines on stderr that src/image/requirements/pip.rs reads. All other lines are pip's."""

import sys


def tell(words: str) -> None:
    print(f"\nruncompss-docker: {words}", file=sys.stderr, flush=True)
