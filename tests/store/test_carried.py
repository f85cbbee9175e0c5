"""Every kept Arrow type survives writing, reading, shuffling and loading."""

import datetime
import decimal
import json
import uuid

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pbfast import Hasher, Signatures, hash_files, iter_parquet, read_parquet
from pbfast.torch import PbDataset
from tests.support import ROOT, kept

WORDS = Hasher(k=4, ngrams="word:1")
NOON = datetime.datetime(2020, 1, 2, 12)
LEAVES = [
    (pa.null(), [None]),
    (pa.bool_(), [True, False]),
    (pa.int8(), [-128, 5]),
    (pa.int64(), [2**63 - 1, 0]),
    (pa.uint16(), [65535]),
    (pa.uint64(), [2**64 - 1, 1]),
    (pa.float16(), [np.float16(0.5)]),
    (pa.float64(), [0.1, 1e300]),
    (pa.decimal128(30, 2), [decimal.Decimal("12345678901234567890.25")]),
    (pa.decimal256(50, 0), [decimal.Decimal(7)]),
    *((kind, ["", "é" * 20]) for kind in (pa.string(), pa.large_string(), pa.string_view())),
    *((kind, [b"\xff\0"]) for kind in (pa.binary(), pa.binary(2), pa.binary_view())),
    *((kind, [NOON.date()]) for kind in (pa.date32(), pa.date64())),
    *((kind, [NOON.time()]) for kind in (pa.time32("s"), pa.time64("us"))),
    *((pa.timestamp(*unit), [NOON]) for unit in (["s"], ["ns"], ["us", "UTC"])),
    (pa.duration("ms"), [datetime.timedelta(1)]),
    (pa.dictionary(pa.int8(), pa.string()), ["a", "b", "c"]),
    (pa.dictionary(pa.uint32(), pa.string(), ordered=True), ["x", "y"]),
    (pa.dictionary(pa.int8(), pa.int64()), [4, 5]),
]


def nested(inner):
    def lists(make, **size):
        return inner.map(lambda each: (make(each[0]), st.lists(st.none() | each[1], **size)))

    def struct(kind, values):
        return pa.struct({"f": kind}), st.fixed_dictionaries({"f": st.none() | values})

    def mapping(kind, values):
        return pa.map_(pa.string(), kind), st.lists(st.tuples(st.just("k"), values), max_size=1)

    return st.one_of(
        *(lists(make, max_size=2) for make in (pa.list_, pa.large_list, pa.list_view)),
        lists(lambda kind: pa.list_(kind, 2), min_size=2, max_size=2),
        inner.map(lambda each: struct(*each)),
        inner.map(lambda each: mapping(*each)),
    )


@st.composite
def shards(draw):
    leaves = st.sampled_from([(kind, st.sampled_from(values)) for kind, values in LEAVES])
    kind, values = draw(leaves | nested(leaves) | nested(nested(leaves)))
    cells = st.lists(values | st.none(), min_size=2, max_size=4)
    return [pa.array(draw(cells), kind)[1:] for _ in range(2)]


