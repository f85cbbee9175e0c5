"""SciPy and NumPy matrices. Their structure is checked here, because kernels trust it."""

import copy
from typing import Any

import numpy as np

from pbfast.errors import RowError
from pbfast.kernels import Array
from pbfast.rows.csr import Rows, Source, offsets_of, sliced


def _check_matrix(matrix: Any) -> None:
    if len(matrix.shape) != 2:
        raise ValueError(
            f"a matrix must be 2-D, with a row for each item, not of shape {matrix.shape}"
        )
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"a matrix must hold real numbers, not {matrix.dtype}")


def dense_source(matrix: Array) -> Source:
    _check_matrix(matrix)
    count, width = matrix.shape

    def block(start: int, stop: int) -> Rows:
        part = matrix[start:stop]
        present = part != 0
        columns = np.arange(width, dtype=np.uint32 if width < 1 << 32 else np.uint64)
        if present.all():
            return Rows(np.arange(len(part) + 1) * width, np.tile(columns, len(part)), part.ravel())
        ids = np.broadcast_to(columns, part.shape)[present]
        return Rows(offsets_of(np.count_nonzero(present, axis=1)), ids, part[present])

    return Source(np.arange(count + 1) * width, block)


def _from_csr(matrix: Any) -> Rows:
    count, width = matrix.shape
    indptr, ids, values = matrix.indptr, matrix.indices, matrix.data
    if indptr.dtype.kind not in "iu" or ids.dtype.kind not in "iu":
        raise ValueError("corrupt CSR matrix: indptr and indices must be integers")
    if indptr.shape != (count + 1,) or indptr[0] != 0:
        raise ValueError(f"corrupt CSR matrix: indptr must start at 0 and have {count + 1} entries")
    if ids.ndim != 1 or ids.shape != values.shape:
        raise ValueError(f"corrupt CSR matrix: {ids.size} indices but {values.size} values")
    indptr = indptr.astype(np.int64)
    bad = (indptr[1:] < indptr[:-1]) | (indptr[1:] > len(ids))
    if bad.any():
        row = int(bad.argmax())
        span = f"from {indptr[row]} to {indptr[row + 1]}"
        raise RowError(row, f"corrupt CSR matrix: indptr runs {span}, of {len(ids)} entries")
    return Rows(indptr, ids, values, width)


def _from_coo(matrix: Any) -> Rows:
    """Unlike `tocsr`, keep the repeats, which a narrow dtype could overflow in adding."""
    count, width = matrix.shape
    row, column, values = matrix.row, matrix.col, matrix.data
    if not row.shape == column.shape == values.shape:
        raise ValueError("corrupt COO matrix: its rows, columns and values differ in length")
    if len(row) and not 0 <= row.min() <= row.max() < count:
        raise ValueError(f"corrupt COO matrix: a row index is outside its {count} rows")
    order = np.argsort(row, kind="stable")
    return Rows(offsets_of(np.bincount(row, minlength=count)), column[order], values[order], width)


def sparse_source(matrix: Any) -> Source:
    _check_matrix(matrix)
    if matrix.format == "coo":
        return sliced(_from_coo(matrix))
    if matrix.format in ("csc", "bsr"):
        matrix = copy.copy(matrix)  # the check may rebind the matrix's arrays
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"corrupt {matrix.format.upper()} matrix: {error}") from None
    return sliced(_from_csr(matrix.tocsr()))
