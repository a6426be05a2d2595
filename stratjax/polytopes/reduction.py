"""Reduces linear constraints to a polytope with no equalities and about unit covariance."""

import contextlib
import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stratjax.polytopes.programs import Linear, balance, find_conflict, find_interior, find_ray
from stratjax.polytopes.rounding import Slabs, analytic_centre, find_shape
from stratjax.running.memory import check_memory

# Walls whose unit normals are this close, once the polytope is round, are parallel.
_PARALLEL = 1e-9
_MOST_LISTED = 40
_MOST_REMEMBERED = 4
# A polytope is refused if rounding can move a variable by this share of its spread.
COARSEST = 0.01
# A bound below this share of the largest may be only the error of a solver that computed it.
_SOLVERS_NOISE = 1e-11


class NoDistribution(ValueError):
    """The polytope is empty, one point or unbounded, so that no other sampler would do better."""


class Reduction(NamedTuple):
    """The polytope is `origin + basis @ y`, for the y within `slabs`.

    If it is bounded, then y has about the mean 0 and the covariance 1 of a uniform point.
    """

    origin: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray  # from `x - origin` to y
    slabs: Slabs
    is_tight: np.ndarray  # the equalities, and the inequalities that can only be 0
    num_redundant: int  # of the equalities as they were written
    ray: np.ndarray  # a direction in which it is unbounded, or zeros
    # The largest ratio of the size of a variable, or of a function's terms, to its spread. Rounding
    # errors are magnified by this factor.
    coarseness: np.ndarray
    gaps: np.ndarray  # the value of each function that was taken as 0, if beyond rounding


_reductions: dict[bytes, Reduction] = {}


def reduce(linear: Linear, names: Sequence[str]) -> Reduction:
    """Reduce the polytope, or recall a recent result. `names` are the functions', for errors."""
    matrix, *rest = linear
    parts = (matrix.shape, matrix.data, *np.array(matrix.nonzero(), int), *rest)
    key = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).digest()
    if key not in _reductions:
        if len(_reductions) >= _MOST_REMEMBERED:
            del _reductions[next(iter(_reductions))]
        _reductions[key] = _reduce_in_spite_of_noise(linear, names)
    return _reductions[key]


def warn_of_gaps(found: Reduction, names: Sequence[str]) -> None:
    if found.gaps.any():
        warnings.warn(
            f"Constraints that miss each other by up to {found.gaps.max():.2g} were taken to meet, "
            f"as that may be rounding: {listing(names, np.flatnonzero(found.gaps), 6)}. If the "
            "gap is meant, give the numbers in float64, and shift the variables nearer to 0.",
            stacklevel=4,
        )


def _reduce_in_spite_of_noise(linear: Linear, names: Sequence[str]) -> Reduction:
    """Reduce the polytope exactly, or failing that with a tolerance for a solver's errors.

    Bounds that a solver derived from the equalities, such as flux ranges, leave slivers and
    overlaps that float64 cannot resolve. The second attempt closes those.
    """
    if not linear.is_equality.any():
        return _reduce(linear, names, 0.0)
    with contextlib.suppress(ValueError):
        if (found := _reduce(linear, names, 0.0)).coarseness * np.finfo(float).eps <= COARSEST:
            return found
    return _reduce(linear, names, _SOLVERS_NOISE)


def _check_memory(linear: Linear, dimension: int) -> None:
    """Refuse before the dense matrices of the null space and of the rounding are made."""
    count, size = linear.matrix.shape
    check_memory(
        f"Rounding a polytope of {size:,} variables",
        8
        * (size * (size + 3 * int(linear.is_equality.sum())) + (4 * count + 9 * size) * dimension),
        "Sample its independent parts apart, or write it as a Model and start inside it.",
    )


