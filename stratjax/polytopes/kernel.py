"""Billiards in the round coordinates of a polytope, whose walls never change.

A collision needs only the cosines between the walls, so it costs one pass over the walls. The
position is worked out only at the end of a flight, which is the drift of one leapfrog step.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from stratjax.geometry.interface import dot, normalise
from stratjax.geometry.layout import Layout
from stratjax.geometry.space import Space
from stratjax.kernels.info import Cause, Info, Move
from stratjax.kernels.proposal import draw_noise, first_cause, loses_draw
from stratjax.kernels.storage import register
from stratjax.kernels.trajectory import Trajectory, TrajectoryStatistics, loop_bound
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model, log_weight
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.polytopes.coordinates import ROW_LENGTH, RoundCoordinates
from stratjax.start.backend import Platform
from stratjax.start.problem import default_layout
from stratjax.tracing.lanes import alone
from stratjax.tracing.primitives import at, put
from stratjax.tuning.rules import adapt, adapt_trajectory
from stratjax.tuning.window import Window

# The cosines are tabulated only for up to this many slabs in all, and this many per variable.
_MOST_TABULATED, _MOST_PER_VARIABLE = 5000, 32
_COARSE = 2e-4
_WALKS_ACCEPTANCE = 0.4
_MOST_RAYS = 256
_SPARE_COLLISIONS = 8  # on a GPU, allowed in each flight beyond its even share of the limit
_LEAST_POWER = -0.05  # a density has a pole if it goes as a lower power of the gap to a wall


class _Walls(NamedTuple):
    """The slabs in the metric's coordinates, measured from the trajectory's start."""

    normals: Array
    lower: Array
    upper: Array
    cosines: Array | None


@register("PolytopeBilliards")
class PolytopeBilliards(Trajectory):
    """The trajectories that `sample` tunes for a polytope that it has reduced.

    Every step is a whole trajectory. With no force, `step_size` is its duration.
    """

    has_force: bool = eqx.field(static=True)
    # 1 if the density has a pole on a wall, and else 0. No step is short enough to follow such a
    # force, so it is left out, and the Metropolis test alone honours the density.
    has_pole: Scalar | None = None

    def __init__(self, model: Model, has_force: bool, most_steps: int, has_pole: Scalar):
        super().__init__(model, step_size=0.5, most_steps=most_steps)
        self.has_force, self.has_pole = has_force, has_pole

    @property
    def work(self) -> Scalar:
        return 1

    @property
    def _pole(self) -> Scalar:
        return 0 if self.has_pole is None else self.has_pole  # older runs stored none

    def laid_out(self, point: Array, platform: Platform) -> Self:
        _coordinates_of(self.model)
        if self.metric is not None and len(self.metric.root) != point.size:
            raise ValueError(
                "This kernel was tuned for a polytope of another dimension. Pass the bare model, "
                "and the `state` of the chains as the start."
            )
        return self.replace(layout=default_layout(self.model, point, platform))

    def omissions(self, counts: np.ndarray, run: object) -> Iterator[str]:
        if self.model is not None and (rounding := _coordinates_of(self.model).error) > _COARSE:
            yield (
                f"In {rounding.dtype}, rounding moves some variables by up to {rounding:.2%} of "
                "their spread. Call jax.config.update('jax_enable_x64', True) first."
            )

    def integrate(
        self, key: Array, space: Space, labels: Array, is_full: Array | bool
    ) -> tuple[State, Info, TrajectoryStatistics]:
        start = space.origin
        momentum, (for_size, for_verdict) = draw_noise(key, start, 2)
        size, walls = self.step_size * (0.5 + for_size), self._walls(start)
        # The reverse trajectory has as many collisions, so a limit on them keeps it exact.
        limit, backend = _most_collisions(self.geometry), self.geometry.backend
        collide: Callable[..., tuple[Array, Array]] = _collide
        if backend.is_cpu:  # chains share the products with matrices, and collide one at a time
            collide = sequential_vmap(collide if backend.plain_vmap else alone(collide))
        elif isinstance(self.num_steps, int):
            passes = min(limit // self.num_steps + _SPARE_COLLISIONS, limit)
            collide = functools.partial(_collide, passes=passes)

        def locate(shift: Array) -> Array:
            return start + (shift if self.metric is None else self.metric.stretch(shift))

        def kick(shift: Array) -> Array:
            if not self.has_force:
                return jnp.zeros_like(shift)
            slope = jax.grad(lambda each: log_weight(self.model, locate(each), labels))(shift)
            return size / 2 * jnp.where(jnp.isfinite(slope) & jnp.equal(self._pole, 0), slope, 0)

        def leapfrog(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            shift, velocity, push, count = carry
            velocity, heights = velocity + push, dot(walls.normals, shift)
            gaps = walls.lower - heights, walls.upper - heights
            rates = dot(walls.normals, velocity)
            sums, hits = collide(walls.normals, walls.cosines, *gaps, rates, size, limit - count)
            turn, detour = dot(sums.T, walls.normals)
            shift += size * velocity + detour
            push = kick(shift)
            return shift, velocity + turn + push, push, count + hits

        zero = jnp.zeros_like(start)
        shift, velocity, _, count = lax.fori_loop(
            0,
            loop_bound(True, self.num_steps, 1) if self.has_force else 1,
            leapfrog,
            (zero, momentum, kick(zero), jnp.int32(0)),
        )
        end, slabs = locate(shift), _coordinates_of(self.model).slabs
        heights, log_target = dot(slabs.normals, end), log_weight(self.model, end, labels)
        log_ratio = log_target - log_weight(self.model, start, labels)
        if self.has_force:  # or else only rounding has changed the speed
            log_ratio += (dot(momentum, momentum) - dot(velocity, velocity)) / 2
        has_arrived = (count < limit) & ((slabs.lower < heights) & (heights < slabs.upper)).all()
        cause = first_cause(
            [
                (Cause.INEQUALITY, ~has_arrived),
                (Cause.NAN, ~(log_target < jnp.inf)),
                (Cause.METROPOLIS, loses_draw(for_verdict, log_ratio)),
            ]
        )
        is_accepted = cause == Cause.ACCEPTED.value
        move, turns = jnp.asarray(Move.HAMILTONIAN.value, jnp.int32), count.astype(size.dtype)
        return (
            State(jnp.where(is_accepted, end, start), labels),
            Info(is_accepted, move, cause, log_ratio, labels, State(end, labels)),
            TrajectoryStatistics(jnp.ones_like(size), has_arrived, is_accepted, turns, turns**2),
        )

    def _walls(self, start: Array) -> _Walls:
        normals, lower, upper = _coordinates_of(self.model).slabs
        heights = dot(normals, start)
        lower, upper = lower - heights, upper - heights
        if self.metric is not None:
            norms, normals = normalise(dot(normals, self.metric.root))
            lower, upper = lower / norms, upper / norms
        is_few = len(normals) <= min(_MOST_TABULATED, _MOST_PER_VARIABLE * start.size)
        return _Walls(normals, lower, upper, dot(normals, normals.T) if is_few else None)


def _coordinates_of(model: Model) -> RoundCoordinates:
    if not isinstance(found := model.structure.coordinates(model), RoundCoordinates):
        raise ValueError(
            "This kernel was tuned for a polytope in its round coordinates, which this model "
            "lacks. To change the density, use kernel.model.replace(log_density=...). Under jit, "
            "close over the constraints, or pass the bare model and states in place of chains."
        )
    return found


@adapt.register
def _adapt(kernel: PolytopeBilliards, window: Window) -> Trajectory:
    found, limit = window.tally.statistics, _most_collisions(kernel.geometry)
    share = (found.turns + 1) / (limit * found.started + 1)
    tuned = adapt_trajectory(kernel, window, kernel.step_size * kernel.num_steps / (4 * share))
    # With a pole the force is off, so a trajectory is a random-walk step, tuned by its acceptance.
    xp, signal = window.xp, window.excess(found.accepted, found.started, _WALKS_ACCEPTANCE)
    length = xp.minimum(window.resize(kernel.step_size, signal), 2 * window.extent())
    return tuned.replace(
        step_size=xp.where(kernel._pole > 0, length, tuned.step_size),
        num_steps=xp.where(kernel._pole > 0, 1, tuned.num_steps),
    )


@jit_once
def has_pole(model: Model, labels: Array) -> Array:
    """1 if the density grows as a negative power of the distance to some wall, and else 0."""
    normals, lower, upper = map(jnp.asarray, _coordinates_of(model).slabs)

    def power(direction: Array) -> Array:
        rates = dot(normals, direction)
        end = direction / jnp.maximum(rates / lower, rates / upper).max()
        gaps = jnp.array([1e-2, 1e-3, 1e-4], end.dtype)
        first, second = jnp.diff(
            lax.map(lambda gap: log_weight(model, (1 - gap) * end, labels), gaps)
        )
        # A smooth factor's share of the rise falls tenfold with the gap, and a power's does not.
        return (first - 10 * second) / (9 * math.log(10))

    directions = normals[:: max(len(normals) // _MOST_RAYS, 1)]
    powers = lax.map(power, jnp.concatenate([directions, -directions]))
    return (jnp.isfinite(powers) & (powers < _LEAST_POWER)).any().astype(normals.dtype)


def _most_collisions(layout: Layout) -> int:
    """The limit on a trajectory's collisions, of which it needs about one for each dimension.

    The limit is lower on a GPU, which runs the loop to its end whatever is needed.
    """
    dimension = layout.traits.num_variables
    return 1000 + 20 * dimension if layout.backend.is_cpu else 64 + 6 * dimension


def _collide(
    normals: Array,
    cosines: Array | None,
    lower: Array,
    upper: Array,
    rates: Array,
    duration: Array,
    limit: Array,
    passes: int | None = None,
) -> tuple[Array, Array]:
    """Follow one flight, and return two sums for each slab and the number of collisions.

    The sums are of the slab's impulses, and of each impulse times the time left after it. `rates`
    are the components of the velocity along the normals. With `passes` the loop has that fixed
    length, and a flight that needs more counts as having reached `limit`.
    """

    def soonest(heights: Array, rates: Array) -> tuple[Array, Array]:
        gaps = jnp.where(rates > 0, upper - heights, heights - lower)
        times = jnp.maximum(gaps, 0) / abs(rates)
        # Search in two stages, since a CPU vectorises a minimum over rows but not an argmin.
        table = times.reshape(-1, ROW_LENGTH)
        column = lax.argmin(table.min(axis=0), 0, jnp.int32)
        wall = ROW_LENGTH * lax.argmin(at(table, column, axis=1), 0, jnp.int32) + column
        return at(times, wall), wall

    def reflect(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        time, wall, left, count, heights, rates, sums = carry
        impulse, left = -2 * at(rates, wall), left - time
        row = dot(normals, at(normals, wall)) if cosines is None else at(cosines, wall)
        heights, rates = heights + time * rates, rates + impulse * row
        sums = put(sums, wall, at(sums, wall) + jnp.stack([impulse, impulse * left]))
        return *soonest(heights, rates), left, count + 1, heights, rates, sums

    heights, sums = jnp.zeros_like(rates), jnp.zeros((len(rates), 2), rates.dtype)
    first: tuple[Array, ...] = (
        *soonest(heights, rates),
        duration,
        jnp.int32(0),
        heights,
        rates,
        sums,
    )

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < carry[2]) & (carry[3] < limit)

    def one_pass(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(functools.partial(jnp.where, goes_on(carry)), reflect(carry), carry)

    if passes is None:
        last = lax.while_loop(goes_on, reflect, first)
        return last[-1], last[3]
    last = lax.fori_loop(0, passes, one_pass, first)
    return last[-1], jnp.where(goes_on(last), limit, last[3])
