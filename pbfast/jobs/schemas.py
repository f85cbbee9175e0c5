"""One schema for the carried columns of a job, whose types may change far into its input."""

from typing import Any

import pyarrow as pa

from pbfast.rows.arrow import is_list

NO_COLUMNS = pa.schema([])


class Widened(Exception):
    """What was written so far has too narrow a schema, and must be written again."""

    def __init__(self, schema: Any) -> None:
        self.schema = schema


def bare(schema: Any) -> Any:
    """Names and types alone."""
    return pa.schema(zip(schema.names, schema.types, strict=True))


def _join_types(name: str, first: Any, second: Any) -> Any:
    try:
        schemas = [pa.schema({name: kind}) for kind in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        pass
    for one, other in (first, second), (second, first):
        if is_list(one) and one.value_type == other == pa.float64() and name == "label":
            return one  # a LIBSVM file that turns out to have several labels on a line
    return pa.string()


def join(first: Any, second: Any) -> Any:
    types = dict(zip(first.names, first.types, strict=True))
    for field in second:
        known = types.get(field.name, field.type)
        types[field.name] = (
            known if known == field.type else _join_types(field.name, known, field.type)
        )
    return pa.schema(types)


def conform(table: Any, schema: Any, count: int) -> Any:
    columns = []
    for field in schema:
        column = (
            table[field.name] if field.name in table.column_names else pa.nulls(count, field.type)
        )
        try:
            columns.append(column if column.type == field.type else column.cast(field.type))
        except pa.ArrowException as error:
            types = f"is {column.type} here and {field.type} elsewhere"
            raise ValueError(f"column {field.name!r} {types}: {error}") from None
    return pa.Table.from_arrays(columns, schema=schema)