def _reduce(given: Linear, names: Sequence[str], noise: float) -> Reduction:
    _check_memory(given, max(given.matrix.shape[1] - 2 * int(given.is_equality.sum()), 0))
    linear, units = balance(given, noise)
    is_redundant = null_space(linear, linear.is_equality).is_redundant
    point, is_tight = _interior(linear, ~is_redundant, names, zooms=not noise)
    basis, _, project = null_space(linear, is_tight)
    if not basis.shape[1]:
        raise NoDistribution(
            "The constraints leave only one point, so there is nothing to sample: "
            f"{np.array2string(units * point + 0.0, threshold=12)}. Loosen one of them."
        )
    _check_memory(given, basis.shape[1])
    normals, ray = linear.matrix @ basis, way_out(linear)
    is_wall = ~is_tight & (np.linalg.norm(normals, axis=1) > _negligible(linear))

    def walls_about(point: np.ndarray) -> Slabs:
        gaps = linear.values(point)
        if len(unresolved := np.flatnonzero(~is_tight & ~(gaps > 0))):
            raise ValueError(
                "These functions are too near 0, beside the sizes of the variables, for float64 "
                f"to resolve: {listing(names, unresolved)}. Make them equalities, or loosen them."
            )
        return Slabs(normals[is_wall], -gaps[is_wall], np.full(is_wall.sum(), np.inf))

    # Of an unbounded polytope, only the part within a box is made round.
    axes = np.eye(basis.shape[1])[: None if ray.any() else 0]
    reach = np.full(len(axes), max(abs(point).max(), 1))
    box = Slabs(axes, -reach, reach)
    centre, root = analytic_centre(walls_about(point).joined(box))
    # Project onto the equalities only here at the centre, where the move cannot cross a wall.
    point = project(point + basis @ centre)
    walls = _merge_parallel(walls_about(point).moved(0 * centre, root))
    mean, spread = find_shape(walls.joined(box.moved(centre, root)))

    origin, basis = units * (point + basis @ (root @ mean)), units[:, None] * basis @ root @ spread
    inverse, coarseness = _resolution(given.take(is_wall), origin, basis)
    slabs = walls.moved(mean, spread)
    gaps = abs(given.values(units * point)) * (is_tight & ~is_redundant & _misses(linear, point))
    count = int(is_redundant.sum())
    return Reduction(origin, basis, inverse, slabs, is_tight, count, units * ray, coarseness, gaps)


def _misses(linear: Linear, point: np.ndarray) -> np.ndarray:
    """Which functions are further from 0 at this point than rounding explains."""
    # A bound that holds is met exactly, while a sum has the error of a factorisation.
    is_sum = np.diff(linear.matrix.indptr) > 1
    sizes = abs(linear.matrix) @ np.maximum(abs(point), 1e-3) + abs(linear.offset)
    errors = np.where(is_sum, max(_negligible(linear) / 30, 1e-12), linear.precisions / 2)
    return abs(linear.values(point)) > errors * sizes


