"""What the readers of whole matrices share. These formats cannot stream."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from pbfast.files.inputs import InputFile
from pbfast.readers.protocol import Batch, Piece, Request, Span
from pbfast.readers.tables import row_place, rows_per_piece
from pbfast.rows.sources import row_sources


def settle(file: InputFile, request: Request) -> Request:
    return request


def spans(file: InputFile, request: Request) -> list[Span]:
    return [None]


def matrix_pieces(
    file: InputFile, matrix: Any, carried: Any, first_number: int, request: Request
) -> Iterator[Piece]:
    """`first_number` is what the format calls its first row."""
    (source,) = row_sources(matrix)
    count, entry_bytes = matrix.shape[0], 12
    step = rows_per_piece(count, entry_bytes * int(source.offsets[-1]), request)

    def load(start: int, stop: int, _: Any) -> Batch:
        place = partial(row_place, first_number + start)
        return Batch(source.block(start, stop), carried.slice(start, stop - start), place)

    for start in range(0, count, step):
        stop = min(start + step, count)
        size = entry_bytes * int(source.offsets[stop] - source.offsets[start]) + stop - start
        yield Piece(size, file.size * (stop - start) / count, partial(load, start, stop))
