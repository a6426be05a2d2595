"""Which strata exist, and which of them are neighbours.

Both kinds of `Strata` offer a fixed list of candidate moves, so that shapes stay
static: one for each function under `Rules`, and one for each row of a `Table`.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from stratjax.model.arguments import replaced
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY

# The labels that a function of each kind takes: when it is zero, and when it is not.
_KINDS = {
    "one-sided": (EQUALITY, INEQUALITY),
    "two-sided": (EQUALITY, FREE),
    "equality": (EQUALITY, EQUALITY),
    "inequality": (INEQUALITY, INEQUALITY),
}
# A function whose label only selects a factor of the density, and does not constrain the
# position. Built systems use it for a potential well, whose label says whether it is occupied.
WELL = "well"
_LABELS = _KINDS | {WELL: _KINDS["one-sided"]}


class Neighbours(NamedTuple):
    """Masks over the candidate moves."""

    gains: Array  # drops one equality
    loses: Array  # adds one equality


class Rules(eqx.Module):
    """Strata made on the fly, from the kind of each function.

    Args:
        kinds: For each function, `"one-sided"` (an equality or an inequality),
            `"two-sided"` (an equality or free), or a fixed `"equality"` or
            `"inequality"`. A single string applies to every function.

    Example:
        `sj.Rules(["equality", "one-sided"])` has two strata.
    """

    # One kind for all, or each kind with the number of functions in a row that have it.
    runs: tuple[tuple[str, int], ...] | str = eqx.field(static=True)

    def __init__(self, kinds: Iterable[str] | str = "one-sided"):
        is_list = isinstance(kinds, Iterable) and not isinstance(kinds, str)
        runs = _merged((str(kind), 1) for kind in (kinds if is_list else [kinds]))
        for kind, _ in runs:
            if kind not in _LABELS:
                raise ValueError(f"Rules got the kind {kind!r}. Use one of {', '.join(_KINDS)}.")
        self.runs = runs if is_list else runs[0][0]

    @classmethod
    def of_runs(cls, runs: Iterable[tuple[str, int]]) -> "Rules":
        """Rules from pairs (kind, count), for more functions than could be listed one by one."""
        merged = _merged(runs)
        return replaced(cls(kind for kind, _ in merged), runs=merged)

    @property
    def kinds(self) -> tuple[str, ...] | str:
        runs = self.runs
        return runs if isinstance(runs, str) else tuple(k for k, n in runs for _ in range(n))

    @property
    def num_functions(self) -> int | None:
        return None if isinstance(self.runs, str) else sum(count for _, count in self.runs)

    def label_runs(self, num_functions: int = 1) -> list[tuple[tuple[int, int], int]]:
        """For each run of one kind: the labels at zero and away from zero, and the run's length."""
        runs = [(self.runs, num_functions)] if isinstance(self.runs, str) else self.runs
        return [(_LABELS[kind], count) for kind, count in runs]

    @property
    def num_rows(self) -> int:
        return 1

    def choices(self, num_functions: int) -> np.ndarray:
        """Rows of labels that hold, by column, every label a function can take."""
        return _choices(tuple(self.label_runs(num_functions)))

    def contains(self, labels: np.ndarray) -> bool:
        return bool((self.choices(labels.size) == labels).any(axis=0).all())

    def row(self, labels: Array) -> Array:
        return jnp.zeros((), jnp.int32)

    def neighbours(self, labels: Array) -> Neighbours:
        on, off = self.choices(labels.size)
        active = labels == EQUALITY
        return Neighbours(active & (on != off), ~active & (on != off))

    def per_candidate(self, labels: Array, per_function: Array) -> Array:
        """For each candidate move, the entry of the function that it switches."""
        return per_function

    def destination(self, labels: Array, chosen: Array) -> Array:
        """The labels after the move marked in `chosen`, or `labels` if none is."""
        on, off = self.choices(labels.size)
        return jnp.where(chosen, jnp.where(labels == EQUALITY, off, on), labels)

    def read(self, touches: Array, distances: Array) -> Array:
        """The labels of a point, given which functions are zero there."""
        on, off = self.choices(touches.size)
        return jnp.where(touches, on, off)


def _merged(runs: Iterable[tuple[str, int]]) -> tuple[tuple[str, int], ...]:
    groups = itertools.groupby((run for run in runs if run[1]), lambda run: run[0])
    return tuple((kind, sum(count for _, count in group)) for kind, group in groups)


@functools.lru_cache(maxsize=8)
def _choices(runs: tuple[tuple[tuple[int, int], int], ...]) -> np.ndarray:
    labels = np.array([pair for pair, _ in runs], np.int32).reshape(-1, 2).T
    choices = np.repeat(labels, np.array([count for _, count in runs], int), axis=1)
    choices.flags.writeable = False
    return choices


