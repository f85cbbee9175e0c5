"""Which columns of a table are hashed, and which are carried."""

import dataclasses
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.readers.protocol import Request
from pbfast.rows.arrow import from_numpy, is_list, is_number, is_text, is_vector, to_numpy

_NOT_FEATURES = ("label", "target", "class", "y", "id")


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


@lru_cache(maxsize=4)
def _folded_names(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(folded, names))


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def positions(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Find columns by exact name, else in another letter case."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        exact.setdefault(name, []).append(position)
        loose.setdefault(folded(name), []).append(position)
    found = []
    for name in wanted:
        matches = exact.get(name) or loose.get(folded(name))
        if not matches:
            raise ValueError(f"there is no column {name!r}; the columns are {listing(names)}")
        if len(matches) > 1:
            same = listing([names[position] for position in matches])
            raise ValueError(f"the name {name!r} fits {len(matches)} columns: {same}")
        found.append(matches[0])
    return found


def kind_of(datatype: Any) -> str:
    datatype = getattr(datatype, "storage_type", datatype)
    if is_list(datatype) or is_vector(datatype) or pa.types.is_map(datatype):
        return "list"
    return "text" if is_text(datatype) else "number" if is_number(datatype) else "other"


def _guess_columns(kinds: Mapping[str, str], takes: str) -> list[str]:
    lists = [name for name, kind in kinds.items() if kind == "list"]
    texts = [name for name, kind in kinds.items() if kind == "text"]
    named_text = [name for name in kinds if folded(name) == "text"]
    if takes == "text" and len(named_text or texts) == 1:
        return named_text or texts
    if takes != "text" and len(lists) == 1:
        return lists
    if takes == "rows" and not lists and named_text:
        return named_text
    whole_table = takes == "fields" or (takes == "rows" and set(kinds.values()) == {"number"})
    if len(kinds) == 1 or (kinds and whole_table):
        for name in kinds:
            if folded(name) in _NOT_FEATURES:
                advice = f"--keep {name} would carry it instead"
                warnings.warn(f"column {name!r} is hashed as a feature; {advice}", stacklevel=1)
        return list(kinds)
    others = [name for name, kind in kinds.items() if kind != "number"]
    raise ValueError(
        f"choose what to hash with --column: the columns are {listing(list(kinds))}"
        + (f", and {listing(others)} hold more than numbers" if len(others) < len(kinds) else "")
    )


def settle_columns(request: Request, names: Sequence[str], kinds: Sequence[str]) -> Request:
    """Name the feature columns, and note whether they turn out to be text."""
    taken = set(positions((*request.keep, *request.feature_names), names))
    columns, whole_table = request.columns, False
    if not columns:
        free = {name: kinds[i] for i, name in enumerate(names) if i not in taken}
        columns = tuple(_guess_columns(free, request.takes))
        whole_table = request.takes == "fields" or {free[name] for name in columns} == {"number"}
        whole_table &= len(columns) == len(free)
    if len(columns) > 1 and (request.takes == "text" or request.weights is not None):
        raise ValueError("text, or ids with --weights, come from one --column")
    takes = request.takes
    if takes == "rows" and [kinds[i] for i in positions(columns, names)] == ["text"]:
        takes = "text"
    return dataclasses.replace(request, columns=columns, whole_table=whole_table, takes=takes)


def strangers(names: Iterable[str], request: Request) -> str:
    """Why a table that is hashed whole cannot have these columns; empty if it can."""
    if not request.whole_table:
        return ""
    known = _folded_names((*request.columns, *request.keep))
    new = [name for name in names if folded(name) not in known]
    advice = "choose what to hash with --column"
    return f"{listing(new)} is not among the job's first columns; {advice}" if new else ""


def _whole(column: Any) -> Any:
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return getattr(column, "storage", column)


def _numeric_table(names: Sequence[str], columns: Sequence[Any]) -> Any:
    matrix = np.empty((len(columns[0]), len(columns)))
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not is_number(column.type) and not pa.types.is_null(column.type):
            raise TypeError(f"column {name!r} must hold numbers, not {column.type}")
        matrix[:, position] = to_numpy(column.cast(pa.float64(), safe=False).fill_null(0.0))
    return matrix


def select(table: Any, request: Request) -> tuple[Any, Any]:
    """What `Hasher.hash` takes, and the carried columns under the names that the user gave."""
    names = table.column_names
    carried = table.select(positions(request.keep, names)).rename_columns(list(request.keep))
    chosen = table.select(positions(request.feature_names, names))
    columns = [_whole(column) for column in chosen.columns]
    first = columns[0]
    if request.weights is not None:
        if not all(is_list(column.type) for column in columns):
            raise TypeError("with --weights, both it and --column must name columns of lists")
        return pa.StructArray.from_arrays(columns, ["indices", "values"]), carried
    if len(columns) > 1 or kind_of(first.type) == "number":
        if request.takes == "fields":
            return chosen, carried
        return _numeric_table(chosen.column_names, columns), carried
    if request.dense and is_list(first.type):
        no_ids = pa.nulls(len(first), pa.list_(pa.int32()))
        fields = [from_numpy(np.ones(len(first), np.int8)), no_ids, first]
        return pa.StructArray.from_arrays(fields, ["type", "indices", "values"]), carried
    return first, carried
