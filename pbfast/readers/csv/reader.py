"""CSV and TSV: a table of numbers, a column of text, or columns of ids."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.csv as arrow_csv

from pbfast.errors import RowError
from pbfast.files.inputs import InputFile
from pbfast.files.text import Block, blocks
from pbfast.kernels import Array
from pbfast.readers.columns import positions, settle_columns, strangers
from pbfast.readers.csv import cells
from pbfast.readers.csv.dialect import CELLS, FILLED, START, STOP, Dialect, is_number, sniff
from pbfast.readers.matrices import spans  # only a pass from the start knows what is in quotes
from pbfast.readers.protocol import Batch, Piece, Request, Span
from pbfast.rows.arrow import null_mask, to_numpy

__all__ = ["pieces", "settle", "spans"]

_BYTES_PER_COLUMN = 2048  # Arrow pays for each column of each block, so wide tables get large ones
_INTEGER = re.compile(rf"(0|-?[1-9]\d*)(\.0)?|{cells.GROUPED}")


def _positions(wanted: tuple[str, ...], dialect: Dialect) -> list[int]:
    try:
        return positions(wanted, dialect.names)
    except ValueError as error:
        raise ValueError(f"{error}; with --no-header they are named 1, 2, ...") from None


def _kind(sample: tuple[str, ...]) -> str:
    """Mostly numbers is numbers, so that a bad cell is reported with its line."""
    filled = [cell for cell in sample if cell]
    return "number" if 2 * sum(map(is_number, filled)) >= len(filled) else "text"


def settle(file: InputFile, request: Request) -> Request:
    dialect = sniff(file, request)
    if dialect is None:
        return request
    if request.weights is not None:
        raise ValueError("--weights needs columns of lists, which CSV does not have")
    kept = _positions((*request.keep, *request.columns), dialect)
    shown = list(range(len(dialect.names)))
    for position in () if request.columns else set(dialect.unnamed) - set(kept):
        if any(dialect.sample[position]):
            advice = f"carry it with --keep {position + 1}, or choose with --column"
            raise ValueError(f"column {position + 1} has no name, like an index; {advice}")
        shown.remove(position)  # from a delimiter at the end of each line
    kinds = [_kind(dialect.sample[position]) for position in shown]
    return settle_columns(request, [dialect.names[position] for position in shown], kinds)


def _read_columns(data: bytes, dialect: Dialect, wanted: list[int]) -> dict[int, Any]:
    names = [str(position) for position in dict.fromkeys(wanted)]
    all_names = [str(position) for position in range(len(dialect.names))]
    quote = '"' if dialect.syntax.quotes else False
    table = arrow_csv.read_csv(
        pa.BufferReader(b"\n" + data),  # Arrow would drop a byte-order mark at the very start
        arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 2, column_names=all_names),
        arrow_csv.ParseOptions(
            delimiter=dialect.syntax.delimiter, quote_char=quote, newlines_in_values=True
        ),
        arrow_csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names
        ),
    )
    return {int(name): table[name].combine_chunks() for name in names}


def _features(
    columns: dict[int, Any], chosen: list[int], dialect: Dialect, request: Request
) -> Any:
    names = [dialect.names[position] for position in chosen]
    if request.takes == "text":
        return columns[chosen[0]]
    if request.takes == "fields":
        fields = []
        for position, name in zip(chosen, names, strict=True):
            field, sample = cells.trimmed(columns[position]), dialect.sample[position]
            integers = any(sample) and all(_INTEGER.fullmatch(cell) for cell in sample if cell)
            checked = integers and not request.options["ids_as_text"]
            fields.append(cells.integer_ids(field, name, request.bits) if checked else field)
        return pa.Table.from_arrays(fields, names)
    count = len(columns[chosen[0]])
    stacked = cells.trimmed(pa.concat_arrays([columns[position] for position in chosen]))
    try:
        values = cells.numbers(stacked, dialect.syntax.delimiter, request.options["decimal"])
    except RowError as error:
        column, row = divmod(error.row, count)
        raise RowError(row, f"column {names[column]!r}: {error.cause}") from None
    return to_numpy(values.fill_null(0.0)).reshape(len(chosen), count).T


def _rows(block: Block, dialect: Dialect) -> tuple[Array, bytes]:
    """The block's records that are not blank, and their text."""
    block.require_utf8()
    start = max(0, dialect.body - block.offset)
    found = dialect.syntax.records(block, start)
    rows = found[found[:, FILLED] > 0]
    ragged = rows[rows[:, CELLS] != len(dialect.names)]
    if len(ragged):
        counts = f"{ragged[0, CELLS]} cells where the first line has {len(dialect.names)}"
        advice = f"the delimiter is taken to be {dialect.syntax.delimiter!r} (see --delimiter)"
        raise block.error(ragged[0, START], f"{counts}; {advice}")
    if len(rows) == len(found):
        return rows, block.data[start:]
    if (found[found[:, FILLED] == 0, CELLS] > 1).any():
        warnings.warn(f"{block.file.name}: skipped rows whose cells are all blank", stacklevel=1)
    return rows, b"".join(block.data[row[START] : row[STOP]] for row in rows)


def _load(block: Block, dialect: Dialect, request: Request, schema: Any) -> Batch:
    rows, text = _rows(block, dialect)
    if not len(rows):
        return Batch([], pa.table({name: pa.nulls(0) for name in request.keep}), str)
    chosen, kept = _positions(request.columns, dialect), _positions(request.keep, dialect)
    others = set(range(len(dialect.names))) - {*chosen, *kept} if request.whole_table else set()
    columns = _read_columns(text, dialect, [*chosen, *kept, *others])
    for position in others:  # a delimiter at the end of each line makes an empty one
        filled = ~null_mask(cells.trimmed(columns[position]))
        if filled.any():
            cause = strangers([dialect.names[position]], request) or "two columns share a name"
            raise block.error(rows[filled.argmax(), START], cause)
    try:
        features = _features(columns, chosen, dialect, request)
    except RowError as error:
        raise block.error(rows[error.row, START], error.cause) from None
    carried = {}
    for name, position in zip(request.keep, kept, strict=True):
        so_far = schema.field(name).type if name in schema.names else None
        marks = dialect.syntax.delimiter, request.options["decimal"]
        column = cells.trimmed(columns[position]) if dialect.spaced else columns[position]
        carried[name] = cells.carried_column(column, so_far, *marks)
    return Batch(features, pa.table(carried), lambda row: block.place(rows[row, START]))


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    dialect = sniff(file, request)
    if dialect is None:
        return
    _positions((*request.columns, *request.keep), dialect)
    size = request.piece_bytes * max(1, len(dialect.names) * _BYTES_PER_COLUMN >> 20)
    for block in blocks(
        file, None, request.options["encoding"], size, dialect.syntax.cutter(dialect.body)
    ):
        yield Piece(len(block.data), block.consumed, partial(_load, block, dialect, request))
