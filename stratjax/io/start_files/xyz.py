"""XYZ and extended XYZ, read without ASE so that what `to_xyz` writes needs no extra."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from stratjax.io.start_files import columns
from stratjax.io.start_files.columns import BOOKKEEPING, NUMBER, WHOLE, Row
from stratjax.io.start_files.frames import Request, counted_span, pick_lines
from stratjax.io.start_files.text import Text

# The first branch passes over quoted values, which may hold anything.
_PROPERTIES = re.compile(
    r'=\s*+"[^"]*+"|(?<![\w-])"?properties"?\s*+=\s*+["\'{]?([^\s"\'}]*+)', re.I
)
_CELL_VECTOR = re.compile(r"\s*+(VEC[123]|Tv)\s", re.I)  # counted as a row, or not
_CURE = "Name the columns on its second line, as in: id type x y z"


def is_xyz(text: Text) -> bool:
    lines = list(itertools.dropwhile(lambda line: not line, (t.strip() for _, t in text.head)))
    if not lines or not WHOLE.fullmatch(lines[0]):
        return False
    if text.suffix in ("xyz", "extxyz"):
        return True
    if len(lines) > 1 and _declared(lines[1]):
        return True
    cells = lines[2].split() if len(lines) > 2 else []
    is_atom = len(cells) > 3 and cells[0][0].isalpha() and all(map(NUMBER.fullmatch, cells[1:]))
    return is_atom and not WHOLE.fullmatch(lines[1])


def read_xyz(text: Text, request: Request) -> np.ndarray:
    (first, _), (_, comment), *lines = pick_lines(text, _spans, request)
    rows = [(number, line.split()) for number, line in lines if not _CELL_VECTOR.match(line)]
    if not rows:
        return np.zeros((0, 3))
    if declared := _declared(comment):
        axes, ids = _declared_columns(declared, rows, first)
    else:
        axes, ids = _named_columns(comment, rows, first) or (_usual_columns(rows, first), None)
    for number, cells in rows:
        if len(cells) <= max(*axes, ids or 0):
            raise ValueError(
                f"the XYZ frame at line {first} lacks some of its {len(rows)} rows of a name and "
                f"three coordinates, as at line {number}. Complete it. {_CURE}"
            )
    return columns.coordinates(rows, axes, ids)


def _spans(text: Text) -> Iterator[range]:
    lines = text.lines()
    for number, line in lines:
        if line.strip() and not _CELL_VECTOR.match(line):
            yield counted_span(lines, (number, line), "XYZ")


def _declared(comment: str) -> str | None:
    return next((m[1] for m in _PROPERTIES.finditer(comment) if m[1] and ":" in m[1]), None)


def _declared_columns(declared: str, rows: list[Row], first: int) -> tuple[list[int], int | None]:
    fields = declared.lower().split(":")
    if len(fields) % 3 or not all(map(WHOLE.fullmatch, fields[2::3])):
        raise ValueError(
            f"line {first + 1} has Properties={declared[:80]}. Write name:type:count for each, "
            "as in species:S:1:pos:R:3"
        )
    edges = [0, *itertools.accumulate(map(int, fields[2::3]))]
    places = {n: range(*e) for n, e in zip(fields[::3], itertools.pairwise(edges), strict=True)}
    axes = places.get("pos") or places.get("positions") or places.get("position")
    if not axes or len(axes) not in (2, 3):
        raise ValueError(f"the Properties on line {first + 1} lack pos:R:3. Declare the positions")
    for number, cells in rows:
        # After a lone name, the positions are in their place whatever follows.
        if len(cells) != edges[-1] and axes.start > 1:
            raise ValueError(
                f"line {number} has {len(cells)} cells, and its frame's Properties declare "
                f"{edges[-1]}. Declare every column"
            )
    return list(axes), places["id"].start if places.get("id") else None


def _named_columns(
    comment: str, rows: list[Row], first: int
) -> tuple[list[int], int | None] | None:
    """The columns of the axes and of the id, or None if the comment is no header of these rows."""
    words = re.split(r"[\s,;]+", comment.strip("# \t"))
    names = columns.column_names(word for word in words if word[:1] not in "([")
    cells = rows[0][1]
    if not cells or columns.is_prose(names) or any(map(NUMBER.fullmatch, names)):
        return None
    if not columns.names_axes(names):
        if len(names) == len(cells) > 4 and names[1] in ("id", "type", "mol"):
            raise ValueError(f"line {first + 1} names columns, but no x and y. {_CURE}")
        return None
    leading = names[: names.index("x")]
    has_name = not NUMBER.fullmatch(cells[0])
    if len(cells) == len(names) + 1 and not leading and (has_name or len(names) == 3):
        names = ["", *names]
    if len(names) != len(cells):
        # Coordinates that follow a lone name are in their place, whatever comes after them.
        is_usual = len(cells) <= 4 or leading == ["type"] or (len(leading) == 1 and not has_name)
        if is_usual or BOOKKEEPING.isdisjoint(leading):
            return None
        raise ValueError(
            f"line {first + 1} names {len(names)} columns, and line {first + 2} has "
            f"{len(cells)}. Name every column"
        )
    axes = columns.axis_columns(names, first + 1)
    if not all(NUMBER.fullmatch(cells[axis]) for axis in axes):
        return None
    if len(axes) == 2 and names[0] == "" and len(cells) == 4:
        return None  # such as "x y plane"
    columns.check_widths(rows, rows[0])
    return axes, columns.id_column(names)


def _usual_columns(rows: list[Row], first: int) -> list[int]:
    """The usual columns of x, y and z, after a name or an atomic number. Raises if in doubt."""
    names = [cells[0] for _, cells in rows if cells]
    if all(map(NUMBER.fullmatch, names)) and min(len(cells) for _, cells in rows) > 3:
        may_be_ids_and_types = len(set(names)) == len(names) and all(
            len(cells) > 4 and WHOLE.fullmatch(cells[1]) and NUMBER.fullmatch(cells[4])
            for _, cells in rows
        )
        if may_be_ids_and_types or not all(
            columns.number(name, first).is_integer() for name in names
        ):
            raise ValueError(
                f"the XYZ frame at line {first} has {len(rows[0][1])} columns of numbers, and "
                f"does not say which are the coordinates. {_CURE}"
            )
    return [1, 2, 3]
