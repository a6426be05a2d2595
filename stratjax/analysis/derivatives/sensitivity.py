"""What one draw says about the derivative of an expectation.

For any φ, d/dθ E[φ] = E[Dφ] − E[φ] E[D1], and d/dθ log Z = E[D1]. This module gives
Dφ and D1 at a draw. docs/method.md derives them.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from stratjax.geometry import elimination
from stratjax.geometry.interface import dot, normalise, reciprocal
from stratjax.geometry.traits import Backend
from stratjax.kernels.base import Kernel
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, Quantity, log_weight, values
from stratjax.model.state import State
from stratjax.model.strata import binding, is_stratum, wells
from stratjax.particles import well_labels


class Varied(NamedTuple):
    """For each of the user's functions, which leaves are differentiated."""

    constraints: tuple[bool, ...]
    log_density: tuple[bool, ...]
    fn: tuple[bool, ...]


class Sensitivity(NamedTuple):
    """Rows are φ's entries and then the constant 1. Columns are parameters."""

    by_shape: Array
    by_density: Array
    by_fn: Array
    # For each function: a hard boundary of it moves, where no stratum is sampled.
    unsampled: Array
    is_near: Array  # 1 where its boundary moves and is close by
    is_on: Array


def vary(function: PyTree, marks: tuple[bool, ...]) -> tuple[Array, Callable[[Array], PyTree]]:
    """The marked leaves as one vector, and the function for another such vector."""
    leaves, structure = jax.tree.flatten(function)
    vector, unravel = ravel_pytree([leaf for leaf, mark in zip(leaves, marks, strict=True) if mark])

    def rebuild(other: Array) -> PyTree:
        supply = iter(unravel(other))
        pairs = zip(leaves, marks, strict=True)
        return jax.tree.unflatten(
            structure, [next(supply) if mark else leaf for leaf, mark in pairs]
        )

    return vector, rebuild


def outputs(fn: Quantity, x: Array, labels: Array) -> Array:
    """φ's entries, and then 1."""
    with jax.default_matmul_precision("highest"):
        leaves = [*jax.tree.leaves(fn(x, labels)), 1]
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, x.dtype)) for leaf in leaves])


def sensitivity(kernel: Kernel, fn: Quantity, varied: Varied, state: State) -> Sensitivity:
    model, (x, labels) = kernel.model, state
    phi = outputs(fn, x, labels)
    nothing = jnp.zeros((len(phi), 0), x.dtype)
    unsampled = is_near = jnp.zeros(labels.shape, bool)
    by_shape = by_density = by_fn = nothing
    if any(varied.constraints):
        assert kernel.layout is not None
        by_shape, moves, distances = _by_shape(
            model, fn, varied.constraints, state, kernel.layout.traits.backend
        )
        moves &= ~wells(model.strata)  # a well is no boundary
        unsampled = moves & _is_unsampled(model, state)
        steps = kernel.step_sizes()
        reach = 0.1 * (0.1 * jnp.abs(x).max() if steps is None else jnp.min(steps))
        is_near = moves & (labels == INEQUALITY) & (distances < reach)
    if any(varied.log_density):
        by_density = _by_density(model, fn, varied.log_density, state)
    if any(varied.fn):
        theta, function = vary(fn, varied.fn)
        differentiate = jax.jacfwd if len(theta) < len(phi) else jax.jacrev
        by_fn = differentiate(lambda t: outputs(function(t), x, labels))(theta).astype(x.dtype)
    is_near, is_on = is_near.astype(x.dtype), (labels == EQUALITY).astype(x.dtype)
    return Sensitivity(by_shape, by_density, by_fn, unsampled, is_near, is_on)


def _by_density(model: Model, fn: Quantity, marks: tuple[bool, ...], state: State) -> Array:
    """Dφ, which is φ times the score."""
    (x, labels), (theta, density) = state, vary(model.log_density, marks)

    def score_of(log_f: Callable[[Model, Array, Array], Array]) -> Array:
        def at(t: Array) -> Array:
            return log_f(eqx.tree_at(lambda m: m.log_density, model, density(t)), x, labels)

        return jax.grad(at)(theta).astype(x.dtype)[None]

    phi, score = outputs(fn, x, labels)[:, None], score_of(log_weight)
    if not well_labels.can_sum(model, x.shape):
        return phi * score
    # A shallow well is seldom labelled as bonded, and its score is then huge, so the draws may
    # miss that term. Given x, the score has the mean `summed`, and the rest of it matters only
    # to the part of φ that depends on those labels.
    summed = score_of(well_labels.log_marginal)
    baseline = outputs(fn, x, well_labels.likeliest(model, x, labels))[:, None]
    return phi * summed + jnp.where(phi != baseline, (phi - baseline) * (score - summed), 0)


