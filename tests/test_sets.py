"""Unions equal the signatures of joined rows, and sizes are estimated without bias."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pbfast import Hasher, Signatures, cardinality, read_parquet, union
from tests.support import assert_same, kept

KINDS = {
    "minhash": {"method": "minhash"},
    "cminhash": {"method": "cminhash"},
    "tabulated": {"method": "cminhash", "n_features": 1000},
    "computed": {"method": "cminhash", "n_features": 2**20 + 1},
    "largest": {"method": "cminhash", "n_features": 2**32},
}
HASHER = Hasher(k=20, bits=32)
rows = st.lists(st.integers(0, 999), max_size=12)


@pytest.mark.parametrize("kind", KINDS)
@given(triples=st.lists(st.tuples(rows, rows, st.integers(0, 3))), k=st.integers(1, 70))
def test_unions_are_exact(kind, triples, k):
    hasher = Hasher(**KINDS[kind], k=k, bits=32, seed=k, chunks=(3, 29))
    firsts, seconds, labels = ([each[at] for each in triples] for at in range(3))
    a, b = hasher.hash(firsts), hasher.hash(seconds)
    assert_same(union(a, b), hasher.hash([first + second for first, second, _ in triples]))
    assert_same(union(a[::-1]), hasher.hash([[item for row in firsts for item in row]]))
    groups = union(a, groups=labels)
    assert kept(groups, "group") == sorted(set(labels))
    joined = [
        [i for row, _, y in triples if y == label for i in row] for label in sorted(set(labels))
    ]
    assert_same(groups, hasher.hash(joined))


def test_many_rows():
    hasher, ids = Hasher(k=1000, bits=32), np.arange(7000)
    sig = hasher.hash(ids[:, None].tolist())
    assert_same(union(sig, groups=ids % 3), hasher.hash([ids[at::3] for at in range(3)]))


@pytest.mark.parametrize(
    "kind",
    [
        list,
        pd.Series,
        pd.Categorical,
        pl.Series,
        pa.array,
        lambda x: pa.chunked_array([x[:1], x[1:]]),
    ],
)
def test_labels_of_any_kind_and_missing_ones(kind):
    groups = union(HASHER.hash([[1], [2], [3], [4]]), groups=kind(["y", None, "x", "y"]))
    assert kept(groups, "group") == ["x", "y", None]
    assert_same(groups, HASHER.hash([[3], [1, 4], [2]]))


def test_stored_signatures_by_a_carried_column(tmp_path):
    table = HASHER.hash([[1], [2], []]).to_arrow().append_column("site", [[7, 7, 3]])
    Signatures.from_arrow(table).write_parquet(tmp_path / "a.parquet")
    sig = read_parquet(tmp_path / "a.parquet")
    assert kept(union(sig, groups="site"), "site") == [3, 7]
    assert_same(union(sig, groups="site"), HASHER.hash([[], [1, 2]]))
    assert kept(union(sig, sig[::-1]), "site") == [7, 7, 3]


@pytest.mark.parametrize("call", [union, cardinality])
@pytest.mark.parametrize("hasher", [Hasher(), Hasher("oph", bits=32), Hasher("icws", bits=32)])
def test_other_hashers_are_told_what_would_do(call, hasher):
    with pytest.raises(ValueError, match=r"Hasher\('minhash', bits=32\)"):
        call(hasher.hash([[1]]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sig: union(sig, sig[:1]), "a has 2 rows and b has 1"),
        (lambda sig: union(sig, Hasher(k=20, bits=32, seed=1).hash([[1], [2]])), "seed"),
        (lambda sig: union(sig, sig, groups=[0, 0]), "not both"),
        (lambda sig: union(sig, [0, 0]), "expected Signatures"),
        (lambda sig: union(sig, groups=[0]), "2 rows, but groups has 1"),
        (lambda sig: union(sig, groups="site"), "no column 'site'"),
        *(
            (lambda sig, g=g: union(sig, groups=g), "labels of one")
            for g in ([[0], [1]], [0, "a"], 3)
        ),
        (lambda sig: cardinality(Hasher(k=1, bits=32).hash([[1]])), "k of at least 2"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(HASHER.hash([[1], [2]]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [16, 256])
def test_sizes_are_unbiased_with_the_stated_error(kind, k):
    sizes, seeds = np.array([1, 3, 40, 900]), 60 if kind in ("computed", "largest") else 1500
    found = np.array(
        [
            cardinality(
                Hasher(**KINDS[kind], k=k, bits=32, seed=seed).hash(list(map(range, sizes)))
            )
            for seed in range(seeds)
        ]
    )
    errors, stated = found / sizes - 1, (k - 2) ** -0.5
    squares = errors**2
    assert (abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / seeds**0.5).all()
    # On a ring, one more than the size has that error.
    bound = (stated * (1 + ("n_features" in KINDS[kind]) / sizes)) ** 2
    assert (squares.mean(axis=0) < bound + 4.5 * squares.std(axis=0) / seeds**0.5).all()


@pytest.mark.parametrize("ring", [5000, 2**20 + 1])
def test_rows_that_fill_much_of_their_ring(ring):
    sizes = np.array([0, ring // 10, ring // 2, ring])
    sig = Hasher("cminhash", k=1024, bits=32, n_features=ring).hash(list(map(range, sizes)))
    np.testing.assert_allclose(cardinality(sig, threads=2), sizes, rtol=4.5 / 32)
    assert cardinality(sig)[-1] == ring
