"""From the paths, folders and globs that a user names to a list of files."""

import fnmatch
import os
import re
from collections.abc import Iterable, Iterator

from pyarrow.fs import FileType

from pbfast.files.inputs import InputFile
from pbfast.files.locations import Location, PathLike, locate, not_found, shown

_WILDCARD = re.compile(r"[*?[]")


def _expand(folder: Location, pattern: list[str]) -> Iterator[Location]:
    if not pattern:
        yield folder
    elif folder.kind == FileType.Directory:
        step, *rest = pattern
        if step == "**" and rest:
            yield from _expand(folder, rest)
        for name in folder.entries():
            visible = name[0] not in "._" or name[0] == step[0]
            if visible and fnmatch.fnmatchcase(name, step):
                yield from _expand(folder / name, pattern if step == "**" and rest else rest)


def _matches(path: PathLike) -> list[Location]:
    location = locate(path)
    if location.kind != FileType.NotFound:
        return [location]
    steps = location.path.split("/")
    for depth, step in enumerate(steps):
        root = "/".join(steps[:depth]) or "/"
        if _WILDCARD.search(step):
            name = location.name.partition("/".join(steps[depth:]))[0] or "."
            found = _expand(Location(location.filesystem, root, name), steps[depth:])
            if unique := {each.path: each for each in found}:
                return [unique[key] for key in sorted(unique)]
    raise not_found(location.name)


def find_inputs(inputs: PathLike | Iterable[PathLike], output: Location) -> list[InputFile]:
    """Arguments in the order given; within a folder or a glob, paths in code-point order."""
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not paths:
        raise ValueError("there are no inputs")
    files = []
    for path in paths:
        found = []
        for match in _matches(path):
            info = match.filesystem.get_file_info(match.path)
            if info.type == FileType.Directory:
                found += [(match / name, each) for name, each in match.visible_files().items()]
            else:
                found.append((match, info))
        outside = [(location, info) for location, info in found if not output.contains(location)]
        if len(outside) < len(found) and (not outside or output.kind == FileType.File):
            raise ValueError(f"the output {output.name} is also an input, in {shown(path)}")
        if not outside:
            raise ValueError(f"{shown(path)} holds no files")
        for location, info in outside:
            if info.type != FileType.File:
                raise ValueError(f"{location.name} is not a regular file; pipes cannot be read")
            files.append(InputFile(location, info.size, info.mtime_ns))
    return files
