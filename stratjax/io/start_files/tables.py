"""Text tables: a row for each particle, a row for each frame, or one column."""

import bisect
import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from stratjax.io.start_files.cells import is_comment, split
from stratjax.io.start_files.columns import NUMBER, WHOLE, Row, check_widths, coordinates, number
from stratjax.io.start_files.frames import Request, misfit
from stratjax.io.start_files.headers import Layout, find_layout, is_count
from stratjax.io.start_files.text import Line, Text, take_some

_FRAME_NAMES = ("frame", "timestep")
_SUMMARIES = ("total", "grand total")
_OPENS_WITH_NUMBER = re.compile(r"[ \t\"\[]*+[+-]?\.?\d")
_LONE_NUMBER = re.compile(r"[ \t]*+[-+0-9.eE]++[ \t]*+$")


def read_table(text: Text, request: Request) -> np.ndarray:
    head = take_some(line for line in text.lines() if line[1].strip())
    layout = find_layout(head)
    if not layout.names and is_count(layout.first[1]) and layout.columns[0] == 0:
        layout = _past_numbered_header(text, head, layout, request)
    start, width = layout.header + 1 if layout.header else layout.first[0], len(layout.columns)
    if layout.skipped and request.shape is None:
        request.warning = (
            f"has numbers on line {layout.skipped}, above its header, which were taken as a "
            "title. Put # before them, or the header above them"
        )
    if (column := _frame_column(text, layout, request)) is not None:
        return _read_numbered_frame(text, start, layout, column, request)
    sampled = sum(1 for _ in _rows((line for line in head if line[0] >= start), layout))
    if request.shape is not None:
        marks = _count_rows(text, layout)
        count = marks[-1][0]
        wanted = request.rows_of_frame(count, width) if layout.ids is None else None
        if wanted is not None:
            before, line = marks[bisect.bisect(marks, (wanted.start, math.inf)) - 1]
            rows = itertools.islice(_rows(text.lines(line), layout), wanted.start - before, None)
            return coordinates(itertools.islice(rows, len(wanted)), layout.columns)
        if count > max(math.prod(request.shape), sampled):
            raise misfit((count, width), request.shape)
    table = coordinates(_rows(text.lines(start), layout), layout.columns, layout.ids)
    request.check_single()
    return table


def _past_numbered_header(text: Text, head: list[Line], layout: Layout, request: Request) -> Layout:
    """The layout without a first row of 0, 1, 2, if that is pandas' header and no data.

    The wanted shape decides, or else whether only that row has whole numbers.
    """
    (line, cells), shape = layout.first, request.shape or ()
    below = list(_rows((each for each in head if each[0] > line), layout))
    has_decimals = not any(WHOLE.fullmatch(c.lstrip("+-")) for _, row in below for c in row)
    is_spelt_apart = has_decimals and len(cells) > 1
    is_by_particle = len(shape) == 2 and len(cells) in (shape[1], 3)
    wanted = shape[0] if is_by_particle else math.prod(shape) / len(cells)
    spare = _count_rows(text, layout)[-1][0] - wanted if shape else None
    if below and (spare == 1 or (is_spelt_apart and spare != 0)):
        return layout._replace(first=below[0])
    # Whole numbers between spaces were typed, and not written by pandas.
    if below and (is_spelt_apart or (not shape and (has_decimals or layout.separator != " "))):
        request.warning = (
            f"has {', '.join(cells[:3])} on line {line}, which was read as coordinates. If it is "
            "a header from pandas, save the table with header=False"
        )
    return layout


def _frame_column(text: Text, layout: Layout, request: Request) -> int | None:
    """The column that numbers the frames, unless the whole table has the wanted shape."""
    column = next((i for i, name in enumerate(layout.names or []) if name in _FRAME_NAMES), None)
    if column is None or not NUMBER.fullmatch(layout.first[1][column]):
        return None
    if request.shape is None:
        return column
    size = _count_rows(text, layout)[-1][0] * len(layout.columns)
    return None if size == math.prod(request.shape) else column


def _read_numbered_frame(
    text: Text, start: int, layout: Layout, column: int, request: Request
) -> np.ndarray:
    """Read one frame of a table with a column of frame numbers, whose rows may be in any order."""

    def numbered() -> Iterator[tuple[float, Row]]:
        return ((number(row[1][column], row[0]), row) for row in _rows(text.lines(start), layout))

    frames = sorted({frame for frame, _ in numbered()})
    wanted = frames[request.index(len(frames))]
    rows = (row for frame, row in numbered() if frame == wanted)
    return coordinates(rows, layout.columns, layout.ids)


def _rows(lines: Iterable[Line], layout: Layout) -> Iterator[Row]:
    for line, text in lines:
        if cells := layout.cells(text):
            check_widths([(line, cells)], layout.first)
            if cells[0].lower() in _SUMMARIES:
                raise ValueError(f"line {line} is a {cells[0]!r} row, not a particle. Remove it")
            yield line, cells
        elif is_comment(text) and _may_be_named_row(text, layout):
            raise ValueError(
                f"line {line} may be a comment, or a particle whose name begins with #. "
                "Remove it, or put quotes around the name"
            )


def _may_be_named_row(text: str, layout: Layout) -> bool:
    if not layout.names or NUMBER.fullmatch(layout.first[1][0]):
        return False
    cells = split(text, layout.separator)
    return len(cells) == len(layout.names) and bool(NUMBER.fullmatch(cells[0][1:]))


def _count_rows(text: Text, layout: Layout) -> list[tuple[int, int]]:
    """Pairs of the rows so far and a line number, at each block of the file and at its end.

    Splitting every line of a trajectory would take minutes, so those that are plainly
    rows are only counted.
    """
    start = layout.first[0]
    is_plain = (_LONE_NUMBER if len(layout.first[1]) == 1 else _OPENS_WITH_NUMBER).match
    marks = [(0, start)]
    for first, lines in text.blocks():
        if first < start:
            first, lines = start, lines[start - first :]
        others = []
        if not all(map(is_plain, lines)):
            others = [line for line in enumerate(lines, first) if not is_plain(line[1])]
        count = len(lines) - len(others)
        for line, cells in _rows(others, layout):
            number(cells[layout.columns[0]], line)  # a title between frames is no row
            count += 1
        marks.append((marks[-1][0] + count, first + len(lines)))
    return marks
