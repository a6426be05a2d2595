"""The linear constraints that a COBRApy model's solver puts on its fluxes.

The solver splits each flux into a forward and a reverse variable, and a user may have added more.
All variables but the fluxes are eliminated, by the method of Fourier and Motzkin. Where that would
make too many inequalities, a long sum of such variables is kept; see `budgets.py`.
"""

import itertools
import math
import re
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stratjax.io.extras import import_extra
from stratjax.io.start_files.text import open_bytes
from stratjax.polytopes.budgets import Budgets
from stratjax.polytopes.programs import Linear, is_implied, linear_functions

if TYPE_CHECKING:
    import cobra

_READERS = {
    "xml": "read_sbml_model",
    "sbml": "read_sbml_model",
    "xml.zip": "read_sbml_model",
    "sbml.zip": "read_sbml_model",
    "json": "from_json",
    "yml": "load_yaml_model",
    "yaml": "load_yaml_model",
    "mat": "load_matlab_model",
}
# Elimination can double the inequalities with each variable.
_MOST_DERIVED = 2000


class _Row(NamedTuple):
    name: str
    terms: dict[int, float]  # coefficients, by the variable's number
    offset: float
    is_equality: bool


def is_network_file(path: str) -> bool:
    return _format(path) is not None


def _format(path: str) -> str | None:
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.lower())
    return next((ending for ending in _READERS if name.endswith(f".{ending}")), None)


def read_network(path: str) -> "cobra.Model":
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    ending = str(_format(path))
    read = getattr(import_extra("cobra.io", "cobra", f"Reading {path}"), _READERS[ending])
    try:
        with open_bytes(Path(path)) as file, tempfile.TemporaryDirectory() as folder:
            if ending == "json":  # from bytes, the standard library finds the encoding
                return read(file.read())
            # COBRApy unpacks only SBML, and only if its name is in lower case.
            (copy := Path(folder, f"model.{ending}")).write_bytes(file.read())
            return read(str(copy))
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"COBRApy cannot read {path} as a metabolic model: {type(cause).__name__}: {cause}"
        ) from error


def constraints_of(model: "cobra.Model") -> tuple[Linear, list[str], Budgets | None]:
    """Functions of the fluxes, in the order of the reactions, their names, and any budgets."""
    reactions, count = model.reactions, len(model.reactions)
    if integers := [each.name for each in model.variables if each.type != "continuous"]:
        raise ValueError(
            f"The model has {len(integers)} integer variables, such as {integers[0]}, so its "
            "fluxes do not form a polytope. Remove them, as by leaving the context that called "
            "add_loopless, or fix their choices as bounds."
        )
    # A forward variable is the flux plus the reverse one. Variables after the fluxes are extra.
    extras = [reaction.reverse_variable for reaction in reactions]
    meanings = {each.name: {count + k: 1.0} for k, each in enumerate(extras)}
    meanings |= {r.forward_variable.name: {k: 1.0, count + k: 1.0} for k, r in enumerate(reactions)}
    extras += [each for each in model.variables if each.name not in meanings]
    meanings |= {each.name: {count + k: 1.0} for k, each in enumerate(extras) if k >= count}

    rows = []
    for constraint in model.constraints:
        if not constraint.is_Linear or constraint.indicator_variable is not None:
            raise ValueError(
                f"The constraint {constraint.name} is not linear, or holds only with an "
                "indicator. Remove it, or write the model's functions as a stratjax Model."
            )
        terms: dict[int, float] = defaultdict(float)
        for variable, factor in constraint.get_linear_coefficients(constraint.variables).items():
            for number in meanings[variable.name]:
                terms[number] += float(factor)
        is_balance = constraint.name in model.metabolites
        name = f"the {'balance of' if is_balance else 'constraint'} {constraint.name}"
        rows += _between(name, terms, constraint.lb, constraint.ub)

    used = sorted({number for row in rows for number in row.terms if number >= count})
    for k, reaction in enumerate(reactions):
        pair = reaction.forward_variable, reaction.reverse_variable
        (low, high), (back_low, back_high) = (_limits(each.lb, each.ub) for each in pair)
        rows += _bounds(reaction.id, {k: 1.0}, low - back_high, high - back_low)
    for number in used:
        own = [extras[number - count]]
        own += [reactions[number - count].forward_variable] if number < 2 * count else []
        for each in own:
            rows += _between(f"the variable {each.name}", meanings[each.name], each.lb, each.ub)
    names = {number: extras[number - count].name for number in used}
    try:
        found = rows
        for number in used:
            found = _eliminate(found, number, len(rows) + _MOST_DERIVED, names[number])
        return _as_linear(found, count), [row.name for row in found], None
    except ValueError:
        return _with_budgets(rows, names, count)


def _as_linear(rows: list[_Row], size: int) -> Linear:
    entries = [(i, j, value) for i, row in enumerate(rows) for j, value in row.terms.items()]
    first, second, data = np.reshape(entries, (-1, 3)).T
    matrix = sparse.csr_array((data, (first.astype(int), second.astype(int))), (len(rows), size))
    offset, is_equality = [row.offset for row in rows], [row.is_equality for row in rows]
    return linear_functions(matrix, np.array(offset, float), np.array(is_equality, bool))


