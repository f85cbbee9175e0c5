"""The files that one step leaves for the next: Arrow, with a section for each of its readers."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from pbfast.files.locations import Location, naming
from pbfast.files.writing import whole_file, writing
from pbfast.kernels import Array
from pbfast.rows.arrow import from_numpy, to_numpy
from pbfast.store.claim import Claim


def section(**columns: Any) -> Any:
    arrays = (each if isinstance(each, pa.Array) else from_numpy(each) for each in columns.values())
    return pa.RecordBatch.from_arrays(list(arrays), list(columns))


def arrays_of(batch: Any, *names: str) -> list[Array]:
    return [to_numpy(batch[name]) for name in names]


class Spill(NamedTuple):
    """A folder of one job's own. Its files depend on nothing else, so any task may write one."""

    folder: Location
    claim: Claim

    def has(self, name: str) -> bool:
        return (self.folder / name).kind == "file"

    @contextmanager
    def draft(self, name: str) -> Iterator[str]:
        self.claim.require()
        with whole_file(self.folder / name, self.claim.require) as path:
            yield path

    def write(self, name: str, sections: Iterable[Any]) -> None:
        """There is at least one section."""
        with self.draft(name) as path, ExitStack() as stack:
            writer = None
            for batch in sections:
                with writing(self.folder.name):
                    if writer is None:
                        file = stack.enter_context(pa.OSFile(os.fsencode(path), "wb"))
                        writer = stack.enter_context(pa.ipc.new_file(file, batch.schema))
                    writer.write_batch(batch)

    def read(self, name: str, sections: int | range, fields: list[int] | None = None) -> Any:
        """`fields` are the positions of the columns to read; by default all."""
        location = self.folder / name
        with naming(location.name, "Arrow"), location.open() as source:
            options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields or [])
            reader = pa.ipc.open_file(source, options=options)
            if isinstance(sections, range):
                return pa.concat_batches(list(map(reader.get_batch, sections)))
            return reader.get_batch(sections)
