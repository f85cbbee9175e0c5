"""`rejection` equals its reference by both of its ways, and refuses what lies beyond its caps."""

import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import pbfast
from pbfast import Hasher
from pbfast.kernels.methods import dart
from pbfast.rows.csr import Rows
from pbfast.sklearn import PbHashTransformer
from tests import reference
from tests.support import assert_same, command, libsvm_text, written

PIXELS = Hasher("rejection", k=100, n_features=50, max_weight=255)


def pixels(rows=30, columns=50):
    """From blank to full."""
    rng = np.random.default_rng(0)
    lit = rng.random((rows, columns)) < np.linspace(0, 1, rows)[:, None] ** 3
    return rng.integers(1, 256, (rows, columns)) * lit


def check(matrix, **parameters):
    parameters = {"k": 70, "bits": 32, "seed": 1, "n_features": matrix.shape[1], **parameters}
    rows = [{i: float(w) for i, w in enumerate(row) if w} for row in matrix]
    expected = [reference.signature("rejection", row, **parameters) for row in rows]
    for given_as in matrix, sp.csr_array(matrix), rows:
        sig = Hasher("rejection", **parameters).hash(given_as)
        assert [row.tobytes() for row in sig.packed] == expected
        assert sig.empty.tolist() == [not row for row in rows]


@pytest.mark.parametrize("k", [1, 31, 63, 64, 65, 129, 700])
@pytest.mark.parametrize("columns", [1, 3, 63, 64, 65, 700])
def test_sizes_at_the_edges_of_runs(k, columns):
    check(pixels(8, columns), k=k, bits=1 + (k + columns) % 32, max_weight=255)


def test_the_largest_k():
    check(np.array([[1.0, 2.0]]), k=65_536, bits=3, max_weight=2)


@given(data=st.data(), signed=st.booleans(), cap=st.sampled_from([1e-199, 0.1, 255, 1e199]))
def test_any_rows(data, signed, cap):
    weights = st.just(0.0) | st.just(cap) | st.floats(-cap * signed, cap) | st.floats(0, cap / 300)
    width = data.draw(st.integers(1, 9))
    row = st.lists(weights, min_size=width, max_size=width)
    matrix = np.array(data.draw(st.lists(row, min_size=1, max_size=3)))
    sizes = {"k": st.integers(1, 80), "n_features": st.integers(width, 200)}
    others = data.draw(st.fixed_dictionaries({**sizes, "seed": st.integers(0, 2**64 - 1)}))
    check(matrix, max_weight=cap, signed=signed, **others)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "u8", "i8", "f2", "f4", "f8", "g"])
def test_every_dense_type_takes_the_short_way(dtype, monkeypatch):
    expected = PIXELS.hash(sp.csr_array(pixels()))
    monkeypatch.delattr(Rows, "as_weights")
    for matrix in pixels().astype(dtype), np.asfortranarray(pixels().astype(dtype)):
        assert_same(PIXELS.hash(matrix), expected)


def test_frames_widths_and_threads_change_nothing():
    matrix = pixels(9000, 40)
    expected = PIXELS.hash(sp.csr_array(matrix), threads=1)
    for same in pd.DataFrame(matrix), np.pad(matrix, [(0, 0), (0, 30)]), sp.coo_array(matrix):
        assert_same(PIXELS.hash(same, threads=3), expected)


def test_dense_rows_never_fall_back(monkeypatch):
    monkeypatch.delattr(dart, "hash_rows")
    assert not PIXELS.hash(pixels()[20:]).empty.any()


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (7, 255.001, "row 4: id 7 has the weight 255.001, beyond max_weight=255"),
        (7, -1, "row 4: id 7 has the negative weight"),
        (7, np.nan, "row 4: id 7 has the value nan"),
        (7, np.inf, "row 4: id 7 has the value inf"),
        (50, 1, "row 4: id 50 is outside n_features=50"),
    ],
)
def test_bad_rows(convert, column, value, message):
    matrix = np.zeros((9, max(50, column + 1)))
    matrix[4, column] = value
    with pytest.raises(ValueError, match=message):
        PIXELS.hash(convert(matrix))


def test_the_cap_holds_for_sums_and_for_negative_weights():
    hasher = Hasher("rejection", n_features=9, max_weight=2, signed=True)
    for row in [1, 1, 1], {1: -2.5}:
        with pytest.raises(ValueError, match=r"row 1: id 1 .* beyond max_weight=2"):
            hasher.hash([[1, 1], row])
    with pytest.raises(ValueError, match=r"'fox'.* outside n_features"):
        hasher.hash([["fox"]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_features": None}, "needs n_features"),
        ({"max_weight": None}, "needs n_features .* max_weight"),
        ({"n_features": 2**24 + 1}, "n_features must be from 1 to"),
        *(({"max_weight": each}, "max_weight must be") for each in (0, np.nan, np.inf, "1", True)),
        ({"ngrams": "word:1"}, "not text"),
        ({"method": "icws", "n_features": None}, "max_weight is for rejection"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Hasher(**{"method": "rejection", "n_features": 9, "max_weight": 1, **changes})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["u1", "f2", "f4"])
def test_the_cap_may_be_the_maximum_of_an_array(dtype):
    cap = np.array([0, 255], dtype).max()
    assert Hasher("rejection", k=100, n_features=50, max_weight=cap) == PIXELS


def test_idf_is_refused():
    with pytest.raises(ValueError, match="beyond max_weight"):
        PIXELS.fit_idf(pixels())


def test_the_command_line(tmp_path):
    source = written(tmp_path, "a.svm", libsvm_text(sp.csr_array(pixels())))
    flags = "--method", "rejection", "-k", 100, "--n-features", 50, "--max-weight"
    assert command("hash", source, "-o", tmp_path / "a.parquet", *flags, 255).exit_code == 0
    assert_same(pbfast.read_parquet(tmp_path / "a.parquet"), PIXELS.hash(pixels()))
    assert b'"format_version": 3' in pq.read_metadata(tmp_path / "a.parquet").metadata[b"pbfast"]
    assert "max_weight      255.0" in command("info", tmp_path / "a.parquet").stdout
    refused = command("hash", source, "-o", tmp_path / "b.parquet", *flags, 1)
    assert refused.exit_code == 1
    assert "a.svm, line " in refused.stderr and "beyond max_weight=1.0" in refused.stderr


def test_pickles_and_scikit_learn():
    assert pickle.loads(pickle.dumps(PIXELS)) == PIXELS
    step = PbHashTransformer("rejection", k=100, n_features=50, max_weight=255)
    assert (step.fit_transform(pixels()) != PIXELS.hash(pixels()).one_hot()).nnz == 0