def _by_shape(
    model: Model, fn: Quantity, marks: tuple[bool, ...], state: State, backend: Backend
) -> tuple[Array, Array, Array]:
    """Dφ, which boundaries move relative to the draw, and how far off each is.

    The draw is carried along with its stratum, at the velocity u = −Q G⁻¹ ∂q/∂θ.
    """
    shape, point, labels = state.position.shape, state.position.ravel(), state.labels
    theta, constraints = vary(model.constraints, marks)
    active, axes = binding(model.strata, labels) == EQUALITY, jnp.eye(point.size, dtype=point.dtype)

    def q(t: Array, p: Array) -> Array:
        return values(model.replace(constraints=constraints(t)), p.reshape(shape))

    def jacobian(t: Array, p: Array) -> Array:
        return backend.push(lambda y: q(t, y), p, axes)

    def weighted(p: Array, its_labels: Array) -> tuple[Array, Array]:
        x = p.reshape(shape)
        return outputs(fn, x, its_labels), log_weight(model, x, its_labels)

    norms, units = normalise(jacobian(theta, point))
    scales, normals = reciprocal(norms), jnp.where(active[:, None], units, 0)
    gram = dot(normals, normals.T) + jnp.diag(~active).astype(point.dtype)
    whitener = elimination.whiten(gram, by_rows=False)[1]
    inverse = dot(whitener.T, whitener)
    duals = dot(inverse, normals)

    def bend(along: Array) -> Array:
        def slope(p: Array) -> Array:
            return jax.jvp(lambda y: q(theta, y), (p,), (along,))[1]

        return jax.jvp(slope, (point,), (along,))[1]

    # Each function's Laplacian within the stratum gives the mean curvature.
    laplacians = jax.vmap(bend)(axes - dot(normals.T, duals)).sum(axis=0)
    curvatures = jnp.where(active, laplacians * scales, 0)
    phi, log_f = weighted(point, labels)
    boundary = _boundary_terms(model, labels, log_f, lambda other: weighted(point, other))
    # The boundary term is divided by the function's slope within the larger stratum, or by its
    # square under the delta measure.
    share = jnp.diagonal(inverse) ** -0.5
    exposure = share if model.measure == "surface" else share**2 * norms

    def derivative(direction: Array) -> tuple[Array, Array]:
        rates = jax.jvp(lambda t: q(t, point), (theta,), (direction,))[1]
        multipliers = dot(inverse, jnp.where(active, rates * scales, 0))
        velocity = -dot(multipliers, normals)
        phi_rate, growth = jax.jvp(lambda p: weighted(p, labels), (point,), (velocity,))[1]
        growth -= dot(multipliers, curvatures)
        if model.measure == "delta":
            turning = jax.jvp(jacobian, (theta, point), (direction, velocity))[1]
            growth -= jnp.sum(jnp.where(active[:, None], duals * turning * scales[:, None], 0))
        sweep = dot(jnp.where(active, multipliers * exposure, 0), boundary)
        carried = dot(units, velocity) * norms
        rounding = jnp.finfo(point.dtype).eps ** 0.5 * (
            jnp.abs(rates) + norms * jnp.abs(velocity).max()
        )
        return phi_rate + phi * growth + sweep, jnp.abs(rates + carried) > rounding

    columns, moves = jax.vmap(derivative)(jnp.eye(len(theta), dtype=theta.dtype))
    return columns.T, moves.any(axis=0), q(theta, point) / norms


def _switch(labels: Array, label: int) -> Array:
    """Row k is `labels` with entry k set to `label`."""
    return jnp.where(jnp.eye(labels.size, dtype=bool), label, labels[None])


def _boundary_terms(
    model: Model, labels: Array, log_f: Array, weighted: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """For each function, φ f on the stratum that this draw bounds, over f here."""

    def term(larger: Array, is_active: Array) -> Array:
        phi, its_log_f = weighted(larger)
        counts = is_active & is_stratum(model.strata, larger) & (its_log_f > -jnp.inf)
        return jnp.where(counts, phi * jnp.exp(its_log_f - log_f), 0)

    return jax.vmap(term)(_switch(labels, INEQUALITY), binding(model.strata, labels) == EQUALITY)


def _is_unsampled(model: Model, state: State) -> Array:
    def is_sampled(smaller: Array) -> Array:
        return is_stratum(model.strata, smaller) & (
            log_weight(model, state.position, smaller) > -jnp.inf
        )

    return (state.labels == INEQUALITY) & ~jax.vmap(is_sampled)(_switch(state.labels, EQUALITY))
