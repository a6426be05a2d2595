"""The volume of an implicit manifold, by the paper's ladder of slices.

Planes cut the manifold down, one dimension at a time, to a few points. A *rung* is the stratum that
lies on the first k planes. Time spent on the manifold, over time spent at each of those points, is
its volume.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PyTree
from scipy.linalg import null_space

from stratjax.analysis.diagnostics.health import warnings_for
from stratjax.analysis.draws import Draws, draw_quietly
from stratjax.analysis.estimate import estimate_mean, with_error
from stratjax.geometry.interface import dot
from stratjax.model.arguments import as_key, as_position
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, count_functions, values
from stratjax.model.state import State
from stratjax.model.strata import Rules, Table
from stratjax.running.plan import Options, make_plan
from stratjax.start.problem import make_start
from stratjax.tracing.slopes import forward_differentiable

_MOST_ROUNDS = 20


@dataclass(frozen=True, repr=False)
class Volume:
    """What `volume` found.

    Attributes:
        log_volume, stderr: The log of the volume, and its standard error.
        num_points: The points that the chains found on the last rung.
        occupancy: The share of draws on each rung, from the manifold down.
    """

    log_volume: float
    stderr: float
    num_points: int
    occupancy: np.ndarray

    def __repr__(self) -> str:
        return f"log volume {with_error(self.log_volume, self.stderr)}"


class _Slices(eqx.Module):
    normals: Array
    through: Array

    def __call__(self, x: Array) -> Array:
        return dot(self.normals, (x - self.through).ravel())


def _ladder(slices: _Slices, shape: Model, x: Array) -> Array:
    return jnp.concatenate([slices(x), values(shape, x)])


def _both(equations: Model, inequalities: Model, x: Array) -> Array:
    return jnp.concatenate([values(equations, x), values(inequalities, x)])


def _log_rung_weight(steps: Array, x: Array, labels: Array) -> Array:
    return jnp.sum(jnp.where(labels[: len(steps)] == EQUALITY, steps, 0))


def volume(
    key: Array,
    equations: Callable[[Array], PyTree] | None,
    position: ArrayLike,
    *,
    inequalities: Callable[[Array], PyTree] | None = None,
    num_chains: int = 128,
    num_draws: int = 2000,
    thin: int = 5,
) -> Volume:
    """Estimate the Hausdorff volume of the set where `equations` are 0 and `inequalities` > 0.

    The set must be bounded and connected. Planes slice it down to points, one dimension at a time,
    and short runs find weights under which the main run visits every slice.

    Args:
        key: A JAX random key.
        equations: `x -> values`, or None.
        position: A start, on or near the set.
        inequalities: `x -> values`, or None.
        num_chains: The chains of each run.
        num_draws: The draws from each chain of the main run.
        thin: The steps between those draws.

    Returns:
        A result with `.log_volume`, its `.stderr`, the `.num_points` found on the last slice, and
        the `.occupancy` of each slice.

    Example:
        `sj.volume(key, lambda x: x @ x - 1, [1.0, 0.0]).log_volume` is about log 2π.
    """
    key, position = as_key(key), as_position(position)
    equal, above = Model(equations), Model(inequalities)
    num_equal, num_above = count_functions(equal, position), count_functions(above, position)
    kinds = Rules(["equality"] * num_equal + ["inequality"] * num_above)
    shape = Model(Partial(_both, equal, above), strata=kinds)
    start = make_start(shape, position, None).position
    dimension = position.size - num_equal
    if dimension < 1:
        raise ValueError("There are as many equations as variables. Remove one: this is a point.")
    slices = _choose_slices(jax.random.fold_in(key, 0), equal, start, dimension)
    rungs = np.where(np.tri(dimension + 1, dimension, -1, bool), EQUALITY, FREE)
    rest = np.tile([EQUALITY] * num_equal + [INEQUALITY] * num_above, (dimension + 1, 1))
    table = np.hstack([rungs, rest]).astype(int)

    def climb(number: int, steps: np.ndarray, begin: Array | State, options: Options) -> Draws:
        weight = Partial(_log_rung_weight, jnp.asarray(steps, start.dtype))
        model = Model(Partial(_ladder, slices, shape), weight, strata=Table(table))
        return draw_quietly(make_plan(jax.random.fold_in(key, number), model, begin, options))

    # A slice divides the volume by about the manifold's width.
    steps = np.full(dimension, np.log(float(jnp.abs(start).max()) or 1))
    begin: Array | State = start
    options = Options(table[-1], num_chains, 100, 500, 5)
    for number in range(1, _MOST_ROUNDS):
        run = climb(number, steps, begin, options)
        begin, options = run.state, options._replace(labels=None)
        visits = np.bincount(_rung(run, dimension).ravel(), minlength=dimension + 1)
        steps += _corrections(visits)
        if visits.min() > 0.4 * visits.mean():
            break
    run = climb(_MOST_ROUNDS, steps, begin, Options(None, num_chains, num_draws, None, thin))
    for message in warnings_for(run):
        warnings.warn(f"The volume is unreliable. {message}", stacklevel=2)
    return _read_volume(run, dimension, steps.sum())


def _choose_slices(key: Array, equal: Model, start: Array, dimension: int) -> _Slices:
    """Planes through the start, across the manifold there but tilted at random.

    Untilted planes can meet a symmetric manifold, such as SO(3), in more than isolated points.
    """
    jacobian = jax.jacfwd(forward_differentiable(Partial(values, equal), start))(start).reshape(
        -1, start.size
    )
    rows = np.array(jacobian, float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    tangents = null_space(rows).T if len(rows) else np.eye(start.size)
    noise = np.asarray(jax.random.normal(key, (2, dimension, start.size)), float)
    tilts = noise[0] - noise[0] @ tangents.T @ tangents
    normals = tangents + 0.5 * tilts / np.sqrt(max(dimension, len(rows)))
    mixed = np.linalg.qr(normals.T @ noise[1, :, :dimension])[0].T
    return _Slices(jnp.asarray(mixed, start.dtype), start)


def _rung(run: Draws, dimension: int) -> np.ndarray:
    return (run._require_labels()[..., :dimension] == EQUALITY).sum(axis=-1)


def _corrections(visits: np.ndarray) -> np.ndarray:
    """Changes to the slices' log weights that even out the visits, interpolated where unvisited."""
    is_seen = visits[:-1] + visits[1:] > 0
    ratios = np.log((visits[:-1] + 1) / (visits[1:] + 1))
    numbers = np.arange(len(ratios))
    return np.clip(np.interp(numbers, numbers[is_seen], ratios[is_seen]), -5, 5)


