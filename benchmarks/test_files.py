"""Whole jobs, from files or text to signatures."""

import os
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet as pq
import pytest
from sklearn.datasets import load_svmlight_file

from benchmarks.conftest import record
from benchmarks.workloads import command, id_lists, job, real, synthetic, write_libsvm
from pbfast import Hasher


@pytest.mark.parametrize("style", [".6g", ".16g", pytest.param("real", marks=pytest.mark.quick)])
def test_libsvm(race, data, tmp_path, style):
    name, matrix = real(data, 3_000_000) if style == "real" else (None, synthetic(100, 3_000_000))
    source = write_libsvm(tmp_path / "a.svm", matrix, ".7e" if name else style)
    peers = {"load_svmlight_file": partial(load_svmlight_file, source)}
    work = f"LIBSVM to Parquet, {name or style.strip('.g') + ' digits'}"
    race(work, job(source), peers, (matrix.nnz, "nnz"), at_least=15 if name else 5)


def test_syncing(race, tmp_path, monkeypatch):
    matrix = synthetic(20, 5_000_000)
    synced = job(write_libsvm(tmp_path / "a.svm", matrix))

    def unsynced():
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", lambda _: None)
            synced()

    work = "LIBSVM to Parquet, an output of 64 MB, cost of syncing"
    race(work, synced, {"without": unsynced}, (matrix.nnz, "nnz"), cost=True)


def list_parquet(path, matrix, group_rows, copies=1):
    table = pa.table(
        {"ids": pa.ListArray.from_arrays(matrix.indptr, matrix.indices.astype(np.int64))}
    )
    pq.write_table(pa.concat_tables([table] * copies), path, row_group_size=group_rows)
    return path


GROUPS = pytest.mark.parametrize("group_rows", [10_000, 100_000, 200_000])


@GROUPS
def test_parquet(race, tmp_path, group_rows):
    source = list_parquet(tmp_path / "a.parquet", synthetic(100, 20_000_000), group_rows)
    hasher = Hasher(k=256)

    def in_memory():
        hasher.hash(pq.read_table(source, use_threads=False)["ids"], threads=1)

    work, peers = (
        f"Parquet to Parquet, groups of {group_rows:,}, cost",
        {"read and hash": in_memory},
    )
    race(work, job(source, 1, hasher), peers, (20_000_000, "nnz"), at_most=1.3)


@GROUPS
def test_parquet_on_two_threads(race, tmp_path, group_rows):
    source = list_parquet(tmp_path / "a.parquet", synthetic(100, 20_000_000), group_rows)
    two, one = (job(source, threads, Hasher(k=256)) for threads in (2, 1))
    work = f"Parquet to Parquet, groups of {group_rows:,}, two threads"
    race(work, two, {"one thread": one}, (20_000_000, "nnz"), at_least=1.6)


def test_the_limit_of_one_row_group(race, tmp_path):
    """A group has one decoder, so no number of threads gains more than this."""
    source = list_parquet(tmp_path / "a.parquet", synthetic(100, 20_000_000), 200_000)

    def decode():
        for _ in pq.ParquetFile(source).iter_batches(5000, use_threads=False):
            pass

    peers = {"the job on one thread": job(source, 1, Hasher(k=256))}
    race("only decoding one group of 200,000", decode, peers, (20_000_000, "nnz"))


@pytest.mark.parametrize("method", ["minhash", "icws"])
def test_start_up(data, tmp_path, method):
    source = write_libsvm(tmp_path / "a.svm", real(data, 80_000)[1])
    cache = str(tmp_path / "cache")
    first, *later = (
        command(source, "--method", method, NUMBA_CACHE_DIR=cache)[0] for _ in range(8)
    )
    record(f"{method}, first small job ever, seconds", "", "", first, at_most=15)
    record(f"{method}, each later process, seconds", "", "", min(later), at_most=1.5)


def write_large(folder, kind, copies):
    path, matrix = folder / f"a.{kind}", synthetic(100, 900_000)
    if kind == "svm":
        return write_libsvm(path, matrix, copies=copies)
    if kind == "parquet":
        return list_parquet(path, matrix, None, copies)
    texts = [" ".join(map(str, row)) for row in id_lists(matrix)]
    lines = "".join(f'{{"text": "{t}"}}\n' if kind == "jsonl" else f'"{t}"\n' for t in texts)
    with open(path, "w") as file:
        file.writelines(["text\n" * (kind == "csv"), *[lines] * copies])
    return path


@pytest.mark.parametrize("kind", ["svm", "parquet", "jsonl", "csv"])
def test_ten_times_the_input(tmp_path, kind):
    command(write_large(tmp_path, kind, 1))  # compiles
    results = []
    for copies in 10, 100:
        source = write_large(tmp_path, kind, copies)
        seconds, peaks = zip(*(command(source) for _ in range(3)), strict=True)
        results.append((source.stat().st_size / 1e6, min(seconds), max(peaks)))
        source.unlink()
    (small, short, low), (large, long, high) = results
    work = f"{large:,.0f} MB of .{kind} beside {small:,.0f} MB"
    record(f"{work}, peak memory", f"{high:.0f} MiB", f"{low:.0f} MiB", high / low, at_most=1.3)
    record(f"{work}, time", f"{long:.1f} s", f"{short:.1f} s", long / short, at_most=10)
