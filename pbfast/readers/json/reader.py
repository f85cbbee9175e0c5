"""JSON Lines. Arrow parses a regular block; Python's parser takes any that Arrow refuses."""

import dataclasses
import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json as arrow_json

from pbfast.errors import RowError
from pbfast.files.inputs import InputFile
from pbfast.files.text import Block, blocks, line_spans
from pbfast.kernels import Array
from pbfast.kernels.parsing import records
from pbfast.readers.columns import folded, positions, select, settle_columns, strangers
from pbfast.readers.json import values as json_values
from pbfast.readers.protocol import Batch, Piece, Request, Span

DEEPEST = 64
_HEAD_BYTES = 1 << 18
_LINE = re.compile(rb"[^\r\n]*")


def _parse_line(block: Block, start: int) -> Any:
    line = _LINE.match(block.data, start)
    try:
        return json.loads(line[0].decode() if line else "")
    except ValueError as error:
        cause = (
            f"{error.msg} at column {error.colno}"
            if isinstance(error, json.JSONDecodeError)
            else error
        )
        raise block.error(start, f"not one JSON object on one line ({cause})") from None


def _record_starts(block: Block) -> Array:
    block.require_utf8()
    starts = np.empty(len(block.data) // 3, np.int64)
    fault, at, count = records.scan_json(block.array, DEEPEST, starts)
    if fault == records.TOO_DEEP:
        raise block.error(at, f"nested deeper than the limit of {DEEPEST} levels")
    if fault:
        raise block.error(at, "not one whole JSON object; JSON Lines holds one on each line")
    return starts[:count]


def _head(file: InputFile, request: Request) -> dict[str, list[Any]]:
    """The values of each key in the first records, under the key's first spelling."""
    columns: dict[str, list[Any]] = {}
    for block in blocks(file, None, request.options["encoding"], _HEAD_BYTES):
        spellings: dict[str, str] = {}
        for start in _record_starts(block):
            record = _parse_line(block, start)
            for key, value in record.items():
                first = spellings.setdefault(folded(key), key)
                columns.setdefault(key if first in record else first, []).append(value)
        if columns:
            break
    return columns


def spans(file: InputFile, request: Request) -> list[Span]:
    return line_spans(file, request.options["encoding"], request.part_bytes)


def settle(file: InputFile, request: Request) -> Request:
    head = _head(file, request)
    if not head:
        return request
    names = list(head)
    request = settle_columns(request, names, [json_values.kind_of(head[name]) for name in names])
    # JSON has no types, so whether lists are ids or values is decided once for the job.
    first = head[names[positions(request.columns, names)[0]]]
    fractions = any(isinstance(x, float) for row in first if isinstance(row, list) for x in row)
    dense = request.takes == "rows" and (fractions or json_values.kind_of(first) == "number")
    return dataclasses.replace(request, dense=request.dense or (dense and not request.weights))


def _values(parsed: list[dict[str, Any]], name: str) -> list[Any]:
    loose = folded(name)
    return [
        record[name]
        if name in record
        else next((record[k] for k in record if folded(k) == loose), None)
        for record in parsed
    ]


def _arrow_table(block: Block, starts: Array, request: Request, schema: Any) -> Any:
    """None where Arrow cannot be sure to read what Python would."""
    sample = [_parse_line(block, start) for start in starts[:4]]
    types = {}
    for name in (*request.feature_names, *request.keep):
        key = (
            name
            if name in sample[0]
            else next((k for k in sample[0] if folded(k) == folded(name)), name)
        )
        kind = json_values.arrow_type(_values(sample, key), name, request)
        if kind is None or (name in schema.names and schema.field(name).type != kind):
            return None
        types[key] = kind
    reading = arrow_json.ReadOptions(use_threads=False, block_size=len(block.data))
    other_keys = "error" if request.whole_table else "ignore"
    parsing = arrow_json.ParseOptions(pa.schema(types), unexpected_field_behavior=other_keys)
    try:
        table = arrow_json.read_json(pa.BufferReader(block.data), reading, parsing)
        table.validate(full=True)
    except pa.ArrowInvalid:
        return None
    # A null may be a key in another letter case.
    regular = len(table) == len(starts) and not any(column.null_count for column in table.columns)
    return table if regular else None


def _load(block: Block, request: Request, schema: Any) -> Batch:
    starts = _record_starts(block)

    def place(row: int) -> str:
        return block.place(starts[row])

    table = _arrow_table(block, starts, request, schema) if len(starts) else None
    if table is not None:
        return Batch(*select(table, request), place)
    parsed = [_parse_line(block, start) for start in starts]
    for start, record in zip(starts, parsed, strict=True):
        if cause := strangers(record, request):
            raise block.error(start, cause)
    try:
        features = json_values.features(
            [_values(parsed, n) for n in request.feature_names], request
        )
    except RowError as error:
        raise block.error(starts[error.row], error.cause) from None
    carried = {}
    for name in request.keep:
        so_far = schema.field(name).type if name in schema.names else None
        carried[name] = json_values.carried_column(_values(parsed, name), so_far)
    return Batch(features, pa.table(carried), place)


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    if span is None or span[0] == 0:
        head = _head(file, request)
        if not head:
            return
        positions(request.feature_names, list(head))  # else every row would be empty, in silence
    for block in blocks(file, span, request.options["encoding"], request.piece_bytes):
        yield Piece(len(block.data), block.consumed, partial(_load, block, request))
