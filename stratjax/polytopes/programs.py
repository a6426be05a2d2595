"""Linear programs that find a polytope's interior, a conflict in it, or an unbounded ray."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import lsqr

# HiGHS's tolerance, and the least slack that counts as real, for data scaled to about 1.
_TOLERANCE, _LEAST_SLACK = 1e-9, 1e-7
# With a lower cap on each slack, one program loosens more inequalities, but each by less.
_FIRST_CAP = 1e-3
# Bounds that agree to this share of their size are taken as equal.
_THINNEST = 1e-12
_MOST_ZOOMS = 4
_SOLVED, _INFEASIBLE = 0, 2
# Modellers write the first of these for infinity, and float32 holds nothing beyond the second.
_INFINITY, _LARGEST = 1e30, 1e38
# A wall that is further than this from the origin may be one that was not meant to matter.
_FAR = 1e10


class Linear(NamedTuple):
    """The functions `matrix @ x + offset`, each of which is held at 0 or else above 0."""

    matrix: sparse.csr_array
    offset: np.ndarray
    is_equality: np.ndarray
    is_single: np.ndarray  # whether a function's numbers were rounded to float32

    @property
    def precisions(self) -> np.ndarray:
        return np.where(self.is_single, float(np.finfo(np.float32).eps), np.finfo(float).eps)

    def values(self, point: np.ndarray) -> np.ndarray:
        return self.matrix @ point + self.offset

    def take(self, chosen: np.ndarray) -> "Linear":
        return Linear._make(part[chosen] for part in self)

    @classmethod
    def stack(cls, parts: Sequence["Linear"]) -> "Linear":
        matrices, *rest = zip(*parts, strict=True)
        return cls(sparse.vstack(matrices, format="csr"), *map(np.concatenate, rest))


def linear_functions(
    matrix: sparse.sparray,
    offset: np.ndarray,
    is_equality: np.ndarray | bool = False,
    is_single: np.ndarray | bool = False,
) -> Linear:
    """A `Linear` in canonical form, so that equal inputs hash alike. An infinite bound is 1 > 0."""
    is_equality, is_single = (np.full(len(offset), flag) for flag in (is_equality, is_single))
    is_idle = ~is_equality & (np.isclose(offset, _INFINITY, rtol=1e-6) | (offset > _LARGEST))
    matrix = sparse.csr_array(sparse.diags_array(1.0 - is_idle, shape=(len(offset),) * 2) @ matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    offset = np.where(is_idle, 1, offset) + 0.0
    # Whole numbers and short fractions, such as 0.25, lose nothing in float32.
    numbers = np.append(matrix[is_single].data, offset[is_single])
    digits = np.frexp(numbers[np.isfinite(numbers) & (numbers != np.round(numbers))])[0]
    return Linear(matrix, offset, is_equality, is_single & (digits * 2**16 % 1).any())


def balance(linear: Linear, noise: float = 0.0) -> tuple[Linear, np.ndarray]:
    """The same functions with entries near 1, and the unit of each variable in them.

    The scaling is that of Curtis and Reid (1972), by powers of two. The offsets count as a column
    whose unit is fixed, so the result does not depend on the user's units. An offset below the
    share `noise` of the largest gets little weight.
    """
    count, size = linear.matrix.shape
    entries = sparse.hstack([linear.matrix, linear.offset[:, None]]).tocoo()
    entries.eliminate_zeros()
    rows, columns = sparse.eye_array(count).tocsr(), sparse.eye_array(size + 1, size).tocsr()
    design = sparse.hstack([rows[entries.row], columns[entries.col]])
    # Neither noise, such as cos(π/2), nor a bound that is too far to matter may set the units.
    largest = abs(linear.matrix).max(axis=1).toarray().ravel()
    is_far = ~linear.is_equality & (linear.offset > _FAR * largest)
    is_odd = is_far | (abs(linear.offset) < noise * abs(linear.offset[~is_far]).max(initial=0))
    is_odd = is_odd[entries.row] & (entries.col == size)
    trust = np.where(is_odd | (abs(entries.data) < 1e-14 * largest[entries.row]), 0.01, 1)
    logs = trust * np.log2(abs(entries.data))
    octaves = lsqr(sparse.diags_array(trust) @ design, -logs, atol=1e-10, btol=1e-10)[0]
    units = 2 ** np.round(octaves[count:])
    matrix = linear.matrix @ sparse.diags_array(units)
    norms = np.sqrt((matrix**2).sum(axis=1))
    weights = 2 ** -np.round(np.log2(np.where(norms > 0, norms, 2 ** -octaves[:count])))
    matrix = sparse.csr_array(sparse.diags_array(weights) @ matrix)
    return linear._replace(matrix=matrix, offset=weights * linear.offset), units


def find_interior(linear: Linear, zooms: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """A point, and which functions are 0 all over the polytope. The others are positive there.

    The result is None if the polytope is empty. Each program shows that some more inequalities can
    be positive, and all of those are at the mean of the solutions. With `zooms`, the problem is
    magnified to resolve a gap below the solver's tolerance, which otherwise counts as none.
    """
    is_tight, zoom = np.ones(len(linear.offset), bool), 1.0
    points: list[np.ndarray] = []
    for _ in range(_MOST_ZOOMS):
        for count in itertools.count():
            undecided = np.flatnonzero(is_tight & ~linear.is_equality)
            cap = max(_FIRST_CAP / 4.0 ** min(count, 20), 10 * _LEAST_SLACK)
            found = _loosen(linear._replace(offset=zoom * linear.offset), undecided, cap)
            if found is None:
                return None
            point, weights = found
            points.append(point / zoom)
            noise = (4 * linear.precisions * abs(linear.offset))[undecided]
            is_loose = linear.values(points[-1])[undecided] > _LEAST_SLACK / zoom + noise
            is_tight[undecided[is_loose]] = False
            if not is_loose.any() or is_loose.all():
                break
        result = np.mean(points, axis=0), is_tight.copy()
        # The weighted sum of the functions is a constant, which bounds the slack that is left.
        # The constant reveals a gap, or an overlap, that the solver's tolerance hides.
        room = abs(weights @ linear.offset)
        rounding = np.maximum(4 * linear.precisions, _THINNEST) @ abs(weights * linear.offset)
        if not zooms or is_loose.all() or room <= rounding:
            break
        zoom = max(_FIRST_CAP / room, 10 * zoom)
        if linear.values(result[0]).min() < -_LEAST_SLACK / zoom:  # too rough to build on
            is_tight[:], points = True, []
    return result


def _loosen(linear: Linear, chosen: np.ndarray, cap: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The point with the largest sum of the chosen slacks, and each function's multiplier."""
    count, size = linear.matrix.shape
    slacks = sparse.eye_array(count).tocsc()[:, chosen]
    widened = linear._replace(matrix=sparse.hstack([linear.matrix, -slacks], format="csr"))
    cost = np.repeat([0.0, -1.0], [size, len(chosen)])
    result = _solve(cost, widened, [(None, None)] * size + [(0, cap)] * len(chosen))
    if result is None:
        return None
    weights = np.zeros(count)
    weights[linear.is_equality] = result.eqlin.marginals
    weights[~linear.is_equality] = result.ineqlin.marginals
    return result.x[:size], weights


