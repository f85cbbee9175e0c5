"""A checksum of a Parquet file's whole footer, which is kept among the footer's own keys.

Other tools copy such keys when they rewrite a file. So the value starts with the footer's position
and length, and says nothing of a footer that has others.
"""

import hashlib
import re
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pbfast.store.carried import with_wide_indices

KEY = b"pbfast.checksum"
BLANK = "0" * 56
_VALUE = re.compile(rb"(?s)(?<=%s..)[0-9a-f]{56}" % re.escape(KEY))
_MARK = b"PAR1"


def _read(source: Any, size: int) -> tuple[int, bytes]:
    """Where the footer starts, and its bytes to the end of the file."""
    source.seek(max(0, size - 8))
    tail = source.read(8)
    start = size - 8 - int.from_bytes(tail[:4], "little")
    if tail[4:] != _MARK or start < len(_MARK):
        raise ValueError("is not Parquet, or is truncated or damaged at its end")
    source.seek(start)
    return start, source.read(size - start)


def _value(start: int, footer: bytes, at: int) -> bytes:
    digest = hashlib.sha256(footer[:at] + footer[at + len(BLANK) :]).hexdigest()
    return f"{start:016x}{len(footer):08x}{digest[:32]}".encode()


def seal(path: str) -> None:
    """Fill in the checksum of a file that was written with a blank one."""
    with open(path, "r+b") as file:
        start, footer = _read(file, file.seek(0, 2))
        *_, blank = _VALUE.finditer(footer)
        file.seek(start + blank.start())
        file.write(_value(start, footer, blank.start()))


def checked_footer(source: Any) -> Any:
    start, footer = _read(source, source.size())
    for stored in _VALUE.finditer(footer):
        value = _value(start, footer, stored.start())
        if stored[0] != value and stored[0][:24] == value[:24]:
            raise ValueError("is damaged: its footer does not match its checksum")
    parsed = pq.read_metadata(pa.BufferReader(_MARK + footer))
    keys = parsed.metadata or {}
    if KEY not in keys and (mended := with_wide_indices(keys.get(b"ARROW:schema", b""))):
        return pq.read_metadata(
            pa.BufferReader(_MARK + footer.replace(keys[b"ARROW:schema"], mended))
        )
    return parsed
