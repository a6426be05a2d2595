"""Reads a start from .npy, from XYZ, or from a table as people save one."""

import codecs
import itertools
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #DIV/0!
_AXES = ("x", "y", "z")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Line = tuple[int, list[str]]  # its number in the file, and its cells


def read_start(path: str | os.PathLike[str], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The coordinates in a .npy file, the last frame of an .xyz file, or a text table.

    A table has one row for each particle, split by spaces, tabs, commas or semicolons.
    Titles, a header and # comments are skipped. If the header has columns called x, y
    and z, the others are ignored.

    Args:
        shape: The shape that the position must have.
    """
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read the start {path}: {error.strerror}.") from error
    try:
        if data.startswith(b"\x93NUMPY"):
            table = np.load(path).astype(float)
        else:
            lines = _decode(data).splitlines()
            table = _read_xyz(lines) if _is_xyz(path, lines) else _read_table(lines)
        if not np.isfinite(table).all():
            raise ValueError("it holds NaN or infinity. Give finite coordinates")
        return table if shape is None else _fit(table, tuple(shape))
    except (ValueError, EOFError) as error:
        raise ValueError(f"Cannot read the start {path}: {str(error).rstrip('.')}.") from error


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:
        if data.count(b"\0") < 0.4 * len(data) or data.startswith(b"PK"):
            raise ValueError("it is not text. Save it as .npy, .xyz or .csv")
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Digits are the same in every code page, so a wrong guess can only spoil a title.
    text = unicodedata.normalize("NFKC", data.decode(encoding, errors="replace"))
    return re.sub("[\ufeff\u200b\x1a]", "", text).replace("\u2212", "-")


def _number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"line {line} has {cell!r} where a number belongs. Correct or remove it")
    return float(cell.lower().replace("d", "e"))


def _is_xyz(path: str | os.PathLike[str], lines: list[str]) -> bool:
    first = next((line.strip() for line in lines if line.strip()), "")
    return Path(path).suffix.lower() in (".xyz", ".extxyz") and first.isdigit()


def _read_xyz(lines: list[str]) -> np.ndarray:
    start, frame = 0, []
    while start < len(lines):
        if not lines[start].strip():
            start += 1
            continue
        if not lines[start].strip().isdigit():
            raise ValueError(
                f"line {start + 1} should hold a frame's count of particles. Correct the count"
            )
        count = int(lines[start])
        rows = [line.split() for line in lines[start + 2 : start + 2 + count]]
        column = _position_column(lines[start + 1] if rows else "")
        if len(rows) < count or any(len(row) < column + 3 for row in rows):
            raise ValueError(
                f"the frame at line {start + 1} lacks some of its {count} rows of a name and "
                "three coordinates. Complete or remove it"
            )
        frame = [
            [_number(c, n) for c in row[column : column + 3]]
            for n, row in enumerate(rows, start + 3)
        ]
        start += 2 + count
    return np.array(frame)


def _position_column(comment: str) -> int:
    match = re.search(r'Properties="?([^\s"]*?):?pos:R:3', comment)
    return 1 if match is None else sum(map(int, match[1].split(":")[2::3]))


def _split(text: str, has_decimal_commas: bool) -> list[str]:
    if has_decimal_commas:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    separator = next((mark for mark in ";|,\t" if mark in text.strip()), " ")
    parts = text.strip().strip("[]").split(separator)
    cells = [cell.strip().strip("\"'“”[] ") for cell in parts]
    if separator in "\t ":
        return [cell for cell in cells if cell]
    return cells if any(cells) else []


def _has_decimal_commas(text: str) -> bool:
    """Only where something else plainly separates numbers."""
    cells = re.split(r"[;\t |]+", text.replace('"', "").strip())
    numbers = [c for c in cells if _NUMBER.fullmatch(c) or _DECIMAL_COMMA.fullmatch(c)]
    return len(numbers) >= max(len(cells) - 1, 2) and any("," in cell for cell in numbers)


def _read_table(texts: list[str]) -> np.ndarray:
    bodies = [_COMMENT.sub("", text) for text in texts]
    has_decimal_commas = any(map(_has_decimal_commas, bodies))
    lines = [(n, _split(body, has_decimal_commas)) for n, body in enumerate(bodies, 1)]
    lines = [line for line in lines if line[1]]
    # A header may be a comment, as `numpy.savetxt` writes it.
    for number, text in enumerate(texts, 1):
        names = [_column_name(cell) for cell in _split(text.lstrip("# \t"), False)]
        if {"x", "y"} <= set(names) and (rows := [line for line in lines if line[0] > number]):
            columns = _named_columns(names, rows)
            if columns is not None:
                return _numbers(rows, columns)
    return _read_unnamed(lines)


def _column_name(cell: str) -> str:
    return re.sub(r"\s*[\[(].*", "", cell).lower()


def _named_columns(names: list[str], rows: list[Line]) -> list[int] | None:
    """None if `names` is a title that merely mentions x and y."""
    extra = len(rows[0][1]) - len(names)
    # R and pandas leave the column of row names without a title.
    if extra == 1 and _is_index(rows):
        names = ["", *names]
    elif extra > 0:
        raise ValueError(
            f"line {rows[0][0]} has more cells than the header has names. Name every column"
        )
    elif extra < 0 and any(name in _AXES for name in names[extra:]):
        return None
    return [names.index(axis) for axis in _AXES if axis in names]


def _is_index(rows: list[Line]) -> bool:
    firsts = [cells[0] for _, cells in rows]
    counts = any(firsts == [str(n) for n in range(s, s + len(rows))] for s in (0, 1))
    return counts or all(cell[:1].isalpha() and not _NOT_FINITE.fullmatch(cell) for cell in firsts)


def _read_unnamed(lines: list[Line]) -> np.ndarray:
    lines = [(number, cells[:-1] if not cells[-1] else cells) for number, cells in lines]

    def is_title(cells: list[str]) -> bool:
        words = [c for c in cells if not (_NUMBER.fullmatch(c) or _NOT_FINITE.fullmatch(c))]
        # One word among numbers is a row with a name, or with a slip.
        return len(words) > 1 or (len(words) == 1 and len(cells) <= 2 and words == cells[:1])

    rows = list(itertools.dropwhile(lambda line: is_title(line[1]), lines))
    if not rows:
        raise ValueError("it has no row of numbers. Give one row for each particle")
    width = len(rows[0][1])
    if rows[0][1] == ["", *map(str, range(width - 1))]:  # the default of pandas
        return _numbers(rows[1:], range(1, width))
    has_names = _is_index(rows) and not rows[0][1][0].isdigit()
    return _numbers(rows, range(int(has_names), width))


def _numbers(rows: list[Line], columns: Sequence[int]) -> np.ndarray:
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"line {number} has {len(cells)} cells and line {rows[0][0]} has "
                f"{len(rows[0][1])}. Give every row the same columns"
            )
    return np.array([[_number(cells[c], number) for c in columns] for number, cells in rows])


def _fit(table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if (
        table.ndim == 2
        and shape
        and table.shape[1] == 3 > shape[-1]
        and not table[:, shape[-1] :].any()
    ):
        table = table[:, : shape[-1]]  # XYZ pads a flat system with zeros
    is_flat = np.squeeze(table).ndim <= 1 or len(shape) <= 1
    if table.shape != shape and not (is_flat and table.size == np.prod(shape)):
        raise ValueError(
            f"it holds coordinates of shape {table.shape}, and the model needs {shape}. "
            "Give one row for each particle, and name the columns x, y, z if there are others"
        )
    return table.reshape(shape)
