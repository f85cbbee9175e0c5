"""Arrow IPC, as a file (Feather) or a stream."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from pbfast.files.inputs import InputFile
from pbfast.readers.protocol import Piece, Request, Span
from pbfast.readers.tables import (
    needed_names,
    row_place,
    rows_per_piece,
    settle_schema,
    table_piece,
)


def _open(file: InputFile) -> Any:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    with file.open_raw() as raw:
        is_file = file.decompressed(raw).read(6) == b"ARROW1"
    if is_file:
        return pa.ipc.open_file(file.open_seekable(), options=options)
    return pa.ipc.open_stream(file.decompressed(file.open_raw()), options=options)


def settle(file: InputFile, request: Request) -> Request:
    return settle_schema(_open(file).schema, request)


def spans(file: InputFile, request: Request) -> list[Span]:
    count = 0 if file.compression() else getattr(_open(file), "num_record_batches", 0)
    step = max(1, count * request.part_bytes // max(1, file.size))
    return [(start, min(start + step, count)) for start in range(0, count, step)] or [None]


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    reader = _open(file)
    names = needed_names(reader.schema, request)
    count = getattr(reader, "num_record_batches", None)
    numbers = range(*span) if span else range(count or 0)
    batches = reader if count is None else map(reader.get_batch, numbers)

    def place(first: int, row: int) -> str:
        # The footer holds no row counts, so earlier batches are read only for an error.
        earlier = _open(file)
        return row_place(first + sum(len(earlier.get_batch(n)) for n in range(numbers.start)), row)

    yield table_piece(reader.schema.empty_table, partial(place, 0), 0, 0, request)
    first = 0
    for batch in batches:
        consumed = batch.nbytes if count is None else file.size / count
        batch = batch.select(names)
        batch.validate(full=True)  # the reader trusts the file's offsets
        step = rows_per_piece(len(batch), batch.nbytes, request)
        for start in range(0, len(batch), step):
            part = batch.slice(start, step)
            share = len(part) / len(batch)
            read, size = partial(pa.Table.from_batches, [part]), int(batch.nbytes * share)
            yield table_piece(read, partial(place, first + start), size, consumed * share, request)
        first += len(batch)
