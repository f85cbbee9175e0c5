"""Python's own strings and lists, as those who come from datasketch or rensa pass them."""

from functools import partial

import numpy as np
import pytest
import rensa

from pbfast import Hasher

pytestmark = pytest.mark.quick
CALLS = 500


@pytest.mark.parametrize(("method", "tokenizer"), [("minhash", "space"), ("oph", "unicode")])
def test_one_text(race, method, tokenizer):
    text = " ".join(f"word{i}" for i in np.random.default_rng(0).integers(0, 5000, 100))
    hasher = Hasher(method, ngrams="word:5", tokenizer=tokenizer)

    def ours():
        for _ in range(CALLS):
            hasher.hash([text])

    def peer():
        for _ in range(CALLS):
            words, sketch = text.split(), rensa.RMinHash(128, 1)
            sketch.update(list(map(" ".join, zip(*(words[i:] for i in range(5)), strict=False))))
            sketch.digest()

    work = f"{method}, one text of 100 words, {tokenizer}"
    race(work, ours, {"rensa": peer}, (CALLS, "call"), at_least=1)


@pytest.mark.parametrize("kind", ["lists", "sets", "dicts", "integers"])
def test_rows(race, kind):
    """rensa always gets lists of strings."""
    integers = np.random.default_rng(0).integers(0, 10**6, (10_000, 100)).tolist()
    strings = [[f"token{i}" for i in row] for row in integers]
    make = {"sets": set, "dicts": lambda row: dict.fromkeys(row, 1.5)}.get(kind)
    rows = list(map(make, strings)) if make else strings if kind == "lists" else integers
    ours = partial(Hasher().hash, rows, threads=1)
    peers = {"rensa": partial(rensa.RMinHash.digest_matrix_from_token_sets, strings, 128, 1)}
    work = f"minhash, 10,000 Python rows of 100, {kind}"
    race(work, ours, peers, (1_000_000, "token"), at_least=1 if kind == "lists" else None)
