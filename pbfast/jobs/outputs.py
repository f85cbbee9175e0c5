"""Run a job into one file, or into a folder of parts, here or on an executor."""

import uuid
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial, reduce
from itertools import chain
from typing import Any

from pbfast.files.locations import Location
from pbfast.files.writing import whole_file
from pbfast.jobs.job import Job, Split
from pbfast.jobs.progress import Progress
from pbfast.jobs.schemas import Widened, join
from pbfast.jobs.stream import Item, Stream, items_of
from pbfast.store.folder import PART_KEY, Folder, Part, part_name
from pbfast.store.writer import SignatureWriter


def write_single(
    job: Job,
    splits: list[Split],
    target: Location,
    overwrite: bool,
    threads: int,
    progress: Progress,
) -> tuple[int, int]:
    """Returns the number of rows, and of empty ones."""
    schema = None
    while True:
        progress.restart()
        items = chain.from_iterable(items_of(split, job) for split in splits)
        results = Stream(job, schema, threads, progress.advance).tables(items)
        try:
            with whole_file(target, overwrite) as sink, closing(results):
                first = next(results)
                with SignatureWriter(sink, first[1].schema) as writer:
                    for _, table in chain([first], results):
                        writer.write(table)
            return writer.rows, writer.empty_rows
        except Widened as widened:
            schema = widened.schema


def _write_part(
    folder: Folder, first: tuple[Item, Any], results: Iterator[tuple[Item, Any]], stream: Stream
) -> Part:
    item, table = first
    name = part_name(item.split.number, item.part)
    with (
        whole_file(folder.location(name), True) as sink,
        SignatureWriter(sink, table.schema) as out,
    ):
        for item, table in chain([first], results):
            out.write(table)
            if item.ends_part:
                break
        part = Part(folder.job_id, name, out.rows, out.empty_rows, item.last, stream.schema)
        out.add_metadata(PART_KEY, part.encode())
    return part


def write_splits(
    job: Job, splits: list[Split], folder: Folder, schema: Any, threads: int, progress: Progress
) -> list[Part]:
    """Write the parts that these splits still lack, and return all of their parts."""
    parts: list[Part] = []
    counted = 0.0

    def missing(schema: Any) -> Iterator[Item]:
        for split in splits:
            done = folder.finished(split.number, schema)
            parts.extend(done)
            if done and done[-1].last:
                advance(split.stored_bytes)
                continue
            for item in items_of(split, job):
                if item.part >= len(done):
                    yield item
                else:
                    advance(item.piece.consumed)

    def advance(amount: float) -> None:
        nonlocal counted
        counted += amount
        progress.advance(amount)

    while True:
        stream = Stream(job, schema, threads, advance)
        try:
            with closing(stream.tables(missing(schema))) as results:
                for first in results:
                    parts.append(_write_part(folder, first, results, stream))
            return parts
        except Widened as widened:
            schema = widened.schema
            parts.clear()
            advance(-counted)


def _task(_nonce: str, *arguments: Any) -> list[Part]:
    """The nonce stops Dask from answering with the result of an earlier, equal call."""
    return write_splits(*arguments)


def _results(futures: list[Future[list[Part]]]) -> Generator[list[Part], None, None]:
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _on_executor(
    executor: Executor,
    job: Job,
    splits: list[Split],
    folder: Folder,
    schema: Any,
    threads: int,
    progress: Progress,
) -> list[Part]:
    tasks = [(job, [split], folder, schema, threads, Progress()) for split in splits]
    futures = [executor.submit(_task, uuid.uuid4().hex, *task) for task in tasks]
    parts = []
    with closing(_results(futures)) as results:
        for split, written in zip(splits, results, strict=True):
            parts += written
            progress.advance(split.stored_bytes)
    return parts


def _on_threads(
    job: Job, splits: list[Split], folder: Folder, schema: Any, threads: int, progress: Progress
) -> list[Part]:
    """A split for each thread where they are many, since unpacking one stream cannot be shared."""
    sizes = [split.stored_bytes for split in splits]
    streamed = any(s.span is None or s.stored_bytes > job.request.part_bytes for s in splits)
    # Threads idle beside the last split, so where they can share pieces it takes many more splits.
    splits_per_thread = 0.8 if streamed else 8
    if threads == 1 or max(sizes) * threads * splits_per_thread > sum(sizes):
        return write_splits(job, splits, folder, schema, threads, progress)
    with ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(write_splits, job, [s], folder, schema, 1, progress) for s in splits]
        try:
            return list(chain.from_iterable(_results(futures)))
        except BaseException:
            progress.cancel()
            raise


def write_folder(
    job: Job,
    splits: list[Split],
    folder: Folder,
    executor: Executor | None,
    threads: int,
    progress: Progress,
) -> list[Part]:
    run = _on_threads if executor is None else partial(_on_executor, executor)
    schema = None
    try:
        while True:
            progress.restart()
            parts = sorted(run(job, splits, folder, schema, threads, progress), key=_in_row_order)
            schema = reduce(join, (part.schema for part in parts))
            if all(part.schema == schema for part in parts):
                return parts
    except BaseException:
        folder.abandon()
        raise


def _in_row_order(part: Part) -> tuple[int, str]:
    return len(part.name), part.name
