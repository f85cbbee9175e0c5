"""Exact Jaccard pairs, and how well a set of found pairs matches them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.json
from scipy.sparse import csr_array, triu

from pbfast import Hasher

Pairs = set[tuple[int, int]]
CORPORA = {"20 Newsgroups": "20newsgroups/20news-bydate.jsonl.bz2", "SPDX": "spdx/licences.jsonl"}
_WORDS = Hasher(ngrams="word:1", tokenizer="unicode")


def texts_of(data: Path, name: str) -> Any:
    return pyarrow.json.read_json(data / CORPORA[name])["text"].combine_chunks()


def normalised(texts: Iterable[str]) -> list[str]:
    """Words between spaces, so that every tool sees the same 5-grams."""
    return [" ".join(_WORDS.words(text)) for text in texts]


def shingles(text: str, n: int) -> list[str]:
    """The fastest way in Python that was found, for peers that take tokens."""
    words = text.split()
    return list(map(" ".join, zip(*(words[i:] for i in range(n)), strict=False))) or [text]


def exact_pairs(texts: list[str], threshold: float) -> Pairs:
    vocabulary: dict[str, int] = {}
    rows = [[vocabulary.setdefault(g, len(vocabulary)) for g in set(shingles(t, 5))] for t in texts]
    sizes = np.array(list(map(len, rows)))
    matrix = csr_array(
        (np.ones(sizes.sum(), np.int32), np.concatenate(rows), np.r_[0, sizes.cumsum()])
    )
    shared = triu(matrix @ matrix.T, 1)
    similar = shared.data / (sizes[shared.row] + sizes[shared.col] - shared.data) >= threshold
    return set(zip(shared.row[similar].tolist(), shared.col[similar].tolist(), strict=True))


def pairs_in(table: Any) -> Pairs:
    return set(zip(table["left"].to_pylist(), table["right"].to_pylist(), strict=True))


def scores(runs: Iterable[Pairs], true: Pairs) -> tuple[float, float, float]:
    """The mean precision, recall and F1."""
    each = [
        (
            len(f & true) / max(1, len(f)),
            len(f & true) / len(true),
            2 * len(f & true) / (len(f) + len(true)),
        )
        for f in runs
    ]
    precision, recall, f1 = np.mean(each, axis=0).tolist()
    return precision, recall, f1
