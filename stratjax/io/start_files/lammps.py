"""LAMMPS dumps and data files."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from stratjax.io.start_files import columns, through_ase
from stratjax.io.start_files.columns import WHOLE, Row
from stratjax.io.start_files.frames import Request, pick_lines
from stratjax.io.start_files.text import Line, Text

_ITEM = re.compile(r"ITEM: (TIMESTEP|NUMBER OF ATOMS|BOX BOUNDS|ATOMS|)")
_COUNT = re.compile(r"\s*+([0-9]{1,18})\s++atoms\s*+(#|$)")
_DATA_LINE = re.compile(r"xlo\s++xhi|atom\s++types|^\s*+Atoms\s*+(#|$)")
# The column of z, for atom styles whose rows do not end with it or are too wide to tell.
_Z_COLUMN = {"hybrid": 5, "spin": 5, "tdpd": 5, "dipole": 6}
_Z_COLUMN |= dict.fromkeys(["bpm", "electron", "line", "sph", "template", "tri"], 8)


def is_dump(text: Text) -> bool:
    return any((match := _ITEM.match(line)) and match[1] for _, line in text.head)


def read_dump(text: Text, request: Request) -> np.ndarray:
    lines = pick_lines(text, _dump_spans, request)
    first, items = lines[0][0], _items(lines)
    if "ATOMS" not in items:
        raise ValueError(
            f"the LAMMPS dump's frame at line {first} has no ITEM: ATOMS. Complete or remove it, "
            "or choose an earlier frame"
        )
    (header, words), *rows = items["ATOMS"]
    names = words[2:]
    if "NUMBER OF ATOMS" in items:
        claimed = " ".join(cell for _, cells in items["NUMBER OF ATOMS"][1:2] for cell in cells)
        _check_count(claimed, rows, f"the LAMMPS dump's frame at line {first}")
    is_scaled, axes = _position_columns(names, header)
    table = _by_id(rows, (header, names), axes, names.index("id") if "id" in names else None)
    if not is_scaled:
        return table
    box = [" ".join(cells) for _, cells in items.get("BOX BOUNDS", [])]
    if len(box) != 4:
        raise ValueError(
            f"the LAMMPS dump's frame at line {first} has scaled positions and no whole "
            "box. Give the three lines of ITEM: BOX BOUNDS"
        )
    box[0] += " pp pp pp"  # old dumps have no such flags, and ASE needs some
    # Give ASE a minimal frame: it would load a whole file, and refuses species that are no
    # elements.
    frame = ["ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS", str(len(rows)), *box]
    frame += ["ITEM: ATOMS type xs ys zs", *("1 {} {} {}".format(*row, 0) for row in table)]
    file, kind = io.StringIO("\n".join(frame)), "a LAMMPS dump with scaled positions"
    return through_ase.read(file, kind, 0, "lammps-dump-text")[:, : len(axes)]


def _by_id(rows: list[Row], model: Row, axes: Sequence[int], ids: int | None) -> np.ndarray:
    columns.check_widths(rows, model)
    if ids is not None:
        columns.check_distinct(np.array([columns.number(cells[ids], n) for n, cells in rows]))
    return columns.coordinates(rows, axes, ids)


def _position_columns(names: list[str], line: int) -> tuple[bool, list[int]]:
    """Whether the positions are scaled, and their columns. A flat dump has none for z."""
    axes = "xy" if {"z", "zu", "zs", "zsu"}.isdisjoint(names) else "xyz"
    # Unwrapped positions come first, since wrapping tears a chain.
    for suffixes in (["u"], ["su"], ["u", ""], ["su", "s"]):
        found = [[names.index(a + s) for s in suffixes if a + s in names] for a in axes]
        if all(found):
            return suffixes[0] == "su", [choices[0] for choices in found]
    raise ValueError(
        f"line {line} of this LAMMPS dump names no positions of one kind. Dump id x y z"
    )


def _dump_spans(text: Text) -> Iterator[range]:
    start, has_step, end = 1, False, 0
    for end, line in text.lines():
        if line.startswith("ITEM: TIMESTEP"):
            if has_step:
                yield range(start, end)
            start, has_step = end, True
    yield range(start, end + 1)


def _items(lines: list[Line]) -> dict[str, list[Row]]:
    """The rows of each item, beginning with its title."""
    items: dict[str, list[Row]] = {}
    rows: list[Row] = []
    for line, text in lines:
        if match := _ITEM.match(text):
            if match[1] and match[1] in items:
                raise ValueError(
                    f"line {line} repeats {match[0]} within a frame of a LAMMPS dump. Begin each "
                    "frame with ITEM: TIMESTEP"
                )
            rows = items[match[1]] = []
        if cells := text.split():
            rows.append((line, cells))
    return items


def _check_count(claimed: str, rows: list[Row], where: str) -> None:
    if not WHOLE.fullmatch(claimed) or int(claimed) != len(rows):
        raise ValueError(
            f"{where} claims {claimed[:20] or 'no'} atoms and has {len(rows)}. Complete it, or "
            "correct the count"
        )


def is_data(text: Text) -> bool:
    lines = [line for _, line in text.head]
    return any(map(_COUNT.match, lines)) and any(map(_DATA_LINE.search, lines))


def read_data(text: Text, request: Request) -> np.ndarray:
    request.index(1)
    # The first line is a title, which may look like anything.
    counts = [(n == 1, n, m[1]) for n, line in text.head if (m := _COUNT.match(line))]
    _, start, claimed = min(counts)
    columns.check_size(3 * min(int(claimed), sum(1 for _ in text.lines())))
    lines = text.lines(start)
    title = next((line for line in lines if line[1].partition("#")[0].strip() == "Atoms"), None)
    if title is None:
        raise ValueError("this LAMMPS data file has no section called Atoms. Add it")
    filled = ((n, cells) for n, line in lines if (cells := line.partition("#")[0].split()))
    section = itertools.takewhile(lambda row: not row[1][0][0].isalpha(), filled)
    rows = list(itertools.islice(section, int(claimed) + 1))
    _check_count(claimed, rows, "this LAMMPS data file")
    if not rows:
        return np.zeros((0, 3))
    end = _z_column(title, rows)
    return _by_id(rows, rows[0], range(end - 3, end), 0)


def _z_column(title: Line, rows: list[Row]) -> int:
    """The column of z, from 1. Most styles end a row with x, y, z and perhaps three image flags."""
    style, width = re.split(r"[\s/]", title[1].partition("#")[2].strip())[0], len(rows[0][1])
    has_flags = all(WHOLE.fullmatch(cell.lstrip("+-")) for _, cells in rows for cell in cells[-3:])
    usual = width - 3 if width > 7 and has_flags else width
    end = _Z_COLUMN.get(style, usual if 5 <= usual <= 7 else None)
    if end is None or end > width:
        raise ValueError(
            f"line {title[0]} of this LAMMPS data file gives no known atom style with {width} "
            "columns. Write it as in 'Atoms # full', or give a dump"
        )
    return end