def find_conflict(linear: Linear) -> np.ndarray:
    """Functions of an empty polytope that cannot all hold, though all but any one of them can.

    The set is the support of a vertex of Farkas's alternative (Gleeson and Ryan, 1990).
    """
    numbers = np.concatenate([np.arange(len(linear.offset)), np.flatnonzero(linear.is_equality)])
    signs = np.where(np.arange(len(numbers)) < len(linear.offset), 1.0, -1.0)
    rows = sparse.diags_array(signs) @ linear.matrix[numbers]
    # Weights that sum to 1 and cancel every variable, with the most negative constant left.
    matrix = sparse.vstack([rows.T, np.ones((1, len(numbers)))], format="csr")
    offset = np.append(np.zeros(rows.shape[1]), -1.0)
    result = _solve(signs * linear.offset[numbers], linear_functions(matrix, offset, True), (0, 1))
    return np.zeros(0, int) if result is None else np.unique(numbers[result.x > _TOLERANCE / 100])


def find_ray(linear: Linear) -> np.ndarray | None:
    """A direction in which some inequality grows for ever and none falls, or None."""
    rises = np.asarray(linear.matrix[~linear.is_equality].sum(axis=0))
    cone = linear_functions(
        sparse.vstack([linear.matrix, -rises[None]], format="csr"),
        np.append(np.zeros(len(linear.offset)), 1.0),
        np.append(linear.is_equality, False),
    )
    # Every wall passes through the cone's tip, where the simplex method can stall in rounding.
    result = _solve(-rises, cone, (None, None), loose=_LEAST_SLACK)
    return result.x if result is not None and result.fun < -0.5 else None


def is_implied(linear: Linear, number: int) -> bool:
    """Whether an inequality holds wherever all the other functions do."""
    # Shifted by 1, the inequality still bounds the program from below.
    shifted = linear._replace(offset=linear.offset + (np.arange(len(linear.offset)) == number))
    result = _solve(linear.matrix[[number]].toarray()[0], shifted, (None, None), _LEAST_SLACK)
    return result is not None and result.fun + linear.offset[number] > -_TOLERANCE


def _solve(
    cost: np.ndarray, linear: Linear, bounds: object, loose: float = _TOLERANCE
) -> optimize.OptimizeResult | None:
    """The least `cost @ x` over the polytope, or None if that is empty.

    If the solver finds no point, it tries again with the tolerance `loose`.
    """
    matrix, offset, is_equality, _ = linear
    # Presolve can take a thin polytope for an empty one, and rounding of the data can make it so.
    for presolve, tolerance in [
        (True, _TOLERANCE),
        (False, max(loose, 4 * linear.precisions.max())),
    ]:
        tolerances = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        result = optimize.linprog(
            cost,
            -matrix[~is_equality],
            offset[~is_equality],
            -matrix[is_equality],
            offset[is_equality],
            bounds,
            options={"presolve": presolve, **tolerances},
        )
        if result.status == _SOLVED:
            return result
    if result.status == _INFEASIBLE:
        return None
    raise ValueError(
        f"The linear program that examines the constraints failed: {result.message} Replace "
        "bounds that are far too large to matter by ones nearer the variables' own sizes."
    )