def comparable(value):
    """Without the difference between Python's, NumPy's and PyTorch's values. Times count alike."""
    if isinstance(value, dict):
        return {key: comparable(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray | torch.Tensor):
        return [comparable(v) for v in (value.numpy() if torch.is_tensor(value) else value)]
    if value is None or value != value:
        return None
    times = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    if isinstance(value, times) or str(value) == "1577966400000000000":
        return "a time"
    if isinstance(value, uuid.UUID):
        return value.bytes
    return value.item() if isinstance(value, np.generic) else value


def assert_survives(folder, columns, expected=None):
    expected = expected or [value for column in columns for value in column.to_pylist()]
    first, sources = 0, []
    for column in columns:
        table = pa.table({"text": ["a b"] * len(column), "n": range(first, first + len(column))})
        sources.append(folder / f"{first}.arrow")
        pyarrow.feather.write_feather(table.append_column("k", column), sources[-1])
        first += len(column)
    order = np.random.default_rng(0).permutation(first)
    for name in "out", "out.parquet":
        hash_files(sources, folder / name, WORDS, keep=["n", "k"], threads=1)
    table = WORDS.hash(["a b"] * first).to_arrow().append_column("n", [range(first)])
    in_memory = Signatures.from_arrow(table.append_column("k", pa.chunked_array(columns)))
    in_memory[order][np.argsort(order)].write_parquet(folder / "memory.parquet")
    for name in "out", "out.parquet", "memory.parquet":
        sig = read_parquet(folder / name)
        assert (
            kept(sig, "k")
            == kept(Signatures.concat(iter_parquet(folder / name, 3)), "k")
            == expected
        )
        assert kept(sig[order], "k") == [expected[row] for row in order]
        batches = list(PbDataset(folder / name, 1))
        assert sorted(int(batch["n"]) for batch in batches) == list(range(first))
        for batch in batches:
            assert comparable(batch["k"]) == [comparable(expected[int(batch["n"])])]


@settings(max_examples=150)
@given(shards())
def test_any_type(tmp_path_factory, columns):
    assert_survives(tmp_path_factory.mktemp("kept"), columns)


@pytest.mark.parametrize(("kind", "values"), LEAVES, ids=str)
def test_each_plain_type(tmp_path, kind, values):
    assert_survives(tmp_path, [pa.array(values, kind), pa.array([None, *values[::-1]], kind)])


def test_narrow_categories_that_differ_between_files(tmp_path):
    codes = pa.array(range(100), pa.int8())
    names = [[f"{side}{i}" for i in range(100)] for side in "ab"]
    assert_survives(tmp_path, [pa.DictionaryArray.from_arrays(codes, each) for each in names])


@pytest.mark.parametrize(
    "column",
    [
        pa.RunEndEncodedArray.from_arrays([2, 3], ["a", None]),
        pa.array([uuid.UUID(int=5).bytes, None], pa.binary(16)).cast(pa.uuid()),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2)),
    ],
)
def test_encodings_and_extensions(tmp_path, column):
    assert_survives(tmp_path, [column, column])


@pytest.mark.parametrize(
    "column",
    [
        pa.UnionArray.from_sparse(
            pa.array([0, 1], pa.int8()), [pa.array([1, 2]), pa.array(["a", "b"])]
        ),
        pa.array([(1, 2, 3)], pa.month_day_nano_interval()),
        pa.array([{}], pa.struct([])),
    ],
)
def test_what_parquet_has_no_type_for_becomes_json(tmp_path, column):
    assert_survives(tmp_path, [column, column], list(map(json.dumps, column.to_pylist())) * 2)


@pytest.mark.parametrize("write", [pl.DataFrame.write_ipc, pl.DataFrame.write_parquet])
def test_what_polars_writes(tmp_path, write):
    types = {"text": pl.Categorical, "kind": pl.Categorical, "size": pl.Enum(["s", "m"]), "s": str}
    frame = pl.DataFrame([["a b", "c d"], ["x", None], ["m", "s"], ["é" * 20, ""]], types)
    write(frame, tmp_path / "a")
    hash_files(tmp_path / "a", tmp_path / "out", WORDS, keep=["kind", "size", "s"])
    (batch,) = PbDataset(tmp_path / "out", shuffle=False)
    assert all(batch[name] == frame[name].to_list() for name in ("kind", "size", "s"))
    assert kept(read_parquet(tmp_path / "out")[[1, 0]], "s") == ["", "é" * 20]


def test_a_file_of_the_first_release_with_too_narrow_categories():
    sig = read_parquet(ROOT / "tests/stored/v1-narrow-categories.parquet")
    assert kept(sig, "k") == [f"{side}{i}" for side in "ab" for i in range(100)]
