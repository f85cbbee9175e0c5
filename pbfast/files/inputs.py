"""An input file, and its content without its compression."""

import bz2
import lzma
import re
from typing import Any, NamedTuple

import pyarrow as pa

from pbfast.files.locations import Location

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY|\x17rE)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
}


class InputFile(NamedTuple):
    location: Location
    size: int
    modified: int | None

    @property
    def name(self) -> str:
        return self.location.name

    def require_unchanged(self) -> None:
        info = self.location.filesystem.get_file_info(self.location.path)
        if (info.size, info.mtime_ns) != (self.size, self.modified):
            raise ValueError(f"{self.name} changed while it was being hashed")

    def open_raw(self) -> Any:
        return self.location.open()

    def compression(self) -> str | None:
        """Judged by the content, since browsers unpack a file and keep its name."""
        with self.open_raw() as raw:
            head = raw.read(8)
        return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)), None)

    def decompressed(self, raw: Any) -> Any:
        compression = self.compression()
        if compression in ("xz", "bz2"):
            return lzma.LZMAFile(raw) if compression == "xz" else bz2.BZ2File(raw)
        return pa.CompressedInputStream(raw, compression) if compression else raw

    def open_seekable(self) -> Any:
        if self.compression() is None:
            return self.open_raw()
        with self.open_raw() as raw:
            return pa.BufferReader(self.decompressed(raw).read())
