"""A polytope's `Structure`: its coordinates, its kernel, and its notes for the summary."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_static
from jaxtyping import PyTree

from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.layout import Layout
from stratjax.geometry.metric import Metric
from stratjax.geometry.rows import Redundancy, Rows
from stratjax.geometry.traits import Backend, Traits
from stratjax.kernels.base import Kernel
from stratjax.kernels.brownian import StickyBrownian
from stratjax.model.arguments import EitherArray, Json, as_array, is_traced, replaced
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, function_name, log_weight, values
from stratjax.model.state import State
from stratjax.model.structure import Structure
from stratjax.polytopes.budgets import WithinBudgets
from stratjax.polytopes.coordinates import RoundCoordinates
from stratjax.polytopes.kernel import PolytopeBilliards, has_pole
from stratjax.polytopes.programs import Linear
from stratjax.polytopes.reduction import listing
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem
from stratjax.tracing.lanes import LAPACK
from stratjax.tracing.walk import all_equations
from stratjax.tuning.choice import read_density

# Above this dimension, warm-up has too few draws to learn a better metric for a flat density.
_MOST_LEARNED_IF_FLAT = 64
_OTHER_WALLS = (
    "The models differ in their constraints, in inequalities that could only be 0 in the run. "
    "Sample the new model."
)
_STALE_REDUCTION = (
    "This polytope was reduced for other constraints than it now has, and traced ones cannot be "
    "reduced again. Change them outside jit, or pass the model as you wrote it."
)


class Variables(Structure):
    """A polytope from matrices, before `sample` has reduced it."""

    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    # The inequalities that can only be 0, and that the model labels as equalities.
    hidden: tuple[int, ...] = eqx.field(static=True, default=())
    # The limits that only a density can enforce, kept in case the user replaces the density.
    budgets: WithinBudgets | None = None

    def completed(self, model: Model) -> Model:
        if self.budgets is None or isinstance(model.log_density, WithinBudgets):
            return model
        return model.replace(log_density=replaced(self.budgets, log_density=model.log_density))

    def record(self, model: Model) -> dict[str, Json]:
        return {} if self.names is None else {"variables": list(self.names)}


@register_static
@dataclass(frozen=True)
class _RoundLayout(DenseLayout):
    """The coordinates satisfy every equality, so there is no Jacobian to hold."""

    calls_lapack: bool

    def working_bytes(self, itemsize: int) -> int:
        return 16 * itemsize * (self.rows.num_functions + self.traits.num_variables)

    def map_chains(
        self, function: Callable[[Self, PyTree], PyTree], chains: PyTree, metric: Metric | None
    ) -> PyTree:
        """Batch with the chain axis first, which suits products with matrices."""
        if self.calls_lapack and self.backend.is_cpu:  # batched LAPACK calls can deadlock
            return lax.map(lambda one: function(self, one), chains)
        return jax.vmap(lambda one: function(self, one))(chains)


class Readings(NamedTuple):
    """A polytope's functions at its centre and at a point off it, to tell if they have changed."""

    points: np.ndarray
    values: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, written: Linear, rounded: RoundCoordinates) -> Self:
        centre, spreads = np.asarray(rounded.origin), np.linalg.norm(rounded.basis, axis=1)
        points = np.stack([centre, centre + np.sin(1.0 + np.arange(len(centre)))])
        points, eps = points.astype(centre.dtype), np.finfo(centre.dtype).eps
        sizes = abs(points) @ abs(written.matrix).T + abs(written.offset)
        # The second term allows for sums that cancel inside a user's function.
        slack = 16 * eps * sizes.max(axis=0) + eps**0.5 * (abs(written.matrix) @ spreads)
        slack = np.where(np.isfinite(slack), slack, 0)
        found = points @ written.matrix.T + written.offset
        return cls(points, found.astype(centre.dtype), slack.astype(centre.dtype))


