"""One permutation hashing, filled in rounds (Fast Similarity Sketching).

In each round every feature offers a word to one slot, and earlier rounds beat later ones. Slots
that are vacant after the last round take a MinHash value.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pbfast.kernels import Array, Scheme
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.mixing import Stream, mix32, slot_words, stream
from pbfast.kernels.base.packing import rehash_and_pack
from pbfast.kernels.base.screening import STRIDE, Screen, is_plain
from pbfast.kernels.base.vectors import Vector, convert, load, splat, store
from pbfast.kernels.methods.slots import (
    LANES,
    VACANT,
    fill_vacancies,
    key_scratch,
    offer,
    slot_scratch,
)

SLOTS_PER_ROUND = 128  # k / 128 rounds keep the MinHash step linear in k at every row length


@inline
def _split_keys(features: Vector, feature_key: Any, xs: Array, ys: Array, at: int) -> None:
    """A bijection of 64-bit ids in 32-bit lanes, since mixing is much of an entry's cost here."""
    high = mix32(convert(convert(features, np.uint64) >> 32, np.uint32) ^ (feature_key >> 32))
    x = mix32((convert(features, np.uint32) ^ feature_key) * 0x9E3779B1 + high)
    y = (x ^ high) * 0x85EBCA6B
    store(xs, at, x)
    store(ys, at, (y ^ (y >> 15)) * 0xC2B2AE35)


@inline
def _mix_part(features: Array, start: int, stop: int, key: Any, xs: Array, ys: Array) -> None:
    last = len(features) - LANES
    if last < 0:
        for i in range(start, stop):
            _split_keys(splat(features[i], 1), key, xs, ys, i)
    else:
        for i in range(start, stop, LANES):
            at = min(i, last)  # the last vector overlaps the one before it
            _split_keys(load(features, at, LANES), key, xs, ys, at)


@kernel
def _hash_rows(
    indptr: Array,
    ids: Array,
    screen: Screen,
    tables: Any,
    scratch: Any,
    k: int,
    bits: int,
    out: Array,
) -> bool:
    feature_key, fill_tables, salts = tables
    keys, offers, winners = scratch
    xs, ys = keys[:2]
    screened = screen.start
    for row in range(len(out)):
        features = ids[indptr[row] : indptr[row + 1]]
        for slot in range(k):
            offers[slot] = VACANT
        for start in range(0, len(features), STRIDE):
            stop = min(start + STRIDE, len(features))
            if screened < indptr[row] + stop:
                if not is_plain(ids, screen, screened):
                    return False
                screened += STRIDE
            _mix_part(features, start, stop, feature_key, xs, ys)
            offer(ys[start:stop], np.uint64(0), offers, k)
        fill_vacancies(keys, len(features), fill_tables, offers, k, winners)
        rehash_and_pack(winners, salts, k, bits, out[row])
    return True


@lru_cache(maxsize=16)
def make_tables(seed: int, k: int) -> tuple[Any, tuple[Array, Array], Array]:
    multipliers, salts = slot_words(seed, Stream.SLOTS, k), slot_words(seed, Stream.SALTS, k)
    round_multipliers = stream(seed, Stream.ROUNDS, -(-k // SLOTS_PER_ROUND)).astype(np.uint32)
    return stream(seed, Stream.FEATURES, 1)[0], (round_multipliers, multipliers), salts


def hash_rows(indptr: Array, ids: Array, screen: Screen, scheme: Scheme, out: Array) -> bool:
    scratch = (key_scratch(int(np.diff(indptr).max()), scheme.k), *slot_scratch(scheme.k))
    tables = make_tables(scheme.seed, scheme.k)
    return _hash_rows(indptr, ids, screen, tables, scratch, scheme.k, scheme.bits, out)
