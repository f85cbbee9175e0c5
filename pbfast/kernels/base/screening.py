"""Check ids and values from inside a kernel, a little ahead of the hashing.

A pass of checks before a fast kernel waits on memory for as long as the hashing takes.
"""

from typing import Any, NamedTuple

import numpy as np

from pbfast.kernels import Array, read_only
from pbfast.kernels.base.jit import inline
from pbfast.kernels.base.vectors import load, mask_bits, maximum, prefetch, reinterpret

STRIDE = 64
AHEAD = 1024
_LANES = 16
_LEVEL = 2  # the first has room for so few loads under way that a long row would wait on them


class Screen(NamedTuple):
    start: int  # the entries before it are known to be plain
    highest_id: Any
    value_bits: Array
    value_unit: Any  # the lowest of a value's top 32 bits
    infinity: Any


def passed(ids: Array) -> Screen:
    """For rows that are checked already."""
    zero = np.uint64(0)
    return Screen(len(ids), zero, read_only(np.empty(0, np.uint64)), zero, zero)


def screen_for(ids: Array, values: Array, highest: int) -> Screen | None:
    """A screen for ids up to `highest` and finite positive values, if there are enough."""
    if len(ids) < STRIDE:
        return None
    size = values.itemsize
    unit, infinity = (1 << 32, 0x7FF << 52) if size == 8 else (1, 0xFF << 23)
    bits = values.view(f"u{size}")
    return Screen(0, np.uint64(highest), bits, np.uint64(unit), np.uint64(infinity))


@inline
def is_plain(ids: Array, screen: Screen, at: int) -> bool:
    """Test STRIDE entries from `at` on, or the last STRIDE."""
    at = min(at, len(ids) - STRIDE)
    prefetch(ids, at + AHEAD, STRIDE, _LEVEL)
    highest = load(ids, at, _LANES)
    for part in range(1, STRIDE // _LANES):
        highest = maximum(highest, load(ids, at + part * _LANES, _LANES))
    faults = mask_bits(highest > screen.highest_id)
    values, unit = screen.value_bits, screen.value_unit
    if len(values):
        prefetch(values, at + AHEAD, STRIDE, _LEVEL)
        # One less puts a zero above infinity, with NaN and the negatives. AVX2 has no maximum of
        # 64 bits, and the top 32 tell enough.
        tops = reinterpret(load(values, at, _LANES) - unit, np.uint32)
        for part in range(1, STRIDE // _LANES):
            floats = load(values, at + part * _LANES, _LANES)
            tops = maximum(tops, reinterpret(floats - unit, np.uint32))
        faults |= mask_bits(
            reinterpret(tops, values.dtype.type) > screen.infinity - unit - np.uint64(1)
        )
    return not faults