class Table(eqx.Module):
    """Strata listed as rows of labels, one column for each function.

    Two rows are neighbours when their sets of equalities differ by one function.

    Args:
        rows: One row for each stratum, of `FREE`, `EQUALITY` and `INEQUALITY`.

    Example:
        `sj.Table([[sj.EQUALITY, sj.INEQUALITY], [sj.EQUALITY, sj.EQUALITY]])`
    """

    rows: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, rows: ArrayLike):
        try:
            table = np.asarray(rows)
        except ValueError:
            table = np.zeros(0)
        if table.ndim != 2 or not len(table) or not np.isin(table, (0, 1, 2)).all():
            raise ValueError(
                f"Table got {rows!r}. Pass rows of equal length whose entries are "
                "FREE (0), EQUALITY (1) or INEQUALITY (2)."
            )
        self.rows = tuple(map(tuple, table.astype(int).tolist()))
        _check_distinct(self.rows)
        _check_connected(table == EQUALITY)

    @property
    def num_functions(self) -> int:
        return len(self.rows[0])

    @property
    def num_rows(self) -> int:
        return len(self.rows)

    def choices(self, num_functions: int) -> np.ndarray:
        return np.array(self.rows, np.int32).reshape(self.num_rows, num_functions)

    def contains(self, labels: np.ndarray) -> bool:
        return tuple(labels.tolist()) in self.rows

    def row(self, labels: Array) -> Array:
        matches = jnp.all(self.choices(labels.size) == labels[None], axis=1)
        numbers = np.arange(self.num_rows, dtype=np.int32)
        return jnp.sum(jnp.where(matches, numbers, 0), dtype=jnp.int32)

    def _switched(self, labels: Array) -> Array:
        return (labels == EQUALITY)[None] != (self.choices(labels.size) == EQUALITY)

    def neighbours(self, labels: Array) -> Neighbours:
        adjacent = jnp.sum(self._switched(labels), axis=1, dtype=jnp.int32) == 1
        sizes = (self.choices(labels.size) == EQUALITY).sum(axis=1, dtype=np.int32)
        is_larger = jnp.sum(labels == EQUALITY, dtype=jnp.int32) > sizes
        return Neighbours(adjacent & is_larger, adjacent & ~is_larger)

    def per_candidate(self, labels: Array, per_function: Array) -> Array:
        zero = jnp.zeros((), per_function.dtype)
        entries = jnp.where(self._switched(labels), per_function[None], zero)
        return entries.sum(axis=1).astype(per_function.dtype)

    def destination(self, labels: Array, chosen: Array) -> Array:
        rows = jnp.where(chosen[:, None], self.choices(labels.size), 0)
        return jnp.where(chosen.any(), rows.sum(axis=0, dtype=jnp.int32), labels)

    def read(self, touches: Array, distances: Array) -> Array:
        """The row that a point fits best. Of several that fit, the one with most equalities."""
        rows = jnp.asarray(self.choices(touches.size))
        touches, distances = touches[None], distances[None]
        gaps = jnp.nan_to_num(jnp.abs(distances), nan=1e30, posinf=1e30)
        is_off = jnp.where(rows == EQUALITY, ~touches, (rows == INEQUALITY) & ~(distances > 0))
        misfit = jnp.where(is_off, gaps + jnp.finfo(gaps.dtype).tiny, 0).sum(axis=1)
        sizes = (rows == EQUALITY).sum(axis=1)
        return rows[jnp.argmax(jnp.where(misfit == misfit.min(), sizes, -1))]


Strata = Rules | Table


def switchable(strata: Strata, num_functions: int) -> np.ndarray:
    """Which functions are equalities on some strata and not on others."""
    is_equality = strata.choices(num_functions) == EQUALITY
    return is_equality.any(axis=0) & ~is_equality.all(axis=0)


def is_stratum(strata: Strata, labels: Array) -> Array:
    matches = strata.choices(labels.size) == labels[None]
    return matches.all(axis=1).any() if isinstance(strata, Table) else matches.any(axis=0).all()


def _runs(strata: Strata) -> tuple[tuple[str, int], ...]:
    return strata.runs if isinstance(strata, Rules) and not isinstance(strata.runs, str) else ()


def has_wells(strata: Strata) -> bool:
    return any(kind == WELL for kind, _ in _runs(strata))


def wells(strata: Strata) -> np.ndarray:
    """Which functions are of the kind `WELL`. It broadcasts against labels."""
    if not has_wells(strata):
        return np.array(False)
    return np.concatenate([np.full(count, kind == WELL) for kind, count in _runs(strata)])


def binding(strata: Strata, labels: Array) -> Array:
    """The labels as constraints on the position: those of wells become FREE."""
    return jnp.where(wells(strata), FREE, labels) if has_wells(strata) else labels


def _check_distinct(rows: tuple[tuple[int, ...], ...]) -> None:
    first_seen: dict[tuple[int, ...], int] = {}
    for number, row in enumerate(rows):
        if first_seen.setdefault(row, number) != number:
            raise ValueError(
                f"Table rows {first_seen[row]} and {number} are duplicates: "
                f"{list(row)}. List each stratum once, and weight it in log_density."
            )


def _check_connected(is_equality: np.ndarray) -> None:
    marks = is_equality.astype(np.float32)
    differences = marks @ (1 - marks).T
    _, part = connected_components(differences + differences.T == 1, directed=False)
    if part.any():
        raise ValueError(
            f"No sequence of moves connects Table row 0 to rows "
            f"{np.flatnonzero(part).tolist()}: a move adds or drops one equality. "
            "Add the strata in between, or sample the parts separately."
        )
