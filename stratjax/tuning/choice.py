"""Which kernel a bare model gets."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.layout import Layout
from stratjax.geometry.metric import Metric
from stratjax.geometry.wide import WideLayout
from stratjax.kernels.base import Kernel
from stratjax.kernels.billiards import Billiards
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.compose import Every, MixedWalk
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.reflecting import Reflecting
from stratjax.kernels.trajectory import MOST_STEPS, Trajectory
from stratjax.kernels.turns import TurnWalk
from stratjax.model.arguments import EitherArray, array_module, is_traced
from stratjax.model.model import Model, has_gradient, log_weight
from stratjax.model.state import State
from stratjax.model.strata import switchable
from stratjax.start.problem import Problem
from stratjax.tracing.jumps import CORNERS, ROUNDINGS, find_jumps
from stratjax.tracing.sparsity import dependencies
from stratjax.tuning.guided import guided_walk
from stratjax.tuning.probe import first_scales

# From this many variables, a banded model such as a polymer changes shape too slowly by a walk.
_LONG_BAND = 48
# A dense metric costs the square of the variables, and the cube of the rows that switch.
_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ROWS = 80
# A force cannot see a discontinuity of the density, and longer trajectories cross more of them.
_MOST_STEPS_PAST_JUMPS = 16
_FIRST_PERIOD = 4
_SETTINGS = ("sigma", "sigma_bdy", "sigma_jump", "gain_odds", "same_rate")


def default_kernel(problem: Problem, state: State) -> Kernel:
    """The kernel that `sample` tunes: the system's own, or one that suits the model's functions."""
    own = problem.model.structure.kernel(problem, state)
    kernel = own or _general_kernel(problem.layout, problem, state)
    return kernel.replace(layout=problem.layout).with_dtype(state.position.dtype)


@functools.singledispatch
def _general_kernel(layout: Layout, problem: Problem, state: State) -> Kernel:
    """The default kernel for a layout. Small curved models that switch get the basic walk.

    That is a walk with no metric and no trajectories, which compiles fastest.
    """
    model = problem.model
    # Variables that can be recentred share one unit.
    probes = model.recentre is None and state.position.size > 1
    found = first_scales(
        model, state, problem.scales(state) if probes else None, layout.traits.is_flat
    )
    scales, is_disparate, length = found if is_traced(found) else jax.device_get(found)
    walk = TurnWalk(model).replace(
        layout=layout,
        sigma=length,
        sigma_bdy=length,
        sigma_jump=0.4 * length,
        gain_odds=np.ones(state.labels.shape),
    )
    needs_more = (
        layout.traits.is_flat
        or not switchable(model.strata, state.labels.size).any()
        or (layout.has_band and state.position.size >= _LONG_BAND)
        or (not is_traced(is_disparate) and bool(is_disparate))
    )
    return strengthen(walk, state, scales) if needs_more else walk


@_general_kernel.register
def _wide_kernel(layout: WideLayout, problem: Problem, state: State) -> Kernel:
    return guided_walk(problem.model, layout)


def strengthen(basic: BuiltinKernel, state: State, scales: EitherArray) -> Kernel:
    """The walk with a metric to learn, and with trajectories if the density has a gradient."""
    model, layout, xp = basic.model, basic.geometry, array_module(scales)
    walk = LevelSetWalk(model).replace(**{name: getattr(basic, name) for name in _SETTINGS})
    has_slope, metric = has_gradient(model, state.position), None
    if model.recentre is None or not has_slope:
        is_dense = _affords_dense(basic, state, has_slope)
        metric = Metric(*(xp.diag(each) if is_dense else each for each in (scales, 1 / scales)))
    if not has_slope:
        return walk.replace(layout=layout, metric=metric)
    trajectory = _trajectory(model, state, layout.traits.is_flat).replace(step_size=walk.sigma)
    if not switchable(model.strata, state.labels.size).any():
        return trajectory.replace(layout=layout, metric=metric)
    moves = Every(_FIRST_PERIOD, trajectory, is_tuned=True), walk
    return model.structure.add_moves(MixedWalk(*moves).replace(layout=layout, metric=metric), state)


class Density(NamedTuple):
    """What the traced program of a density means for trajectories."""

    is_flat: bool
    has_force: bool
    most_steps: int


def read_density(model: Model, state: State) -> Density:
    size = state.position.size
    if not has_gradient(model, state.position):
        return Density(False, False, 1)

    def weight(both: Array) -> Array:
        x, labels = both[:size].reshape(state.position.shape), both[size:].astype(jnp.int32)
        return log_weight(model, x, labels)

    both = jnp.zeros(size + state.labels.size, state.position.dtype)
    found = find_jumps(lambda x, labels: log_weight(model, x, labels), *state)
    names = {name for name, sources in found if 0 in sources}
    has_force = bool(dependencies(weight, both)[:, :size].nnz)
    most_steps = _MOST_STEPS_PAST_JUMPS if names - CORNERS - ROUNDINGS else MOST_STEPS
    return Density(not has_force and not names, has_force, most_steps)


def _trajectory(model: Model, state: State, is_flat: bool) -> Trajectory:
    _, has_force, most_steps = read_density(model, state)
    if not is_flat:
        return Reflecting(model, most_steps=most_steps)
    return Billiards(model, has_force=has_force, most_steps=most_steps)


def _affords_dense(walk: BuiltinKernel, state: State, has_slope: bool) -> bool:
    model, layout, x = walk.model, walk.geometry, state.position
    if x.size > _MOST_DENSE_VARIABLES or model.recentre is not None:
        return False
    if not layout.has_band:
        return True
    if not layout.traits.is_flat:
        return False
    if not switchable(model.strata, state.labels.size).any():
        return True
    if len(layout.rows) > _MOST_DENSE_ROWS or not has_slope:
        return len(layout.rows) <= _MOST_DENSE_ROWS
    # A band is worth giving up only where the density ties variables together.
    slope = jax.grad(lambda point: log_weight(model, point.reshape(x.shape), state.labels))
    return dependencies(slope, x.ravel()).nnz > x.size
