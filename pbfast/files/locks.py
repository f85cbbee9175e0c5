"""Locks that the system releases when their holder dies."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pbfast.files.locations import Location

_held: set[int] = set()


def _close_in_child() -> None:
    """Or a forked worker that outlives its job would keep the job's lock."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


def digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def scratch_path(name: str) -> str:
    """A path on this machine, in a folder of the user's own, for work on an object store."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = os.path.join(tempfile.gettempdir(), f"pbfast-{user}")
    os.makedirs(folder, 0o700, exist_ok=True)
    status = os.lstat(folder)
    if status.st_uid != user or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"{folder} is another user's; set TMPDIR to a folder of your own")
    return os.path.join(folder, name)


def lock_path(location: Location) -> str:
    """An object store has no locks, so there the lock is this machine's alone."""
    return location.path if location.local else scratch_path(digest(location.path))


def _is_at(descriptor: int, path: str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False


def _try_lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # some network file systems have no locks
        return False
    return True


@contextmanager
def locked(path: str) -> Iterator[bool]:
    """Hold a file, and remove it afterwards. Raises BlockingIOError if another holds it.

    Gives whether the file system has locks.
    """
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        _held.add(descriptor)
        try:
            has_lock = _try_lock(descriptor)
            if _is_at(descriptor, path):  # else its last holder has just removed or renamed it
                try:
                    yield has_lock
                finally:
                    if _is_at(descriptor, path):
                        with suppress(OSError):
                            os.unlink(path)
                return
        finally:
            if descriptor in _held:
                _held.remove(descriptor)
                os.close(descriptor)
