"""Text files as blocks of whole lines in UTF-8: the one place that unpacks and decodes."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from pbfast.files.inputs import InputFile
from pbfast.files.locations import PlacedError

Span: TypeAlias = tuple[int, int] | None  # None: the whole file

LONGEST_LINE = 128 << 20
PADDING = b"\n" * 16  # ends the last line, and lets kernels read whole words

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark starts it
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ENCODING_ADVICE = "give the file's encoding, such as --encoding cp1252"
_BREAK = re.compile(rb"[\r\n]")


def _detect(head: bytes, given: str | None) -> tuple[str, int]:
    """The encoding and the length of its mark. What the file marks beats the option."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    # No text starts with NULs between its letters, unless it is UTF-16 without a mark.
    if re.match(rb"([^\0]\0){2}", head):
        return "utf-16-le", 0
    if re.match(rb"(\0[^\0]){2}", head):
        return "utf-16-be", 0
    return codecs.lookup(given or "utf-8").name.removesuffix("-sig"), 0


def _count_breaks(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


def decoded(file: InputFile, raw: Any, given: str | None, size: int) -> Iterator[bytes]:
    stream = file.decompressed(raw)
    chunk = stream.read(size)
    encoding, mark = _detect(chunk, given)
    chunk = chunk[mark:]
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    while True:
        text = chunk
        if encoding != "utf-8":
            try:
                text = decoder.decode(chunk, final=not chunk).encode()
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(encoding, "replace").encode()
                cause = f"not valid {encoding} ({error.reason}); {_ENCODING_ADVICE}"
                place = f"{file.name}, line {line + _count_breaks(before)}"
                raise PlacedError(f"{place}: {cause}") from None
            line += _count_breaks(text)
        if not chunk:
            return
        yield text
        chunk = stream.read(size)


class Block(NamedTuple):
    file: InputFile
    encoding: str | None
    data: bytes  # whole lines, then PADDING
    offset: int  # in the decoded text
    consumed: int

    @property
    def array(self) -> Any:
        return np.frombuffer(self.data, np.uint8)

    def place(self, at: int) -> str:
        """Lines are counted only for an error, so that a range can be read without those before."""
        left, line, previous = self.offset + int(at), 1, b""
        with self.file.open_raw() as raw:
            chunks = decoded(self.file, raw, self.encoding, 1 << 20)
            while left > 0 and (chunk := next(chunks, None)) is not None:
                line += _count_breaks(previous + chunk[:left]) - len(previous)
                left -= len(chunk)
                previous = b"\r" if chunk.endswith(b"\r") else b""
        return f"line {line}"

    def error(self, at: int, cause: str) -> PlacedError:
        return PlacedError(f"{self.file.name}, {self.place(at)}: {cause}")

    def require_utf8(self) -> None:
        buffers = [None, pa.py_buffer(np.array([0, len(self.data)])), pa.py_buffer(self.data)]
        try:
            pa.Array.from_buffers(pa.large_string(), 1, buffers).validate(full=True)
        except pa.ArrowInvalid:
            try:
                self.data.decode()
            except UnicodeDecodeError as error:
                cause = f"byte 0x{self.data[error.start]:02x} is not UTF-8; {_ENCODING_ADVICE}"
                raise self.error(error.start, cause) from None


def line_spans(file: InputFile, encoding: str | None, size: int) -> list[Span]:
    """Byte ranges, if a reader can start in the middle of this file."""
    if file.size <= size or file.compression():
        return [None]
    with file.open_raw() as raw:
        if _detect(raw.read(4), encoding)[0] != "utf-8":
            return [None]
    starts = range(0, file.size, size)
    return [(start, min(start + size, file.size)) for start in starts]


def _line_start(raw: Any, position: int) -> int:
    """The first line start at or after `position`; a line belongs to the range where it starts."""
    if position == 0:
        return _detect(raw.read_at(4, 0), None)[1]
    at = position - 1
    while at - position <= LONGEST_LINE and (chunk := raw.read_at(1 << 16, at)):
        if found := _BREAK.search(chunk):
            return at + found.end()
        at += len(chunk)
    return at


def after_last_break(block: Block) -> int:
    end = len(block.data) - len(PADDING)
    line_feed = block.data.rfind(b"\n", 0, end)
    return max(line_feed, block.data.rfind(b"\r", line_feed + 1, end)) + 1


def blocks(
    file: InputFile,
    span: Span,
    encoding: str | None,
    size: int,
    cut: Callable[[Block], int] = after_last_break,
) -> Iterator[Block]:
    """Blocks of about `size` bytes. `cut` says how much of a block is whole records."""
    with file.open_raw() as raw:
        offset = told = 0
        if span is None:
            chunks = decoded(file, raw, encoding, size)
        else:
            offset, stop = _line_start(raw, span[0]), _line_start(raw, span[1])
            chunks = (raw.read_at(min(size, stop - at), at) for at in range(offset, stop, size))
        waiting: list[bytes] = []
        held, next_try = 0, 0
        for chunk in chunks:
            waiting.append(chunk)
            held += len(chunk)
            if held < next_try:
                continue
            block = Block(file, encoding, b"".join([*waiting, PADDING]), offset, 0)
            whole = cut(block)
            if whole:
                consumed = raw.tell() - told if span is None and not raw.closed else whole
                data = b"".join([memoryview(block.data)[:whole], PADDING])
                yield block._replace(data=data, consumed=consumed)
                offset, told = offset + whole, told + consumed
            elif held > LONGEST_LINE:
                limit = f"the limit of {LONGEST_LINE >> 20} MiB"
                raise block.error(0, f"a line, or a record in quotes, is longer than {limit}")
            waiting, held = [block.data[whole:held]], held - whole
            # Doubling keeps the work on one very long line linear.
            next_try = 0 if whole else min(2 * held, LONGEST_LINE + 1)
        if held:
            yield Block(file, encoding, b"".join([*waiting, PADDING]), offset, 0)
