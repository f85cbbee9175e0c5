"""Pb-Hash on categorical fields."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pbfast import Hasher, similarity
from tests.support import assert_same


@pytest.mark.parametrize("bits", [1, 2, 5, 12, 17])
def test_each_field_has_a_bijection_of_its_own(bits):
    everything = np.repeat(np.arange(2**bits)[:, None], 40, axis=1)
    codes = Hasher("ids", k=40, bits=bits, chunks=1).hash(everything).codes()[..., 0]
    np.testing.assert_array_equal(np.sort(codes, axis=0), everything)
    assert len(np.unique(codes, axis=1).T) >= (2 if bits < 5 else 40)


def test_every_form_of_a_table_agrees():
    rows = [[1, "a", 7], [None, "b", 0], [255, None, 3]]
    columns = dict(zip("xyz", map(list, zip(*rows, strict=True)), strict=True))
    hasher = Hasher("ids", k=3, bits=8)
    texts = [["" if cell is None else str(cell) for cell in row] for row in rows]
    encoded = pa.table(
        {name: pa.array(cells).dictionary_encode() for name, cells in columns.items()}
    )
    tables = (
        pa.table(columns),
        encoded,
        pd.DataFrame(columns),
        pd.DataFrame(columns).convert_dtypes(),
    )
    for form in (*tables, np.array(rows, object), np.array(texts), pa.array(texts)):
        assert_same(hasher.hash(form), hasher.hash(rows))


def test_a_missing_value_is_the_largest_id():
    sig = Hasher("ids", k=1, bits=10).hash([[None], [1023], [np.nan]])
    assert len(np.unique(sig.packed, axis=0)) == 1
    assert not sig.empty.any()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.array([[1, 2], [3, 70_000]]), "row 1: column 1: id 70000 .* needs bits=17"),
        ([[1, "a"], [2**16, "b"]], "row 1: column 0: .* needs bits=17"),
        (pa.table({"a": [1, 2**40], "b": [1, 1]}), "row 1: column 'a': .* bits=41; the most is 32"),
        (np.array([[1, 2], [-3, 4]], np.int8), "row 1: .* negative"),
        (np.array([[1, 2], [0.5, 4]]), "row 1: .* not an integer"),
        (np.array([[1, 2], [np.inf, 4]]), "row 1: .* not an integer"),
        (np.ones((2, 3), int), "3 columns, but k=2"),
        ([[1, 2], [1]], "row 1: 1 fields"),
        (pa.array([[1, 2], [1]]), "row 1: 1 fields"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        Hasher("ids", k=2).hash(table)


def test_fewer_bits_are_refused():
    with pytest.raises(ValueError, match="share a code"):
        Hasher("ids", k=1).hash([[1]]).repartition(1, bits=8)


def test_similarity_is_the_share_of_equal_fields():
    sig = Hasher("ids", k=4, bits=2).hash([[0, 1, 2, 3], [0, 2, 3, 1]])
    assert similarity(sig[0], sig[1]) == 0.25
