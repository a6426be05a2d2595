"""The linear constraints that a COBRApy model's solver puts on its fluxes.

The solver splits each flux into a forward and a reverse variable, and a user may have added
more. All variables but the fluxes are eliminated, by the method of Fourier and Motzkin.
"""

import itertools
import math
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stratjax.io.extras import import_extra
from stratjax.io.start_files.text import open_bytes
from stratjax.polytopes.programs import Linear, linear_functions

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
    terms: dict[int, float]  # by variable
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


def constraints_of(model: "cobra.Model") -> tuple[Linear, list[str]]:
    """Functions of the fluxes, in the order of the reactions, and their names."""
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
    most = len(rows) + _MOST_DERIVED
    for number in used:
        rows = _eliminate(rows, number, most, extras[number - count].name)

    entries = [(i, j, value) for i, row in enumerate(rows) for j, value in row.terms.items()]
    first, second, data = np.reshape(entries, (-1, 3)).T
    matrix = sparse.csr_array((data, (first.astype(int), second.astype(int))), (len(rows), count))
    offset, is_equality = [row.offset for row in rows], [row.is_equality for row in rows]
    linear = linear_functions(matrix, np.array(offset, float), np.array(is_equality, bool))
    return linear, [row.name for row in rows]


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
    """Two inequalities even if they meet, so that a knock-out keeps the model's functions."""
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
            "some value of it take too many inequalities to describe. That happens with a sum of "
            "many absolute values. Remove the constraint, or fix those reactions' directions."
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
