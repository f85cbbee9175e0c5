"""Files that appear whole or not at all."""

import errno
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyarrow.fs import FileType

from pbfast.files.locations import Location

TEMPORARY = re.compile(r"\.pbfast-[0-9a-f]{32}\.tmp")

_unfinished: dict[str, Any] = {}  # path: filesystem


def discard_unfinished() -> None:
    """For a process that is about to exit without waiting for its threads."""
    for path, filesystem in list(_unfinished.items()):
        with suppress(OSError):
            filesystem.delete_file(path)


def exists_error(name: str, what: str = "already exists") -> FileExistsError:
    return FileExistsError(errno.EEXIST, f"{what}; --overwrite (overwrite=True) replaces it", name)


def _require_free(target: Location, overwrite: bool) -> None:
    if target.kind == FileType.Directory:
        raise IsADirectoryError(errno.EISDIR, "is a folder, not a file", target.name)
    if not overwrite and target.kind != FileType.NotFound:
        raise exists_error(target.name)


@contextmanager
def whole_file(target: Location, overwrite: bool) -> Iterator[Any]:
    """A stream to a hidden file beside the target, which is renamed if the block succeeds."""
    _require_free(target, overwrite)
    filesystem, folder = target.filesystem, target.path.rpartition("/")[0]
    temporary = f"{folder}/.pbfast-{uuid.uuid4().hex}.tmp"
    _unfinished[temporary] = filesystem
    try:
        if folder and filesystem.get_file_info(folder).type == FileType.NotFound:
            filesystem.create_dir(folder)
        with filesystem.open_output_stream(temporary, compression=None) as stream:
            yield stream
        _require_free(target, overwrite)
        filesystem.move(temporary, target.path)
    except BaseException as error:
        with suppress(OSError):
            filesystem.delete_file(temporary)
        failed_here = isinstance(error, OSError) and not error.filename
        if failed_here and re.search(rf"writing|{TEMPORARY.pattern}", str(error)):
            cause = str(error).rpartition("] ")[2]
            raise OSError(error.errno, f"cannot write: {cause}", target.name) from None  # type: ignore[attr-defined]
        raise
    finally:
        del _unfinished[temporary]
