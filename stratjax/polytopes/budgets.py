"""Bounds on a sum of many maxima, such as on the total absolute flux or on a pool of enzymes.

Such a *budget* is convex, but has a face for each choice of the maxima, which is too many to list.
The polytope gets only the faces that matter most, and the density is 0 wherever a budget is broken.
The draws are therefore exact, and a face that is left out costs only rejected moves.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.model import Quantity
from stratjax.polytopes.matrices import SparseFunctions
from stratjax.polytopes.programs import Linear, linear_functions
from stratjax.polytopes.reduction import reduce

_TRIAL_POINTS = 64
# Faces are added until fewer trial points than this break a budget with no known face in the way.
_FEW_MISSED = 6
_USUAL_ROUNDS, _MOST_ROUNDS = 12, 100
_ROUNDING = 16  # in float spacings


class Budgets(NamedTuple):
    """Budgets `sums` ≥ 0, linear in x and in the maxima, whose coefficients are never positive."""

    sums: Linear
    names: list[str]
    pieces: Linear  # the linear functions of x over which the maxima are taken
    owners: np.ndarray  # for each piece, the number of its maximum; sorted

    def faces_at(self, point: np.ndarray) -> Linear:
        """For each budget, the linear function that equals it here and is nowhere below it."""
        order = np.lexsort((-self.pieces.values(point), self.owners))
        largest = self.pieces.take(order[np.unique(self.owners, return_index=True)[1]])
        own, of_maxima = self.sums.matrix[:, : len(point)], self.sums.matrix[:, len(point) :]
        offset = self.sums.offset + of_maxima @ largest.offset
        return linear_functions(own + of_maxima @ largest.matrix, offset)


def with_faces(linear: Linear, names: list[str], budgets: Budgets) -> tuple[Linear, list[str]]:
    """Add faces of the budgets until the polytope's centre and most of its bulk satisfy them."""
    rng, count, names = np.random.default_rng(0), len(names), list(names)
    for round_ in range(_MOST_ROUNDS):
        found, known, missed = reduce(linear, names), linear.take(np.arange(count, len(names))), []
        spread = found.basis @ rng.normal(size=(found.basis.shape[1], _TRIAL_POINTS))
        for point in (found.origin, *(found.origin + spread.T)):
            faces = budgets.faces_at(point)
            values, sizes = faces.values(point), abs(faces.matrix) @ abs(point) + abs(faces.offset)
            broken = np.flatnonzero(values < -_ROUNDING * np.finfo(float).eps * sizes)
            is_new = len(broken) and known.values(point).min(initial=0) > values.min() / 2
            missed.append(bool(is_new))
            if is_new:
                linear = Linear.stack([linear, faces.take(broken)])
                names += [f"a face of {budgets.names[number]}" for number in broken]
        if not missed[0] and (sum(missed) < _FEW_MISSED or round_ >= _USUAL_ROUNDS):
            # The centre that was tested is that of the polytope before this round.
            size = count + len(known.offset)
            return linear.take(np.arange(size)), names[:size]
    raise ValueError(f"No fluxes were found that keep {budgets.names[0]}. Loosen it.")


class WithinBudgets(eqx.Module):
    """A log density, or a flat one, that is -inf wherever a budget is broken."""

    log_density: Quantity | None
    sums: SparseFunctions
    pieces: SparseFunctions
    owners: np.ndarray

    def __init__(self, log_density: Quantity | None, budgets: Budgets):
        self.log_density, self.owners = log_density, budgets.owners.astype(np.int32)
        self.sums, self.pieces = SparseFunctions(budgets.sums), SparseFunctions(budgets.pieces)

    def __call__(self, x: Array, labels: Array) -> Array:
        maxima = jax.ops.segment_max(self.pieces(x), self.owners, self.sums.size - len(x))
        slack = _ROUNDING * jnp.finfo(x.dtype).eps * abs(jnp.asarray(self.sums.offset, x.dtype))
        is_kept = (self.sums(jnp.concatenate([x, maxima])) >= -slack).all()
        inside = 0.0 if self.log_density is None else self.log_density(x, labels)
        return jnp.where(is_kept, inside, -jnp.inf)
