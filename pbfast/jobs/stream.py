"""Pieces read in order, parsed and hashed on threads, and handed back in order."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import pyarrow as pa

from pbfast.errors import RowError
from pbfast.files.locations import PlacedError, naming
from pbfast.jobs.job import Job, Split
from pbfast.jobs.schemas import NO_COLUMNS, Widened, bare, conform, join
from pbfast.readers.formats import reader_of
from pbfast.readers.protocol import Batch, Piece
from pbfast.threads import ordered_map

_NO_ROWS = Piece(0, 0, lambda _: Batch([], pa.table({}), str))


class Item(NamedTuple):
    split: Split
    part: int
    ends_part: bool
    last: bool  # in its split
    piece: Piece


def items_of(split: Split, job: Job) -> Iterator[Item]:
    """A split's pieces, at least one, numbered by the part that each belongs to."""
    # A span is cut to about one part's size already; only a far larger one is cut again.
    limit = job.request.part_bytes * (1 if split.span is None else 2)
    part, held, previous = 0, 0, None
    with naming(split.file.name):
        for piece in reader_of(split.format).pieces(split.file, split.span, job.request):
            if previous is not None:
                held += previous.size
                yield Item(split, part, held >= limit, False, previous)
                if held >= limit:
                    part, held, limit = part + 1, 0, job.request.part_bytes
            previous = piece
    yield Item(split, part, True, True, previous or _NO_ROWS)


class Stream:
    """Output tables that all have one schema: the one given, or else that of the first piece."""

    def __init__(
        self, job: Job, schema: Any, threads: int, advance: Callable[[float], None]
    ) -> None:
        self.schema = schema
        self._job = job
        self._threads = threads
        self._advance = advance

    def _hash(self, item: Item) -> tuple[Item, Any, Any]:
        with naming(item.split.file.name):
            batch = item.piece.load(self.schema or NO_COLUMNS)
            try:
                sig = self._job.hasher.hash(batch.features, threads=1)
            except RowError as error:
                place = f"{item.split.file.name}, {batch.place(error.row)}"
                raise PlacedError(f"{place}: {error.cause}") from None
        return item, sig.to_arrow(layout=self._job.layout), batch.carried

    def _carry(self, item: Item, hashes: Any, carried: Any) -> Any:
        if self.schema is None:
            self.schema = bare(carried.schema)
        with naming(item.split.file.name):
            if bare(carried.schema) != self.schema:
                # Read again as the wider type: a cast could not bring back the text "1.50".
                carried = item.piece.load(self.schema).carried
                if (wider := join(self.schema, carried.schema)) != self.schema:
                    raise Widened(wider)
            carried = conform(carried, self.schema, len(hashes))
        for field, column in zip(self.schema, carried.columns, strict=True):
            hashes = hashes.append_column(field, column)
        return hashes

    def tables(self, items: Iterable[Item]) -> Generator[tuple[Item, Any], None, None]:
        with closing(ordered_map(self._hash, items, self._threads)) as results:
            for item, hashes, carried in results:
                yield item, self._carry(item, hashes, carried)
                self._advance(item.piece.consumed)
