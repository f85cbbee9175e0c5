"""The key of each band of a row, and the rows that share one."""

from typing import Any

import numpy as np

from pbfast.kernels import Array
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.mixing import STEP, UINT64_MAX, mix64
from pbfast.kernels.base.vectors import prefetch

_TILE_ROWS = 64


@inline
def bits_at(row: Array, at: int, count: int) -> Any:
    """Up to 64 bits."""
    word, shift = np.uint64(at >> 6), at & 63
    value = row[word] >> shift
    if shift + count > 64:
        value |= row[word + np.uint64(1)] << (64 - shift)
    return value & (UINT64_MAX >> (64 - count))


@inline
def band_key(row: Array, band: int, band_bits: int) -> Any:
    """Its low half is well mixed. For up to 32 bits, that half alone tells keys apart."""
    if band_bits <= 32:
        key = np.uint32(bits_at(row, band * band_bits, band_bits) * np.uint64(0x9E3779B1))
        return np.uint64(key ^ (key >> 15))
    state = STEP
    for at in range(0, band_bits, 64):
        state = mix64(state ^ bits_at(row, band * band_bits + at, min(64, band_bits - at)))
    return state


@kernel
def fill_keys(words: Array, band_bits: int, start: int, stop: int, keys: Array) -> None:
    # In tiles, so that each row is fetched once and each band is written in whole cache lines.
    for first in range(start, stop, _TILE_ROWS):
        for band in range(len(keys)):
            out = keys[band]
            for row in range(first, min(first + _TILE_ROWS, stop)):
                out[row] = band_key(words[row], band, band_bits)
                if band * 8 < words.shape[1] and band * 512 < len(keys) * band_bits:
                    prefetch(words[row], _TILE_ROWS * words.shape[1] + band * 8, 1)


@kernel
def mark_repeats(keys: Array, skipped: Array, marks: Array, out: Array) -> int:
    """List the rows whose key may occur twice, each below its key's low half.

    `marks` has two bits for each of a power of two of slots: seen, and seen again.
    """
    mask, one = np.uint64(32 * len(marks) - 1), np.uint64(1)
    for row in range(len(keys)):
        slot = keys[row] & mask
        word, bit = slot >> 5, np.uint64(not skipped[row]) << (2 * (slot & np.uint64(31)))
        marks[word] |= bit | (marks[word] & bit) << one
    count = np.uint64(0)
    for row in range(len(keys)):
        slot = keys[row] & mask
        out[count] = np.uint64(keys[row]) << 32 | np.uint64(row)
        again = marks[slot >> 5] >> (2 * (slot & np.uint64(31))) >> one
        count += again & np.uint64(not skipped[row])
    return int(np.int64(count))


@kernel
def find_buckets(listed: Array, keys: Array, members: Array, offsets: Array) -> int:
    """From that list, sorted, to the runs of two or more equal keys. Returns their number."""
    count, size, start = 0, 0, 0
    while start < len(listed):
        stop = start + 1
        while stop < len(listed) and listed[stop] >> 32 == listed[start] >> 32:
            stop += 1
        # Wide keys may agree in their low halves alone, so each is taken out in turn.
        left = stop - start
        while left > 1:
            first, others = np.uint32(listed[start]), 0
            for at in range(start, start + left):
                row = np.uint32(listed[at])
                if keys.itemsize == 4 or keys[row] == keys[first]:
                    members[size], size = row, size + 1
                else:
                    listed[start + others], others = listed[at], others + 1
            if size - offsets[count] > 1:
                count += 1
                offsets[count] = size
            size, left = offsets[count], others
        start = stop
    return count
