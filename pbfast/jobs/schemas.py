"""One schema for the carried columns of a job, whose types may change far into its input."""

from typing import Any

import pyarrow as pa

from pbfast.rows.arrow import from_numpy, is_list, null_mask, plain
from pbfast.rows.csr import offsets_of

NO_COLUMNS = pa.schema([])
_TEXT = pa.string(), pa.large_string()


class Widened(Exception):
    """What was written so far has too narrow a schema, and must be written again."""

    def __init__(self, schema: Any) -> None:
        self.schema = schema


def bare(schema: Any) -> Any:
    """Names and types alone."""
    return pa.schema(zip(schema.names, schema.types, strict=True))


def _join_types(name: str, first: Any, second: Any) -> Any:
    for one, other in (first, second), (second, first):
        if is_list(one) and one.value_type == other == pa.float64() and name == "label":
            return one  # a LIBSVM file that turns out to have several labels on a line
        if pa.types.is_dictionary(one) and other != pa.null():
            return _join_types(name, one.value_type, other)
        if one == pa.uint64() and pa.types.is_integer(other):
            return one
        if pa.types.is_decimal(one) and pa.types.is_floating(other):
            return pa.string()
    try:
        schemas = [pa.schema({name: kind}) for kind in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return pa.string()


def join(first: Any, second: Any) -> Any:
    types = dict(zip(first.names, first.types, strict=True))
    for field in second:
        known = types.get(field.name, field.type)
        types[field.name] = (
            known if known == field.type else _join_types(field.name, known, field.type)
        )
    return pa.schema(types)


def text_names(schema: Any) -> frozenset[str]:
    return frozenset(field.name for field in schema if field.type in _TEXT)


def _cast(column: Any, kind: Any) -> Any:
    if is_list(kind) and column.type == kind.value_type:
        labels = plain(column)
        offsets = from_numpy(offsets_of(~null_mask(labels)).astype("i4"))
        return pa.ListArray.from_arrays(offsets, labels.drop_null())
    return column.cast(kind)  # which refuses to round


def conform(table: Any, schema: Any, count: int) -> Any:
    """The table in the schema, if that loses nothing; else `Widened`."""
    if (wider := join(schema, table.schema)) != schema:
        raise Widened(wider)
    columns = []
    for position, field in enumerate(schema):
        is_there = field.name in table.column_names
        column = table[field.name] if is_there else pa.nulls(count, field.type)
        try:
            columns.append(column if column.type == field.type else _cast(column, field.type))
        except pa.ArrowException:
            if field.type not in _TEXT:
                raise Widened(schema.set(position, field.with_type(pa.string()))) from None
            cause = "its type differs between files, and it cannot be made text"
            raise ValueError(f"column {field.name!r} is {column.type} here: {cause}") from None
    return pa.Table.from_arrays(columns, schema=schema)
