"""Finding stored signatures: one Parquet file, or the parts of a whole folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyarrow.fs import FileType

from pbfast.files.locations import Location, naming, not_found
from pbfast.files.parquet import open_parquet
from pbfast.store.folder import JOB, MANIFEST, PART_KEY, PART_NAME, Part, read_manifest
from pbfast.store.layouts import layout_of
from pbfast.store.record import KEY, parse_versioned

_UNFINISHED = (
    "is unfinished: it has no manifest; run the command that wrote it again to complete it"
)


class StoredFile(NamedTuple):
    location: Location
    size: int
    schema: Any
    group_rows: list[int]
    part: Part | None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with _opened(self.location) as parquet:
            yield parquet


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    with naming(location.name), location.open() as source:
        yield open_parquet(source)


def _inspect(location: Location) -> StoredFile:
    with _opened(location) as parquet:
        footer, schema = parquet.metadata, parquet.schema_arrow
        stored = footer.metadata or {}
        if KEY in stored:
            parse_versioned(stored[KEY])  # a newer version may differ in the rest
            schema = schema.with_metadata({KEY: stored[KEY]})
        rows = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
        part = Part.decode(stored[PART_KEY]) if PART_KEY in stored else None
    return StoredFile(
        location, location.filesystem.get_file_info(location.path).size, schema, rows, part
    )


def _listed_files(folder: Location, manifest: dict[str, Any], names: list[str]) -> list[StoredFile]:
    try:
        job, listed = manifest["job"], {part["name"]: part["rows"] for part in manifest["parts"]}
    except (KeyError, TypeError) as error:
        raise ValueError(f"{(folder / MANIFEST).name} is damaged ({error!r})") from None
    for name in sorted(set(listed) - set(names)):
        raise ValueError(f"{folder.name} is incomplete: its part {name} is missing")
    for name in sorted(set(names) - set(listed)):
        if PART_NAME.fullmatch(name) or _holds_signatures(folder / name):
            raise ValueError(f"{folder.name} is mixed: {name} is not in its manifest")
    files = [_inspect(folder / name) for name in listed]
    for file, (name, rows) in zip(files, listed.items(), strict=True):
        if not file.part or (file.part.job, file.part.name, sum(file.group_rows)) != (
            job,
            name,
            rows,
        ):
            raise ValueError(f"{folder.name} is mixed: {name} is not the part that its job wrote")
    return files


def _holds_signatures(location: Location) -> bool:
    try:
        with _opened(location) as parquet:
            return bool(layout_of(parquet.schema_arrow))
    except ValueError:
        return False


def _folder_files(folder: Location) -> list[StoredFile]:
    names = [name for name in folder.visible_files() if name.lower().endswith(".parquet")]
    manifest = read_manifest(folder)
    if manifest is not None:
        return _listed_files(folder, manifest, names)
    if (folder / JOB).kind == FileType.File:
        raise ValueError(f"{folder.name} {_UNFINISHED}")
    files = [_inspect(folder / name) for name in names]
    if any(file.part for file in files):
        raise ValueError(f"{folder.name} {_UNFINISHED}")
    if not files:
        raise ValueError(f"{folder.name} holds no Parquet files")
    return files


def stored_files(location: Location) -> list[StoredFile]:
    """The checked footers of one file, or of a folder's parts in row order."""
    if location.kind == FileType.NotFound:
        raise not_found(location.name)
    return _folder_files(location) if location.kind == FileType.Directory else [_inspect(location)]
