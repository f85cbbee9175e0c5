"""Compressed files, read to their very end.

Python's own readers stop in silence at a later stream that is padded or damaged.
"""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

_BUFFER_BYTES = 1 << 20
_FIRST_FEED = 1 << 14


class _Zlib:
    """zlib's decompressor with the interface of the others."""

    def __init__(self) -> None:
        self._inner = zlib.decompressobj(zlib.MAX_WBITS | 16)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, most: int) -> bytes:
        out = self._inner.decompress(self._inner.unconsumed_tail + data, most)
        self.needs_input = len(out) < most
        self.eof, self.unused_data = self._inner.eof, self._inner.unused_data
        return out


def _gzip() -> Any:
    try:
        from isal import igzip_lib
    except ImportError:  # it has no wheels for some machines
        return _Zlib()
    return igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    window = zstd.DecompressionParameter.window_log_max
    return zstd.ZstdDecompressor(options={window: window.bounds()[1]})


class _Codec(NamedTuple):
    endings: str
    start: bytes
    mark: bytes
    new: Callable[[], Any] | None  # None: pyarrow's stream is whole and strict


_CODECS = {
    "gzip": _Codec("gz", b"\x1f\x8b", rb"\x1f\x8b", _gzip),
    "bz2": _Codec("bz2", b"BZh", rb"BZh[1-9](1AY|\x17rE)", bz2.BZ2Decompressor),
    "zstd": _Codec("zst zstd", b"(\xb5/\xfd", rb"\(\xb5/\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
    "lz4": _Codec("lz4", b'\x04"M\x18', rb"\x04\x22\x4d\x18", None),
    "xz": _Codec("xz", b"\xfd7zXZ\x00", rb"\xfd7zXZ\x00", lzma.LZMADecompressor),
}
ENDINGS = {ending: name for name, codec in _CODECS.items() for ending in codec.endings.split()}


def compression_of(head: bytes, name: str) -> str | None:
    """Judged by the first 8 bytes, since browsers unpack a file and keep its name."""
    named = ENDINGS.get(name.lower().rpartition(".")[2])
    for each, codec in _CODECS.items():
        if re.match(codec.mark, head):
            return each
        if codec.start.startswith(head) and (each == named or len(head) > 2):
            raise ValueError(f"is a truncated {each} archive, of {len(head)} bytes")
        if each == named and head.startswith(codec.start):
            return each
    return None


class _Unpacked(io.RawIOBase):
    """Any number of streams, with zeros between and after them."""

    def __init__(self, raw: Any, name: str, new: Callable[[], Any]) -> None:
        self._raw, self._name, self._new = raw, name, new
        self._stream: Any = None
        self._buffer, self._at, self._feed = b"", 0, _FIRST_FEED

    def readable(self) -> bool:
        return True

    def _has_input(self) -> bool:
        if self._at == len(self._buffer):
            # Small at first, since a job's progress is the position in the stored file.
            size = min(max(_FIRST_FEED, self._raw.tell() // 8), _BUFFER_BYTES)
            self._buffer, self._at = self._raw.read(size), 0
        return bool(self._buffer)

    def _start_stream(self) -> bool:
        while self._has_input():
            found = re.compile(rb"[^\0]").search(self._buffer, self._at)
            self._at = found.start() if found else len(self._buffer)
            if found:
                self._stream, self._feed = self._new(), _FIRST_FEED
                return True
        return False

    def _some(self, most: int) -> bytes:
        data = b""
        if self._stream.needs_input:
            if not self._has_input():
                raise ValueError(f"is a truncated {self._name} archive: it ends within a stream")
            # What follows a stream is copied, so each is fed in steps that grow.
            data = self._buffer[self._at : self._at + self._feed]
            self._at, self._feed = self._at + len(data), min(2 * self._feed, _BUFFER_BYTES)
        try:
            out: bytes = self._stream.decompress(data, most)
        except MemoryError:
            raise
        except Exception as error:  # each library has a class of its own
            raise ValueError(f"is a damaged {self._name} archive ({error})") from None
        if self._stream.eof:
            self._at -= len(self._stream.unused_data)
            self._stream = None
        return out

    def read(self, size: int | None = -1) -> bytes:
        """Short only at the end, because pieces must be cut alike in every run."""
        left, parts = sys.maxsize if size is None or size < 0 else size, []
        while left and (self._stream is not None or self._start_stream()):
            parts.append(self._some(min(left, 1 << 24)))
            left -= len(parts[-1])
        return b"".join(parts)


@contextmanager
def packing(path: str, compression: str | None) -> Iterator[Any]:
    """A binary file to write, at a level that is fast."""
    with open(path, "wb") as file:
        if compression is None:
            yield file
            return
        writers: dict[str, Callable[[], Any]] = {
            # With no name and no time, so that it is the same in each run.
            "gzip": partial(gzip.GzipFile, "", "wb", 4, file, mtime=0),
            "bz2": partial(bz2.BZ2File, file, "wb"),
            "xz": partial(lzma.LZMAFile, file, "wb", preset=3),
        }
        with writers.get(
            compression, partial(pa.CompressedOutputStream, file, compression)
        )() as out:
            yield out


def unpacked(raw: Any, compression: str | None) -> Any:
    if compression is None:
        return raw
    new = _CODECS[compression].new
    return _Unpacked(raw, compression, new) if new else pa.CompressedInputStream(raw, compression)
