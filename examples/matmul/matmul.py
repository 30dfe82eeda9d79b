"""Multiplies two random matrices block by block, and checks the product.

Usage: matmul.py [BLOCKS_PER_SIDE [BLOCK_SIZE]]
"""

import random
import sys
from typing import List

from pycompss.api.api import compss_wait_on
from pycompss.api.task import task

Matrix = List[List[int]]


def product(a: Matrix, b: Matrix) -> Matrix:
    return [[sum(x * y for x, y in zip(row, column)) for column in zip(*b)] for row in a]


@task(returns=1)
def multiply_add(a: Matrix, b: Matrix, c: Matrix) -> Matrix:
    return [[x + y for x, y in zip(p, q)] for p, q in zip(product(a, b), c)]


def main(blocks: int = 3, size: int = 8) -> None:
    side = blocks * size
    numbers = random.Random(1)
    a, b = ([[numbers.randint(-9, 9) for _ in range(side)] for _ in range(side)] for _ in "ab")

    def block(matrix: Matrix, i: int, j: int) -> Matrix:
        return [row[j * size : (j + 1) * size] for row in matrix[i * size : (i + 1) * size]]

    sums = {}
    for i in range(blocks):
        for j in range(blocks):
            total = [[0] * size for _ in range(size)]
            for k in range(blocks):
                total = multiply_add(block(a, i, k), block(b, k, j), total)
            sums[i, j] = total

    expected = product(a, b)
    for (i, j), total in sums.items():
        if compss_wait_on(total) != block(expected, i, j):
            sys.exit(f"block ({i}, {j}) is wrong")
    print(f"the {side}x{side} product is correct ({blocks**3} tasks)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
