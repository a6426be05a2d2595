"""Finds permanent equalities that follow from the others.

Equalities of constant rank define a manifold however many they are. Some follow from the others
by a fixed linear relation, as a copy does, and are simply left out. Others do so only on the
manifold, where no one subset need be independent everywhere. A rank that drops at the start
alone is a singular point, which is left for the examination of the start to refuse.
"""

import itertools

import numpy as np
from jax import Array
from scipy import linalg, sparse

from stratjax.geometry.expansion import Expansion, expansion_of
from stratjax.geometry.rows import Redundancy
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, function_name, values
from stratjax.tracing.jumps import find_jumps

_FEWEST_POINTS = 8
_MOST_ITERATIONS = 60
# Steps along the manifold, as shares of the start's size. The longest that can be solved decides.
_TRIAL_STEPS = (0.1, 0.01, 0.001)


def find_redundancy(
    model: Model, position: Array, permanent: np.ndarray, pattern: sparse.csr_array | None
) -> Redundancy:
    """Which of the equalities with the numbers `permanent` follow from the others.

    `pattern` marks the variables of every function. A traced position has only a shape, so then
    only fixed linear relations are found.
    """
    if len(permanent) < 2 or (pattern is not None and _is_triangular(pattern[permanent])):
        return Redundancy()
    if (whole := expansion_of(model, position)) is None:
        return Redundancy()
    eps, rng = float(np.finfo(position.dtype).eps), np.random.default_rng(0)
    start = np.zeros(position.size) if is_traced(position) else np.asarray(position, float).ravel()
    sizes = np.where(start == 0, abs(start).max() or 1, abs(start))
    count = _FEWEST_POINTS + 2 * len(permanent) // position.size
    points = (start + sizes * rng.normal(size=start.size) / k for k in range(2, 2 + 4 * count))
    expand = _restricted(whole, permanent)
    nearby = filter(_is_finite, map(expand, points))
    if (first := next(nearby, None)) is None:
        return Redundancy()
    weights, units = _balance(first[1])

    implied = np.zeros(0, int)
    # A relation between functions with corners could fail further away.
    if _are_dependent(first[1] * units, eps) and not find_jumps(
        lambda x: values(model, x), position
    ):
        size, found = abs(sizes / units).max(), [first, *itertools.islice(nearby, count)]
        stacked = np.hstack([np.column_stack([f / size, slopes * units]) for f, slopes in found])
        implied, is_involved = _relations(_unit_rows(stacked), 100 * eps)
        is_curved = np.any([slopes != first[1] for _, slopes in found], axis=(0, 2))
        _refuse_delta(model, permanent[is_involved & is_curved])
    rest = np.delete(np.arange(len(permanent)), implied)
    redundancy = Redundancy(tuple(permanent[implied].tolist()))
    if is_traced(position) or not len(rest):
        return redundancy

    def balanced(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, slopes = expand(point * units)
        return (weights * found)[rest], (weights[:, None] * slopes * units)[rest]

    spare, is_involved = _spare_on_manifold(balanced, start / units, eps)
    if not len(spare):
        return redundancy
    _refuse_delta(model, permanent[rest[is_involved]])
    # The lengths are rounded to powers of 256, so that the models of a sweep agree on them.
    norms = np.linalg.norm(first[1][rest], axis=1)
    lengths = 256.0 ** np.round(np.log2(np.maximum(norms / norms.max(), 1e-30)) / 8)
    return redundancy._replace(
        pool=tuple(permanent[rest].tolist()), lengths=tuple(lengths.tolist()), num_spare=len(spare)
    )


def _is_triangular(pattern: sparse.csr_array) -> bool:
    """Whether, in some order, each function has a variable that no later one has, as in a chain."""
    pattern, is_left = pattern.astype(np.int32), np.ones(pattern.shape[0], bool)
    while is_left.any():
        has_own = is_left & (pattern @ (is_left @ pattern == 1) > 0)
        if not has_own.any():
            return False
        is_left &= ~has_own
    return True


def _spare_on_manifold(
    expand: Expansion, start: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """`_relations` on the manifold near `start`, if the others imply the spare ones there."""
    none = np.zeros(0, int), np.zeros(0, bool)
    size = abs(start).max() or 1
    point = _solve(expand, start, eps, size)
    if point is None:
        return none
    slopes, size = expand(point)[1], abs(point).max() or 1
    norms = np.linalg.norm(slopes, axis=1)
    if norms.min() > eps**0.5 * norms.max() and not _are_dependent(slopes, eps):
        return none
    spare, is_involved = _relations(slopes, 4 * eps**0.5 * max(norms.max(), 1))
    chosen = np.delete(np.arange(len(slopes)), spare)
    if not len(spare) or not len(chosen):
        return none
    normals = linalg.qr(slopes[chosen].T, mode="economic")[0]
    direction = np.random.default_rng(1).normal(size=len(point))
    direction -= normals @ (direction @ normals)
    direction *= size / abs(direction).max() if len(chosen) < len(point) else 0
    for share in _TRIAL_STEPS:
        end = _solve(_restricted(expand, chosen), point + share * direction, eps, size)
        if end is not None:
            found, slopes = expand(end)
            is_regular = abs(found).max() <= 100 * eps * size * abs(slopes).sum(axis=1).max()
            return (spare, is_involved) if is_regular else none
    return none


def _solve(expand: Expansion, point: np.ndarray, eps: float, size: float) -> np.ndarray | None:
    """A zero nearby, by the method of Levenberg and Marquardt, which needs no full rank."""
    for _ in range(_MOST_ITERATIONS):
        if not _is_finite(expansion := expand(point)):
            break
        found, slopes = expansion
        scale, size = abs(slopes).sum(axis=1).max(), max(size, abs(point).max())
        if abs(found).max() <= 4 * eps * scale * size:
            return point
        gram = slopes @ slopes.T
        damping = scale * max(0.1 * abs(found).max() / size, 1e-13 * scale)
        if not damping > 0:
            break
        point = point - np.linalg.solve(gram + damping * np.eye(len(gram)), found) @ slopes
    return None


def _relations(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the others span, and a mask of all that take part in those relations."""
    r, order = linalg.qr(rows.T, mode="r", pivoting=True)
    rank = np.sum(abs(np.diagonal(r)) > tolerance)
    shares = linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
    is_involved = np.ones(len(rows), bool)
    is_involved[order[:rank]] = abs(shares).max(axis=1, initial=0) > tolerance**0.5
    return np.sort(order[rank:]), is_involved


def _are_dependent(slopes: np.ndarray, eps: float) -> bool:
    """Whether the rows are dependent by a kernel's own test, so that no usable one is dropped."""
    units = _unit_rows(slopes)
    try:
        return bool(np.diagonal(np.linalg.cholesky(units @ units.T)).min() ** 2 <= 4 * eps**0.75)
    except np.linalg.LinAlgError:
        return True


def _balance(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A weight for each function and a unit for each variable, in which gradients are about 1."""
    units = np.ones(slopes.shape[1])
    for _ in range(4):
        norms = np.linalg.norm(_unit_rows(slopes * units), axis=0)
        units /= np.where(norms > 0, norms / norms.max(initial=1e-300), 1)
    # Rounding keeps similar units equal, so that the direction of a projection does not change.
    units = 256.0 ** np.round(np.log2(units / units.min()) / 8)
    norms = np.linalg.norm(slopes * units, axis=1)
    return 1 / np.where(norms > 0, norms, 1), units


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _restricted(expand: Expansion, numbers: np.ndarray) -> Expansion:
    def restricted(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, slopes = expand(point)
        return found[numbers], slopes[numbers]

    return restricted


def _is_finite(expansion: tuple[np.ndarray, np.ndarray]) -> bool:
    return all(np.isfinite(part).all() for part in expansion)


def _refuse_delta(model: Model, curved: np.ndarray) -> None:
    if model.measure == "delta" and len(curved):
        names = ", ".join(function_name(model, int(number)) for number in curved[:12])
        raise ValueError(
            f"These curved equalities are redundant: {names}{', ...' * (len(curved) > 12)}. The "
            "product of their δ functions is not defined, and that of a subset depends on the "
            "subset. Keep only independent ones, or pass measure='surface'."
        )
