"""Check ids and values from inside a kernel, a little ahead of the hashing.

A pass of checks before a fast kernel waits on memory for as long as the hashing takes.
"""

from typing import Any, NamedTuple

import numpy as np

from pbfast.kernels import Array, read_only
from pbfast.kernels.base.jit import inline
from pbfast.kernels.base.vectors import any_bits, load, prefetch

STRIDE = 64
AHEAD = 512


class Screen(NamedTuple):
    """The tests are on sign bits, which reduce far more cheaply than comparisons."""

    start: int  # the entries before it are known to be plain
    value_bits: Array
    exponent_unit: int
    highest_id: Any
    id_sign_bit: Any


def passed(ids: Array) -> Screen:
    """For rows that are checked already."""
    return Screen(len(ids), read_only(np.empty(0, np.int64)), 0, np.uint64(0), np.uint64(0))


def screen_for(ids: Array, values: Array, highest: int) -> Screen | None:
    """A screen for ids up to `highest` and finite positive values, where one can be made."""
    sign_bit = 1 << (8 * ids.itemsize - 1)
    if len(ids) < STRIDE or sign_bit <= highest < 2 * sign_bit - 1:
        return None
    id_test = np.uint64(highest), np.uint64(sign_bit if highest < sign_bit else 0)
    return Screen(
        0, values.view(f"i{values.itemsize}"), 1 << np.finfo(values.dtype).nmant, *id_test
    )


@inline
def is_plain(ids: Array, screen: Screen, at: int) -> bool:
    """Test STRIDE entries from `at` on, or the last STRIDE."""
    at = min(at, len(ids) - STRIDE)
    prefetch(ids, at + AHEAD, STRIDE)
    part = load(ids, at, STRIDE)
    plain = not any_bits(part | (screen.highest_id - part)) & screen.id_sign_bit
    if len(screen.value_bits):
        prefetch(screen.value_bits, at + AHEAD, STRIDE)
        # One less makes a zero negative; one more in the exponent does so to infinity and NaN.
        floats = load(screen.value_bits, at, STRIDE)
        plain &= any_bits((floats - 1) | (floats + screen.exponent_unit)) >= 0
    return plain
