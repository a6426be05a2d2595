"""Learns a metric from where the chains are.

A round measures the draws under the metric so far, and corrects it. Repeated, that makes isotropic
a target far thinner than any one round could explore. The arithmetic serves NumPy on the host and
JAX inside `expectation`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.metric import Metric
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.model.arguments import array_module
from stratjax.model.labels import EQUALITY
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.model.strata import switchable
from stratjax.tuning.symmetry import Symmetry, shift_masks

# The old metric counts for as much as this many draws in which a direction is free to move.
_PRIOR_DRAWS = 8
# Curved constraints limit the step whatever the spread, so there a diagonal metric keeps equal all
# scales that are within this factor of the median.
_DEAD_ZONE = 6.0


def learn_metric(
    kernel: BuiltinKernel, states: State, spread: Array, symmetry: Symmetry
) -> tuple[Metric, Array]:
    """A better metric, and its correction's largest stretch over its smallest.

    `spread` holds the deviations of `states` from their mean, under the old metric.
    """
    metric, xp = kernel.metric, array_module(spread)
    assert metric is not None
    root, inverse = (xp.asarray(each, spread.dtype) for each in metric)
    if not metric.is_dense:
        factors = _diagonal_correction(kernel, states, spread, root)
        return Metric(root * factors, inverse / factors), factors.max() / factors.min()
    # A flat stratum that never changes has the same tangent space everywhere.
    switches = switchable(kernel.model.strata, states.labels.shape[1]).any()
    count = 1 if kernel.geometry.traits.is_flat and not switches else len(spread)
    freedom = _mean_projector(kernel, jax.tree.map(lambda leaf: leaf[:count], states))
    freedom = xp.asarray(freedom, spread.dtype)
    # Drift was taken out of the spread, and must not look like a direction with no room.
    for index, mask in enumerate(shift_masks(states.position.shape[1:])):
        drift = mask.astype(spread.dtype) @ root
        keep = xp.eye(len(root), dtype=spread.dtype) - symmetry.shifts[index].astype(
            spread.dtype
        ) * xp.outer(drift, drift) / (drift @ drift)
        freedom = keep @ freedom @ keep
    logs, axes = xp.linalg.eigh(_dense_correction(freedom, spread))
    forward, back = ((axes * xp.exp(sign * logs)[None]) @ axes.T for sign in (1, -1))
    return Metric(root @ forward, back @ inverse), xp.exp(logs.max() - logs.min())


@jit
def _mean_projector(kernel: BuiltinKernel, states: State) -> Array:
    """The mean tangent projector, under the metric: how often each direction is free."""
    axes = jnp.eye(states.position[0].size, dtype=states.position.dtype)

    def add(total: Array, state: State) -> tuple[Array, None]:
        space = kernel.space(state)
        frame = space.frame(space.start, state.labels == EQUALITY)
        return total + jnp.where(frame.is_regular, jax.vmap(frame.tangent)(axes), 0), None

    return lax.scan(add, 0 * axes, states)[0] / len(states.position)


def _dense_correction(freedom: Array, spread: Array) -> Array:
    """The logarithm of a symmetric correction."""
    xp, prior = array_module(spread), _PRIOR_DRAWS / len(spread)
    shares, axes = xp.linalg.eigh(freedom)
    shares = xp.maximum(shares, 0) + prior
    # A variable that is mostly stuck has a small variance, so divide by how often it is free.
    scaled = spread @ (axes / xp.sqrt(shares)[None]) @ axes.T
    ignorance = (axes * (prior / shares)[None]) @ axes.T
    typical = _typical((spread**2).mean(axis=0), xp.diagonal(freedom))
    halves = [scaled[: len(spread) // 2], scaled[len(spread) // 2 :]]
    total = xp.zeros_like(freedom)
    # Directions from one half and variances from the other: with few draws
    # for each variable, a sample's own eigenvalues are far too unequal.
    for fitted, tested in (halves, halves[::-1]):
        directions = xp.linalg.eigh(fitted.T @ fitted / len(fitted) - typical * ignorance)[1]
        unknown = (directions * (ignorance @ directions)).sum(axis=0)
        variances = ((tested @ directions) ** 2).mean(axis=0) + typical * unknown
        logs = _neutral(xp.log(variances) / 2, variances, 1 - unknown) * (1 - unknown)
        total += (directions * logs[None]) @ directions.T / 2
    return total


def _diagonal_correction(kernel: BuiltinKernel, states: State, spread: Array, root: Array) -> Array:
    xp, prior = array_module(spread), _PRIOR_DRAWS / len(spread)
    squares, traits = (spread**2).mean(axis=0), kernel.geometry.traits
    freedom = xp.where(squares > 1e-16 * squares.max(), 1, 0 * squares)
    for pins in np.array(traits.pins):
        is_held = (states.labels[:, np.maximum(pins, 0)] == EQUALITY) & (pins >= 0)[None]
        freedom = xp.maximum(freedom - is_held.mean(axis=0, dtype=spread.dtype), 0)
    known = freedom / (freedom + prior)
    variances = (squares + prior * _typical(squares, freedom)) / (freedom + prior)
    logs = _neutral(xp.log(variances) / 2, variances, known) * known
    if not traits.is_flat:
        wanted = xp.log(root) + logs
        wanted -= xp.median(wanted)
        wanted = xp.where(abs(wanted) > math.log(_DEAD_ZONE), wanted, 0)
        logs = _neutral(wanted - xp.log(root), variances, known)
    return xp.exp(logs)


def _typical(squares: Array, freedom: Array) -> Array:
    """The geometric mean of the variances, each divided by the share of draws that are free."""
    xp = array_module(squares)
    weights = xp.where((squares > 0) & (freedom > 0), freedom, 0)
    logs = xp.log(xp.where(weights > 0, squares, 1) / xp.where(weights > 0, freedom, 1))
    return xp.exp((weights * logs).sum() / xp.maximum(weights.sum(), 1e-30))


def _neutral(logs: Array, variances: Array, weights: Array) -> Array:
    """`logs`, shifted so that steps of the old size are accepted about as often as before."""
    xp = array_module(logs)
    strain = (xp.maximum(weights, 0) + 1e-6) * variances.min() / variances
    logs = logs - logs.max()
    return logs - xp.log((strain * xp.exp(2 * logs)).sum() / strain.sum()) / 2
