"""From cells and the names of their columns to coordinates."""

import array
import re
from collections.abc import Iterable, Sequence

import numpy as np

Row = tuple[int, list[str]]  # its number in the file, and its cells

MOST_NUMBERS = 6_000_000  # in a frame: far beyond any model, and a bound on a damaged file
# The quantifiers are possessive, so that a long run of digits cannot cause slow backtracking.
NUMBER = re.compile(r"[+-]?(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eEdD][+-]?\d++)?")
WHOLE = re.compile(r"[0-9]{1,18}")
AXES = {"x", "y", "z"}
BOOKKEEPING = {"id", "index", "type", "mol", "frame", "step", "timestep", "time"}
LABELS = {"name", "label", "species", "element", "symbol", "atom", "particle", "bead", "note"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_AXIS = re.compile(r"(?:(?:pos|position|coord)[._ ]?|r)([xyz])|([xyz])(?:u|[._ ]?(?:pos|coord))")
_ID = re.compile(r"(?:(?:atom|particle)[._ ]?)?(?:id|identifier)")
_UNIT = re.compile(r"[\[(]|(?<=[xyz])[_/ ](?:[pnuμmc]?m|å|px|angstroms?|microns?)$")
_PROSE = {"and", "of", "the", "in", "coordinates", "positions"}


def column_names(cells: Iterable[str]) -> list[str]:
    """The names in lower case, without units or a lead such as "columns:", and with pos_x as x."""
    names = [_UNIT.split(cell.lower(), maxsplit=1)[0].strip() for cell in cells]
    names = names[max((i + 1 for i, n in enumerate(names[:-2]) if n.endswith(":")), default=0) :]
    if "x" in names:
        return names
    return [m[1] or m[2] if (m := _AXIS.fullmatch(name)) else name for name in names]


def names_axes(names: list[str]) -> bool:
    return "x" in names and "y" in names


def is_prose(names: list[str]) -> bool:
    """Whether these words are a title that merely mentions x and y."""
    return not _PROSE.isdisjoint(names)


def axis_columns(names: list[str], line: int) -> list[int]:
    if any(names.count(axis) > 1 for axis in "xyz"):
        raise ValueError(f"line {line} names an axis twice. Keep one column each of x, y and z")
    return [names.index(axis) for axis in "xyz" if axis in names]


def id_column(names: list[str]) -> int | None:
    return next((index for index, name in enumerate(names) if _ID.fullmatch(name)), None)


def number(cell: str, line: int) -> float:
    if not NUMBER.fullmatch(cell):
        raise ValueError(
            f"line {line} has {cell[:40]!r} where a number belongs. Correct or remove it"
        )
    return float(cell.lower().replace("d", "e").replace(",", "."))


def check_size(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise ValueError(
            f"one frame of it would hold over {MOST_NUMBERS} numbers. If it is a trajectory, "
            "pass the shape of a frame"
        )


def check_widths(rows: Iterable[Row], first: Row) -> None:
    for line, cells in rows:
        if len(cells) != len(first[1]):
            raise ValueError(
                f"line {line} has {len(cells)} cells and line {first[0]} has "
                f"{len(first[1])}. Give every row the same columns"
            )


def coordinates(rows: Iterable[Row], columns: Sequence[int], ids: int | None = None) -> np.ndarray:
    """The numbers in `columns`, ordered by the column `ids`."""
    values, keys = array.array("d"), array.array("d")
    odd_id: tuple[str, int] | None = None  # the first that is no number, and its line
    has_points, grouped = False, None
    for line, cells in rows:
        for cell in (cells[column] for column in columns):
            values.append(number(cell, line))
            has_points |= "." in cell
            if "," in cell and _THOUSANDS.fullmatch(cell):
                grouped = f"line {line} has {cell!r}"
        if ids is not None and NUMBER.fullmatch(cells[ids]):
            keys.append(number(cells[ids], line))
        elif ids is not None:
            odd_id = odd_id or (cells[ids], line)
        check_size(len(values))
    if has_points and grouped:
        raise ValueError(
            f"{grouped}, and other numbers have a decimal point. Write numbers with one "
            "decimal mark, and no mark for thousands"
        )
    table = np.array(values).reshape(-1, len(columns))
    if not keys:
        return table
    if odd_id:
        raise ValueError(
            f"line {odd_id[1]} has the id {odd_id[0][:40]!r}, and other ids are numbers. "
            "Correct or remove it"
        )
    if (np.diff(keys) < 0).any():
        check_distinct(np.array(keys))
    return table[np.argsort(keys, kind="stable")]


def check_distinct(ids: np.ndarray) -> None:
    found, counts = np.unique(ids, return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"the id {found[counts > 1][0]:.15g} is on several rows. Keep one frame, and give "
            "each particle its own id"
        )
