"""A file as lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import itertools
import json
import lzma
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

Line = tuple[int, str]  # its number in the file, from 1, and its text

_BLOCK = 1 << 18  # characters
_LONGEST_LINE = 1 << 23
_HEAD = 2000  # lines
_NOT_TEXT = "it is not text, .npy or GSD. Save it as .npy, .xyz or .csv"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's contents, unpacked if need be."""
    with path.open("rb") as file:
        first = file.read(10)
    if first.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if first.startswith(b"BZh") and first.endswith(b"1AY&SY"):
        return bz2.open(path)
    return lzma.open(path) if first.startswith(b"\xfd7zXZ") else path.open("rb")


def ending(path: Path) -> str:
    """The last suffix of the file's name, in lower case, not counting .gz, .bz2 or .xz."""
    return re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower()).rpartition(".")[2]


class Text:
    """A text file that can be read many times over, and is never held whole in memory.

    Attributes:
        head: The first lines, from which the format is told.
        suffix: The `ending` of its name.
    """

    def __init__(self, path: Path):
        self._path = path
        self.suffix = ending(path)
        with open_bytes(path) as file:
            self._encoding = _encoding_of(file.read(_BLOCK))
        self.head = take_some(self.lines())

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield blocks of whole lines, each with the number of its first line."""
        number = 1
        # Digits are the same in every code page, so a wrong guess can only spoil a title.
        with io.TextIOWrapper(open_bytes(self._path), self._encoding, errors="replace") as file:
            while block := file.read(_BLOCK):
                rest = file.readline(_LONGEST_LINE)
                if "\0" in block:
                    raise ValueError(_NOT_TEXT)
                lines = _plain(block + rest).splitlines()
                if len(rest) == _LONGEST_LINE:
                    raise ValueError(
                        f"line {number + len(lines) - 1} has over {_LONGEST_LINE} characters. "
                        "Give each frame or particle its own line"
                    )
                yield number, lines
                number += len(lines)

    def lines(self, start: int = 1) -> Iterator[Line]:
        return itertools.chain.from_iterable(
            itertools.islice(enumerate(lines, first), max(start - first, 0), None)
            for first, lines in self.blocks()
            if first + len(lines) > start
        )


def take_some(lines: Iterator[Line]) -> list[Line]:
    """Enough lines to tell a layout from."""
    taken, size = [], 0
    for line in itertools.islice(lines, _HEAD):
        taken.append(line)
        size += len(line[1])
        if size > _BLOCK and len(taken) > 2:
            break
    return taken


def _encoding_of(data: bytes) -> str:
    marks = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE
    if data.startswith(marks) or b"\0" not in data:
        return json.detect_encoding(data)
    if data.count(b"\0") < 0.4 * len(data) or data.startswith(b"PK"):
        raise ValueError(_NOT_TEXT)
    return "utf-16-be" if data[0] == 0 else "utf-16-le"


def _plain(text: str) -> str:
    if not text.isascii():
        # NFKC takes quadratic time on a long run of accents, so it gets 32 characters at a time.
        text = re.sub(r"[^\x00-\x7f]{1,32}", lambda m: unicodedata.normalize("NFKC", m[0]), text)
        text = re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-")
    return text.replace("\x1a", "")
