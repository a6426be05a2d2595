"""Starts that give each variable by its name: under a header, on a row of its own, or in JSON."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from stratjax.io.start_files.cells import find_separator, row_cells
from stratjax.io.start_files.columns import NUMBER, Row, check_widths, coordinates
from stratjax.io.start_files.frames import Request
from stratjax.io.start_files.text import Text

# A function from a cell to the number of the variable that it names.
Finder = Callable[[str], int | None]


def read_by_name(
    path: Path, names: Sequence[str], frame: int, *, must_name_all: bool
) -> np.ndarray | None:
    """A value for each name, or None if the file is to be read by position.

    With `must_name_all`, a file that names only some variables is refused.
    """
    try:
        text = Text(path) if path.is_file() else None
    except Exception:  # it is no text, and `read_start` knows what else it may be
        return None
    if text is None:
        return None
    request, find = Request(None, frame), _finder(names)
    try:
        found = (_from_json if text.suffix == "json" else _from_table)(text, find, request)
        numbers, values = found or ([], np.zeros(0))
        counts = Counter(numbers)
        if repeated := [names[number] for number in counts if counts[number] > 1]:
            raise ValueError(f"it names {repeated[0]} twice. Give each variable one value")
        missing = [name for number, name in enumerate(names) if number not in counts]
        if missing and numbers and must_name_all:
            raise ValueError(
                f"it names {len(numbers)} of the {len(names)} variables, and has no plain number "
                f"for {missing[0]}. Give one for each name, or only numbers, in the model's order"
            )
    except ValueError as error:
        raise ValueError(f"Cannot read the start {path}: {error}.") from error
    return None if missing else values[np.argsort(numbers)]


def _finder(names: Sequence[str]) -> Finder:
    """A `Finder` that ignores case and punctuation if it can, as R and spreadsheets change them."""

    def loosely(name: str) -> str:
        return re.sub(r"[\W_]+", " ", name).strip().casefold()

    spell = loosely if len(set(map(loosely, names))) == len(names) else lambda n: n.strip("'[] ")
    numbers = {spell(name): number for number, name in enumerate(names)}
    # A cell that is a number matches only a name spelt the same, and none if all names are numbers.
    numerals = set() if all(map(NUMBER.fullmatch, names)) else set(names)

    def find(cell: str) -> int | None:
        is_value = not cell or (NUMBER.fullmatch(cell) and cell not in numerals)
        return None if is_value else numbers.get(spell(cell))

    return find


def _from_json(text: Text, find: Finder, request: Request) -> tuple[list[int], np.ndarray] | None:
    """Read variables' indices and values from a JSON object, which pandas may have wrapped."""
    try:
        stored = json.loads("\n".join(line for _, line in text.lines()))
    except ValueError as error:
        if any("{" in line for _, line in text.head):
            raise ValueError(f"it is not valid JSON ({error}). Correct it") from error
        return None
    if isinstance(stored, dict) and {"index", "data"} <= stored.keys():
        stored = dict(zip(stored["index"], stored["data"], strict=True))
    if not isinstance(stored, dict):
        return None
    inner = stored.get("fluxes", next(iter(stored.values())) if len(stored) == 1 else None)
    pairs = (inner if isinstance(inner, dict) else stored).items()
    named = [(number, key, v) for key, v in pairs if (number := find(str(key))) is not None]
    if not named or any(isinstance(value, list | dict) for *_, value in named):
        return None
    request.index(1)
    for _, key, value in named:
        if not NUMBER.fullmatch(str(value)):
            raise ValueError(f"it has {value!r} for {key}. Give a finite number")
    return [number for number, *_ in named], np.array([value for *_, value in named], float)


def _from_table(text: Text, find: Finder, request: Request) -> tuple[list[int], np.ndarray] | None:
    separator = find_separator([line for _, line in text.head if line.strip()][-50:])

    def rows_from(start: int) -> Iterator[Row]:
        rows = ((n, row_cells(line, separator)) for n, line in text.lines(start))
        return (row for row in rows if any(map(NUMBER.fullmatch, row[1])))

    def named(cells: list[str]) -> dict[int, int]:
        """The variable's number, for each column that names one."""
        return {k: number for k, cell in enumerate(cells) if (number := find(cell)) is not None}

    # A header may be a comment, as `numpy.savetxt` writes it.
    head = [(n, row_cells(line.lstrip("# \t"), separator)) for n, line in text.head]
    line, header = max(head, key=lambda row: len(named(row[1])), default=(0, []))
    columns = named(header)
    if len(columns) < sum(
        bool(named(cells) and any(map(NUMBER.fullmatch, cells))) for _, cells in head
    ):
        pairs = [(row, found) for row in rows_from(1) if (found := named(row[1]))]
        return _from_rows(pairs, [cells for _, cells in head], request) if pairs else None
    if not columns or not (count := sum(1 for _ in rows_from(line + 1))):
        return None
    row = next(itertools.islice(rows_from(line + 1), request.index(count), None))
    # R leaves the column of row names without a title.
    shift = int(len(row[1]) == len(header) + 1 and row[1][-1] != "")
    if len(row[1]) < len(header) or any(row[1][len(header) + shift :]):
        if len(columns) < 2 or 2 * len(columns) < len(header):  # they were words of a title
            return None
        check_widths([row], (line, header))
    return list(columns.values()), coordinates([row], [k + shift for k in columns])[0]


def _from_rows(
    pairs: list[tuple[Row, dict[int, int]]], titles: list[list[str]], request: Request
) -> tuple[list[int], np.ndarray]:
    """Read variables' indices and values from rows that each name one, as in a pandas Series."""
    request.index(1)
    first, place = pairs[0][0], min(pairs[0][1])
    columns = [k for k, cell in enumerate(first[1]) if k > place and NUMBER.fullmatch(cell)]
    if header := next((cells for cells in titles if "fluxes" in cells), None):
        columns = [header.index("fluxes") + len(first[1]) - len(header)]
    if len(columns) != 1:
        raise ValueError(
            f"line {first[0]} has {len(columns)} numbers after its name. Keep one column of values"
        )
    rows = [row for row, _ in pairs]
    check_widths(rows, first)
    return [found[min(found)] for _, found in pairs], coordinates(rows, columns)[:, 0]
