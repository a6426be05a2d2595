"""What one draw says about the derivative of an expectation.

For any function φ of a draw, d/dθ E[φ] = E[Dφ] − E[φ] E[D1], and d/dθ log Z = E[D1]. The operator
D, which docs/method.md derives, is ∂φ/∂θ + φ ∂log f/∂θ for a density f if the constraints are
fixed. Dφ is then again a function of the draw, so applying D to it gives the next order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from stratjax.geometry import elimination
from stratjax.geometry.interface import dot, normalise, reciprocal
from stratjax.geometry.traits import Backend
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import replaced
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, Quantity, log_weight, values
from stratjax.model.state import State
from stratjax.model.strata import binding, is_stratum, wells


class Varied(NamedTuple):
    """For each of the user's functions, which leaves are differentiated."""

    constraints: tuple[bool, ...]
    log_density: tuple[bool, ...]
    fn: tuple[bool, ...]


class Boundaries(NamedTuple):
    """What a draw shows of each function's boundary, if the constraints vary."""

    unsampled: Array  # whether a hard boundary moves, on which no stratum is sampled
    is_near: Array  # 1 where the boundary moves and is close by
    is_on: Array


class Sensitivity(NamedTuple):
    """The terms whose means give an expectation and its derivatives."""

    values: Array  # φ's entries, and then 1
    # For each order in turn: D of all the terms before it, with the parameters as the last axis.
    slopes: Array
    boundaries: Boundaries | None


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
    """The entries of `fn(x, labels)` as one vector, with a 1 appended for the term D1."""
    with jax.default_matmul_precision("highest"):
        leaves = [*jax.tree.leaves(fn(x, labels)), 1]
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, x.dtype)) for leaf in leaves])


def sensitivity(
    kernel: Kernel, fn: Quantity, orders: tuple[Varied, ...], state: State
) -> Sensitivity:
    """The terms at one draw, with one derivative for each of `orders`, the innermost first."""
    model, (x, labels) = kernel.model, state
    phi, terms = outputs(fn, x, labels), _terms(model, fn, orders, x, labels)
    if not moves_draws(orders):
        return Sensitivity(phi, terms[len(phi) :], None)
    assert kernel.layout is not None and len(orders) == 1
    by_shape, moves, distances = _by_shape(
        model, fn, orders[0].constraints, state, kernel.layout.traits.backend
    )
    moves &= ~wells(model.strata)  # a well is no boundary
    steps = kernel.step_sizes()
    reach = 0.1 * (0.1 * jnp.abs(x).max() if steps is None else jnp.min(steps))
    is_near = moves & (labels == INEQUALITY) & (distances < reach)
    shares = (each.astype(x.dtype) for each in (is_near, labels == EQUALITY))
    slopes = jnp.hstack([by_shape, terms[len(phi) :].reshape(len(phi), -1)]).ravel()
    return Sensitivity(phi, slopes, Boundaries(moves & _is_unsampled(model, state), *shares))


def scores_in(
    means: Sensitivity, model: Model, fn: Quantity, orders: tuple[Varied, ...]
) -> list[Array]:
    """For each order, D1 in each parameter, from terms that have a leading axis over chains."""
    (chains, width), start, found = means.values.shape, 0, []
    for varied in orders:
        count = len(vary((model.log_density, fn), varied.log_density + varied.fn)[0])
        end = start + (width + start) * count
        found.append(means.slopes[:, start:end].reshape(chains, -1, count)[:, width - 1])
        start = end
    return found


def moves_draws(orders: tuple[Varied, ...]) -> bool:
    """Whether a parameter of the constraints is differentiated."""
    return any(any(each.constraints) for each in orders)


def _terms(
    model: Model, fn: Quantity, orders: tuple[Varied, ...], x: Array, labels: Array
) -> Array:
    """The values and the slopes as one vector, for the parameters of the density and of `fn`."""
    if not orders:
        return outputs(fn, x, labels)
    lower, varied = orders[:-1], orders[-1]
    terms = _terms(model, fn, lower, x, labels)

    def jacobian(function: Callable[[Array], Array], theta: Array) -> Array:
        differentiate = jax.jacfwd if len(theta) < len(terms) else jax.jacrev
        return differentiate(function)(theta).astype(x.dtype)

    columns = [jnp.zeros((len(terms), 0), x.dtype)]
    if any(varied.log_density):
        theta, density = vary(model.log_density, varied.log_density)

        def model_at(t: Array) -> Model:
            return replaced(model, log_density=density(t))

        found = _times_score(model_at, theta, partial(_terms, model, fn, lower, x), x, labels)
        if lower:  # the lower orders hold scores, which depend on the parameters themselves
            found += jacobian(lambda t: _terms(model_at(t), fn, lower, x, labels), theta)
        columns.append(found)
    if any(varied.fn):
        own, function = vary(fn, varied.fn)
        columns.append(jacobian(lambda t: _terms(model, function(t), lower, x, labels), own))
    return jnp.concatenate([terms, jnp.hstack(columns).ravel()])


def _times_score(
    model_at: Callable[[Array], Model],
    theta: Array,
    terms_of: Callable[[Array], Array],
    x: Array,
    labels: Array,
) -> Array:
    """The terms times the score. `terms_of` takes labels, and gives the terms at `x`."""

    def score_of(log_f: Callable[[Model, Array, Array], Array]) -> Array:
        return jax.grad(lambda t: log_f(model_at(t), x, labels))(theta).astype(x.dtype)[None]

    model, terms, score = model_at(theta), terms_of(labels)[:, None], score_of(log_weight)
    if (latent := model.structure.latent_labels(model, x.shape)) is None:
        return terms * score
    # A pair in a shallow well is seldom labelled as bonded, and its score is then huge, so the
    # draws may miss that term. The score's mean given x, `summed`, has no such noise. The rest of
    # the score matters only to the part of each term that depends on those labels.
    summed = score_of(latent.log_marginal)
    baseline = terms_of(latent.likeliest(model, x, labels))[:, None]
    matters = (terms != baseline) | jnp.isfinite(score - summed)
    return terms * summed + jnp.where(matters, (terms - baseline) * (score - summed), 0)


def _by_shape(
    model: Model, fn: Quantity, marks: tuple[bool, ...], state: State, backend: Backend
) -> tuple[Array, Array, Array]:
    """Dφ in the constraints' parameters, which boundaries move past the draw, and their distances.

    The draw is carried along with its stratum at the velocity u = −Q G⁻¹ ∂q/∂θ, where Q holds the
    gradients of the equalities and G = QᵀQ.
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

    # The functions' Laplacians within the stratum give the mean curvature.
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
    """For each equality, φ f on the stratum that releasing it would give, divided by f here."""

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
