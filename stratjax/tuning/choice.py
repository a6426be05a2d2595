"""Which kernel a bare model gets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.metric import Metric
from stratjax.geometry.pairwise import PairLayout
from stratjax.kernels.billiards import Billiards
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.mixed import MixedWalk
from stratjax.kernels.reflecting import Reflecting
from stratjax.kernels.trajectory import MOST_STEPS, Trajectory
from stratjax.kernels.turns import TurnWalk
from stratjax.kernels.well_walk import WellWalk
from stratjax.local.sizing import local_walk
from stratjax.local.walk import PivotWalk
from stratjax.model.arguments import is_traced
from stratjax.model.contacts import Contacts, contacts_of
from stratjax.model.model import Model, log_weight
from stratjax.model.state import State
from stratjax.model.strata import switchable
from stratjax.start.problem import Problem
from stratjax.tracing.jumps import CORNERS, ROUNDINGS, find_jumps
from stratjax.tracing.sparsity import dependencies
from stratjax.tuning.probe import first_scales

# From this many variables, a band's shape diffuses too slowly for a walk alone.
_LONG_BAND = 48
# A dense metric costs the square of the variables, and the cube of the rows that switch.
_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ROWS = 80
# No force sees a step in the density, and the longer a trajectory, the more it crosses.
_MOST_STEPS_PAST_JUMPS = 16
_SETTINGS = ("layout", "sigma", "sigma_bdy", "sigma_jump", "gain_odds", "same_rate")


def default_kernel(problem: Problem, state: State) -> Kernel:
    """Untuned. Small curved models that switch get the plain walk, which compiles fastest."""
    model, layout = problem
    contacts = contacts_of(model, state.position.shape)
    if contacts is not None and (isinstance(layout, PairLayout) or contacts.well is not None):
        return _for_spheres(problem, contacts, state).with_dtype(state.position.dtype)
    # Particles share one unit.
    probes = model.recentre is None and state.position.size > 1
    scales, is_disparate, length = first_scales(
        model, state, problem.scales(state) if probes else None, layout.traits.is_flat
    )
    walk = LevelSetWalk(model).replace(
        layout=layout,
        sigma=length,
        sigma_bdy=length,
        sigma_jump=0.4 * length,
        gain_odds=np.ones(state.labels.shape),
    )
    needs_more = (
        layout.traits.is_flat
        or not switchable(model.strata, state.labels.size).any()
        or (isinstance(layout, BandedLayout) and state.position.size >= _LONG_BAND)
        or (not is_traced(is_disparate) and bool(is_disparate))
    )
    kernel = strengthen(walk, state, scales) if needs_more else _in_turns(walk)
    return kernel.with_dtype(state.position.dtype)


def _in_turns(walk: LevelSetWalk) -> TurnWalk:
    settings = {name: getattr(walk, name) for name in _SETTINGS}
    return TurnWalk(walk.model).replace(**settings)


def _for_spheres(problem: Problem, contacts: Contacts, state: State) -> Kernel:
    model, layout = problem
    is_local, length = isinstance(layout, PairLayout), 0.3 * contacts.diameter
    return (
        local_walk(model, contacts, state.position.shape) if is_local else WellWalk(model)
    ).replace(
        layout=layout,
        sigma=length,
        sigma_bdy=length,
        sigma_jump=0.4 * length,
        gain_odds=np.full(1 if is_local else state.labels.shape, 0.3),
    )


def is_plain(kernel: Kernel) -> bool:
    """Whether `strengthen` has yet to be applied."""
    return type(kernel) in (LevelSetWalk, TurnWalk) and kernel.metric is None


def strengthen(walk: LevelSetWalk, state: State, scales: Array) -> Kernel:
    """The walk with a metric to learn, and with trajectories if the density has a gradient."""
    model, layout = walk.model, walk.layout
    assert layout is not None
    switches = switchable(model.strata, state.labels.size).any()
    has_gradient = _has_gradient(model, state)
    metric = None
    if model.recentre is None or not has_gradient:
        is_dense = _affords_dense(walk, state, has_gradient)
        metric = Metric(*(jnp.diag(each) if is_dense else each for each in (scales, 1 / scales)))
    if not has_gradient:
        return walk.replace(metric=metric)
    trajectory = _trajectory(model, state, layout.traits.is_flat).replace(step_size=walk.sigma)
    if not switches:
        return trajectory.replace(layout=layout, metric=metric)
    settings = {name: getattr(walk, name) for name in _SETTINGS}
    kind = PivotWalk if _can_pivot(model, state) else MixedWalk
    return kind(model, trajectory).replace(metric=metric, **settings)


def _can_pivot(model: Model, state: State) -> bool:
    contacts = contacts_of(model, state.position.shape)
    if contacts is None or contacts.obstacle is not None or contacts.pairs is not None:
        return False
    return len(contacts.ties.functions) > 0 and state.position.shape[1] > 1


def _trajectory(model: Model, state: State, is_flat: bool) -> Trajectory:
    size = state.position.size

    def weight(both: Array) -> Array:
        x, labels = both[:size].reshape(state.position.shape), both[size:].astype(jnp.int32)
        return log_weight(model, x, labels)

    both = jnp.zeros(size + state.labels.size, state.position.dtype)
    found = find_jumps(lambda x, labels: log_weight(model, x, labels), *state)
    may_jump = any(0 in sources and name not in CORNERS | ROUNDINGS for name, sources in found)
    most_steps = _MOST_STEPS_PAST_JUMPS if may_jump else MOST_STEPS
    if not is_flat:
        return Reflecting(model, most_steps=most_steps)
    has_force = bool(dependencies(weight, both)[:, :size].nnz)
    return Billiards(model, has_force=has_force, most_steps=most_steps)


def _affords_dense(walk: Kernel, state: State, has_gradient: bool) -> bool:
    model, layout, x = walk.model, walk.layout, state.position
    assert layout is not None
    if x.size > _MOST_DENSE_VARIABLES or model.recentre is not None:
        return False
    if not isinstance(layout, BandedLayout):
        return True
    if not layout.traits.is_flat:
        return False
    if not switchable(model.strata, state.labels.size).any():
        return True
    if len(layout.rows) > _MOST_DENSE_ROWS or not has_gradient:
        return len(layout.rows) <= _MOST_DENSE_ROWS
    # A band is worth giving up only where the density ties variables together.
    slope = jax.grad(lambda point: log_weight(model, point.reshape(x.shape), state.labels))
    return dependencies(slope, x.ravel()).nnz > x.size


def _has_gradient(model: Model, state: State) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: log_weight(model, x, state.labels)), state.position)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
