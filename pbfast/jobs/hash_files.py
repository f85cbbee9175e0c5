"""Files in, Parquet out."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Unpack

from pbfast.files.locations import Location, PathLike, locate
from pbfast.flags import shows
from pbfast.hasher import Hasher
from pbfast.jobs.job import Corpus, Job, describe, make_job, make_splits, open_corpus
from pbfast.jobs.outputs import write_folder, write_single
from pbfast.jobs.progress import Progress
from pbfast.jobs.request import make_request
from pbfast.readers.options import ReadingOptions
from pbfast.readers.protocol import PART_BYTES
from pbfast.store.folder import Folder
from pbfast.threads import thread_count


@dataclass(frozen=True)
class Summary:
    """What `hash_files` wrote."""

    rows: int
    empty_rows: int
    files: int


@shows(ReadingOptions)
def hash_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    hasher: Hasher,
    *,
    layout: str = "packed",
    overwrite: bool = False,
    part_bytes: int = PART_BYTES,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[ReadingOptions],
) -> Summary:
    """Hash files into Parquet, in row order and in flat memory. This is ``pbfast hash``.

    Parameters
    ----------
    inputs : path or iterable of paths
        Files, folders, globs or URIs.
    output : path
        One file if it ends in ``.parquet``, else a folder of parts, which the same call resumes.
    hasher : Hasher
    layout : {"packed", "codes"}
    overwrite : bool
        Replace an existing output, once the new one is complete.
    part_bytes : int
        About how much decoded input goes into one part.
    threads : int, optional
        By default the CPUs that this process may use, or one for each task of an executor.
    executor : concurrent.futures.Executor, optional
        Runs the splits. Its workers must see `inputs` and `output`, a folder, at the same paths.
    progress : callable, optional
        Called with the input bytes done and their total, from one thread at a time.
    **options

    Returns
    -------
    summary
        With the attributes ``rows``, ``empty_rows`` and ``files``.
    """
    target = locate(output)
    corpus = open_corpus(inputs, target, make_request(hasher, layout, options))
    job = make_job(corpus, hasher, layout, part_bytes)
    return run_job(corpus, job, target, overwrite, threads, executor, progress)


def run_job(
    corpus: Corpus,
    job: Job,
    target: Location,
    overwrite: bool,
    threads: int | None,
    executor: Executor | None,
    progress: Callable[[int, int], None] | None,
) -> Summary:
    threads = thread_count(1 if threads is None and executor is not None else threads)
    single = target.path.lower().endswith(".parquet")
    if single and executor is not None:
        raise ValueError(f"workers write their own parts, so {target.name} must be a folder")
    splits = make_splits(corpus, job)
    total = sum(file.size for file in corpus.files)
    counter = Progress(total, progress)
    if single:
        summary = Summary(*write_single(job, splits, target, overwrite, threads, counter), files=1)
    else:
        folder = Folder(target, describe(corpus, job), overwrite)
        parts = write_folder(job, splits, folder, executor, threads, counter)
        for file in corpus.files:
            file.require_unchanged()
        folder.commit(parts)
        summary = Summary(sum(p.rows for p in parts), sum(p.empty_rows for p in parts), len(parts))
    counter.advance(total)
    return summary
