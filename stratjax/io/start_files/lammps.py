"""LAMMPS dumps and data files."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from stratjax.io.start_files.columns import WHOLE, Row, check_distinct, check_width, number
from stratjax.io.start_files.frames import Request, check_size, pick_lines
from stratjax.io.start_files.text import Line, Text
from stratjax.io.start_files.through_ase import parse

_ITEM = re.compile(r"ITEM: (TIMESTEP|NUMBER OF ATOMS|BOX BOUNDS|ATOMS|)")
_COUNT = re.compile(r"\s*+([0-9]{1,18})\s++atoms\s*+(#|$)")
_DATA_LINE = re.compile(r"xlo\s++xhi|atom\s++types|^\s*+Atoms\s*+(#|$)")
# For each atom style, one that ASE knows and that has the positions in the same columns.
_STYLES = {style: style for style in ("atomic", "charge", "bond", "angle", "molecular", "full")}
_STYLES |= {"sphere": "full", "ellipsoid": "full"}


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
    for row in rows:
        check_width(row, (header, names))
    if not rows:
        return np.zeros((0, 3))
    form, found = _position_columns(names, header)
    axes = [axis + form for axis in "xyz"]
    places = [names.index("id") if "id" in names else None, *found]
    # The box matters only to scaled positions.
    box = ["ITEM: BOX BOUNDS pp pp pp", *["0 1"] * 3]
    if form == "s":
        if len(items.get("BOX BOUNDS", [])) != 4:
            raise ValueError(
                f"the LAMMPS dump's frame at line {first} has scaled positions and no whole "
                "box. Give the three lines of ITEM: BOX BOUNDS"
            )
        box = [" ".join(cells) for _, cells in items["BOX BOUNDS"]]
        box[0] += " pp pp pp"  # old dumps have no such flags, and ASE needs some
    frame = ["ITEM: TIMESTEP", "0", "ITEM: NUMBER OF ATOMS", str(len(rows)), *box]
    frame.append(f"ITEM: ATOMS type id {' '.join(axes)}")
    for index, (line, cells) in enumerate(rows):
        label = str(index) if places[0] is None else cells[places[0]]
        values = [0 if place is None else number(cells[place], line) for place in places[1:]]
        frame.append(" ".join(map(str, [1, label, *values])))
    if places[0] is not None:
        check_distinct(np.array([number(cells[places[0]], line) for line, cells in rows]))
    atoms = parse("LAMMPS dump", "lammpsrun.read_lammps_dump_text", frame, first)
    # ASE leaves the box's origin out of scaled positions.
    positions = atoms.positions + np.ravel(atoms.get_celldisp())
    return positions[:, :2] if places[3] is None else positions


def _position_columns(names: list[str], line: int) -> tuple[str, list[int | None]]:
    """The suffix "s" if scaled, and each axis's column. A flat dump has none for z."""
    has_z = not {"z", "zu", "zs", "zsu"}.isdisjoint(names)
    for form in ("", "s"):
        choices = ([axis + form, f"{axis}{form}u"] for axis in "xyz")
        x, y, z = (next((names.index(n) for n in pair if n in names), None) for pair in choices)
        if x is not None and y is not None and (z is not None or not has_z):
            return form, [x, y, z]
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
    check_size(3 * min(int(claimed), sum(1 for _ in text.lines())))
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
    style = _style(title, rows[0][1])
    blanked = 1 if style == "atomic" else 2  # the types, molecules and the like
    frame = ["", f"{len(rows)} atoms", "Atoms", ""]
    for row in rows:
        check_width(row, rows[0])
        frame.append(" ".join([row[1][0], *["1"] * blanked, *row[1][1 + blanked :]]))
    reader = "lammpsdata.read_lammps_data"
    atoms = parse("LAMMPS data", reader, frame, title[0], atom_style=style, read_image_flags=False)
    check_distinct(atoms.arrays["id"])
    return atoms.positions


def _style(title: Line, cells: list[str]) -> str:
    stated = re.split(r"[\s/]", title[1].partition("#")[2].strip())[0]
    if stated in _STYLES:
        return _STYLES[stated]
    has_images = len(cells) == 8 and all(WHOLE.fullmatch(cell.lstrip("-")) for cell in cells[5:])
    if len(cells) == 5 or (has_images and not stated):
        return "atomic"
    raise ValueError(
        f"line {title[0]} of this LAMMPS data file gives no known atom style, so its "
        f"{len(cells)} columns cannot be told apart. Write it as in 'Atoms # full', with one of "
        f"{', '.join(_STYLES)}; or give a dump"
    )
