"""The key of each band of a row, and the rows that share one."""

from typing import Any

import numpy as np

from pbfast.kernels import Array
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.mixing import STEP, UINT64_MAX, mix64, scale_to
from pbfast.kernels.base.vectors import prefetch

ROW_BITS = 24  # a key leaves room for a row's number within its unit
SPARSENESS = 4  # the least slots of a table for each row
_TILE_ROWS = 64
_OTHER_MIXER = np.uint64(0xD1342543DE82EF95)  # than the one by which keys were dealt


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
    return state >> ROW_BITS


@kernel
def fill_keys(words: Array, band_bits: int, start: int, stop: int, keys: Array) -> None:
    # In tiles, so that each row is fetched once and each band is written in whole cache lines.
    for first in range(start, stop, _TILE_ROWS):
        for band in range(len(keys)):
            out = keys[band]
            for row in range(first, min(first + _TILE_ROWS, stop)):
                out[row] = band_key(words[row], band, band_bits)
                if band * 8 < words.shape[1] and band * 512 < len(keys) * band_bits:
                    prefetch(words[row], _TILE_ROWS * words.shape[1] + band * 8, 1, 1)


@kernel
def share_out(keys: Array, skipped: Array, bounds: Array, listed: Array) -> None:
    """List each row below its key's low half, in order, in a power of two of shares.

    `bounds` starts as zeros, and has two entries more than there are shares.
    """
    mask = np.uint64(len(bounds) - 3)
    counts, places = bounds[2:], bounds[1:]
    for row in range(len(keys)):
        counts[keys[row] & mask] += not skipped[row]
    for share in range(len(bounds) - 1):
        bounds[share + 1] += bounds[share]
    for row in range(len(keys)):
        if not skipped[row]:
            share = keys[row] & mask
            listed[np.uint64(places[share])] = np.uint64(keys[row]) << 32 | np.uint64(row)
            places[share] += 1


@kernel
def deal(keys: Array, rows: Array, bounds: Array, out: Array) -> None:
    """As `share_out`, but into any number of shares, by other bits, and with whole keys."""
    counts, places, shares = bounds[2:], bounds[1:], len(bounds) - 2
    for key in keys:
        counts[scale_to(key * STEP >> 32, shares)] += 1
    for share in range(len(bounds) - 1):
        bounds[share + 1] += bounds[share]
    for i in range(len(keys)):
        share = scale_to(keys[i] * STEP >> 32, shares)
        out[np.uint64(places[share])] = np.uint64(keys[i]) << ROW_BITS | rows[i]
        places[share] += 1


@inline
def _find_repeats(entries: Array, keys: Array, table: Array, repeats: Array) -> int:
    """List each entry whose key came before, below the first entry with that key."""
    shift = 62
    while 1 << (64 - shift) < SPARSENESS * len(entries):
        shift -= 1
    mask, count = np.uint64((1 << (64 - shift)) - 1), 0
    for slot in range(1 << (64 - shift)):
        table[slot] = 0
    for i in range(len(entries)):
        slot = (entries[i] >> 32) * _OTHER_MIXER >> shift
        while table[slot]:
            first = entries[np.uint64(table[slot] - 1)]
            if first >> 32 == entries[i] >> 32 and (
                keys.itemsize == 4 or keys[np.uint32(first)] == keys[np.uint32(entries[i])]
            ):
                repeats[count], count = np.uint64(table[slot] - 1) << 32 | np.uint64(i), count + 1
                break
            slot = (slot + np.uint64(1)) & mask
        else:
            table[slot] = i + 1
    return count


@kernel
def find_buckets(listed: Array, bounds: Array, keys: Array, scratch: Any, out: Any) -> int:
    """The runs of two or more rows with one key, a share at a time. Returns their number."""
    table, repeats, places = scratch
    members, offsets = out
    count = 0
    for share in range(len(bounds) - 2):
        entries = listed[bounds[share] : bounds[share + 1]]
        found = repeats[: _find_repeats(entries, keys, table, repeats)]
        for repeat in found:
            places[repeat >> 32] = 0
        for repeat in found:
            places[repeat >> 32] -= 1  # negative: a size; positive: where the next row goes
        for repeat in found:
            first = repeat >> 32
            if places[first] < 0:
                members[offsets[count]] = entries[first]
                offsets[count + 1], places[first] = (
                    offsets[count] + 1 - places[first],
                    offsets[count] + 1,
                )
                count += 1
            members[places[first]] = entries[np.uint32(repeat)]
            places[first] += 1
    return count


@kernel
def find_places(bounds: Array, directory: Array, shift: int, values: Array, out: Array) -> None:
    """The last bound at or below each value, searched between two entries of the directory."""
    for i in range(len(values)):
        entry = np.uint64(values[i] >> shift)
        low, size = directory[entry], directory[entry + np.uint64(1)] - directory[entry]
        while size > 0:
            half = size >> 1
            low, size = low + (size - half) * (bounds[np.uint64(low + half)] <= values[i]), half
        out[i] = low - 1
