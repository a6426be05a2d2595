"""Splits the lines of a table into cells."""

import csv
import itertools
import re
from collections import Counter

from stratjax.io.start_files.columns import NUMBER

SEPARATORS = ";|,\t "
_HASH = re.compile(r"#(?!N/A|[A-Z/0]{1,12}[!?])")  # but not a spreadsheet's #DIV/0!


def is_comment(text: str) -> bool:
    return bool(_HASH.match(text.lstrip()))


def find_separator(texts: list[str]) -> str:
    """The separator that suits most lines. Titles come first, so a tie goes to the last line."""
    starts = (text[:1000].strip() for text in reversed(texts))
    found = (_separator_of(text.partition(" # ")[0]) or _separator_of(text) for text in starts)
    votes = Counter(filter(None, found))
    return votes.most_common(1)[0][0] if votes else " "


def _separator_of(text: str) -> str | None:
    """The separator that yields most numbers, as a comma may be in a name or a decimal mark."""

    def score(body: str, separator: str) -> tuple[int, int]:
        cells = split(body, separator)
        numbers = sum(1 for cell in cells if NUMBER.fullmatch(cell))
        return numbers, numbers - len(cells)

    bodies = (text, text.rpartition("#")[0])
    scores = {m: max(score(body, m) for body in bodies) for m in SEPARATORS if m in text}
    return max((m for m in scores if scores[m][0]), key=scores.__getitem__, default=None)


def split(text: str, separator: str, width: int | None = None) -> list[str]:
    """A line's cells. Empty ones that only align columns are dropped, unless `width` needs them."""
    body = text.strip().strip("[]")
    if separator == "\t" and text.count("\t") + 1 == width:
        body = text
    elif separator == " ":
        body = body.replace("\t", " ")
    try:
        parts = next(csv.reader([body], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}). Give one row for each particle") from error
    cells = [cell.strip().strip("\"'“”[] ") for cell in parts]
    if separator in "\t " and len(cells) != width:
        return [cell for cell in cells if cell]
    return cells if any(cells) else []


def row_cells(text: str, separator: str, width: int | None = None) -> list[str]:
    """A line's cells without its comment, given the header's `width` if there is one.

    A # may be part of a name, so it starts a comment only after a whole row.
    """
    if is_comment(text):
        return []
    cuts = [match.start() for match in itertools.islice(_HASH.finditer(text), 4)]
    readings = [_split_any(text[:cut], separator, width) for cut in [*cuts, None]]
    ended = (cells for cells in readings if NUMBER.fullmatch(next(filter(None, cells[::-1]), "")))
    whole = (cells for cells in readings if len(cells) == width)
    return next(itertools.chain(whole, ended), readings[-1])


def _split_any(text: str, separator: str, width: int | None) -> list[str]:
    """`split`, with another separator if the line lacks this one, as rows typed by hand may."""
    body = text.strip()
    if separator not in body and not (separator == " " and "\t" in body):
        separator = next((mark for mark in SEPARATORS if mark in body), " ")
    return split(text, separator, width)
