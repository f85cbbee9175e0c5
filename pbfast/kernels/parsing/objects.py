"""Python's own rows as ids, read where they lie, through CPython's stable interface.

Only exact built-in types are read, so no Python code runs meanwhile. At anything else, and at any
fault, a kernel gives up; the general reader then takes the rows, and names the fault.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pbfast.kernels import Array
from pbfast.kernels.base.jit import inline, kernel_on_objects, primitive
from pbfast.kernels.base.mixing import STEP, UINT64_MAX, mix64
from pbfast.kernels.base.vectors import prefetch

_WORD = ir.IntType(64)


class Types(NamedTuple):
    """Addresses, which differ between processes and so cannot be compiled in."""

    offset: int  # of an object's type
    list_type: int
    tuple_type: int
    set_type: int
    frozenset_type: int
    dict_type: int
    counter_type: int
    none_type: int
    str_type: int
    bytes_type: int
    int_type: int
    float_type: int


def _api(name: str, result: Any, count: int) -> Any:
    """A C function whose arguments are all pointers or sizes."""
    returned = {types.int64: _WORD, types.int32: ir.IntType(32), types.float64: ir.DoubleType()}

    def definition(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = ir.IntType(8).as_pointer()
            prototype = ir.FunctionType(returned.get(result, ir.VoidType()), [_WORD] * count)
            # Numba declares some of these itself, with pointers, so the declaration is cast.
            known = builder.module.globals.get(name)
            function = known or cgutils.get_or_insert_function(builder.module, prototype, name)
            callee = builder.bitcast(builder.bitcast(function, pointer), prototype.as_pointer())
            value = builder.call(callee, cgutils.unpack_tuple(builder, values[0], count))
            return context.get_dummy_value() if result is types.none else value

        return result(types.UniTuple(types.int64, count) if count else arguments), emit

    return primitive(definition)


_length = _api("PyObject_Size", types.int64, 1)
_item = _api("PyList_GetItem", types.int64, 2)
_as_list = _api("PySequence_List", types.int64, 1)
_next_pair = _api("PyDict_Next", types.int32, 4)
_utf8 = _api("PyUnicode_AsUTF8AndSize", types.int64, 2)
_content = _api("PyBytes_AsString", types.int64, 1)
_unsigned = _api("PyLong_AsUnsignedLongLong", types.int64, 1)
_double = _api("PyFloat_AsDouble", types.float64, 1)
_release = _api("Py_DecRef", types.none, 1)
_error = _api("PyErr_Occurred", types.int64, 0)
_clear_error = _api("PyErr_Clear", types.none, 0)


@primitive
def _peek(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], _WORD.as_pointer()), align=1)

    return types.int64(types.int64), emit


@inline
def _is_dict(known: Types, kind: int) -> bool:
    return kind == known.dict_type or kind == known.counter_type


@inline
def _put_id(known: Types, item: Any, cells: Array, ids: Array, at: int) -> bool:
    kind = _peek(item + known.offset)
    if kind == known.int_type:
        ids[at] = number = _unsigned((item,))
        return number != -1 or not _error(())
    if kind == known.str_type:
        text = _utf8((item, np.int64(cells.ctypes.data)))
        size = cells[0]
    elif kind == known.bytes_type:
        text, size = _content((item,)), _length((item,))
    else:
        return False
    if not text or text & 7:  # an aligned word cannot reach into a page that is not there
        return False
    state = np.uint64(size + 1) * STEP
    while size > 0:
        state = mix64(state ^ (np.uint64(_peek(text)) & (UINT64_MAX >> (64 - 8 * min(size, 8)))))
        text, size = text + 8, size - 8
    ids[at] = state
    return True


@kernel_on_objects
def measure(known: Types, rows: int, indptr: Array) -> int:
    """Fill the offsets of a list of rows. Returns how many are dicts, or -1 to give up."""
    dicts = 0
    if _length((rows,)) != len(indptr) - 1:
        return -1
    for number in range(len(indptr) - 1):
        row = _item((rows, number))
        kind = _peek(row + known.offset)
        is_set = kind == known.set_type or kind == known.frozenset_type
        if kind == known.none_type:
            indptr[number + 1] = indptr[number]
        elif kind == known.list_type or kind == known.tuple_type or is_set or _is_dict(known, kind):
            indptr[number + 1] = indptr[number] + _length((row,))
        else:
            return -1
        dicts += _is_dict(known, kind)
    return dicts


@inline
def _read_dict(known: Types, row: int, cells: Array, ids: Array, weights: Array) -> bool:
    address, cells[1] = np.int64(cells.ctypes.data), 0
    for at in range(len(ids)):
        if not _next_pair((row, address + 8, address + 16, address + 24)):
            return False
        kind = _peek(cells[3] + known.offset)
        if (kind != known.float_type and kind != known.int_type) or at >= len(weights):
            return False
        weights[at] = _double((cells[3],))
        if (weights[at] == -1 and _error(())) or not _put_id(known, cells[2], cells, ids, at):
            return False
    return True


@inline
def _read_list(known: Types, row: int, cells: Array, ids: Array) -> bool:
    origin = cells.view(np.uint8)
    for at in range(len(ids)):  # first their addresses, so that all the items load at once
        ids[at] = item = _item((row, at))
        prefetch(origin, item - np.int64(origin.ctypes.data), 128)
    at = 0
    while at < len(ids) and _put_id(known, np.int64(ids[at]), cells, ids, at):
        at += 1
    return at == len(ids)


@kernel_on_objects
def read(known: Types, rows: int, indptr: Array, cells: Array, ids: Array, weights: Array) -> bool:
    """`cells` is room for four results. Another thread may have changed the rows meanwhile."""
    is_good = _length((rows,)) == len(indptr) - 1
    for number in range(len(indptr) - 1):
        start, stop = indptr[number], indptr[number + 1]
        if not is_good or start == stop:
            continue
        row = _item((rows, number))
        kind = _peek(row + known.offset) if row else 0
        if _is_dict(known, kind):
            is_good = _read_dict(known, row, cells, ids[start:stop], weights[start:stop])
        elif kind == known.list_type:
            is_good = _length((row,)) == stop - start and _read_list(
                known, row, cells, ids[start:stop]
            )
        elif kind == known.tuple_type or kind == known.set_type or kind == known.frozenset_type:
            row = _as_list((row,))
            is_good = (
                row != 0
                and _length((row,)) == stop - start
                and _read_list(known, row, cells, ids[start:stop])
            )
            _release((row,))
        else:
            is_good = False
    _clear_error(())
    return bool(is_good)
