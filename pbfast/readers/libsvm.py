"""LIBSVM (SVMlight) text."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.files.inputs import InputFile
from pbfast.files.text import Block, blocks, line_spans
from pbfast.kernels import Array
from pbfast.kernels.parsing import libsvm as parser
from pbfast.readers.protocol import Batch, Piece, Request, Span
from pbfast.rows.arrow import from_numpy, to_numpy
from pbfast.rows.csr import Rows

_CAUSES = {
    parser.BAD_LABEL: "the label {} is not a number or a list of numbers; "
    "if this is not LIBSVM text, give --format",
    parser.BAD_QID: "{} does not hold a query id of 1 to 18 digits",
    parser.BAD_PAIR: "expected id:value with a non-negative integer id, found {}",
    parser.BAD_VALUE: "the value in {} is not a finite number",
    parser.HUGE_ID: "the id in {} is over 64 bits",
}


def spans(file: InputFile, request: Request) -> list[Span]:
    return line_spans(file, request.options["encoding"], request.part_bytes)


def settle(file: InputFile, request: Request) -> Request:
    return request


def _space(count: int, dtype: Any) -> Array:
    """Room for the worst case, of which only the part in use is ever touched."""
    return np.frombuffer(pa.allocate_buffer(count * np.dtype(dtype).itemsize), dtype)


def _fill_hard_numbers(numbers: Array, offsets: Array, text: Array) -> None:
    """Arrow's parser rounds correctly at any length, as Python's `float` does."""
    count, offsets[0] = int(offsets[0]), 0
    if count:
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
        strings = pa.Array.from_buffers(pa.large_string(), count, buffers)
        numbers[np.isnan(numbers)] = to_numpy(strings.cast(pa.float64()))


def _label_column(offsets: Array, labels: Array, as_lists: bool) -> Any:
    counts = np.diff(offsets)
    if as_lists or (counts > 1).any():
        return pa.ListArray.from_arrays(from_numpy(offsets.astype(np.int32)), from_numpy(labels))
    column = np.zeros(len(counts))
    column[counts == 1] = labels
    return from_numpy(column, counts == 1)


def _load(block: Block, one_based: bool, schema: Any) -> Batch:
    size = len(block.data)
    starts, indptr, label_offsets, qids = (_space(size // 2, np.int64) for _ in range(4))
    ids, values = _space(size // 4, np.uint64), _space(size // 4, np.float64)
    labels = _space(size // 2, np.float64)
    hard = [(_space(size // 4, np.int64), _space(size, np.uint8)) for _ in range(2)]
    indptr[0] = label_offsets[0] = hard[0][0][0] = hard[1][0][0] = 0
    rows = starts, indptr, label_offsets, qids
    fault, at, count = parser.parse(block.array, rows, (ids, values), labels, *hard)
    if fault:
        token = re.split(rb"[ \t\r\n]", block.data[at : at + 60])[0].decode(errors="replace")
        raise block.error(at, _CAUSES[fault].format(repr(token)))

    indptr, label_offsets, qids = indptr[: count + 1], label_offsets[: count + 1], qids[:count]
    ids, values, labels = ids[: indptr[-1]], values[: indptr[-1]], labels[: label_offsets[-1]]
    _fill_hard_numbers(values, *hard[0])
    _fill_hard_numbers(labels, *hard[1])
    if one_based:
        if not ids.all():
            row = np.searchsorted(indptr, ids.argmin(), side="right") - 1
            raise block.error(starts[row], "id 0 cannot occur with --one-based")
        ids -= np.uint64(1)

    as_lists = "label" in schema.names and pa.types.is_list(schema.field("label").type)
    carried = {"label": _label_column(label_offsets, labels.copy(), as_lists)}
    if (qids >= 0).any():
        carried["qid"] = from_numpy(qids.copy(), qids >= 0)
    table = pa.Table.from_arrays(list(carried.values()), list(carried))
    return Batch(Rows(indptr, ids, values), table, lambda row: block.place(starts[row]))


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    request.refuse_columns("LIBSVM text", ("label", "qid"))
    for block in blocks(file, span, request.options["encoding"], request.piece_bytes):
        yield Piece(
            len(block.data), block.consumed, partial(_load, block, request.options["one_based"])
        )
