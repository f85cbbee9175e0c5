"""Parquet as an input."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from pbfast.files.inputs import InputFile
from pbfast.files.parquet import open_parquet
from pbfast.readers.protocol import Piece, Request, Span
from pbfast.readers.tables import (
    needed_names,
    row_place,
    rows_per_piece,
    settle_schema,
    table_piece,
)

# A row group up to this size is decoded whole, by a worker. A larger one is streamed.
LARGEST_WHOLE_GROUP = 64 << 20


def settle(file: InputFile, request: Request) -> Request:
    with file.open_seekable() as source:
        return settle_schema(open_parquet(source).schema_arrow, request)


def _group_sizes(parquet: Any, names: list[str], numbers: range) -> list[int]:
    """About how many bytes the needed columns of each row group decode to."""
    prefixes = tuple(f"{name}." for name in names)
    leaves = [i for i, leaf in enumerate(parquet.schema) if f"{leaf.path}.".startswith(prefixes)]
    groups = map(parquet.metadata.row_group, numbers)
    return [
        sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in map(group.column, leaves))
        for group in groups
    ]


def spans(file: InputFile, request: Request) -> list[Span]:
    if file.compression():
        return [None]
    with file.open_raw() as source:
        parquet = open_parquet(source)
        names = needed_names(parquet.schema_arrow, request)
        sizes = _group_sizes(parquet, names, range(parquet.num_row_groups))
    found: list[Span] = []
    start = held = 0
    for group, size in enumerate(sizes):
        if held and held + size > request.part_bytes:
            found.append((start, group))
            start, held = group, 0
        held += size
    return [*found, (start, len(sizes))]


def _read_group(source: Any, metadata: Any, group: int, names: list[str]) -> Any:
    return open_parquet(source, metadata).read_row_group(group, names, use_threads=False)


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    source = file.open_seekable()  # closed when the last piece that reads it is gone
    parquet = open_parquet(source)
    metadata, names = parquet.metadata, needed_names(parquet.schema_arrow, request)
    stored_per_row = file.size / max(1, metadata.num_rows)
    groups = range(*span) if span else range(parquet.num_row_groups)
    first = sum(metadata.row_group(group).num_rows for group in range(groups.start))
    if not metadata.num_rows:
        yield table_piece(parquet.schema_arrow.empty_table, str, 0, file.size, request)
    for group, size in zip(groups, _group_sizes(parquet, names, groups), strict=True):
        count = metadata.row_group(group).num_rows
        if size <= min(LARGEST_WHOLE_GROUP, 2 * request.part_bytes) and count <= request.piece_rows:
            read = partial(_read_group, source, metadata, group, names)
            yield table_piece(
                read, partial(row_place, first), size, count * stored_per_row, request
            )
            first += count
            continue
        step = rows_per_piece(count, size, request)
        for batch in parquet.iter_batches(step, [group], names, use_threads=False):
            read, rows = partial(pa.Table.from_batches, [batch]), len(batch)
            yield table_piece(
                read,
                partial(row_place, first),
                size * rows // count,
                rows * stored_per_row,
                request,
            )
            first += rows
