"""Python iterables of rows, each holding ids or tokens, or mapping them to weights."""

import array
import numbers
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.errors import RowError, RowTypeError
from pbfast.kernels import Array
from pbfast.rows.arrow import TEXT_ADVICE, hash_tokens
from pbfast.rows.csr import Rows, Source, offsets_of, sliced


def as_list(data: Any, expected: str) -> list[Any]:
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(f"expected {expected}, not {type(data).__name__}")
    return list(data)


def _items(number: int, row: Any) -> Any:
    if isinstance(row, list | tuple | set | dict):
        return row
    if row is None:
        return ()
    if isinstance(row, str | bytes):
        raise RowTypeError(number, f"a row is a string, not a list of tokens; {TEXT_ADVICE}")
    if isinstance(row, np.ndarray) and row.ndim == 1:
        return row.tolist()
    if isinstance(row, Mapping):
        return dict(row)
    if not isinstance(row, Iterable):
        raise RowTypeError(number, f"a row must be an iterable of ids or tokens, not {row!r}")
    return list(row)


def encode(row: int, token: str | bytes) -> bytes:
    try:
        return token.encode() if isinstance(token, str) else token
    except UnicodeEncodeError:
        raise RowError(row, f"{token[:40]!r} holds a lone surrogate, which is not text") from None


def _mixed_ids(rows: list[Any]) -> Array:
    """The slow way, for rows that mix ids with tokens or hold something bad."""
    ids, tokens, token_places = array.array("Q"), [], []
    for number, row in enumerate(rows):
        for item in row:
            if isinstance(item, str | bytes):
                token_places.append(len(ids))
                tokens.append(encode(number, item))
                ids.append(0)
            elif isinstance(item, bool) or not isinstance(item, numbers.Integral):
                advice = "give dense values as a 2-D NumPy array"
                raise RowTypeError(number, f"{item!r} is neither an id nor a token; {advice}")
            elif not 0 <= int(item) < 1 << 64:
                raise RowError(number, f"id {item} is {'negative' if item < 0 else 'over 64 bits'}")
            else:
                ids.append(int(item))
    result = np.array(ids, np.uint64)
    result[token_places] = hash_tokens(pa.array(tokens, pa.large_binary()))
    return result


def _ids(rows: list[Any]) -> Array:
    items = list(chain.from_iterable(rows))
    try:
        if not items or not isinstance(items[0], str | bytes | bool):
            return np.frombuffer(array.array("Q", items), np.uint64)
        tokens = pa.array(items, pa.large_binary())
        if not tokens.null_count:
            return hash_tokens(tokens)
    except (TypeError, ValueError, OverflowError):
        pass
    return _mixed_ids(rows)


def _weights(rows: list[Any]) -> Array:
    weights = array.array("d")
    for number, row in enumerate(rows):
        try:
            weights.extend(row.values() if isinstance(row, dict) else [1.0] * len(row))
        except (TypeError, OverflowError) as error:
            raise RowTypeError(number, f"a weight is not a float64: {error}") from None
    return np.array(weights)


def list_source(data: Any) -> Source:
    listed = as_list(data, "a matrix, an Arrow list array or a list of rows")
    rows = [_items(number, row) for number, row in enumerate(listed)]
    indptr = offsets_of(np.fromiter(map(len, rows), np.int64, len(rows)))
    weighted = any(isinstance(row, dict) for row in rows)
    return sliced(Rows(indptr, _ids(rows), _weights(rows) if weighted else None))
