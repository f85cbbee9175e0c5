"""Weighted hashing by darts, on DartMinHash's principle, with no preferred scale.

Each feature owns a Poisson pattern of darts in the (height, rank) quadrant, and a row sees those
below its weight. A slot keeps its dart of lowest rank. Ranks are visited in bands [2^s, 2^(s+1)),
from far below the row's scale until no slot is vacant.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from pbfast.kernels import Array, Scheme
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.logarithm import ln
from pbfast.kernels.base.mixing import STEP, Stream, draw, row_scratch, scale_to, slot_words, stream
from pbfast.kernels.base.packing import rehash_and_pack
from pbfast.kernels.base.vectors import convert, first_one, load, mask_bits, reinterpret
from pbfast.kernels.methods.cws import signed_key
from pbfast.kernels.methods.slots import VACANT, first_vacant, slot_scratch

LANES = 64
BANDS_BELOW = 40  # lower bands hold under 2^-40 darts a feature
BANDS_ABOVE = 7  # by then the heaviest feature alone has thrown over 100 darts a slot
BAND_ORIGIN = 2048  # makes every band's number positive
CELL = 8.0  # a band is cut into cells of this many expected darts, which are walked side by side
QUEUE = 256
_ONE_BITS = np.uint64(0x3FF0000000000000)


@inline
def _walk_cells(queue: Any, count: int, lateness: Any, offers: Array, k: int) -> None:
    """Step every queued cell from dart to dart, by exponential gaps, until its room is used up."""
    states, gap_words, rooms, darts = queue
    while count:
        for i in range(count):
            rooms[i] += ln(2.0 - reinterpret(_ONE_BITS | (gap_words[i] >> 12), np.float64))
        for i in range(count):
            darts[i] = draw(states[i], 1)
            gap_words[i] = draw(states[i], 2)
        alive = np.uint64(0)
        for i in range(count):
            inside = rooms[i] > 0.0
            slot = scale_to(darts[i] >> 32, k)
            # Masks instead of branches: whether a dart is inside cannot be predicted.
            missed = np.uint64(inside) - np.uint64(1)
            offers[slot] = min(offers[slot], lateness | np.uint32(darts[i]) | missed)
            states[alive] = states[i] + STEP + STEP
            gap_words[alive], rooms[alive] = gap_words[i], rooms[i]
            alive += np.uint64(inside)
        count = int(np.int64(alive))


@inline
def _throw_band(
    row: Any, band: int, step: int, multiplier: Any, queue: Any, offers: Array, k: int
) -> None:
    xs, ys, scaled, rough, count = row
    states, gap_words, rooms, _ = queue
    lateness = np.uint64(step) << 32
    rate = reinterpret(np.int64(1023 + step - BANDS_BELOW) << 52, np.float64)
    threshold = np.float32(rate * 2.0**31 * 1.001)
    queued = 0
    for start in range(0, count, LANES):
        # A gap exceeds the uniform that it is made from, so most features are ruled out at once.
        words = load(xs, start, LANES) * multiplier + load(ys, start, LANES)
        uniforms = convert(reinterpret(words >> 1, np.int32), np.float32)
        candidates = mask_bits(uniforms <= load(rough, start, LANES) * threshold)
        while candidates:
            i = np.uint64(start + first_one(candidates))
            candidates &= candidates - np.uint64(1)
            if i >= np.uint64(count):
                break
            state = draw((np.uint64(ys[i]) << 32) | xs[i], band)
            gap_word = ((multiplier * xs[i] + ys[i]) << 32) | (state >> 32)
            room = scaled[i] * rate
            while True:
                if queued == QUEUE:
                    _walk_cells(queue, queued, lateness, offers, k)
                    queued = 0
                states[queued], gap_words[queued], rooms[queued] = state, gap_word, min(room, CELL)
                queued += 1
                room -= CELL
                if room <= 0.0:
                    break
                state = draw(state, 0)
                gap_word = state
    _walk_cells(queue, queued, lateness, offers, k)


@kernel
def _hash_rows(
    indptr: Array,
    ids: Array,
    weights: Array,
    tables: Any,
    scratch: Any,
    k: int,
    bits: int,
    out: Array,
) -> None:
    feature_keys, band_key, steps, salts = tables
    xs, ys, scaled, rough, queue, offers, winners = scratch
    for row in range(len(out)):
        features = ids[indptr[row] : indptr[row + 1]]
        row_weights = weights[indptr[row] : indptr[row + 1]]
        count = len(features)
        if count == 0:
            continue
        heaviest = 0  # as bits, whose maximum vectorises
        for i in range(count):
            key = signed_key(features[i], row_weights[i], feature_keys)
            xs[i], ys[i] = key, key >> 32
            heaviest = max(heaviest, reinterpret(abs(row_weights[i]), np.int64))
        exponent = math.frexp(reinterpret(heaviest, np.float64))[1] - 1
        # Two factors, because 2^-exponent may be no float64.
        half, rest = math.ldexp(1.0, -(exponent // 2)), math.ldexp(1.0, exponent // 2 - exponent)
        for i in range(count):
            scaled[i] = abs(row_weights[i]) * half * rest
            rough[i] = max(scaled[i], 2.0**-60)  # never a slow subnormal

        for slot in range(k):
            offers[slot] = VACANT
        vacant = 0
        for step in range(steps):
            band = BAND_ORIGIN - exponent - BANDS_BELOW + step
            multiplier = np.uint32(draw(band_key, band))
            _throw_band((xs, ys, scaled, rough, count), band, step, multiplier, queue, offers, k)
            vacant = first_vacant(offers, vacant, k)
            if vacant >= k:
                break
        for slot in range(k):
            winners[slot] = offers[slot]
        rehash_and_pack(winners, salts, k, bits, out[row])


@lru_cache(maxsize=16)
def _make_tables(seed: int, k: int) -> tuple[Any, ...]:
    return (
        tuple(stream(seed, Stream.FEATURES, 2)),
        stream(seed, Stream.ROUNDS, 1)[0],
        BANDS_BELOW + k.bit_length() + BANDS_ABOVE,
        slot_words(seed, Stream.SALTS, k),
    )


def hash_rows(indptr: Array, ids: Array, weights: Array, scheme: Scheme, out: Array) -> None:
    xs, ys, rough = row_scratch(indptr, 3, np.uint32)
    queue = tuple(np.empty(QUEUE, dtype) for dtype in (np.uint64, np.uint64, np.float64, np.uint64))
    scratch = (xs, ys, np.empty(len(xs)), rough.view(np.float32), queue, *slot_scratch(scheme.k))
    tables = _make_tables(scheme.seed, scheme.k)
    _hash_rows(indptr, ids, weights, tables, scratch, scheme.k, scheme.bits, out)
