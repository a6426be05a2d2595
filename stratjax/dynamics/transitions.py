"""Rates between classes of strata.

A path that leaves a boundary returns to it at once, over and over. The count of crossings
between two classes that touch therefore grows without limit as draws get closer. It has a
limit if the classes are kept apart, or if it is taken at a fixed lag.
"""

from collections.abc import Callable, Hashable

import numpy as np

from stratjax.analysis.convergence import announce
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.analysis.strata import classes_of
from stratjax.dynamics.clocked import (
    FEWEST,
    clock_warning,
    draws_in,
    in_stretches,
    over_paths,
    ratio_by_path,
    times_of,
)
from stratjax.model.model import Quantity

# A rate is unresolved if it falls by this share when every other draw is dropped.
_LARGEST_FALL = 0.05
# A rate is also unresolved if this share of its transitions has no draw between the two classes.
_MOST_DIRECT = 0.25

_UNRESOLVED = (
    "The rate depends on the spacing of the draws, because the classes touch or visits to them "
    "are missed. Keep them apart, with None from classify or with core, and lower thin; or pass "
    "a lag."
)


def rates(
    run: Draws,
    classify: Callable[[np.ndarray], Hashable] | None = None,
    *,
    core: Quantity | None = None,
    lag: float | None = None,
) -> dict[tuple[Hashable, Hashable], Estimate]:
    """Estimate the transitions from one class to another, per unit of time spent in the first.

    A path belongs to the class that it was last in, until it enters another.

    Args:
        run: A run of `StickyBrownian`.
        classify: `labels -> class` in plain Python, or None for a stratum that lies between
            classes. By default each stratum is a class.
        core: `(x, labels) -> bool`. Where it is false, a path is between classes too.
        lag: Gives instead the probability of being in the second class this long after being
            in the first, over the lag. That has a limit for classes that touch.

    Returns:
        A dict of estimates, keyed by the pairs (from, to) that were seen.

    Example:
        `sj.dynamics.rates(run, system.count, lag=0.1)`
    """
    spacing = times_of(run)[0]
    name_of, index = classes_of(run._require_labels(), classify)
    if core is not None:
        is_inside = run.evaluate(core)
        if np.shape(is_inside) != index.shape or is_inside.dtype != bool:
            raise ValueError("core must return one boolean, such as x[0] > 1.")
        index = np.where(is_inside, index, -1)
    found = rates_of(index, spacing, lag, clock_warning(run))
    if not found:
        raise ValueError(
            "No path went from one class to another. Run longer, or classify more strata."
        )
    # One Python warning is enough.
    for flagged in [each for each in found.values() if each.warning][:1]:
        announce(flagged)
    return {(name_of(first), name_of(second)): rate for (first, second), rate in found.items()}


def rates_of(
    index: np.ndarray, spacing: float, lag: float | None = None, about_clock: str | None = None
) -> dict[tuple[int, int], Estimate]:
    """`rates` from the class of each (chain, draw), which is −1 between classes."""
    last = in_stretches(_last_visited(index))
    shift = 1 if lag is None else draws_in("lag", lag, spacing, last.shape[1])
    first, second = last[:, :-shift], last[:, shift:]
    moves = (first >= 0) & (first != second)
    pairs, which = np.unique([first[moves], second[moves]], axis=1, return_inverse=True)
    totals = np.bincount(which.ravel())
    direct = np.bincount(which.ravel(), in_stretches(index)[:, :-shift][moves] >= 0)
    fine = _counter(first, second, shift * spacing)
    sparse = in_stretches(_last_visited(np.where(np.arange(index.shape[1]) % 2, -1, index)))
    coarse = _counter(sparse[:, :-1], sparse[:, 1:], spacing)

    found = {}
    for (origin, goal), total, at_once in zip(pairs.T.tolist(), totals, direct, strict=True):
        by_path, warning = fine(origin, goal), about_clock
        if total < FEWEST * shift:
            warning = warning or "Too few transitions were seen to tell the error. Run longer."
        if lag is None and warning is None:
            fall = over_paths(by_path - coarse(origin, goal), None)
            has_fallen = fall.value > max(_LARGEST_FALL * by_path.mean(), 3 * fall.stderr)
            warning = _UNRESOLVED if has_fallen or at_once > _MOST_DIRECT * total else None
        found[origin, goal] = over_paths(by_path, warning)
    return found


def _last_visited(index: np.ndarray) -> np.ndarray:
    draws = np.where(index >= 0, np.arange(index.shape[1]), 0)
    return np.take_along_axis(index, np.maximum.accumulate(draws, axis=1), axis=1)


def _counter(first: np.ndarray, second: np.ndarray, lag: float) -> Callable[[int, int], np.ndarray]:
    """A function from a pair of classes to its rate by path, quick for thousands of pairs."""
    size, paths = int(max(first.max(initial=0), second.max(initial=0))) + 1, len(first)
    path, draw = np.nonzero(first >= 0)
    origins, goals = first[path, draw].astype(np.int64), second[path, draw]
    stays = np.bincount(origins * paths + path, minlength=size * paths).reshape(size, paths)
    moved = origins != goals
    path, origins, goals = path[moved], origins[moved], goals[moved]

    def by_path(origin: int, goal: int) -> np.ndarray:
        counts = np.bincount(path[(origins == origin) & (goals == goal)], minlength=paths)
        return ratio_by_path(counts, lag * stays[origin]) if counts.any() else np.zeros(paths)

    return by_path
