"""Count the codes on which two rows agree. Rows are padded with zeros to whole vectors."""

from typing import Any

import numpy as np

from pbfast.kernels import Array
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.vectors import count_ones, load, mask_bits

LANES = 64


@inline
def _agreements(first: Array, second: Array) -> int:
    count, at = 0, 0
    while at < len(first):
        count += count_ones(mask_bits(load(first, at, LANES) == load(second, at, LANES)))
        at += LANES
    return count


@kernel
def rowwise(first: Array, second: Array, line: Any, out: Array) -> None:
    """`line` is the (offset, span) that turns a count into an estimate."""
    for row in range(len(first)):
        out[row] = (_agreements(first[row], second[row]) - line[0]) / line[1]


@kernel
def pairwise(first: Array, second: Array, line: Any, out: Array, column: int) -> None:
    """Fill the tile of `out` that starts at `column`."""
    for row in range(len(first)):
        codes, results = first[row], out[row][column:]
        for other in range(len(second)):
            count = np.float64(_agreements(codes, second[other]))
            results[other] = (count - line[0]) / line[1]
