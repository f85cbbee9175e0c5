"""`on_error="empty"`: a bad record is one empty row, and is reported."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from pbfast import Hasher, hash_files, read_parquet
from tests.support import assert_same, command, hashed, kept, written

HASHER = Hasher("icws", k=16)
BAD_ROWS = [0, 7, 8, 150, 299]
GOOD = {
    "svm": "{0} 0:{1} 1:1",
    "jsonl": '{{"label": {0}, "x": [{1}.0, 1]}}',
    "csv": "{0},{1},1",
}
# The record, and whether its label survives.
BAD = [
    ("svm", "{0} 0:x", False),
    ("svm", "{0} 0:-1", True),
    ("jsonl", '{{"label": {0}, "x": [1', False),
    ("jsonl", '{{"label": {0}, "x": [1.0,]}}', False),
    ("jsonl", '{{"label": {0}, "x": [1.0], "y": "caf\udce9"}}', False),
    ("jsonl", '{{"label": {0}, "x": [NaN]}}', True),
    ("jsonl", '{{"label": {0}, "x": "text"}}', True),
    ("csv", "{0},1", False),
    ("csv", '{0},"1"x,1', False),
    ("csv", '{0},"1,1', False),
    ("csv", "{0},\udce9,1", False),
    ("csv", "{0},n/a,1", True),
]


def expected():
    rows = np.column_stack([np.arange(1, 301), np.ones(300)])
    rows[BAD_ROWS] = 0
    return HASHER.hash(rows)


def spoiled(folder, ending, bad):
    lines = [(bad if i in BAD_ROWS else GOOD[ending]).format(i, i + 1) for i in range(300)]
    text = "\n".join(["label,a,b" if ending == "csv" else "", *lines])
    return written(folder, f"a.{ending}", text.encode(errors="surrogateescape"))


@pytest.mark.parametrize(("ending", "bad", "has_label"), BAD)
@pytest.mark.parametrize("part_bytes", [1024, 1 << 25])
def test_text_formats(tmp_path, ending, bad, has_label, part_bytes):
    path, options = spoiled(tmp_path, ending, bad), {"keep": "label", "part_bytes": part_bytes}
    with pytest.raises(ValueError, match=f"a.{ending}, line 2: "):
        hashed(path, HASHER, **options)
    with pytest.warns(UserWarning, match=r"^5 bad record.*line 2: .*line 9: .*line 301: "):
        sig = hashed(path, HASHER, on_error="empty", **options)
    assert_same(sig, expected())
    assert kept(sig, "label") == [i if has_label or i not in BAD_ROWS else None for i in range(300)]


@pytest.mark.parametrize(
    "write",
    [
        lambda rows, path: pq.write_table(pa.table({"k": range(300), "x": rows}), path, 100),
        lambda rows, path: pyarrow.feather.write_feather(
            pa.table({"k": range(300), "x": rows}), path, chunksize=9
        ),
        lambda rows, path: np.savez(path.open("wb"), k=np.arange(300), x=rows),
        lambda rows, path: path.write_text(
            json.dumps([{"k": k, "x": x} for k, x in enumerate(rows)])
        ),
    ],
)
def test_other_formats(tmp_path, write):
    write([[np.nan if i in BAD_ROWS else i + 1.0, 1] for i in range(300)], tmp_path / "a")
    with pytest.warns(UserWarning, match=r"^5 bad record.*(row 299|record 300)"):
        sig = hashed(tmp_path / "a", HASHER, on_error="empty", keep="k", part_bytes=1024)
    assert_same(sig, expected())
    assert kept(sig, "k") == list(range(300))


def test_the_count_survives_workers_and_resuming(tmp_path):
    arguments = spoiled(tmp_path, "svm", "oops"), tmp_path / "out", HASHER
    options = {"on_error": "empty", "part_bytes": 1024}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="^5 bad record.*line 152"),
    ):
        assert hash_files(*arguments, executor=pool, **options).bad_rows == 5
    (tmp_path / "out/part-000001-000000.parquet").unlink()
    with pytest.warns(UserWarning, match="^5 bad record"):
        assert hash_files(*arguments, **options).bad_rows == 5
    assert_same(read_parquet(tmp_path / "out"), expected())


def test_the_command_reports_them(tmp_path):
    source = written(tmp_path, "a.svm", "1 1:1\n" + "oops\n" * 9)
    done = command("hash", source, "-o", tmp_path / "out", "--on-error", "empty")
    assert done.stdout.startswith("10 rows (9 empty, 9 of them bad)")
    assert done.stderr.count("a.svm, line") == 5


def test_a_fault_of_the_whole_file_still_stops_the_job(tmp_path):
    with pytest.raises(ValueError, match="truncated"):
        hashed(written(tmp_path, "a.json", '[{"x": [1]}, {"x"'), on_error="empty")
