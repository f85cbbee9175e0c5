"""Any accepted input in memory, as sources of rows."""

import sys
from typing import Any

import numpy as np
import pyarrow as pa

from pbfast.rows.arrow import arrow_source, chunks_of
from pbfast.rows.csr import Rows, Source, sliced
from pbfast.rows.lists import list_source
from pbfast.rows.matrices import dense_source, sparse_source


def is_sparse(data: Any) -> bool:
    # SciPy is slow to import, and whoever holds a sparse matrix has imported it.
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(data)


def row_sources(data: Any) -> list[Source]:
    if isinstance(data, Rows):  # from a file reader
        return [sliced(data)]
    if is_sparse(data):
        return [sparse_source(data)]
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return [arrow_source(chunk) for chunk in chunks_of(data)]
    if isinstance(data, pa.Table | pa.RecordBatch):
        raise TypeError("hash takes one column of a table; pbfast.hash_batch takes the table")
    if np.ma.is_masked(data):
        raise TypeError("a masked array is ambiguous; fill it first")
    if hasattr(data, "__array__"):
        array = np.asarray(data)
        if array.dtype != object or array.ndim != 1:
            return [dense_source(array)]
    return [list_source(data)]
