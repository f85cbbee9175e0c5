"""One job at a time in a folder.

A lock refuses a second job, and dies with its holder. Where there are no locks, a later job removes
the earlier one's marker, which every writer looks for before it publishes. Both files are empty,
because Polars refuses a folder with any other file that is not Parquet.
"""

import errno
import os
import re
import socket
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from pbfast.files.locations import Location
from pbfast.files.locks import lock_path, locked
from pbfast.files.writing import (
    TEMPORARY,
    busy_error,
    delete,
    delete_if_empty,
    discarded_at_exit,
    make_folder,
    touch,
)

LOCK = "_pbfast_lock"
MARKER = re.compile(r"_pbfast_claim\.[0-9a-f]{32}\.(\d+)\.(.*)")


class Claim(NamedTuple):
    marker: Location

    def holds(self) -> bool:
        return self.marker.kind == "file"

    def require(self) -> None:
        if not self.holds():
            cause = "this job has ended, or another job has taken the folder over"
            raise OSError(errno.EBUSY, cause, self.marker.parent.name)


def _markers(folder: Location) -> list[re.Match[str]]:
    return [found for name in folder.entries() if (found := MARKER.fullmatch(name))]


@contextmanager
def _locking(folder: Location) -> Iterator[None]:
    path = lock_path(folder / LOCK)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path))
        except BlockingIOError:
            owners = (f" (process {each[1]} on {each[2]})" for each in _markers(folder))
            raise busy_error(folder.name, next(owners, "")) from None
        with discarded_at_exit(path):
            yield


@contextmanager
def _claiming(folder: Location) -> Iterator[Claim]:
    host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:64]
    marker = folder / f"_pbfast_claim.{uuid.uuid4().hex}.{os.getpid()}.{host}"
    try:
        with ExitStack() as stack:
            if marker.local:
                stack.enter_context(discarded_at_exit(marker.path))
            touch(marker)
            for other in _markers(folder):
                if other[0] != marker.base_name:
                    delete(folder / other[0])
            yield Claim(marker)
    finally:
        with suppress(OSError):
            delete(marker)


def is_transient(name: str) -> bool:
    return name == LOCK or bool(TEMPORARY.fullmatch(name) or MARKER.fullmatch(name))


@contextmanager
def held(folder: Location, require_free: Callable[[], object]) -> Iterator[Claim]:
    """Make the folder if need be, and claim it. A job that `require_free` refuses disturbs none."""
    if (kind := folder.kind) not in ("folder", "missing"):
        raise NotADirectoryError(errno.ENOTDIR, "is a file, not a folder", folder.name)
    make_folder(folder)
    try:
        with _locking(folder):
            require_free()
            with _claiming(folder) as claim:
                yield claim
    except BaseException:
        if kind == "missing":
            with suppress(OSError):
                delete_if_empty(folder)
        raise
