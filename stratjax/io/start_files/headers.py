"""Finds where a table begins, and which of its columns are coordinates."""

import itertools
import re
from typing import NamedTuple

from stratjax.io.start_files import columns
from stratjax.io.start_files.cells import SEPARATORS, find_separator, row_cells, split
from stratjax.io.start_files.columns import AXES, BOOKKEEPING, NUMBER, WHOLE, Row
from stratjax.io.start_files.text import Line

_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a)", re.IGNORECASE)
_UNIT = re.compile(r"\(?[^\W\d]{1,12}\)?")
_BOX = {"box", "cell", "lattice"}


class Layout(NamedTuple):
    separator: str
    first: Row
    columns: list[int]
    names: list[str] | None = None  # if a header names x and y
    ids: int | None = None
    header: int | None = None  # the line of those names, or of their units
    skipped: int | None = None  # a line above the header that looks like a row

    def cells(self, text: str) -> list[str]:
        if self.names:
            return row_cells(text, self.separator, len(self.first[1]))
        cells = row_cells(text, self.separator)
        return cells[:-1] if cells and not cells[-1] else cells


def find_layout(head: list[Line]) -> Layout:
    """The layout of a table, from its first lines that are not blank."""
    separator = find_separator([text for _, text in head if text.lstrip()[0] != "#"][-50:])
    bare = Layout(separator, (0, []), [])
    rows = [(number, cells) for number, text in head if (cells := bare.cells(text))]
    start = next((number for number, cells in rows if not _is_title(cells)), None)
    for (number, cells), below in itertools.pairwise(rows):
        if start and number <= start and _heads_an_index(cells, below[1]):
            return Layout(separator, below, list(range(1, len(below[1]))))
    for place, line in enumerate(head):
        layout = _named_layout(line, head[place + 1 :], separator)
        if layout is not None:
            early = [n for n, cells in rows if n < line[0] and _could_be_row(cells, layout)]
            if len(early) > 1:  # one such line may be the sides of a box
                raise ValueError(
                    f"line {line[0]} is a header that follows rows of numbers. Keep one table"
                )
            return layout._replace(skipped=start if start in early else None)
    if start is None:
        raise ValueError(
            "it has no row of numbers. Give one row for each particle, under a header with "
            "x, y and z if there are other columns"
        )
    # A header may be a comment, as `numpy.savetxt` writes it.
    above = [(n, bare.cells(text.lstrip("# \t"))) for n, text in head if n < start]
    titles = [row for row in rows if row[0] < start]
    layout = _unnamed_layout(above[-1][1] if above else [], rows[len(titles) :], separator)
    for number, cells in titles:
        _check_no_header(number, columns.column_names(cells), layout)
    title = [cell.lower() for cell in titles[-1][1]] if titles else []
    if _could_be_row(title, layout) and _is_named(layout.first[1]) and _BOX.isdisjoint(title):
        raise ValueError(
            f"line {titles[-1][0]} may be a title, or a particle whose name has several words. "
            "Put # before it, or quotes around the name"
        )
    return layout


def _check_no_header(number: int, names: list[str], layout: Layout) -> None:
    """A line that is about to be skipped as a title must not name other columns."""
    fits = len(names) == len(layout.first[1]) and not columns.is_prose(names)
    if fits and columns.names_axes(names) and columns.axis_columns(names, number) != layout.columns:
        raise ValueError(
            f"line {number} looks like a header, and no whole row follows it. Remove what lies "
            f"between it and line {layout.first[0]}, and any line break within a cell"
        )


def _could_be_row(cells: list[str], layout: Layout) -> bool:
    ends_in_numbers = all(map(NUMBER.fullmatch, cells[-len(layout.columns) :]))
    return ends_in_numbers and len(cells) >= len(layout.first[1])


