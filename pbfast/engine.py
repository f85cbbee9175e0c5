"""The run of a method's kernel over the blocks of an input."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pbfast.errors import rows_from
from pbfast.kernels import Array, Scheme
from pbfast.methods import Method
from pbfast.notes import Notes
from pbfast.rows.csr import Rows, Source
from pbfast.rows.idf import Idf
from pbfast.store.bits import allocate
from pbfast.threads import balanced_bounds, run_ranges


class Results(NamedTuple):
    packed: Array
    empty: Array
    sizes: Array | None

    def part(self, start: int, stop: int) -> "Results":
        sizes = None if self.sizes is None else self.sizes[start:stop]
        return Results(self.packed[start:stop], self.empty[start:stop], sizes)


class Engine(NamedTuple):
    method: Method
    scheme: Scheme
    idf: Idf | None

    def run(self, sources: list[Source], found: Notes, threads: int, with_sizes: bool) -> Results:
        method, k = self.method, self.scheme.k
        count = sum(len(source.offsets) - 1 for source in sources)
        results = Results(
            allocate((count, self.scheme.row_bytes), np.uint8, "the signatures"),
            np.zeros(count, bool),
            np.empty(count, np.int64) if with_sizes and method.counts else None,
        )
        costs = method.entry_cost + method.pair_cost * k, 20 + method.slot_cost * k
        first = 0
        for source in sources:
            one_pass = source.is_view and method.screens
            bounds = balanced_bounds(source.offsets, *costs, threads, source.least_rows, one_pass)
            with rows_from(first):
                run_ranges(partial(self._block, source, found, results, first), bounds, threads)
            first += bounds[-1]
        return results

    def _block(
        self, source: Source, found: Notes, results: Results, first: int, start: int, stop: int
    ) -> None:
        method, dense = self.method, source.dense
        out, empty, sizes = results.part(first + start, first + stop)
        if (
            method.capped
            and dense is not None
            and method.kernels.hash_dense(dense[start:stop], self.scheme, out, empty)
        ):
            return
        with rows_from(start), found.gathering():
            rows = source.block(start, stop)
            if method.takes == "fields":
                method.kernels.hash_rows(*rows, self.scheme, out)
                return
            indptr, ids = self._run_kernel(rows, out)
        if np.count_nonzero(np.equal(indptr[1:], indptr[:-1], out=empty)):
            out[empty] = 0
        if sizes is not None:
            from pbfast.kernels.distinct import count_distinct

            count_distinct(indptr, ids, sizes)

    def weights(self, rows: Rows) -> tuple[Array, Array, Array]:
        scheme = self.scheme
        if self.idf is not None:
            rows = self.idf.weighed(Rows(*rows.as_weights(scheme.signed), name_of=rows.name_of))
        return rows.as_weights(scheme.signed, scheme.n_features, scheme.max_weight)

    def _run_kernel(self, rows: Rows, out: Array) -> tuple[Array, Array]:
        """Returns the offsets and ids of the rows as they were hashed."""
        method, scheme = self.method, self.scheme
        hash_rows = method.kernels.hash_rows
        if method.screens and (stored := rows.as_stored()) and hash_rows(*stored, scheme, out):
            return stored[:2]
        from pbfast.kernels.base.screening import passed

        more: list[Any]
        if method.takes == "weights":
            indptr, ids, *more = self.weights(rows)
        else:
            indptr, ids = rows.as_sets(scheme.n_features)
            more = [passed(ids)] if method.screens else []
        hash_rows(indptr, ids, *more, scheme, out)
        return indptr, ids
