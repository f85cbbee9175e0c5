"""Files that appear whole or not at all, and that outlast a power cut once they have."""

import errno
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from pyarrow.fs import LocalFileSystem, copy_files

from pbfast.files.locations import Location
from pbfast.files.locks import digest, locked, scratch_path

TEMPORARY = re.compile(r"\.pbfast-[0-9a-f]{32}\.tmp")
LARGEST_COPY = 5 << 30  # S3 moves an object by one copy, of at most this size

_unfinished: set[str] = set()


def discard_unfinished() -> None:
    """For a process that is about to exit without waiting for its threads."""
    for path in list(_unfinished):
        with suppress(OSError):
            os.unlink(path)


@contextmanager
def discarded_at_exit(path: str) -> Iterator[None]:
    _unfinished.add(path)
    try:
        yield
    finally:
        _unfinished.discard(path)


def exists_error(name: str, what: str = "already exists") -> FileExistsError:
    return FileExistsError(errno.EEXIST, f"{what}; --overwrite (overwrite=True) replaces it", name)


def busy_error(name: str, owner: str = "") -> OSError:
    cause = f"another job{owner} is writing it; wait for that job, or stop it"
    return OSError(errno.EBUSY, cause, name)


def _sync(path: str, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no such call
            raise
    finally:
        os.close(descriptor)


def start_writeback(path: str, start: int, stop: int) -> None:
    """Send what was just written on its way to the disk, so that the last sync waits for less."""
    if sys.platform == "linux":  # where this advice does so, and leaves such pages in the cache
        with suppress(OSError), open(path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), start, stop - start, os.POSIX_FADV_DONTNEED)


def sync_folder(folder: Location) -> None:
    """Make its names last. Windows, or a folder that may not be read, cannot be asked to."""
    if folder.local:
        with suppress(PermissionError):
            _sync(folder.path, os.O_RDONLY)


def make_folder(folder: Location) -> None:
    if folder.kind == "folder" or not folder.path:
        return
    if folder.local:
        make_folder(folder.parent)
        try:
            os.makedirs(folder.path, exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, "is not a folder", folder.name) from None
        sync_folder(folder.parent)
    else:
        folder.connection.create_dir(folder.path)


def delete(file: Location) -> None:
    with suppress(FileNotFoundError):
        (os.unlink if file.local else file.connection.delete_file)(file.path)


def delete_if_empty(folder: Location) -> None:
    if folder.kind == "folder" and not folder.entries():
        with suppress(OSError):
            (os.rmdir if folder.local else folder.connection.delete_dir)(folder.path)


def delete_tree(folder: Location) -> None:
    """Only for a folder of pbfast's own."""
    if folder.kind == "folder" and folder.local:
        shutil.rmtree(folder.path, ignore_errors=True)  # a late task may still be writing
    elif folder.kind == "folder":
        folder.connection.delete_dir(folder.path)


def touch(file: Location) -> None:
    if file.local:
        open(file.path, "wb").close()
    else:
        file.connection.open_output_stream(file.path, compression=None).close()


def _upload(path: str, target: Location) -> None:
    """In one call: pyarrow publishes a stream when it is closed, even one that Python gave up."""
    systems = {"source_filesystem": LocalFileSystem(), "destination_filesystem": target.connection}
    copy_files(path, target.path, use_threads=False, **systems)


def move(source: Location, target: Location) -> None:
    if source.local:
        os.replace(source.path, target.path)
    elif source.info().size <= LARGEST_COPY:
        source.connection.move(source.path, target.path)
    else:
        with source.open() as stored, tempfile.NamedTemporaryFile() as local:
            shutil.copyfileobj(stored, local, 1 << 24)
            local.flush()
            _upload(local.name, target)
        delete(source)


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Name the output in the errors that are its own, and not those of an input."""
    try:
        yield
    except OSError as error:
        said = str(error)
        if TEMPORARY.search(said) or not error.filename:
            cause = os.strerror(error.errno) if error.errno else " ".join(said.split())
            raise OSError(error.errno, f"cannot write: {cause}", name) from None
        raise


def _temporary(target: Location, key: str) -> str:
    name = f".pbfast-{key}.tmp"
    return (target.parent / name).path if target.local else scratch_path(name)


@contextmanager
def _published(target: Location, temporary: str, check: Callable[[], None]) -> Iterator[str]:
    with discarded_at_exit(temporary):
        try:
            yield temporary
            with writing(target.name):
                if target.local:
                    _sync(temporary, os.O_RDWR)
            check()
            with writing(target.name):
                if not target.local:
                    _upload(temporary, target)
                    os.unlink(temporary)
                    return
                os.replace(temporary, target.path)
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise
    sync_folder(target.parent)


def whole_file(target: Location, check: Callable[[], None]) -> AbstractContextManager[str]:
    """A local path to write, which becomes the target if the block and then `check` succeed."""
    return _published(target, _temporary(target, uuid.uuid4().hex), check)


@contextmanager
def only_writer(target: Location, overwrite: bool) -> Iterator[str]:
    """As `whole_file`, for a file that no claim on its folder protects.

    The temporary file is the lock, and its name is fixed, so a killed run's is used up by the next.
    """

    def require_free() -> None:
        if (kind := target.kind) == "folder":
            raise IsADirectoryError(errno.EISDIR, "is a folder, not a file", target.name)
        if not overwrite and kind != "missing":
            raise exists_error(target.name)

    require_free()
    with ExitStack() as stack:
        try:
            with writing(target.name):
                make_folder(target.parent)
                temporary = _temporary(
                    target, digest(target.base_name if target.local else target.path)
                )
                has_lock = stack.enter_context(locked(temporary))
        except BlockingIOError:
            raise busy_error(target.name) from None
        draft = (
            _published(target, temporary, require_free)
            if has_lock
            else whole_file(target, require_free)
        )
        yield stack.enter_context(draft)
