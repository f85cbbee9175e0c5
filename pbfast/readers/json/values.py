"""Parsed JSON values, whose types may change from row to row, as features and carried columns."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.errors import RowError
from pbfast.readers.protocol import Request
from pbfast.rows.csr import Rows
from pbfast.rows.lists import list_source

_SCALARS = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def _types(values: Any) -> set[type]:
    return {type(value) for value in values} - {type(None)}


def kind_of(values: list[Any]) -> str:
    types = _types(values)
    if types & {list, dict}:
        return "list"
    return "text" if str in types else "number" if types else "other"


def arrow_type(sample: list[Any], name: str, request: Request) -> Any:
    """The one type that the sample suggests, or None if there is none that suits the column."""
    types = _types(sample)
    if len(types) != 1:
        return None
    (kind,) = types
    if name in request.keep and name in request.feature_names:
        return pa.string() if kind is str and request.takes != "rows" else None
    if name in request.keep or (request.takes == "fields" and kind is not list):
        return _SCALARS.get(kind)
    if request.takes == "text":
        return pa.string() if kind is str else None
    if kind is not list:
        return pa.float64() if request.dense and kind in (int, float) else None
    if request.dense or name == request.weights:
        return pa.list_(pa.float64())
    items = _types(item for row in sample if row for item in row)
    return pa.list_(pa.string() if items == {str} else pa.uint64())


def _spelled(value: Any) -> str | None:
    return (
        value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    )


def carried_column(values: list[Any], so_far: Any) -> Any:
    """The values in one type that loses nothing: JSON text if there is no other."""
    types = _types(values)
    if so_far != pa.string() and dict not in types and (len(types) < 2 or types == {int, float}):
        try:
            return pa.array(
                values, pa.float64() if so_far == pa.float64() and types == {int} else None
            )
        except (ValueError, TypeError, OverflowError):
            pass
    return pa.array(map(_spelled, values), pa.string())


def _number(row: int, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise RowError(row, f"{json.dumps(value)[:60]} is not a number") from None


def _ids_and_weights(row: int, value: Any, weights: Any, request: Request) -> tuple[Any, Any]:
    if isinstance(value, dict):
        if not isinstance(value.get("values"), list):
            return list(value), list(value.values())
        indices = value.get("indices")
        value, weights = (
            range(len(value["values"])) if indices is None else indices,
            value["values"],
        )
    elif request.dense and isinstance(value, list):
        value, weights = range(len(value)), value
    elif request.weights is not None:
        weights = [] if weights is None else weights
    value = [] if value is None else value
    if not isinstance(value, list | range) or not isinstance(weights, list | None):
        raise RowError(row, "expected a list, as in the first lines")
    for item in value:
        if isinstance(item, float | bool):
            raise RowError(row, f"{item} is no id; --dense reads each list as a dense vector")
    if weights is not None and len(weights) != len(value):
        raise RowError(row, f"{len(value)} ids but {len(weights)} weights")
    return value, [1.0] * len(value) if weights is None else weights


def features(columns: list[list[Any]], request: Request) -> Any:
    first = columns[0]
    if request.takes == "fields":
        return (
            first
            if len(columns) == 1 and list in _types(first)
            else list(zip(*columns, strict=True))
        )
    if request.takes == "text":
        for row, value in enumerate(first):
            if isinstance(value, list | dict):
                raise RowError(row, "expected text, not a list or an object")
        return list(map(_spelled, first))
    if request.weights is None and (
        len(columns) > 1 or (request.dense and kind_of(first) == "number")
    ):
        table = enumerate(zip(*columns, strict=True))
        numbers = [
            [0.0 if cell is None else _number(row, cell) for cell in cells] for row, cells in table
        ]
        return np.array(numbers).reshape(len(first), len(columns))
    given = columns[1] if request.weights is not None else [None] * len(first)
    pairs = [
        _ids_and_weights(row, *each, request)
        for row, each in enumerate(zip(first, given, strict=True))
    ]
    rows: Rows = list_source([ids for ids, _ in pairs]).block(0, len(pairs))
    weights = [_number(row, weight) for row, (_, each) in enumerate(pairs) for weight in each]
    return rows._replace(values=np.array(weights))
