"""Matrix Market text."""

import io
import re
from collections.abc import Iterator

import pyarrow as pa
from scipy.io import mmread

from pbfast.files.inputs import InputFile
from pbfast.files.text import PADDING, Block, blocks
from pbfast.readers.matrices import matrix_pieces, settle, spans
from pbfast.readers.protocol import Piece, Request, Span

__all__ = ["pieces", "settle", "spans"]

_NUMBER = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_VALUES = {b"pattern": [], b"integer": [rb"[-+]?+\d++"], b"complex": [_NUMBER] * 2}


def _check_entries(block: Block, start: int, entry: bytes) -> None:
    """SciPy reads "1,5" as 1 and ignores what follows an entry, so each line is matched first."""
    lines = re.compile(rb"(?:[ \t]*+(?:" + entry + rb"[ \t]*+)?+[\r\n])*+").match(block.data, start)
    if lines and lines.end() < len(block.data):
        line = block.data[lines.end() : lines.end() + 60].splitlines()[0].decode(errors="replace")
        raise block.error(
            lines.end(), f"{line!r} is not an entry of the kind that the header names"
        )


def _clean_text(file: InputFile, request: Request) -> bytes:
    parts: list[bytes] = []
    entry = b""
    for block in blocks(file, None, request.options["encoding"], 1 << 22):
        start = 0
        if not parts:
            header = re.match(rb"\s*(%[^\r\n]*)(?:\s*+%[^\r\n]*+)*+\s*+([^\r\n]*)", block.data)
            if not header:
                raise block.error(0, "the %%MatrixMarket banner is missing")
            words = header[1].lower().split()
            values = next((_VALUES[word] for word in words if word in _VALUES), [_NUMBER])
            indices = [rb"\d++"] * (2 if b"coordinate" in words else 0)
            entry, start = rb"[ \t]++".join(indices + values), header.end()
            # Empty comments keep the line numbers in SciPy's messages true.
            comments = b"%\n" * (len(header[0].splitlines()) - 2)
            parts.append(header[1] + b"\n" + comments + header[2])
        _check_entries(block, start, entry)
        body = block.data[start : -len(PADDING)].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        parts.append(body.replace(b"+", b""))
    return b"".join([*parts, b"\n"])


def pieces(file: InputFile, span: Span, request: Request) -> Iterator[Piece]:
    request.refuse_columns("a Matrix Market file")
    try:
        matrix = mmread(io.BytesIO(_clean_text(file, request)))
    except OverflowError as error:
        raise ValueError(str(error)) from None
    yield from matrix_pieces(file, matrix, pa.table({}), 1, request)
