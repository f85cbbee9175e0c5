"""Arrow arrays of ids, tokens, dense values or sparse vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.errors import RowError
from pbfast.kernels import Array, read_only
from pbfast.rows.csr import Rows, Source, offsets_of

TEXT_ADVICE = "ngrams='word:1' (--ngrams word:1) cuts text into words"


def is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    names = "string", "large_string", "string_view", "binary", "large_binary", "binary_view"
    return str(kind) in names


def is_list(kind: Any) -> bool:
    return isinstance(
        kind,
        pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType
        | pa.LargeListViewType,
    )  # fmt: skip


def is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def is_vector(kind: Any) -> bool:
    """A struct of `indices` and `values`, as Spark ML stores a vector."""
    return pa.types.is_struct(kind) and all(
        name in kind.names and is_list(kind.field(name).type) for name in ("indices", "values")
    )


def chunks_of(data: Any) -> list[Any]:
    chunks = data.chunks if isinstance(data, pa.ChunkedArray) else [data]
    plain = [chunk.storage if isinstance(chunk, pa.ExtensionArray) else chunk for chunk in chunks]
    return [chunk for chunk in plain if len(chunk)]


def to_numpy(array: Any) -> Array:
    """Numbers that have no nulls. pyarrow's own conversion imports pandas, which is slow."""
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8())).view(bool)
    if pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    signed = "i" if pa.types.is_signed_integer(array.type) else "u"
    size = array.type.bit_width // 8
    dtype = np.dtype(f"{'f' if pa.types.is_floating(array.type) else signed}{size}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * size)


def bitmap(present: Array) -> Any:
    return None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))


def from_numpy(values: Array, present: Array | None = None) -> Any:
    """Contiguous numbers as an Arrow array, with no copy and no import of pandas."""
    buffers = [None if present is None else bitmap(present), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, buffers)


def null_mask(array: Any) -> Array:
    return to_numpy(array.is_null()) if array.null_count else np.zeros(len(array), bool)


def string_buffers(strings: Any) -> tuple[Array, Array]:
    """The int64 offsets and the bytes of any kind of string array; a null has no bytes."""
    if pa.types.is_dictionary(strings.type):
        strings = strings.dictionary.cast(pa.large_binary()).take(strings.indices)
    strings = strings.cast(pa.large_binary())
    if strings.null_count:
        strings = strings.fill_null(b"")
    _, offsets, data = strings.buffers()
    if not len(strings):
        return read_only(np.zeros(1, np.int64)), read_only(np.empty(0, np.uint8))
    bounds = np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)
    content = np.frombuffer(data or b"", np.uint8)
    _check_offsets(bounds, len(content))
    return read_only(bounds), read_only(content)


def _check_offsets(offsets: Array, size: int) -> None:
    if offsets[0] < 0 or offsets[-1] > size or (offsets[1:] < offsets[:-1]).any():
        raise ValueError("corrupt Arrow array: its offsets descend or pass the end of its values")


def hash_tokens(strings: Any) -> Array:
    from pbfast.kernels.parsing.tokens import token_ids

    ids = np.empty(len(strings), np.uint64)
    token_ids(*string_buffers(strings), ids)
    return ids


def _list_offsets(lists: Any) -> Array:
    """Where each row's entries would start, once those hidden under nulls are gone."""
    if isinstance(lists, pa.ListArray | pa.LargeListArray):
        offsets = to_numpy(lists.offsets).astype(np.int64)
        _check_offsets(offsets, len(lists.values))
        if not lists.null_count:
            return np.asarray(offsets - offsets[0])
    return offsets_of(to_numpy(lists.value_lengths().fill_null(0)))


def _entries(lists: Any) -> tuple[Array, Any]:
    indptr = _list_offsets(lists)
    if isinstance(lists, pa.ListArray | pa.LargeListArray) and not lists.null_count:
        entries = lists.values.slice(lists.offsets[0].as_py(), indptr[-1])
    else:
        entries = lists.flatten()
    if pa.types.is_dictionary(entries.type):
        entries = entries.dictionary_decode()
    if entries.null_count:
        row = np.searchsorted(indptr, null_mask(entries).argmax(), side="right") - 1
        raise RowError(int(row), "a list holds a null")
    return indptr, entries


def _as_ids(entries: Any) -> Array:
    if is_text(entries.type):
        return hash_tokens(entries)
    if pa.types.is_integer(entries.type):
        return to_numpy(entries)
    if not len(entries):
        return np.empty(0, np.uint64)
    raise TypeError(f"ids must be integers or strings, not {entries.type}")


def _as_values(entries: Any) -> Array:
    if len(entries) and not is_number(entries.type):
        raise TypeError(f"weights must be numbers, not {entries.type}")
    return to_numpy(entries) if len(entries) else np.empty(0)


def _positions(indptr: Array) -> Array:
    return np.asarray(np.arange(indptr[-1]) - np.repeat(indptr[:-1], np.diff(indptr)))


def _list_rows(lists: Any) -> Rows:
    indptr, entries = _entries(lists)
    if is_number(entries.type) and not pa.types.is_integer(entries.type):
        return Rows(indptr, _positions(indptr), to_numpy(entries))
    return Rows(indptr, _as_ids(entries))


def _vector_rows(vectors: Any) -> Rows:
    fields = dict(zip(vectors.type.names, vectors.flatten(), strict=True))
    id_offsets, ids = _entries(fields["indices"])
    indptr, values = _entries(fields["values"])
    dense = np.zeros(len(vectors), bool)
    if "type" in fields and pa.types.is_integer(fields["type"].type):
        dense = to_numpy(fields["type"].fill_null(0)) == 1
    id_counts, counts = np.diff(id_offsets), np.diff(indptr)
    unequal = id_counts != np.where(dense, 0, counts)
    if unequal.any():
        row = int(unequal.argmax())
        raise RowError(row, f"{id_counts[row]} ids but {counts[row]} weights")
    if not dense.any():
        return Rows(indptr, _as_ids(ids), _as_values(values))
    positions = _positions(indptr)
    positions[np.repeat(~dense, counts)] = _as_ids(ids)
    return Rows(indptr, positions, _as_values(values))


def _map_rows(maps: Any) -> Rows:
    indptr, pairs = _entries(maps)
    keys, values = pairs.flatten()
    if values.null_count:
        values = values.cast(pa.float64()).fill_null(np.nan)  # reported with its row later
    return Rows(indptr, _as_ids(keys), _as_values(values))


def arrow_source(array: Any) -> Source:
    kind = array.type
    convert: Callable[[Any], Rows]
    if pa.types.is_null(kind):
        array = array.cast(pa.list_(pa.int64()))
    if pa.types.is_map(kind):
        array = array.view(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        convert, lists = _map_rows, array
    elif is_vector(kind):
        convert, lists = _vector_rows, array.field("values")
    elif is_list(array.type):
        convert, lists = _list_rows, array
    else:
        advice = f"; {TEXT_ADVICE}" if is_text(kind) else ""
        raise TypeError(f"rows must be lists, maps or sparse vectors, not {kind}{advice}")
    return Source(_list_offsets(lists), lambda start, stop: convert(array[start:stop]))
