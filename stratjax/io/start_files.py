"""Reads a start from .npy, from XYZ, or from a table as people save one."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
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
    separator = r"[;\t|]" if re.search(r"[;|]", text) else r"[,\t]"
    if has_decimal_commas:
        text, separator = re.sub(r"(?<=\d),(?=\d)", ".", text), r"[;\t|]"
    parts = re.split(separator, text.strip().strip("[](),"))
    cells = [cell.strip().strip("\"'“”[]() ") for cell in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells[0].split() if len(cells) == 1 else cells


def _read_table(texts: list[str]) -> np.ndarray:
    # Commas are decimal only where something else plainly separates the cells.
    has_decimal_commas = any(
        len(cells := re.split(r"[;\t ]+", text.replace('"', "").strip())) > 1
        and any(map(_DECIMAL_COMMA.fullmatch, cells))
        for text in texts
    )
    lines = [(n, _split(text.split("#")[0], has_decimal_commas)) for n, text in enumerate(texts, 1)]
    lines = [line for line in lines if line[1]]

    def is_data(line: Line) -> bool:
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in line[1]) > len(line[1]) - 1

    widths = [len(cells) for line in lines if is_data(line) for cells in line[1:]]
    if not widths:
        raise ValueError("it has no row of numbers. Give one row for each particle")
    first = next(
        i
        for i, line in enumerate(lines)
        if is_data(line) and (len(line[1]) == widths[-1] or all(map(_NUMBER.fullmatch, line[1])))
    )
    rows = lines[first:]
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"line {number} has {len(cells)} cells and line {rows[0][0]} has "
                f"{len(rows[0][1])}. Give every row the same columns"
            )
    columns = _coordinate_columns(lines[first - 1][1] if first else [], rows)
    return np.array([[_number(cells[c], number) for c in columns] for number, cells in rows])


def _coordinate_columns(header: list[str], rows: list[Line]) -> list[int]:
    width = len(rows[0][1])
    names = [re.sub(r"\s*[\[(].*", "", name).lower() for name in header]
    named = [names.index(axis) + width - len(names) for axis in _AXES if axis in names]
    if len(named) > 1 and 0 <= width - len(names) <= 1:
        return named
    has_names = all(
        cells[0][:1].isalpha() and cells[0].lower() not in ("nan", "inf") for _, cells in rows
    )
    return list(range(int(has_names), width))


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
