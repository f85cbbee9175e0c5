"""Paths and URIs, and their names in errors."""

import errno
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa
from pyarrow.fs import FileSelector, FileSystem, FileType, LocalFileSystem

PathLike: TypeAlias = str | os.PathLike[str]


class PlacedError(ValueError):
    """Bad input, in a message that already names the file."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name on whatever a library says of its content."""
    try:
        yield
    except (PlacedError, MemoryError):
        raise
    except TypeError as error:
        raise TypeError(f"{name}: {error}") from None
    except (ValueError, OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise PlacedError(f"{name}: {error}") from None


class Location(NamedTuple):
    filesystem: Any
    path: str
    name: str  # as the user wrote it

    def __truediv__(self, child: str) -> "Location":
        path, name = self.path.rstrip("/"), self.name.rstrip("/")
        return Location(self.filesystem, f"{path}/{child}", f"{name}/{child}".removeprefix("./"))

    @property
    def kind(self) -> Any:
        return self.filesystem.get_file_info(self.path).type

    def open(self) -> Any:
        return self.filesystem.open_input_file(self.path)

    def entries(self, recursive: bool = False) -> dict[str, Any]:
        """What a folder holds, by relative path in code-point order."""
        selector = FileSelector(self.path, allow_not_found=True, recursive=recursive)
        skip = len(self.path.rstrip("/")) + 1
        found = {info.path[skip:]: info for info in self.filesystem.get_file_info(selector)}
        return dict(sorted(found.items()))

    def visible_files(self) -> dict[str, Any]:
        """The files at any depth, except under names that start with a dot or an underscore."""
        return {
            name: info
            for name, info in self.entries(recursive=True).items()
            if info.type != FileType.Directory and not re.search(r"(^|/)[._]", name)
        }

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this file, or lies in this folder."""
        if self.filesystem.type_name != other.filesystem.type_name:
            return False
        real = os.path.realpath if isinstance(self.filesystem, LocalFileSystem) else str
        return f"{real(other.path)}/".startswith(real(self.path).rstrip("/") + "/")


def shown(path: PathLike) -> str:
    """A path for messages: a URI loses its password and its options."""
    name = os.fspath(path)
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", name) if "://" in name else name


def locate(path: PathLike) -> Location:
    name = os.fspath(path)
    if not name:
        raise ValueError("a path is empty")
    if "://" in name:
        with naming(shown(name)):
            filesystem, inner = FileSystem.from_uri(name)
        return Location(filesystem, inner.rstrip("/"), shown(name))
    absolute = os.path.abspath(os.path.expanduser(name))
    return Location(LocalFileSystem(), absolute.replace(os.sep, "/"), name)


def not_found(name: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "no such file or folder", name)
