"""The table of input formats, and the choice of one for a file."""

import re
from importlib import import_module
from types import ModuleType

from pbfast.files.inputs import InputFile
from pbfast.files.text import decoded

# Name: the reader's module, and the endings of file names.
FORMATS = {
    "libsvm": ("libsvm", "svm libsvm svmlight"),
    "parquet": ("parquet", "parquet pq"),
    "arrow": ("ipc", "arrow arrows feather ipc"),
    "npz": ("npz", "npz"),
    "mtx": ("matrix_market", "mtx"),
    "jsonl": ("json.reader", "jsonl ndjson json"),
    "csv": ("csv.reader", "csv"),
    "tsv": ("csv.reader", "tsv tab"),
}
_BINARY_MARKS = {"parquet": rb"PAR1", "arrow": rb"ARROW1|\xff{4}", "npz": rb"PK\x03\x04"}
_TEXT_MARKS = {"mtx": rb"\s*%%?MatrixMarket", "jsonl": rb"\s*\{"}


def ending(name: str) -> str:
    return re.sub(r"\.(gz|bz2|zst|zstd|xz|lz4)$", "", name.lower()).rpartition(".")[2]


def format_of(file: InputFile, encoding: str | None) -> str:
    for name, (_, endings) in FORMATS.items():
        if ending(file.location.path) in endings.split():
            return name
    with file.open_raw() as raw:
        head = file.decompressed(raw).read(8)
    for name, mark in _BINARY_MARKS.items():
        if re.match(mark, head):
            return name
    with file.open_raw() as raw:
        head = next(decoded(file, raw, encoding, 4096), b"")
    # LIBSVM files go by any name, and its parser refuses whatever else this may be.
    return next((name for name, mark in _TEXT_MARKS.items() if re.match(mark, head)), "libsvm")


def reader_of(format_name: str) -> ModuleType:
    return import_module(f"pbfast.readers.{FORMATS[format_name][0]}")
