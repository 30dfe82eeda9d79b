"""Counts the words of every file in a directory, one task for each file.

Usage: wordcount.py [DIRECTORY]
"""

import os
import re
import sys
from collections import Counter

from pycompss.api.api import compss_wait_on
from pycompss.api.task import task


@task(returns=1)
def count_words(path: str) -> "Counter[str]":
    # The context directory has the same path in every container, so a path is enough.
    with open(path, encoding="utf-8") as text:
        return Counter(re.findall(r"\w+", text.read().lower()))


@task(returns=1)
def merge(left: "Counter[str]", right: "Counter[str]") -> "Counter[str]":
    return left + right


def main(directory: str = "texts") -> None:
    paths = [os.path.abspath(os.path.join(directory, n)) for n in sorted(os.listdir(directory))]
    counts = [count_words(path) for path in paths]
    while len(counts) > 1:
        counts = counts[2:] + [merge(counts[0], counts[1])]
    total = compss_wait_on(counts[0])

    ranking = sorted(total.items(), key=lambda item: (-item[1], item[0]))
    with open("counts.txt", "w", encoding="utf-8") as out:
        out.writelines(f"{count} {word}\n" for word, count in ranking)
    word, count = ranking[0]
    print(f"{sum(total.values())} words in {len(paths)} files; '{word}' leads with {count}")


if __name__ == "__main__":
    main(*sys.argv[1:])
