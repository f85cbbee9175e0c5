"""`pbfast hash`."""

import time
from typing import Annotated, Any

from typer import BadParameter, Context, Option

from pbfast.cli import shared, terminal
from pbfast.files.locations import locate
from pbfast.readers.options import ReadingOptions
from pbfast.readers.protocol import PART_BYTES


@shared.with_hashing_flags(defaults=True)
def hash(
    context: Context,
    inputs: shared.Inputs,
    output: Annotated[
        str | None, Option("-o", "--output", help="A .parquet file, or a folder of parts.")
    ] = None,
    dry_run: Annotated[
        bool,
        Option("--dry-run", help="Show the files, the columns and the first rows; write nothing."),
    ] = False,
    *,
    like: shared.Like = None,
    epsilon: shared.Epsilon = None,
    delta: shared.Delta = None,
    min_features: shared.MinFeatures = None,
    layout: Annotated[
        str,
        Option(help="packed, or codes for learners without pbfast.", rich_help_panel=shared.SCALE),
    ] = "packed",
    overwrite: shared.Overwrite = False,
    part_bytes: shared.PartBytes = PART_BYTES,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    **flags: Any,
) -> None:
    """Hash files into Parquet. Run it again to resume a folder of parts."""
    from pbfast.jobs.corpus import open_corpus
    from pbfast.jobs.executors import scheduler_executor
    from pbfast.jobs.hash_files import run_job
    from pbfast.jobs.job import make_job
    from pbfast.jobs.preview import preview, what_is_hashed
    from pbfast.jobs.private import with_budget
    from pbfast.jobs.request import make_request

    if output is None and not dry_run:
        raise BadParameter("it is needed, except with --dry-run", param_hint="-o / --output")
    started = time.perf_counter()

    def run() -> list[str]:
        hasher = shared.hasher_from(context, flags, like)
        target = None if output is None else locate(output)
        request = make_request(hasher, layout, shared.given(flags, ReadingOptions))
        corpus = open_corpus(inputs, target, request)
        hasher = hasher if like else shared.fitted(hasher, corpus.request, flags)
        job = make_job(corpus, hasher, layout, part_bytes)
        job = with_budget(job, flags["idf"], epsilon, delta, min_features)
        if dry_run or target is None:
            return list(preview(corpus, job))
        with scheduler_executor(scheduler) as executor, terminal.progress_bar() as progress:
            done = run_job(
                corpus, job, target, overwrite, threads, executor, progress, flags["idf"]
            )
        bad = f", {done.bad_rows:,} of them bad" if done.bad_rows else ""
        empty = f" ({done.empty_rows:,} empty{bad})" if done.empty_rows else ""
        parts = f" ({done.files} parts)" if done.files > 1 else ""
        seconds = time.perf_counter() - started
        written = f"{done.rows:,} rows{empty} -> {target.name}{parts}"
        how = f"{shared.describe_hasher(hasher, flags['idf'])}, from {what_is_hashed(corpus)}"
        privacy = f", private with {job.privacy}" if job.privacy else ""
        return [f"{written}: {how}{privacy}, {seconds:.2f} s"]

    with terminal.messages():
        terminal.show(*terminal.interruptibly(run))
