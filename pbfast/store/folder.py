"""A folder of parts: the job written first, the manifest written last, and what lies between."""

import base64
import errno
import hashlib
import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.fs import FileType

from pbfast.files.locations import Location, naming
from pbfast.files.writing import TEMPORARY, exists_error, whole_file
from pbfast.store.record import KEY, differences, parse_versioned
from pbfast.store.writer import SignatureWriter

# Polars refuses a folder that holds any file but Parquet. So the job, which marks a folder as
# unfinished, is JSON, and the manifest that replaces it is Parquet with no rows.
JOB = "_pbfast_job.json"
MANIFEST = "_pbfast_manifest.parquet"
MANIFEST_KEY = b"pbfast.manifest"
STAGING = "_pbfast_staging"
PART_KEY = b"pbfast.part"
PART_NAME = re.compile(r"part-\d{6,}-\d{6,}\.parquet")


def part_name(split: int, number: int) -> str:
    return f"part-{split:06d}-{number:06d}.parquet"


class Part(NamedTuple):
    """What a part's footer says of it."""

    job: str
    name: str
    rows: int
    empty_rows: int
    last: bool  # of its split
    schema: Any  # of the carried columns, as it was before Parquet respelled it

    def encode(self) -> str:
        schema = base64.b64encode(self.schema.serialize()).decode()
        return json.dumps(self._replace(schema=schema)._asdict())

    @classmethod
    def decode(cls, stored: bytes) -> "Part":
        part = cls(**json.loads(stored))
        return part._replace(schema=pa.ipc.read_schema(pa.py_buffer(base64.b64decode(part.schema))))


def read_manifest(folder: Location) -> dict[str, Any] | None:
    location = folder / MANIFEST
    if location.kind != FileType.File:
        return None
    with naming(f"{location.name} is damaged or too new"), location.open() as source:
        return parse_versioned((pq.read_metadata(source).metadata or {}).get(MANIFEST_KEY, b""))


def _read_job(folder: Location) -> dict[str, Any]:
    """The job that the folder's parts are of; empty if there is none."""
    if manifest := read_manifest(folder):
        return manifest
    if (folder / JOB).kind != FileType.File:
        return {}
    with naming((folder / JOB).name), (folder / JOB).open() as source:
        return parse_versioned(source.read())


def _what_changed(old: dict[str, Any], new: dict[str, Any]) -> str:
    for section in ("hasher", "settings"):
        if differing := differences(old.get(section, {}), new[section]):
            return f"other parameters: {differing}"
    before, now = ({path: rest for path, *rest in job.get("inputs", [])} for job in (old, new))
    changed = [path for path in {**now, **before} if before.get(path) != now.get(path)]
    if changed:
        return f"other inputs: {changed[0]} has changed, come or gone"
    return "the inputs in another order, or by another version of pbfast"


class Folder:
    """Where one job writes its parts.

    A job that replaces another writes to a hidden subfolder, so that the old output outlives a
    failed run.
    """

    def __init__(self, root: Location, job: dict[str, Any], overwrite: bool) -> None:
        self.root = root
        self.job_id = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:32]
        self._job = {**job, "job": self.job_id}
        if root.kind == FileType.File:
            raise NotADirectoryError(errno.ENOTDIR, "is a file, not a folder of parts", root.name)
        self._created = root.kind == FileType.NotFound
        self._staged = self._must_stage(overwrite)
        self._work = root / STAGING if self._staged else root
        if _read_job(self._work).get("job") != self.job_id:
            if self._staged:
                self._clear(self._work)
            self._write_job(self._work)

    def _write_job(self, folder: Location) -> None:
        with whole_file(folder / JOB, overwrite=True) as stream:
            stream.write(json.dumps(self._job, indent=1).encode())

    def __getstate__(self) -> dict[str, Any]:
        """Workers need no list of all the inputs."""
        return {**self.__dict__, "_job": {}}

    def _must_stage(self, overwrite: bool) -> bool:
        names = [name for name in self.root.entries() if not TEMPORARY.fullmatch(name)]
        has_parts = any(map(PART_NAME.fullmatch, names))
        if JOB not in names and MANIFEST not in names:
            if names and not overwrite:
                raise exists_error(self.root.name, "already exists, and is not empty")
            for name in filter(PART_NAME.fullmatch, names):
                if self._footer(self.root / name) is None:
                    cause = "has the name of a part, but pbfast did not write it"
                    raise FileExistsError(errno.EEXIST, cause, (self.root / name).name)
            return has_parts
        if overwrite and MANIFEST in names:
            return True
        old = _read_job(self.root)
        if old.get("job") == self.job_id or not (has_parts or MANIFEST in names):
            return False
        if not overwrite:
            cause = f"{self.root.name} was written with {_what_changed(old, self._job)}"
            raise ValueError(f"{cause}; --overwrite (overwrite=True) replaces it")
        return True

    @staticmethod
    def _footer(location: Location) -> Part | None:
        try:
            with location.open() as source:
                return Part.decode(pq.read_metadata(source).metadata[PART_KEY])
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def location(self, name: str) -> Location:
        # Without its ending, a staged part escapes even a recursive search for Parquet files.
        return self._work / (f"_{name}.staged" if self._staged else name)

    def finished(self, split: int, schema: Any) -> list[Part]:
        """The split's first parts, as far as they are whole and have the schema, if given."""
        parts: list[Part] = []
        while not (parts and parts[-1].last):
            name = part_name(split, len(parts))
            part = self._footer(self.location(name))
            if part is None or (part.job, part.name) != (self.job_id, name):
                break
            if schema is not None and part.schema != schema:
                break
            parts.append(part)
        return parts

    def _clear(self, folder: Location, keep: frozenset[str] = frozenset()) -> None:
        """Delete what pbfast wrote, and nothing else."""
        for name in folder.entries():
            part = PART_NAME.fullmatch(name.removeprefix("_").removesuffix(".staged"))
            if (part or TEMPORARY.fullmatch(name) or name == JOB) and name not in keep:
                folder.filesystem.delete_file((folder / name).path)

    def _remove(self, folder: Location) -> None:
        if folder.kind == FileType.Directory:
            self._clear(folder)
            if not folder.entries():
                folder.filesystem.delete_dir(folder.path)

    def abandon(self) -> None:
        """After a failure, leave nothing behind unless there are parts to resume from."""
        with suppress(OSError):
            if not any(PART_NAME.search(name) for name in self._work.entries()):
                if self._staged or self._created:
                    self._remove(self._work)
                else:
                    self._clear(self._work)

    def commit(self, parts: list[Part]) -> None:
        """Every step leaves a folder that reads as unfinished and that the same job can resume."""
        root, names = self.root, [part.name for part in parts]
        if self._staged:
            self._write_job(root)
            if (root / MANIFEST).kind == FileType.File:
                root.filesystem.delete_file((root / MANIFEST).path)
            for name in names:
                root.filesystem.move(self.location(name).path, (root / name).path)
        self._clear(root, keep=frozenset([JOB, *names]))
        self._remove(root / STAGING)
        with (root / names[0]).open() as source:
            schema = pq.read_schema(source)
        schema = schema.with_metadata({KEY: schema.metadata[KEY]})
        listed = [{"name": part.name, "rows": part.rows} for part in parts]
        with whole_file(root / MANIFEST, True) as sink, SignatureWriter(sink, schema) as out:
            out.add_metadata(MANIFEST_KEY, json.dumps({**self._job, "parts": listed}))
        self._clear(root, keep=frozenset(names))
