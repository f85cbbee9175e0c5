"""The LIBSVM reader."""

import bz2
import gzip
import lzma

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbfast import Hasher
from pbfast.files import text
from pbfast.readers import libsvm
from tests.support import assert_same, hashed, libsvm_text, random_matrix, written

MATRIX = random_matrix()
TEXT = libsvm_text(MATRIX)
RAW = TEXT.encode()
FORMS = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no final newline": TEXT.rstrip(),
    "mark": "\ufeff" + TEXT,
    "joined with marks": TEXT.replace("\n", "\n\ufeff"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "blanks": TEXT.replace(" ", " \t ").replace("\n", " \n\n \n"),
    "comments": ("# café\n" + TEXT.replace("\n", "# 1:2 é\n")).encode("latin-1"),
    "gzip, two members": gzip.compress(RAW[:999]) + gzip.compress(RAW[999:]),
    "bz2, two streams": bz2.compress(RAW[:999]) + bz2.compress(RAW[999:]),
    "zstd": pa.compress(RAW[:999], "zstd", asbytes=True)
    + pa.compress(RAW[999:], "zstd", asbytes=True),
    "xz": lzma.compress(RAW),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("part_bytes", [1024, 1 << 25])
def test_every_saved_form(tmp_path, form, part_bytes):
    sig = hashed(written(tmp_path, "rows.txt", FORMS[form]), part_bytes=part_bytes)
    assert_same(sig, sig.hasher.hash(MATRIX))
    np.testing.assert_array_equal(sig.column("label"), np.arange(40))


def parse(content):
    batch = libsvm.parse(text.Block(None, content.encode() + text.PADDING, 0), False, False, False)
    return batch._replace(features=batch.features(), carried=batch.carried(set()))


decimals = st.from_regex(
    r"[-+]?([0-9]{1,25}\.?[0-9]{0,25}|\.[0-9]{1,25})([eE][-+]?[0-9]{1,3})?", fullmatch=True
)
printed = st.builds(
    format,
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["", ".16g", ".7e", "f"]),
)
HARD = [
    "9007199254740993",
    "1e23",
    "8.5e-324",
    "2.4703282292062327e-324",
    "1e-999",
    "0e999999999999",
    "-0.0",
]


@settings(max_examples=200)
@given(st.lists(decimals | printed, max_size=10))
def test_values_agree_with_python(numbers):
    numbers = numbers + HARD
    batch = parse("".join(f"{each} 1:{each}\n" for each in numbers))
    expected = np.array([float(each) for each in numbers]).tobytes()
    assert (
        batch.features.values.tobytes() == batch.carried["label"].to_numpy().tobytes() == expected
    )


usual = st.from_regex(r"[0-9]{1,9}:[0-9]{1,9}(\.[0-9]{1,9})?(e-[0-3][0-9])?", fullmatch=True)


@settings(max_examples=300)
@given(st.lists(usual, max_size=5), st.sampled_from(["", " ", "\t", "\r\n", "#1", " # a"]))
def test_usual_pairs_agree_with_python(pairs, end):
    rows = parse("0 " + " ".join(pairs) + end).features
    assert rows.ids.tolist() == [int(pair.split(":")[0]) for pair in pairs]
    assert rows.values.tolist() == [float(pair.split(":")[1]) for pair in pairs]


@pytest.mark.parametrize("pair", ["17:1", "17:0.25", "17:2.5e-02"])
def test_a_usual_pair_with_one_wrong_byte_is_refused(tmp_path, pair):
    for at in range(len(pair) + 1):
        for byte in "/:;x,\x00\x0e\x7fé":
            for wrong in {pair[:at] + byte + pair[at + gone :] for gone in (0, 1)} - {pair}:
                with pytest.raises(ValueError, match="line 2"):
                    hashed(written(tmp_path, "a.svm", f"0 1:1\n0 1:1 {wrong} 99:1\n"))


@given(st.lists(st.integers(0, 2**64 - 1) | st.integers(0, 10**9)))
def test_ids_are_read_as_written(ids):
    assert parse("0 " + " ".join(f"{i}:1 00{i}:1" for i in ids)).features.ids.tolist() == [
        i for i in ids for _ in "ab"
    ]


def test_the_densest_lines_fit_the_parser_s_buffers():
    assert len(parse("1\n" * 5000).carried) == 5000
    assert len(parse("1:1 " * 5000).features.ids) == 5000
    assert len(parse("1," * 5000 + "1").carried["label"][0]) == 5001


def test_labels_and_query_ids_that_start_far_into_the_file(tmp_path):
    path = written(tmp_path, "a.svm", "+1 5:1\n" * 1000 + " 2:1\n1,2.5 qid:7 9:1 3:1 9:1\nqid:8\n")
    sig = hashed(path, part_bytes=1024)
    table = sig.to_arrow()[999:]
    assert table["label"].to_pylist() == [[1], [], [1, 2.5], []]
    assert table["qid"].to_pylist() == [None, None, 7, 8]
    assert_same(sig[999:], sig.hasher.hash([[5], [2], [3, 9, 9], []]))


def test_an_unlabelled_line_has_a_null_label(tmp_path):
    np.testing.assert_array_equal(
        hashed(written(tmp_path, "a.svm", "1:1\n2 1:1")).column("label"), [np.nan, 2]
    )


def test_one_based(tmp_path):
    sig = hashed(written(tmp_path, "a.svm", "1 1:1 5:1\n"), one_based=True)
    assert_same(sig, sig.hasher.hash([[0, 4]]))
    with pytest.raises(ValueError, match="line 2: id 0"):
        hashed(written(tmp_path, "a.svm", "1 1:1\n1 0:1\n"), one_based=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("spam 1:1", "the label 'spam'"),
        ("1, 1:1", "the label"),
        ("1 qid:x 1:1", "query id"),
        ("1 5", "expected id:value"),
        ("1 -5:1", "non-negative"),
        ("1 1.5:1", "expected id:value"),
        ("1 18446744073709551616:1", "over 64 bits"),
        ("1 5:", "not a finite number"),
        ("1 5:1,5", "'5:1,5'"),
        ("1 5:1e", "not a finite number"),
        ("1 5:nan", "not a finite number"),
        ("1 5:1e999", "infinity"),
        ("1 5:-2", "--signed"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_bad_line_is_named(tmp_path, line, message, pack):
    path = written(
        tmp_path, "bad.svm", pack(f"# comment\r\n\r\n{FORMS['crlf']}{line}\r\n{TEXT}".encode())
    )
    with pytest.raises(ValueError, match=f"bad.svm, line 43: .*{message}"):
        hashed(path, part_bytes=4096)
    assert [each.name for each in tmp_path.iterdir()] == ["bad.svm"]


@pytest.mark.parametrize("form", ["gzip, two members", "bz2, two streams", "zstd", "xz"])
def test_a_truncated_archive_is_an_error(tmp_path, form):
    with pytest.raises(ValueError, match=r"cut.svm"):
        hashed(written(tmp_path, "cut.svm", FORMS[form][:-4]))


def test_the_limit_on_a_line(tmp_path, monkeypatch):
    path = written(tmp_path, "a.svm", "1 1:1\n1" + " 1:1" * 5000 + "\n")
    assert len(hashed(path, part_bytes=1024)) == 2
    monkeypatch.setattr(text, "LONGEST_LINE", 10_000)
    with pytest.raises(ValueError, match=r"line 2: .*limit"):
        hashed(path, part_bytes=1024)


def test_an_empty_file_gives_no_rows(tmp_path):
    assert len(hashed(written(tmp_path, "a.svm", ""), Hasher())) == 0