class Reduced(Variables):
    """A polytope after reduction. Its arrays hold only for the constraints that they came from."""

    rounded: RoundCoordinates = eqx.field(kw_only=True)
    readings: Readings = eqx.field(kw_only=True)
    num_redundant: EitherArray = eqx.field(kw_only=True)  # of the equalities as they were written
    at_centre: EitherArray = eqx.field(kw_only=True)  # the share of the chains that began there

    def coordinates(self, model: Model) -> RoundCoordinates:
        return self.rounded

    def check_kernel(self, kernel: Kernel) -> None:
        if isinstance(kernel, StickyBrownian):
            warnings.warn(
                "This polytope has been given round coordinates, and it is those that diffuse. For "
                "times and rates in your variables, pass the model as you wrote it.",
                stacklevel=2,
            )

    def labels(self, model: Model) -> np.ndarray:
        return model.strata.choices(model.strata.num_functions or 0)[0]

    def compare(self, first: Model, model: Model) -> tuple[Sequence[Model], dict[str, Array]]:
        """Stand-ins that agree, if `model` still has the `hidden` equalities as inequalities."""
        written, hidden = self.labels(first).copy(), np.array(self.hidden, int)
        written[hidden] = INEQUALITY
        fits = self.hidden and model.strata.num_functions in (None, len(written))
        if not fits or (model.strata.choices(len(written)) != written).any():
            return (first, model), {}
        # The draws show only that these functions are 0, so they are compared off the polytope too.
        differ = jnp.where(np.isin(np.arange(len(written)), hidden), self._changed(model), False)
        return (first, model.replace(strata=first.strata)), {_OTHER_WALLS: differ.any()}

    def faults(self, model: Model) -> dict[str, Array]:
        return {_STALE_REDUCTION: self._changed(model).any()}

    def _changed(self, model: Model) -> Array:
        """Whether each of the model's functions differs from the one that was reduced."""
        (points, expected, slack), own = self.readings, self.rounded
        packed = model.replace(coordinates=own.packing)
        with jax.default_matmul_precision("highest"):
            found = jax.vmap(lambda point: values(packed, point.reshape(own.shape)))(points)
        if found.shape != expected.shape:
            return jnp.ones(expected.shape[1], bool)
        return (abs(found - expected) > slack).any(axis=0)

    def layout(self, model: Model, point: Array, platform: Platform) -> Layout:
        labels, is_cpu = self.labels(model), platform.name in ("cpu", None)
        rows = Rows((), len(labels), Redundancy(tuple(np.flatnonzero(labels == EQUALITY).tolist())))
        has_lanes = platform.name == "cpu" and not platform.plain_vmap
        traits = Traits(Backend(is_cpu, platform.plain_vmap, has_lanes), point.size, is_flat=True)
        traced = jax.make_jaxpr(lambda *state: log_weight(model, *state))(point, labels)
        names = {equation.primitive.name for equation in all_equations(traced)}
        return _RoundLayout(rows, traits, 0, bool(names & LAPACK))

    def kernel(self, problem: Problem, state: State) -> Kernel:
        is_flat, has_force, most_steps = read_density(problem.model, state)
        pole = has_pole(problem.model, state.labels) if has_force else 0.0
        pole = pole if is_traced(pole) else float(pole)
        kernel = PolytopeBilliards(problem.model, has_force, most_steps if has_force else 1, pole)
        if is_flat and state.position.size > _MOST_LEARNED_IF_FLAT:
            return kernel
        axes = as_array(np.eye(state.position.size))
        return kernel.replace(metric=Metric(axes, axes))

    def notes(self, model: Model) -> Sequence[str]:
        basis, share = np.asarray(self.rounded.basis), float(self.at_centre)
        counts = {
            "Variables that cannot move": len(basis) - basis.any(axis=1).sum(),
            "Redundant equalities": int(self.num_redundant),
        }
        found = ["The polytope has {:,} variables, and its dimension is {:,}.".format(*basis.shape)]
        found += [f"{what}: {count:,}." for what, count in counts.items() if count]
        if self.hidden:
            names = [function_name(model, number) for number in self.hidden]
            found.append(
                f"Inequalities that can only be 0: {listing(names, range(len(names)), 6)}."
            )
        which = "The chains" if share == 1 else f"{math.ceil(100 * share)}% of the chains"
        found.append(
            f"{which} began at its centre, which replaces any start that is not inside."
            if share
            else "The chains began at the start that was given, projected onto any equalities."
        )
        return [" ".join(found)]
