"""Rejection sampling: a slot's winner is the number of its first point that lies under the row.

The row is laid out on a shuffled ring, where neighbouring slots try neighbouring places, so that a
round of points is one load and no gather. A slot that no point decides takes its hash from `dart`.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pbfast.kernels import Array, Scheme, read_only
from pbfast.kernels.base.jit import inline, kernel
from pbfast.kernels.base.mixing import (
    UINT32_MAX,
    Stream,
    padded,
    scale_to,
    slot_words,
    stream,
)
from pbfast.kernels.base.packing import pack, rehash_and_pack
from pbfast.kernels.base.vectors import load, mask_bits, minimum, splat, store, where
from pbfast.kernels.methods import dart

# Both are part of the format. The rounds take about half as long as `dart` would.
RUN, ROUNDS = 64, 512
_ROUNDS_AT_ONCE = 4
_TOP_LEVEL = 2.0**31 - 1
_DENSE_TYPES = tuple(map(np.dtype, ("u1", "i8", "f4", "f8")))


@inline
def _level(weight: float, scale: float) -> Any:
    """Through 31 bits, because only signed conversions are fast on every CPU."""
    return np.uint32(np.int32(weight * scale)) << 1


@inline
def _coordinate(feature: Any, weight: float, n_features: int) -> Any:
    return np.uint64(np.int64(feature) + n_features * (weight < 0))


@inline
def _sample_row(ring: Array, tables: Any, scratch: Any, k: int, bits: int, out: Any) -> bool:
    """Whether any slot is undecided. Their bits are then set in the second of `out`."""
    starts, heights, multipliers, salts = tables
    winners, undecided = scratch
    store(ring, len(ring) - RUN, load(ring, 0, RUN))
    left_over = False
    for slot in range(0, k, RUN):
        a, first = load(multipliers, slot, RUN), splat(UINT32_MAX, RUN)
        waiting = in_use = ~np.uint64(0) >> max(0, slot + RUN - k)
        number = 0
        while waiting and number < ROUNDS:
            for _ in range(_ROUNDS_AT_ONCE):
                at = np.uint64(slot // RUN * ROUNDS + number)
                is_under = a * heights[at] < load(ring, starts[at], RUN)
                first = where(is_under, minimum(first, splat(np.uint32(number), RUN)), first)
                number += 1
            waiting = mask_bits(first == UINT32_MAX) & in_use
        store(winners, slot, first)
        left_over |= waiting != 0
    if left_over:
        for slot in range(k):
            undecided[slot] = UINT32_MAX if winners[slot] == UINT32_MAX else 0
        pack(undecided, k, bits, out[1])
    rehash_and_pack(winners, salts, k, bits, out[0])
    return left_over


@kernel
def _hash_sparse(
    rows: Any, layout: Any, tables: Any, scratch: Any, k: int, bits: int, results: Any
) -> int:
    indptr, ids, weights = rows
    places, ring, scale, n_features = layout
    out, masks, unfinished = results
    count = 0
    for row in range(len(out)):
        features = ids[indptr[row] : indptr[row + 1]]
        row_weights = weights[indptr[row] : indptr[row + 1]]
        if len(features) == 0:
            continue
        for copy in places:
            for i in range(len(features)):
                place = copy[_coordinate(features[i], row_weights[i], n_features)]
                ring[place] = _level(abs(row_weights[i]), scale)
        unfinished[count] = row
        count += _sample_row(ring, tables, scratch, k, bits, (out[row], masks[count]))
        if len(ring) < 16 * len(features):
            ring[:] = 0
            continue
        for copy in places:
            for i in range(len(features)):
                ring[copy[_coordinate(features[i], row_weights[i], n_features)]] = 0
    return count


@kernel
def _hash_dense(
    rows: Any, layout: Any, tables: Any, scratch: Any, k: int, bits: int, results: Any
) -> int:
    """-1 at a weight that is not from 0 to the cap."""
    matrix, cap, levels, empty = rows
    places, ring, scale, _ = layout
    out, masks, unfinished = results
    count = 0
    for row in range(len(out)):
        weights, all_good, any_present = matrix[row], True, False
        for i in range(len(weights)):
            weight = np.float64(weights[i])
            is_good = (weight >= 0) & (weight <= cap)
            levels[i] = _level(weight if is_good else 0.0, scale)
            all_good &= is_good
            any_present |= bool(weight > 0)
        if not all_good:
            return -1
        empty[row] = not any_present
        if empty[row]:
            out[row] = 0
            continue
        for copy in places:
            for i in range(len(weights)):
                ring[copy[i]] = levels[i]
        unfinished[count] = row
        count += _sample_row(ring, tables, scratch, k, bits, (out[row], masks[count]))
    return count


@lru_cache(maxsize=8)
def _make_tables(seed: int, k: int, coordinates: int) -> tuple[Array, tuple[Array, ...]]:
    """Each coordinate's places on the ring, which has at least RUN; and the points."""
    size = coordinates * -(-RUN // coordinates)
    # A stream never repeats a word, so every sorting algorithm gives the same order.
    places = np.argsort(stream(seed, Stream.RING, size)).astype(np.uint32).reshape(-1, coordinates)
    points = stream(seed, Stream.POINTS, padded(k) // RUN * ROUNDS)
    starts, heights = scale_to(points >> 32, size).astype(np.uint32), points.astype(np.uint32)
    multipliers = slot_words(seed, Stream.HEIGHTS, k) | 1
    return places, (starts, heights, multipliers, slot_words(seed, Stream.SALTS, k))


def _run(hash_rows: Any, rows: Any, scheme: Scheme, out: Array) -> tuple[Array, Array] | None:
    """The rows that have undecided slots, and the masks of those slots."""
    assert scheme.n_features and scheme.max_weight
    k, width = scheme.k, scheme.n_features
    places, tables = _make_tables(scheme.seed, k, width * (1 + scheme.signed))
    layout = places, np.zeros(places.size + RUN, np.uint32), _TOP_LEVEL / scheme.max_weight, width
    scratch = tuple(np.zeros((2, padded(k)), np.uint32))
    masks, unfinished = np.empty_like(out), np.empty(len(out), np.int64)
    count = hash_rows(rows, layout, tables, scratch, k, scheme.bits, (out, masks, unfinished))
    return None if count < 0 else (unfinished[:count], masks[:count])


def _finish(
    lengths: Array, ids: Array, weights: Array, scheme: Scheme, left: Any, out: Array
) -> None:
    unfinished, masks = left
    indptr, darts = np.concatenate([[0], np.cumsum(lengths)]), np.empty_like(masks)
    ids, weights = ids.astype(np.uint32), weights.astype(np.float64)
    dart.hash_rows(read_only(indptr), read_only(ids), read_only(weights), scheme, darts)
    out[unfinished] = out[unfinished] & ~masks | darts & masks


def hash_rows(indptr: Array, ids: Array, weights: Array, scheme: Scheme, out: Array) -> None:
    left = _run(_hash_sparse, (indptr, ids, weights), scheme, out)
    if left and len(unfinished := left[0]):
        lengths, is_left = np.diff(indptr), np.zeros(len(out), bool)
        is_left[unfinished] = True
        entries = np.repeat(is_left, lengths)
        _finish(lengths[unfinished], ids[entries], weights[entries], scheme, left, out)


def hash_dense(matrix: Array, scheme: Scheme, out: Array, empty: Array) -> bool:
    """False if the matrix is too wide, or holds what only the general way can take or name."""
    if matrix.shape[1] > (scheme.n_features or 0):
        return False
    matrix = np.ascontiguousarray(matrix, None if matrix.dtype in _DENSE_TYPES else np.float64)
    rows = read_only(matrix), scheme.max_weight, np.empty(matrix.shape[1], np.uint32), empty
    left = _run(_hash_dense, rows, scheme, out)
    if left and len(left[0]):
        part = matrix[left[0]]
        present = part != 0
        _finish(present.sum(axis=1), present.nonzero()[1], part[present], scheme, left, out)
    return left is not None
