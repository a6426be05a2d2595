"""PDB, PDBQT and GRO, whose fields are in fixed columns."""

import re
from collections.abc import Iterator

import numpy as np

from stratjax.io.start_files.columns import WHOLE, coordinates
from stratjax.io.start_files.frames import Request, counted_span, pick_lines
from stratjax.io.start_files.text import Line, Text

_ATOMS = ("ATOM", "HETATM")
_PDB_ATOM = re.compile(r"(ATOM  |HETATM)[ \d]{4}\d .{18}([ \d-]{4}\.\d{3}){3}")
_PDB_SUFFIXES = ("pdb", "pdbqt", "ent")
_PDB_RECORDS = (*_ATOMS, "HEADER", "REMARK", "CRYST1", "MODEL")
_PDB_BREAK = re.compile(r"END\b|ENDMDL|MODEL|CRYST1")
_GRO_BOX = re.compile(r"[-+.\deE\s]++")  # wide fields may touch
_GRO_ATOM = re.compile(r"[ \d]{4}\d.{10}[ \d]{4}\d([ \d-]{4}\.\d{3,20}){3}")


def is_pdb(text: Text) -> bool:
    lines = [line for _, line in text.head]
    is_named = text.suffix in _PDB_SUFFIXES and any(t.startswith(_PDB_RECORDS) for t in lines)
    return is_named or any(map(_PDB_ATOM.match, lines))


def read_pdb(text: Text, request: Request) -> np.ndarray:
    atoms = [line for line in pick_lines(text, _pdb_spans, request) if line[1].startswith(_ATOMS)]
    # Column 17 names an atom's alternate locations, of which the first is kept.
    first = {a[12:16] + a[21:27]: a[16:17] for _, a in reversed(atoms) if a[16:17] != " "}
    kept = [(n, a) for n, a in atoms if a[16:17] in (" ", first.get(a[12:16] + a[21:27]))]
    return _read_fields(kept, 30, 8, "PDB")


def _read_fields(atoms: list[Line], start: int, width: int, kind: str) -> np.ndarray:
    starts = range(start, start + 3 * width, width)
    for line, atom in atoms:
        if len(atom) < starts.stop:
            raise ValueError(
                f"line {line} of this {kind} file is cut short. Put x, y and z in fields of "
                f"equal width, in columns {start + 1} to {starts.stop}"
            )
    rows = ((line, [atom[s : s + width].strip() for s in starts]) for line, atom in atoms)
    return coordinates(rows, range(3))


def _pdb_spans(text: Text) -> Iterator[range]:
    start = end = 0
    for line, record in text.lines():
        if record.startswith(_ATOMS):
            start, end = start or line, line
        elif start and _PDB_BREAK.match(record):
            yield range(start, end + 1)
            start = 0
    if start:
        yield range(start, end + 1)


def is_gro(text: Text) -> bool:
    lines = [line for _, line in text.head[:3]]
    if len(lines) < 3 or not WHOLE.fullmatch(lines[1].strip()):
        return False
    return text.suffix == "gro" or bool(_GRO_ATOM.match(lines[2]))


def read_gro(text: Text, request: Request) -> np.ndarray:
    _, *atoms, box = pick_lines(text, _gro_spans, request)
    if not _GRO_BOX.fullmatch(box[1]) or _GRO_ATOM.match(box[1]):
        raise ValueError(
            f"line {box[0]} should hold a GRO frame's box. Add it, or correct the count of atoms"
        )
    # The distance between decimal points gives the width of a field.
    fields = re.search(r"\.[^.]*+(?=\.)", atoms[0][1][20:] if atoms else "")
    return _read_fields(atoms, 20, max(len(fields[0]) if fields else 0, 8), "GRO")


def _gro_spans(text: Text) -> Iterator[range]:
    """Yield the line numbers of each frame, from its count of atoms to its box."""
    lines = text.lines()
    for _, title in lines:
        count = next(lines, (0, ""))
        if title.strip() or count[1].strip():
            yield counted_span(lines, count, "GRO")