def _resolution(
    walls: Linear, origin: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The left inverse of `basis` that rounding in x disturbs least, and the coarseness."""
    spreads = np.linalg.norm(basis, axis=1)
    sizes, varies = abs(origin) + spreads, spreads > 0
    weights = varies / np.where(varies, sizes, 1)
    q, r = linalg.qr(weights[:, None] * basis, mode="economic")
    widths = np.maximum(np.linalg.norm(walls.matrix @ basis, axis=1), walls.values(origin))
    ratios = np.append(sizes[varies] / spreads[varies], abs(walls.matrix) @ sizes / widths)
    return linalg.solve_triangular(r, q.T * weights), np.asarray(ratios.max())


def _negligible(linear: Linear) -> float:
    """The size of the errors that rounding and factorisation leave, for entries of about 1."""
    return max(1e-12, 30 * linear.precisions.max())


def _interior(
    linear: Linear, is_kept: np.ndarray, names: Sequence[str], zooms: bool
) -> tuple[np.ndarray, np.ndarray]:
    # Redundant equalities that agree only to rounding would make a smaller polytope, or none.
    found = find_interior(linear.take(is_kept), zooms)
    if found is not None:
        point, is_tight = found[0], linear.is_equality.copy()
        is_tight[is_kept] = found[1]
        sizes = abs(linear.matrix) @ np.maximum(abs(point), 1e-3) + abs(linear.offset)
        if (abs(linear.values(point)) <= 100 * _negligible(linear) * sizes)[~is_kept].all():
            return point, is_tight
    conflict = find_conflict(linear)
    # List the bounds first and more fully, since they tell more than a network's many balances.
    is_equality = linear.is_equality[conflict]
    parts = listing(names, conflict[~is_equality]), listing(names, conflict[is_equality], 8)
    raise NoDistribution(
        "No point satisfies the constraints. These are in conflict, and would not be without any "
        f"one of them: {'; with the equalities '.join(filter(None, parts))}. Correct or loosen one."
    )


class NullSpace(NamedTuple):
    basis: np.ndarray  # orthonormal, with a row of exact zeros for a variable that cannot move
    is_redundant: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]  # moves a point to where the functions are 0


def null_space(linear: Linear, held: np.ndarray) -> NullSpace:
    """The null space of the functions that the mask `held` marks."""
    numbers, rows = np.flatnonzero(held), linear.matrix[held]
    # A function of one variable needs no factorisation.
    singles = np.flatnonzero(np.diff(rows.indptr) == 1)
    fixed, firsts = np.unique(rows.indices[rows.indptr[singles]], return_index=True)
    free = np.setdiff1d(np.arange(rows.shape[1]), fixed)
    others = np.flatnonzero(np.diff(rows[:, free].indptr))
    q, r, order = linalg.qr(rows[others][:, free].toarray().T, pivoting=True)
    rank = np.sum(abs(np.diagonal(r)) > _negligible(linear))

    basis = np.zeros((rows.shape[1], len(free) - rank))
    basis[free] = q[:, rank:]
    basis[np.linalg.norm(basis, axis=1) < _negligible(linear)] = 0
    pins, pivots, is_redundant = (
        numbers[singles[firsts]],
        numbers[others[order[:rank]]],
        held.copy(),
    )
    is_redundant[pins] = is_redundant[pivots] = False

    def project(given: np.ndarray) -> np.ndarray:
        point = given.copy()
        point[fixed] = 0.0 - linear.offset[pins] / linear.matrix[pins].data
        misses = linear.values(point)[pivots]
        point[free] -= q[:, :rank] @ linalg.solve_triangular(r[:rank, :rank], misses, trans="T")
        return point

    return NullSpace(basis, is_redundant, project)


def way_out(linear: Linear) -> np.ndarray:
    """A direction in which a balanced polytope is unbounded, or zeros if there is none."""
    # A variable with a bound on each side cannot take part.
    singles = linear.matrix[np.diff(linear.matrix.indptr) == 1]
    free = np.setdiff1d(
        np.arange(singles.shape[1]),
        np.intersect1d(singles.indices[singles.data > 0], singles.indices[singles.data < 0]),
    )
    result = np.zeros(singles.shape[1])
    if len(free):
        rest = linear._replace(matrix=sparse.csr_array(linear.matrix[:, free]))
        ray = find_ray(rest)
        if ray is None:  # but there may be a line along which no function changes
            lines = null_space(rest, np.ones_like(rest.is_equality)).basis
            ray = lines @ lines[np.linalg.norm(lines, axis=1).argmax()]
        result[free] = np.where(abs(ray) > 1e-9 * abs(ray).max(), ray, 0)
    return result


def _merge_parallel(slabs: Slabs) -> Slabs:
    """Merge parallel slabs, such as a flux's two bounds, or those of reactions in series."""
    if not len(slabs.normals):
        return slabs
    heights = slabs.normals @ np.random.default_rng(0).normal(size=slabs.normals.shape[1])
    order = np.argsort(abs(heights))
    signs = np.where(heights < 0, -1, 1)[order, None]
    normals = signs * slabs.normals[order]
    lower, upper = np.sort(signs * np.column_stack(slabs[1:])[order], axis=1).T
    is_new = np.append(True, np.linalg.norm(np.diff(normals, axis=0), axis=1) > _PARALLEL)
    firsts = np.flatnonzero(is_new)
    return Slabs(
        normals[firsts], np.maximum.reduceat(lower, firsts), np.minimum.reduceat(upper, firsts)
    )


def refusal_of_ray(ray: np.ndarray, names: Sequence[str]) -> NoDistribution:
    order = np.argsort(-np.float32(abs(ray) / abs(ray).max()), kind="stable")[
        : np.count_nonzero(ray)
    ]
    changes = [f"{names[k]} by {ray[k] / abs(ray).max():+.3g}" for k in order]
    return NoDistribution(
        "The polytope is unbounded, so a flat density on it is no distribution. Nothing stops a "
        f"point from changing {listing(changes, range(len(changes)), 12)} again and again. Add a "
        "bound (1e30 counts as none), or a log_density that falls off that way. If that change "
        "is only a symmetry, pass recentre to the Model."
    )


def listing(names: Sequence[str], numbers: np.ndarray | range, most: int = _MOST_LISTED) -> str:
    shown = ", ".join(names[number] for number in numbers[:most])
    return shown + (f", ... ({len(numbers):,} in all)" if len(numbers) > most else "")
