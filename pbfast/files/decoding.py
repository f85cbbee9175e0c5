"""Text in any encoding as UTF-8."""

import codecs
import re
from collections.abc import Iterator
from typing import Any

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark starts it
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def detect(head: bytes, given: str | None) -> tuple[str, int]:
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


def _as_bad_utf8(error: UnicodeError) -> tuple[str, int]:
    """Leave the fault in the text, where it is found with its record as one in UTF-8 would be."""
    assert isinstance(error, UnicodeDecodeError)
    half_a_pair = error.encoding.startswith("utf-16") and len(error.object) - error.start > 1
    if half_a_pair:
        return b"\xed\xa0\x80".decode(errors="surrogateescape"), error.start + 2
    return "\udcff", error.end


codecs.register_error("pbfast", _as_bad_utf8)


def decoded(stream: Any, given: str | None, size: int) -> Iterator[bytes]:
    chunk = stream.read(size)
    encoding, mark = detect(chunk, given)
    chunk = chunk[mark:]
    decoder = codecs.getincrementaldecoder(encoding)("pbfast")
    while True:
        text = chunk
        if encoding != "utf-8":
            text = decoder.decode(chunk, final=not chunk).encode(errors="surrogateescape")
        if text:
            yield text
        if not chunk:
            return
        chunk = stream.read(size)
