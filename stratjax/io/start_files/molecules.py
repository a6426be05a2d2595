"""PDB and GRO, whose fields are in fixed columns."""

import re
from collections.abc import Iterator

import numpy as np

from stratjax.io.start_files.columns import WHOLE, number
from stratjax.io.start_files.frames import Request, counted_span, pick_lines
from stratjax.io.start_files.text import Line, Text
from stratjax.io.start_files.through_ase import parse

_ATOMS = ("ATOM", "HETATM")
_PDB_ATOM = re.compile(r"(ATOM  |HETATM)[ \d]{4}\d .{18}([ \d-]{4}\.\d{3}){3}")
_PDB_RECORDS = (*_ATOMS, "HEADER", "REMARK", "CRYST1", "MODEL")
_GRO_ATOM = re.compile(r"[ \d]{4}\d.{10}[ \d]{4}\d([ \d-]{4}\.\d{3,20}){3}")


def is_pdb(text: Text) -> bool:
    lines = [line for _, line in text.head]
    is_named = text.suffix in (".pdb", ".ent") and any(t.startswith(_PDB_RECORDS) for t in lines)
    return is_named or any(map(_PDB_ATOM.match, lines))


def read_pdb(text: Text, request: Request) -> np.ndarray:
    atoms = [line for line in pick_lines(text, _pdb_spans, request) if line[1].startswith(_ATOMS)]
    sites: dict[str, str] = {}
    for line, atom in atoms:
        if len(atom) < 54:
            raise ValueError(
                f"line {line} of this PDB file is cut short. Put x, y and z in columns 31 to 54"
            )
        site = atom[16].strip()
        if site and sites.setdefault(atom[12:16] + atom[21:27], site) != site:
            raise ValueError(
                f"line {line} of this PDB file is a second location of an atom. Keep one of each"
            )
    frame = ("ATOM      1  C   MOL     1    " + atom[30:54] for _, atom in atoms)
    reader = "proteindatabank.read_proteindatabank"
    return parse("PDB", reader, frame, atoms[0][0], read_arrays=False).positions


def _pdb_spans(text: Text) -> Iterator[range]:
    start = end = 0
    for line, record in text.lines():
        if record.startswith(_ATOMS):
            start, end = start or line, line
        elif start and record.startswith(("END", "MODEL", "CRYST1")):
            yield range(start, end + 1)
            start = 0
    if start:
        yield range(start, end + 1)


def is_gro(text: Text) -> bool:
    lines = [line for _, line in text.head[:3]]
    if len(lines) < 3 or not WHOLE.fullmatch(lines[1].strip()):
        return False
    return text.suffix == ".gro" or bool(_GRO_ATOM.match(lines[2]))


def read_gro(text: Text, request: Request) -> np.ndarray:
    (first, _), *atoms, box = pick_lines(text, _gro_spans, request)
    if len(box[1].split()) not in (3, 9) or _GRO_ATOM.match(box[1]):
        raise ValueError(
            f"line {box[0]} should hold a GRO frame's box. Add it, or correct the count of atoms"
        )
    if not atoms:
        return np.zeros((0, 3))
    # The format gives the width of its fields by the distance between decimal points.
    point = atoms[0][1].find(".", 20)
    width = atoms[0][1].find(".", point + 1) - point
    for line, atom in atoms:
        if len(atom) < 20 + 3 * max(width, 8):
            raise ValueError(
                f"line {line} of this GRO file is cut short. Put x, y and z in fields of equal "
                "width, from column 21"
            )
    if width > 8:  # ASE would cut these at every eighth character
        return np.array([_wide_fields(atom, width) for atom in atoms])
    frame = ["", "", *("    1MOL      C    1" + atom[20:44] for _, atom in atoms), ""]
    # ASE turns nm into Å. Rounding brings back the very numbers of the file.
    return np.round(parse("GRO", "gromacs.read_gromacs", frame, first).positions / 10, 7)


def _wide_fields(atom: Line, width: int) -> list[float]:
    line, text = atom
    return [number(text[s : s + width].lstrip(), line) for s in range(20, 20 + 3 * width, width)]


def _gro_spans(text: Text) -> Iterator[range]:
    """From each frame's count to its box."""
    lines = text.lines()
    for _, title in lines:
        line, count = next(lines, (0, ""))
        if WHOLE.fullmatch(count.strip()):
            yield counted_span(lines, line, int(count), 1, "GRO")
        elif title.strip() or count.strip():
            raise ValueError(
                f"{f'line {line}' if line else 'the end'} should hold a GRO frame's count of "
                "atoms. Correct the count of the frame before it"
            )
