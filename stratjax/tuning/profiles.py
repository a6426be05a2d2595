"""Learns a `Basis` and a `Guide` from the density along each variable's direction."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.pins import Pins, Vector
from stratjax.kernels.guided.basis import Basis
from stratjax.kernels.guided.guide import Guide
from stratjax.kernels.guided.jump import GuidedJump, gradient, guiding_slopes
from stratjax.model.model import Model, log_weight
from stratjax.model.parameters import jit
from stratjax.model.state import State

# Where the density is evaluated, in scales from a centre. None is at the pin, where a density may
# vanish or have a corner.
_NODES = np.array([-1.5, -0.5, 0.5, 1.5])
_FIT = np.linalg.pinv(np.vander(_NODES, 3, increasing=True))
_CLEARANCE = 1.6  # the least distance of the centre from a wall, in scales
_FARTHEST_PEAK = 6.0  # behind a wall, in scales
_MOST_CHANGE = 30.0  # of a scale, in one round
_SETTLED = 0.4  # a change in the log of a scale that calls for no further round
_STEEP = 2.0  # a fall of the log density within half a scale that shows the scale to be too large
_RATE = 0.7  # the weight of a later fit's scales, against the earlier ones
_BATCH = 32  # variables that are evaluated at once


class Fit(NamedTuple):
    basis: Basis
    guide: Guide
    ceilings: Vector  # caps on the scales, where larger ones have left the density's support
    change: Array  # in the last round; above 1 calls for another


def fit_profiles(model: Model, pins: Pins, fit: Fit, state: State, is_first: Array) -> Fit:
    """One round, which fits a parabola to four points in each variable's direction.

    All are fitted at one state, so that variables which can replace each other get the same errors.
    A variable that is released in that state gets a new scale, but keeps its offset and tilt.
    """
    basis, guide, x = fit.basis, fit.guide, state.position.ravel()
    old, is_pinned = basis.scales, pins.is_pinned(state.labels)
    centres = jnp.where(is_pinned, guide.tilts * old**2, x - pins.at)
    is_close = (pins.sides != 0) & (pins.sides * centres < _CLEARANCE * old)
    centres = jnp.where(is_close, pins.sides * _CLEARANCE * old, centres)
    rises = _rises(model, pins, basis, state, centres - (x - pins.at))
    level, slope, bend = jnp.dot(_FIT.astype(x.dtype), rises.T, precision="highest")

    # Where there is no peak, as in an exponential or a heavy tail, the slope sets the scale.
    decay = jnp.where(is_close, jnp.maximum(-pins.sides * slope, 0), 0)
    has_peak = -2 * bend > (decay / _FARTHEST_PEAK) ** 2
    factors = lax.rsqrt(jnp.where(has_peak, -2 * bend, slope**2))
    outside = jnp.sum(~jnp.isfinite(rises), axis=1, dtype=x.dtype)
    has_peak &= abs(jnp.log(factors)) < math.log(_MOST_CHANGE)
    # Later on, points outside may only mean that a release is forbidden in this state, or that
    # a variable happens to be near the end of its range. For one that no function pins, the points
    # inside must show that its scale is not too large.
    is_gentle = (rises > -_STEEP).any(axis=1)
    is_excused = ~is_first & jnp.where(is_pinned, outside == len(_NODES), pins.can_pin | is_gentle)
    factors = jnp.where(outside > 0, jnp.where(is_excused, 1, 0.6**outside), factors)
    wanted = old * jnp.clip(factors, 1 / _MOST_CHANGE, _MOST_CHANGE)
    ceilings = jnp.where(outside > 0, wanted, fit.ceilings)
    rate = jnp.where(is_first, 1, _RATE).astype(x.dtype)
    scales = jnp.clip(old * (jnp.minimum(wanted, ceilings) / old) ** rate, 1e-15, 1e15)

    # The parabola with the new scale that has the fit's value and slope at the centre.
    slope /= old
    tilts = slope + centres / scales**2 - guiding_slopes(model, pins, basis, guide, state)
    offsets = level - centres * slope - (centres / scales) ** 2 / 2
    tilts, offsets = jnp.where(has_peak, tilts, 0), jnp.where(has_peak, offsets, rises.max(axis=1))
    is_seen = is_pinned & (outside == 0) & jnp.isfinite(offsets + tilts)
    # What all offsets share depends on the state, and cancels.
    offsets -= jnp.nanmedian(jnp.where(is_seen, offsets - guide.offsets, jnp.nan))
    guide = guide._replace(
        offsets=jnp.where(is_seen, offsets, guide.offsets),
        tilts=jnp.where(is_seen, tilts, guide.tilts),
    )
    shifts = abs(guide.tilts * scales**2 - fit.guide.tilts * old**2) / scales
    change = jnp.maximum(abs(jnp.log(scales / old)) / _SETTLED, jnp.where(is_seen, shifts, 0))
    return Fit(basis._replace(scales=scales), guide, ceilings, change.max())


def _rises(model: Model, pins: Pins, basis: Basis, state: State, shifts: Vector) -> Array:
    """What the log density gains at each variable's nodes, with that variable released."""
    x, numbers = state.position.ravel(), np.arange(state.position.size, dtype=np.int32)
    steps = shifts[:, None] + basis.scales[:, None] * _NODES.astype(x.dtype)[None]

    def at(variable: Array, step: Array) -> Array:
        moved = basis.displace(x, jnp.where(numbers == variable, step, 0))
        labels = pins.release(state.labels, variable)
        return log_weight(model, moved.reshape(state.position.shape), labels)

    # Whole batches, so that the density is compiled once.
    batches = np.resize(numbers, (-(-x.size // _BATCH), _BATCH))
    each = jax.vmap(lambda variable: jax.vmap(at, (None, 0))(variable, steps[variable]))
    found = lax.map(each, batches).reshape(-1, len(_NODES))[: x.size]
    return found - log_weight(model, *state)


def fit_shear(model: Model, basis: Basis, states: State) -> Basis:
    """`basis` with a new shear: the nuisance variables' Newton step after a step in each one.

    The Hessian is a finite difference of gradients, averaged over `states`.
    """
    nuisance, size = basis.nuisance, basis.scales.size
    if not len(nuisance):
        return basis

    def difference(own: tuple[Array, Array]) -> Vector:
        step = jnp.zeros(size, own[1].dtype).at[own[0]].set(own[1])
        steps = jnp.stack([-step, step]).reshape(2, 1, *states.position.shape[1:])
        at = jax.vmap(jax.vmap(lambda x, labels: gradient(model, State(x, labels))), (0, None))
        below, above = at(states.position[None] + steps, states.labels)
        return jnp.nan_to_num(below - above, nan=0, posinf=0, neginf=0).mean(axis=0) / (2 * own[1])

    rows = lax.map(difference, (nuisance, basis.scales[nuisance] / 4))
    units = lax.rsqrt(abs(rows[:, nuisance].diagonal()))
    block = rows[:, nuisance] * units[:, None] * units[None]
    strengths, axes = jnp.linalg.eigh(block)
    floor = jnp.finfo(block.dtype).eps ** 0.5
    root = jnp.linalg.cholesky((axes * jnp.maximum(abs(strengths), floor)[None]) @ axes.T)
    inverse = jnp.linalg.inv(root) * units[None]
    # A nuisance variable follows only later ones, so that the shear is triangular and keeps
    # volumes.
    own = jnp.triu(inverse.T / inverse.diagonal()[None], 1)
    shear = (-inverse.T @ (inverse @ rows)).at[:, nuisance].set(own)
    return basis._replace(shear=jnp.where(jnp.isfinite(shear).all(), shear, basis.shear))


@jit
def fit_ridges(jump: GuidedJump, states: State, count: int) -> tuple[Array, Array]:
    """The `count` variables for a `RidgeJump`, and their curvatures at the last of the `states`.

    They are those most correlated with another variable, where one of the two is often released.
    """
    model, basis, labels = jump.model, jump.basis, states.labels.astype(jnp.int32)
    point, pins = states.position[-1], jump.pins(states.position[-1])
    inward, numbers = jnp.where(pins.sides < 0, -1, 1), np.arange(point.size, dtype=np.int32)

    def row(variable: Array) -> Vector:
        step = jnp.where(numbers == variable, inward * basis.scales, 0)

        def slopes(share: Array) -> Vector:
            moved = basis.displace(point.ravel(), share * step).reshape(point.shape)
            there = State(moved, pins.release(labels[-1], variable))
            return guiding_slopes(model, pins, basis, jump.guide, there)

        near, far = lax.map(slopes, np.array([0.25, 0.75], point.dtype))
        return 2 * inward[variable] * (near - far) * basis.scales

    def highest(scores: Vector) -> Array:
        return lax.top_k(jnp.where(pins.can_pin, scores, -1), count)[1]

    shares = jnp.mean(~jax.vmap(pins.is_pinned)(labels), axis=0, dtype=point.dtype)
    often = highest(shares)
    is_other = pins.can_pin[None] & (numbers[None] != often[:, None]) & (shares[often, None] > 0)
    couplings = jnp.where(is_other, abs(lax.map(row, often)), 0)
    chosen = highest(couplings.max(axis=0).at[often].max(couplings.max(axis=1)))
    block = lax.map(row, chosen)[:, chosen]
    return chosen.astype(point.dtype), (block + block.T) / 2
