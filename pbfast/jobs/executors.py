"""An executor from a Dask scheduler."""

from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager

from pbfast.extras import needs


@contextmanager
def scheduler_executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    with needs("dask", "dask[distributed]"):
        from distributed import Client, KilledWorker
    with Client(address, set_as_default=False) as client:
        try:
            yield client.get_executor()
        except (KilledWorker, CancelledError) as error:
            raise OSError(f"the cluster gave up ({error!r}); run again to resume") from None
