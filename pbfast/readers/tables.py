"""What the readers of Arrow's own formats share."""

from collections.abc import Callable
from typing import Any

from pbfast.readers.columns import kind_of, positions, select, settle_columns, strangers
from pbfast.readers.protocol import Batch, Piece, Request


def settle_schema(schema: Any, request: Request) -> Request:
    return settle_columns(request, schema.names, [kind_of(kind) for kind in schema.types])


def needed_names(schema: Any, request: Request) -> list[str]:
    names = schema.names
    if cause := strangers(names, request):
        raise ValueError(cause)
    return [
        names[i] for i in sorted(set(positions((*request.feature_names, *request.keep), names)))
    ]


def row_place(first: int, row: int) -> str:
    return f"row {first + row}"


def table_piece(
    read: Callable[[], Any],
    place: Callable[[int], str],
    size: int,
    consumed: float,
    request: Request,
) -> Piece:
    return Piece(size, consumed, lambda _: Batch(*select(read(), request), place))


def rows_per_piece(rows: int, size: int, request: Request) -> int:
    return max(1, min(request.piece_rows, rows * 4 * request.piece_bytes // max(size, 1)))
