"""Frames, series and tensors are read by their types."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from pbfast import Hasher
from pbfast.sklearn import PbHashTransformer
from tests.support import assert_same, random_matrix

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Sparse")

WORDS, WEIGHTS = Hasher("icws", k=16, ngrams="word:2"), Hasher("icws", k=16)
TEXTS = ["one two three", None, "four five six"]
FRAMES = {
    "pandas": lambda frame: frame,
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, objects": lambda frame: frame.astype(object),
    "pandas, categories": lambda frame: frame.astype("category"),
    "pandas, indexed": lambda frame: frame.set_axis([7, 3, 9]),
    "arrow, indexed": lambda frame: pa.Table.from_pandas(frame.set_axis([7, 3, 9])),
    "polars": pl.from_pandas,
    "polars, categories": lambda f: pl.from_pandas(f).cast({pl.String: pl.Categorical}),
    "dask": lambda frame: dd.from_pandas(frame, 2),
    "duckdb": duckdb.from_df,
}


def assert_read_as(data, hasher, rows, transformer=True):
    expected = hasher.hash(rows)
    assert_same(hasher.hash(data), expected)
    if transformer:
        model = PbHashTransformer(hasher.method, k=hasher.k, ngrams=hasher.ngrams)
        assert (model.fit_transform(data) != expected.one_hot()).nnz == 0


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize(
    ("hasher", "columns", "rows"),
    [
        (WORDS, {"text": TEXTS}, ["one two three", "", "four five six"]),
        (
            WORDS,
            {"a": ["x y", "y z w", None], "b": TEXTS},
            ["x y one two three", "y z w", TEXTS[2]],
        ),
        (
            WEIGHTS,
            {"n": [1, 0, 3], "x": [0.5, 2, 0], "b": [True, False, True]},
            np.array([[1, 0.5, 1], [0, 2, 0], [3, 0, 1]]),
        ),
        (
            Hasher("ids", k=3),
            {"user": [1, None, 3], "item": ["a", "b", None], "n": [4, 5, 6]},
            [[1, "a", 4], [None, "b", 5], [3, None, 6]],
        ),
    ],
    ids=["text", "texts", "numbers", "ids"],
)
def test_frames(form, hasher, columns, rows):
    assert_read_as(FRAMES[form](pd.DataFrame(columns)), hasher, rows)


@pytest.mark.parametrize(
    "texts",
    [
        pd.Series(TEXTS),
        pd.Series([TEXTS[0], np.nan, TEXTS[2]], dtype=object),
        pd.Series(TEXTS, dtype="string[python]"),
        pd.Series(TEXTS, dtype="category"),
        pl.Series(TEXTS),
        pl.Series(TEXTS, dtype=pl.Categorical),
        [TEXTS[0], pd.NA, TEXTS[2]],
        np.array(TEXTS)[:, None],
    ],
)
def test_a_missing_text_is_an_empty_row(texts):
    assert_read_as(texts, WORDS, [TEXTS[0], "", TEXTS[2]])


def test_a_column_without_any_text():
    assert WORDS.hash(pd.Series([np.nan, np.nan])).empty.all()
    with pytest.raises(TypeError, match="column 'id' must hold strings"):
        WORDS.hash(pd.DataFrame({"id": [1], "text": ["a b"]}))


@pytest.mark.parametrize(
    ("data", "rows"),
    [
        (pd.Series([np.array([1, 5]), np.nan, np.array([2])]), [[1, 5], [], [2]]),
        (pd.Series([np.array([0.5, 0]), None, np.ones(2)]), np.array([[0.5, 0], [0, 0], [1, 1]])),
        (pd.Series([[], [2, 0.5]]), np.array([[0, 0], [2, 0.5]])),
        (pd.Series([np.array(["a", "b"]), ["c"]]), [["a", "b"], ["c"]]),
        (pd.DataFrame({"tokens": [["a", "b"], ["c"]]}), [["a", "b"], ["c"]]),
        (pd.Series([{"a": 2}, {"b": 1}]), [{"a": 2}, {"b": 1}]),
        (pl.Series([[1, 5], None, [2]]), [[1, 5], [], [2]]),
        (pl.DataFrame({"tokens": [["a"], ["c"]]}), [["a"], ["c"]]),
        (pl.Series([[1, 2], [3, 0]], dtype=pl.Array(pl.Int64, 2)), np.array([[1, 2], [3, 0]])),
        (pd.DataFrame({"a": pd.array([1, None]), "b": [2, 3]}), np.array([[1, 2], [0, 3]])),
        (pl.DataFrame({"a": [1, None], "b": [2, 3]}), np.array([[1, 2], [0, 3]])),
        (pd.DataFrame(np.eye(2)).astype(pd.SparseDtype(float, 0)), np.eye(2)),
    ],
)
def test_columns_of_rows(data, rows):
    assert_read_as(data, WEIGHTS, rows)


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_series_of_ids(series):
    assert_same(
        Hasher("ids", k=1).hash(series(["a", None])), Hasher("ids", k=1).hash([["a"], [None]])
    )
    assert_same(Hasher("ids", k=2).hash(series([[1, 2]])), Hasher("ids", k=2).hash([[1, 2]]))


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse_coo,
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        lambda t: t.to_sparse_bsr((2, 2)),
        lambda t: (t / 2).to_sparse_coo() + (t / 2).to_sparse_coo(),
        lambda t: t.bfloat16().to_sparse_coo(),
        lambda t: t.requires_grad_(),
    ],
)
def test_tensors(convert):
    matrix = random_matrix().ceil()
    assert_read_as(convert(torch.tensor(matrix.toarray())), WEIGHTS, matrix)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "width": [1, np.nan]}), "row 1: column 'width' .*NaN"),
        (pd.DataFrame({"a": [1.0, 2], "width": [1.0, -2]}), "row 1: column 'width' .*negative"),
        (pl.DataFrame({"a": [1], "city": ["x"]}), "column 'city' must hold numbers.*ids"),
        (pd.DataFrame({"text": ["a b"]}), "ngrams"),
        ([{"red": 1}, {"red": 1, "fox": -1}], "row 1: token 'fox' has the negative"),
        ([{"red": 1}, {"red": 1, "fox": None}], "row 1: .*'fox' has None"),
        (pa.array([[("fox", None)]], pa.map_(pa.string(), pa.int8())), "token 'fox' has a null"),
    ],
)
def test_an_error_names_the_column_or_the_key(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        WEIGHTS.hash(data)


def test_the_transformer_checks_a_frame_s_names():
    model = PbHashTransformer("icws").fit(pd.DataFrame({"a": [1], "b": [True]}))
    with pytest.raises(ValueError, match="same order"):
        model.transform(pd.DataFrame({"b": [True], "a": [1]}))


@pytest.mark.parametrize("form", [np.array, torch.tensor, pd.DataFrame])
@pytest.mark.parametrize(
    ("ids", "message"),
    [([[101, 7, 9, 4], [101, 8, 3, 2]], "no zeros"), ([[101, 7, 9, 0], [101, 8, 0, 0]], "padding")],
)
def test_stacked_token_ids_are_warned_of(form, ids, message):
    with pytest.warns(UserWarning, match=f"{message}.*as lists"):
        sig = Hasher().hash(form(ids))
    assert_same(sig, Hasher().hash([np.flatnonzero(row) for row in ids]))
    assert len(WEIGHTS.hash(form(ids))) == len(Hasher().hash(random_matrix().ceil().toarray()[:2]))


@pytest.mark.parametrize(
    "texts", [["图书馆开放", "图书馆关闭"], ["ห้องสมุดประจำเมืองจะขยาย " * 3] * 2]
)
def test_texts_that_are_not_cut_are_warned_of(texts):
    with pytest.warns(UserWarning, match="2 of 2 texts are one token each"):
        Hasher(ngrams="word:1").hash(texts)
    assert not Hasher(ngrams="char:3").hash(texts).empty.any()


def test_half_an_emoji():
    with pytest.warns(UserWarning, match="U.FFFD 1 time.*row 1"):
        sig = WORDS.hash(["a b c", "cut off \ud83d"])
    assert_same(sig, WORDS.hash(["a b c", "cut off \ufffd"]))
