"""Documents, cut into word or character n-grams."""

import re
from typing import Any

import pyarrow as pa

from pbfast.errors import RowTypeError
from pbfast.rows.arrow import chunks_of, is_text, string_buffers
from pbfast.rows.csr import Rows, Source
from pbfast.rows.lists import as_list, encode

LONGEST_NGRAM = 64


def parse_ngrams(ngrams: object) -> tuple[bool, int]:
    """Whether the unit is the word, and n."""
    match = re.fullmatch(r"(word|char):([1-9][0-9]?)", ngrams) if isinstance(ngrams, str) else None
    if not match or int(match[2]) > LONGEST_NGRAM:
        raise ValueError(
            f"ngrams must be 'word:N' or 'char:N' with N from 1 to {LONGEST_NGRAM}, not {ngrams!r}"
        )
    return match[1] == "word", int(match[2])


def _encoded(row: int, text: Any) -> bytes | None:
    if text is not None and not isinstance(text, str | bytes):
        raise RowTypeError(row, f"with ngrams a row must be a string, not {type(text).__name__}")
    return None if text is None else encode(row, text)


def _text_source(texts: Any, ngrams: str, lowercase: bool) -> Source:
    from pbfast.kernels.parsing.tokens import ngram_ids

    if not is_text(texts.type) and not pa.types.is_null(texts.type):
        raise TypeError(f"with ngrams the rows must be strings, not {texts.type}")
    offsets, data = string_buffers(texts)
    options = *parse_ngrams(ngrams), lowercase
    return Source(
        offsets, lambda start, stop: Rows(*ngram_ids(offsets[start : stop + 1], data, *options))
    )


def text_sources(data: Any, ngrams: str, lowercase: bool) -> list[Source]:
    if not isinstance(data, pa.Array | pa.ChunkedArray):
        texts = as_list(data, "a list of texts")
        data = pa.array([_encoded(*numbered) for numbered in enumerate(texts)], pa.large_binary())
    return [_text_source(chunk, ngrams, lowercase) for chunk in chunks_of(data)]
