"""What every reader is given, and what it gives back.

A reader is a module with three functions:

- `settle(file, request)` decides from the job's first file what the user left open;
- `spans(file, request)` cuts a file into ranges that can be read apart from each other;
- `pieces(file, span, request)` walks a range, leaving the parsing to `Piece.load`.

Where pieces are cut depends on the file and the request alone, because resuming relies on it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pbfast.files.text import Span as Span
from pbfast.readers.options import ReadingOptions

PART_BYTES = 1 << 25


@dataclass(frozen=True)
class Request:
    """The user's options, and what a job has settled from them and its first files."""

    options: ReadingOptions
    takes: Literal["rows", "text", "fields"]
    columns: tuple[str, ...] = ()
    whole_table: bool = False  # `columns` is all that the first file had, not the user's choice
    weights: str | None = None
    keep: tuple[str, ...] = ()
    dense: bool = False
    bits: int = 32
    piece_bytes: int = 1 << 20
    piece_rows: int = 1 << 18
    part_bytes: int = PART_BYTES

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.columns if self.weights is None else (*self.columns, self.weights)

    def refuse_columns(self, kind: str, carried: tuple[str, ...] = ()) -> None:
        """For formats that hold nothing but rows of numbers."""
        if self.takes != "rows":
            wanted = "text for --ngrams" if self.takes == "text" else "table for the ids method"
            raise ValueError(f"{kind} holds no {wanted}")
        for name in (*self.feature_names, *(n for n in self.keep if n.lower() not in carried)):
            raise ValueError(f"{kind} has no column {name!r}")


class Batch(NamedTuple):
    features: Any  # whatever `Hasher.hash` takes
    carried: Any  # an Arrow table
    place: Callable[[int], str]  # a row's place in the file, such as "line 7"


class Piece(NamedTuple):
    size: int  # decoded bytes, by which pieces are grouped into parts
    consumed: float  # bytes of the stored file, for progress
    # Takes the schema that the carried columns have had so far. Safe in any thread, and twice.
    load: Callable[[Any], Batch]
