"""Whether two rows are similar: by all bits of their signatures, and then perhaps exactly."""

from typing import Any, NamedTuple

import numpy as np

from pbfast.kernels import Array
from pbfast.kernels.base.jit import helper, inline
from pbfast.kernels.base.vectors import lane_ones, lane_sum, load, splat

LANES = 8
UNLIKE = -1.0


class Judge(NamedTuple):
    words: Array
    top_bits: Any  # of each hash in a word
    estimates: Array  # by the number of hashes that differ, as far as that is few enough
    threshold: float
    # The rows' sorted ids and their weights. Without them, the estimate decides.
    indptr: Array
    ids: Array
    weights: Array


@inline
def differing(first: Array, second: Array, top_bits: Any) -> Any:
    counts, rest = splat(np.uint64(0), LANES), ~top_bits
    for at in range(0, len(first), LANES):
        changed = load(first, at, LANES) ^ load(second, at, LANES)
        # Adding all ones to a hash's other bits carries into its top bit, unless they are zero.
        counts = counts + lane_ones((((changed & rest) + rest) | changed) & top_bits)
    return np.int64(lane_sum(counts))


@helper
def _exact(judge: Judge, first: int, second: int) -> float:
    """The sum of the minima over that of the maxima. Weights of opposite signs share nothing."""
    indptr, ids, weights = judge.indptr, judge.ids, judge.weights
    i, j, shared, total = indptr[first], indptr[second], 0.0, 0.0
    while i < indptr[first + 1] or j < indptr[second + 1]:
        has_i, has_j = i < indptr[first + 1], j < indptr[second + 1]
        if has_i and has_j:
            has_i, has_j = ids[i] <= ids[j], ids[j] <= ids[i]
        x, y = weights[i] if has_i else 0.0, weights[j] if has_j else 0.0
        if (x > 0) == (y > 0):
            shared, total = shared + min(abs(x), abs(y)), total + max(abs(x), abs(y))
        else:
            total += abs(x) + abs(y)
        i, j = i + has_i, j + has_j
    return shared / total


@inline
def score(judge: Judge, first: int, second: int) -> float:
    count = differing(judge.words[first], judge.words[second], judge.top_bits)
    if count >= len(judge.estimates):
        return UNLIKE
    if not len(judge.indptr):
        return judge.estimates[np.uint64(count)]  # type: ignore[no-any-return]
    exact = _exact(judge, np.int64(first), np.int64(second))  # type: ignore[arg-type]
    return exact if exact >= judge.threshold else UNLIKE