def _named_layout(header: Line, below: list[Line], separator: str) -> Layout | None:
    number, text = header
    if not (re.search("[xX]", text) and re.search("[yY]", text)):
        return None
    for mark in separator + SEPARATORS:
        names = columns.column_names(split(text.lstrip("# \t").partition(" # ")[0], mark))
        if columns.names_axes(names):
            break
    else:
        return None
    if mark == " " and columns.is_prose(names):
        return None
    found = ((n, row_cells(line, separator, len(names))) for n, line in below)
    rows = list(itertools.islice((row for row in found if row[1]), 50))
    if rows and _holds_units(rows[0][1], names):
        number = rows.pop(0)[0]
    if not rows or not any(NUMBER.fullmatch(c) or c[:1] == "#" for c in rows[0][1]):
        return None
    extra = len(rows[0][1]) - len(names)
    if extra == 1 and not any(cells[-1] for _, cells in rows if len(cells) > len(names)):
        names = _names_over_blank_ends(names, rows)
    elif extra == 1 and _is_index(rows):
        names = ["", *names]  # R and pandas leave the column of row names without a title
    elif extra > 0:
        raise ValueError(
            f"line {rows[0][0]} has more cells than the header has names. Name every column, "
            "and put quotes around a cell of several words"
        )
    elif extra < 0 and (names[0] != "x" or AXES & set(names[extra:])):
        numbers = sum(1 for cell in rows[0][1] if NUMBER.fullmatch(cell))
        if numbers <= 3 and BOOKKEEPING.isdisjoint(names):
            return None  # a title, over nothing but coordinates
        if mark in " \t" or AXES & set(names[extra:]):
            raise ValueError(
                f"line {rows[0][0]} has fewer cells than line {number} has names. Give each "
                "column one name, of one word"
            )
    names = names[: len(rows[0][1])]
    axes = columns.axis_columns(names, number)
    return Layout(separator, rows[0], axes, names, columns.id_column(names), number)


def _holds_units(cells: list[str], names: list[str]) -> bool:
    units = {cell for cell, name in zip(cells, names, strict=False) if name in AXES}
    if len(cells) != len(names) or len(units) != 1 or any(map(NUMBER.fullmatch, cells)):
        return False
    return bool(_UNIT.fullmatch(unit := units.pop())) and not _NOT_FINITE.fullmatch(unit)


def _names_over_blank_ends(names: list[str], rows: list[Row]) -> list[str]:
    """The names with a blank added, for rows that end in a separator or begin with a name."""
    if names[-1] in AXES or names[0] in BOOKKEEPING | columns.LABELS or not _is_index(rows):
        return [*names, ""]
    if names[0] in AXES and _is_named(rows[0][1]):
        return ["", *names]
    raise ValueError(
        f"line {rows[0][0]} has one cell more than the header, which may be its first or its "
        "last. Name every column, or remove the separator that ends each row"
    )


def _unnamed_layout(above: list[str], rows: list[Row], separator: str) -> Layout:
    width = len(rows[0][1])
    skipped = int(width > 1 and all(_is_named(cells) for _, cells in rows))
    names = columns.column_names(above)
    if len(names) != width or columns.is_prose(names) or any(map(NUMBER.fullmatch, names)):
        names = [""] * width
    elif width > 1 and names[0] in ("", "unnamed: 0"):  # an index, as pandas and R write it
        skipped = 1

    def is_bookkeeping(column: int) -> bool:
        # A model's own variable may be called step or time.
        cells = (row[column] for _, row in rows if len(row) == width)
        is_real = (NUMBER.fullmatch(cell) and not WHOLE.fullmatch(cell) for cell in cells)
        return names[column] in BOOKKEEPING and (names[column] == "id" or not any(is_real))

    kept = [column for column in range(skipped, width) if not is_bookkeeping(column)]
    if not kept:
        raise ValueError("its header names no coordinate. Call their columns x, y and z")
    return Layout(separator, rows[0], kept, ids=columns.id_column(names))


def is_count(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, as pandas heads columns that have no names."""
    return bool(cells) and cells == [*map(str, range(len(cells)))]


def _heads_an_index(cells: list[str], below: list[str]) -> bool:
    """Whether `cells` is pandas' header of numbered columns, after a blank or an index's label."""
    label, numbers = "".join(cells[: 1 - len(below)]), cells[1 - len(below) :]
    is_label = label[:1].isalpha() and len(numbers) > 1 and WHOLE.fullmatch(below[0])
    return len(numbers) == len(below) - 1 and is_count(numbers) and bool(not label or is_label)


def _is_title(cells: list[str]) -> bool:
    words = [c for c in cells if not (NUMBER.fullmatch(c) or _NOT_FINITE.fullmatch(c))]
    # A line with one word among numbers is a row with a name or a typo, and no title.
    return len(words) > 1 or (len(words) == 1 and len(cells) <= 2 and words == cells[:1])


def _is_named(cells: list[str]) -> bool:
    return cells[0][:1].isalpha() and not _NOT_FINITE.fullmatch(cells[0])


def _is_index(rows: list[Row]) -> bool:
    firsts = [cells[0] for _, cells in rows]
    counts = any(firsts == [str(n) for n in range(s, s + len(rows))] for s in (0, 1))
    return counts or all(_is_named(cells) for _, cells in rows)