def _with_budgets(
    rows: list[_Row], extras: dict[int, str], count: int
) -> tuple[Linear, list[str], Budgets | None]:
    """Eliminate the `extras`, except from long sums, where each takes its most favourable value.

    The value is the largest of the variable's lower bounds, or the smallest of its upper bounds.
    """
    most = len(rows) + _MOST_DERIVED
    maxima: dict[int, list[_Row]] = {}

    def is_long(row: _Row) -> bool:
        return sum(k >= count for k in row.terms) > 2 or any(k in maxima for k in row.terms)

    # A variable that merely names a sum goes first, so that the sum stays in one row.
    uses = Counter(k for row in rows if len(row.terms) > 1 for k in row.terms)
    rows = sorted(rows, key=lambda row: len(row.terms))
    for number in sorted(extras, key=uses.__getitem__):
        if any(row.is_equality and number in row.terms for row in rows):
            rows = _eliminate(rows, number, most, extras[number])
    # A sum of positive parts is often bounded below by 0, which says nothing.
    for number in reversed([k for k, row in enumerate(rows) if is_long(row)]):
        if is_implied(_as_linear(rows, max(extras) + 1), number):
            del rows[number]
    for number, name in extras.items():
        sums = [row for row in rows if number in row.terms and is_long(row)]
        signs = {row.terms[number] > 0 for row in sums}
        limits = [
            row for row in rows if number in row.terms and (row.terms[number] > 0) not in signs
        ]
        is_plain = all(k < count or k == number for row in limits for k in row.terms)
        if len(signs) == 1 and limits and is_plain:
            rows = [row for row in rows if number not in row.terms or not is_long(row)]
            maxima[number] = limits
            rows = _eliminate(rows, number, most, name) + sums
        else:
            rows = _eliminate(rows, number, most, name)

    sums, rows = [row for row in rows if is_long(row)], [row for row in rows if not is_long(row)]
    budgets = _budgets(sums, maxima, count) if sums else None
    return _as_linear(rows, count), [row.name for row in rows], budgets


def _budgets(sums: list[_Row], maxima: dict[int, list[_Row]], count: int) -> Budgets:
    """The sums as `Budgets`. `maxima` has each variable's bounds on its favourable side."""
    columns = {number: count + k for k, number in enumerate(maxima)}
    pieces, owners = [], []
    for owner, (number, limits) in enumerate(maxima.items()):
        for row in limits:
            scale = -1 / abs(row.terms[number])
            terms = {k: scale * v for k, v in row.terms.items() if k != number}
            pieces.append(_Row(row.name, terms, scale * row.offset, False))
            owners.append(owner)
    renumbered = [
        row._replace(
            terms={columns.get(k, k): -abs(v) if k >= count else v for k, v in row.terms.items()}
        )
        for row in sums
    ]
    return Budgets(
        _as_linear(renumbered, count + len(maxima)),
        [row.name for row in sums],
        _as_linear(pieces, count),
        np.array(owners),
    )


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _between(
    name: str, terms: dict[int, float], lower: float | None, upper: float | None
) -> list[_Row]:
    terms, (lower, upper) = {k: v for k, v in terms.items() if v}, _limits(lower, upper)
    if lower == upper:
        return [_Row(name, terms, -lower, True)]
    return _bounds(name, terms, lower, upper)


def _bounds(name: str, terms: dict[int, float], lower: float, upper: float) -> list[_Row]:
    """The finite bounds as inequalities, even if equal, so that a knock-out keeps the same rows."""
    rows = [
        _Row(f"the lower bound of {name}", terms, -lower, False),
        _Row(f"the upper bound of {name}", {k: -v for k, v in terms.items()}, upper, False),
    ]
    return [row for row in rows if row.offset < math.inf]


def _eliminate(rows: list[_Row], number: int, most: int, name: str) -> list[_Row]:
    """Rows that hold wherever some value of this variable satisfies the given ones."""
    kept = [row for row in rows if number not in row.terms]
    its = [row for row in rows if number in row.terms]
    if pivot := next((row for row in its if row.is_equality), None):
        return kept + [_cancel(row, pivot, number, row.name) for row in its if row is not pivot]
    floors, ceilings = ([row for row in its if sign * row.terms[number] > 0] for sign in (1, -1))
    if len(kept) + len(floors) * len(ceilings) > most:
        raise ValueError(
            f"The solver's variable {name} is not set by the fluxes, and the fluxes that allow "
            "some value of it take too many inequalities to describe. That happens if a sum of "
            "many such variables is bounded on both sides. Remove one of those bounds."
        )
    for floor, ceiling in itertools.product(floors, ceilings):
        both = dict.fromkeys([*floor.name.split(" with "), *ceiling.name.split(" with ")])
        kept.append(_cancel(floor, ceiling, number, " with ".join(both)))
    return kept


def _cancel(row: _Row, other: _Row, number: int, name: str) -> _Row:
    factor = -row.terms[number] / other.terms[number]

    def add(ours: float, theirs: float) -> float:
        total = ours + factor * theirs
        return total if abs(total) > 1e-14 * abs(ours) else 0.0

    terms = {k: add(row.terms.get(k, 0), other.terms.get(k, 0)) for k in row.terms | other.terms}
    terms = {k: value for k, value in terms.items() if value and k != number}
    return _Row(name, terms, add(row.offset, other.offset), row.is_equality)
