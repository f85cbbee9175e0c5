"""A job as a list of splits, which any worker can run from this description alone."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from pbfast.errors import whole_number
from pbfast.files.inputs import InputFile
from pbfast.files.listing import find_inputs
from pbfast.files.locations import Location, PathLike, naming
from pbfast.hasher import Hasher
from pbfast.jobs.request import require_ngrams
from pbfast.readers.formats import format_of, reader_of
from pbfast.readers.protocol import Request, Span

# Raise this when pieces or parts are cut elsewhere, so that no job resumes across the change.
CUTTING_VERSION = 1
_OUTPUT_BYTES_PER_PIECE = 32 << 20


class Corpus(NamedTuple):
    """The inputs, listed once, with their formats and columns settled."""

    files: list[InputFile]
    formats: list[str]
    request: Request


class Split(NamedTuple):
    number: int
    file: InputFile
    format: str
    span: Span
    stored_bytes: float  # its rough share of the file, for progress


class Job(NamedTuple):
    hasher: Hasher
    request: Request
    layout: str


def _format(file: InputFile, request: Request) -> str:
    with naming(file.name):
        chosen = request.options["format"] or format_of(file, request.options["encoding"])
        if request.options["one_based"] and chosen != "libsvm":
            raise ValueError(f"--one-based is for LIBSVM text, and this is {chosen}")
    return chosen


def open_corpus(
    inputs: PathLike | Iterable[PathLike], output: Location, request: Request
) -> Corpus:
    """The first file that has columns decides what the user left open, for all files."""
    files = find_inputs(inputs, output)
    formats = [_format(file, request) for file in files]
    for file, name in zip(files, formats, strict=True):
        with naming(file.name):
            request = reader_of(name).settle(file, request)
        if request.columns:
            break
    return Corpus(files, formats, request)


def make_job(corpus: Corpus, hasher: Hasher, layout: str, part_bytes: int) -> Job:
    require_ngrams(corpus.request, hasher)
    part_bytes = whole_number("part_bytes", part_bytes, 1024)
    # Pieces shrink where long signatures would make their output large.
    rows = max(1, _OUTPUT_BYTES_PER_PIECE // hasher._record.row_bytes)
    piece_bytes = min(corpus.request.piece_bytes, part_bytes // 4, max(1024, 16 * rows))
    request = dataclasses.replace(
        corpus.request, piece_bytes=piece_bytes, piece_rows=rows, part_bytes=part_bytes
    )
    return Job(hasher, request, layout)


def make_splits(corpus: Corpus, job: Job) -> list[Split]:
    splits: list[Split] = []
    for file, name in zip(corpus.files, corpus.formats, strict=True):
        with naming(file.name):
            spans = reader_of(name).spans(file, job.request)
        for span in spans:
            splits.append(Split(len(splits), file, name, span, file.size / len(spans)))
    return splits


def describe(corpus: Corpus, job: Job) -> dict[str, Any]:
    """Everything that decides the parts, as JSON would return it."""
    settled = vars(job.request).copy()
    settings = {**settled.pop("options"), **settled, "layout": job.layout}
    del settings["column"]  # settled as "columns"
    return {
        **job.hasher._record.describe(),
        "cutting_version": CUTTING_VERSION,
        "settings": {name: list(v) if isinstance(v, tuple) else v for name, v in settings.items()},
        "inputs": [[file.location.path, file.size, file.modified] for file in corpus.files],
    }