def _read_volume(run: Draws, dimension: int, log_last_weight: float) -> Volume:
    rung = _rung(run, dimension)
    on_top, at_points = rung == 0, rung == dimension
    if not on_top.any() or not at_points.any():
        raise ValueError(
            "The chains never crossed the whole ladder of slices. Check that the set is "
            "bounded, and raise num_draws."
        )
    # Every point has the same weight, so the time at the points that were found, over
    # their number, is right even if others were missed.
    visits = _visits_to_each_point(run._kept[at_points], np.ptp(run._kept, axis=(0, 1)).ravel())
    if visits.min() < 0.5 * visits.mean():
        warnings.warn(
            f"The volume is unreliable. The last rung's {len(visits)} points should be visited "
            f"equally, but had {visits.min()} to {visits.max()} visits. Raise num_draws or thin.",
            stacklevel=3,
        )
    top, bottom = on_top.mean(), at_points.mean()
    return Volume(
        float(np.log(top / bottom * len(visits)) + log_last_weight),
        float(estimate_mean(on_top / top - at_points / bottom).stderr),
        len(visits),
        np.bincount(rung.ravel()) / rung.size,
    )


def _visits_to_each_point(points: np.ndarray, extents: np.ndarray) -> np.ndarray:
    points = points.reshape(len(points), -1)
    eps = np.finfo(points.dtype).eps
    # A coordinate that hardly varies still carries the projection's error.
    closeness = 10 * np.maximum(eps**0.5 * extents, eps**0.75 * np.abs(points).max())
    visits = []
    while len(points):
        is_same = (np.abs(points - points[0]) <= closeness).all(axis=1)
        visits.append(is_same.sum())
        points = points[~is_same]
    return np.array(visits)
