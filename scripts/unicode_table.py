"""Make the table of the `unicode` tokenizer, as docs/format.md defines it.

Run as `python -m scripts.unicode_table`, with `unicodedata2==18.0.0` and `regex==2026.12.10`.
The table decides stored bits: a later Unicode needs a tokenizer of another name.
"""

import sys
from functools import cache
from typing import Any

import numpy as np
import regex
import unicodedata2 as ucd

from pbfast.kernels.parsing import characters as table

VERSION = "18.0.0"
IOTA_SUBSCRIPT = "\u0345"

ACCENTS = (
    "0300-036F 0483-0489 0591-05C7 0610-061A 064B-065F 0670 06D6-06ED 0711 0730-074A 0898-089F "
    "08CA-08FF 0951-0954 1AB0-1AFF 1DC0-1DFF 20D0-20FF 2DE0-2DFF A66F-A69F FB1E FE20-FE2F"
)
INVISIBLE = "0640 115F-1160 17B4-17B5 180B-180F 2060-206F FE00-FE0F FFF0-FFF8 E0000-E0FFF"
UNSPACED = (
    "0E00-0EFF 1000-109F 1780-17FF 1950-19FF 1A20-1AAF 1B00-1B7F 3000-312F 31A0-31FF 3400-A4CF "
    "A980-A9FF AA60-AADF F900-FAFF 11700-1174F 16FE0-191FF 1AFF0-1B2FF 20000-3FFFF"
)
JAMO_TAILS = "1161-11FF D7B0-D7FF"
FUTURE_SYMBOLS = "2000-2BFF 2E00-2FFF FDD0-FDEF FFF0-FFFF 1F000-1FFFF"


@cache
def code_points(ranges: str) -> frozenset[int]:
    ends = ([int(end, 16) for end in each.split("-")] for each in ranges.split())
    return frozenset(code for each in ends for code in range(each[0], each[-1] + 1))


@cache
def later_small_letters() -> dict[str, str]:
    """The case pairs that this Python is too old to know."""
    characters = list(map(chr, range(sys.maxunicode + 1)))
    small = "".join(each for each in characters if ucd.category(each) == "Ll")
    capitals = [each for each in characters if ucd.category(each) == "Lu" and each.lower() == each]
    found = {each: regex.search(each, small, regex.IGNORECASE) for each in capitals}
    return {capital: match[0] for capital, match in found.items() if match}


def folded(text: str) -> str:
    def without_case(each: str) -> str:
        if each == IOTA_SUBSCRIPT:  # a mark until the kernel has put the marks in order
            return each
        return later_small_letters().get(each) or each.upper().casefold()

    while (again := "".join(map(without_case, ucd.normalize("NFKD", text)))) != text:
        text = again
    return text


def kind_of(character: str) -> str:
    code, category = ord(character), ucd.category(character)
    accent = category[0] == "M" and code in code_points(ACCENTS) and character != IOTA_SUBSCRIPT
    if accent or category == "Cf" or code in code_points(INVISIBLE):
        return "dropped"
    if category[0] == "M" or code in code_points(JAMO_TAILS):
        return "mark"
    if category[0] in "LN" or (category == "Cn" and code not in code_points(FUTURE_SYMBOLS)):
        return "alone" if code in code_points(UNSPACED) and category != "Nd" else "letter"
    return "space" if category[0] == "Z" or category == "Cc" else "other"


class Pool:
    """The replacements. None starts at 0, which stands for the character itself."""

    def __init__(self) -> None:
        self.content = bytearray(1)
        self._places: dict[bytes, int] = {}

    def place_of(self, text: bytes) -> int:
        if text not in self._places:
            self._places[text] = len(self.content)
            self.content += text
        return self._places[text]


def entry_of(character: str, others_count: bool, pool: Pool) -> int:
    is_surrogate = ucd.category(character) == "Cs"
    kinds = [(each, kind_of(each)) for each in folded("\ufffd" if is_surrogate else character)]
    other = "alone" if others_count else "space"
    kinds = [
        (each, other if kind == "other" else kind) for each, kind in kinds if kind != "dropped"
    ]
    text, last = "", ""
    for each, kind in kinds:
        starts_word = text and (kind == "alone" or (kind == "letter" and last == "alone"))
        text += "\0" if kind == "space" else "\0" * bool(starts_word) + each
        last = last if kind == "mark" else kind
    entry = 0
    if kinds:
        entry = {"alone": table.ALONE, "letter": table.LETTER, "mark": table.MARK}.get(
            kinds[0][1], 0
        )
        entry |= table.ENDS_ALONE * (last == "alone") | table.UNSORTED * (IOTA_SUBSCRIPT in text)
        entry |= (
            ucd.combining(text[0]) << table.FIRST_CLASS
            | ucd.combining(text[-1]) << table.LAST_CLASS
        )
    entry |= table.ATTACHES * (not last)
    encoded = text.encode()
    if text != character:
        entry |= pool.place_of(encoded) << table.SOURCE
    return entry | len(encoded) << table.LENGTH


def main() -> None:
    assert ucd.unidata_version == VERSION
    pool = Pool()
    blocks: dict[tuple[int, ...], int] = {}
    index = []
    for others_count in False, True:
        for start in range(0, sys.maxunicode + 1, table.BLOCK):
            codes = range(start, start + table.BLOCK)
            # A surrogate stands for any byte that is not UTF-8, and so is replaced by U+FFFD.
            characters = map(chr, codes)
            block = tuple(entry_of(each, others_count, pool) for each in characters)
            index.append(blocks.setdefault(block, len(blocks)))
    arrays: dict[str, Any] = {
        "index": np.array(index, np.uint16),
        "entries": np.array(list(blocks), np.uint64).ravel(),
        "pool": np.frombuffer(pool.content + bytes(64), np.uint8),
    }
    np.savez_compressed(table.PATH, **arrays)


if __name__ == "__main__":
    main()
