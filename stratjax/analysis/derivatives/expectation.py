"""Expectations that work under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.derivatives.averages import Chains, Request, chain_means
from stratjax.analysis.derivatives.convergence import Diagnostics
from stratjax.analysis.estimate import Estimate, gather
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import as_key
from stratjax.model.closures import hoist_closures
from stratjax.model.coordinates import pack
from stratjax.model.model import Model, Quantity, in_coordinates, position_shape
from stratjax.model.state import State
from stratjax.polytopes.recognise import as_polytope
from stratjax.running.plan import DEFAULT_DRAWS, Options, model_of


def expectation(
    key: Array,
    model: Model | Kernel,
    fn: Quantity,
    position: PyTree,
    *,
    per_chain: bool = False,
    return_chains: bool = False,
    return_diagnostics: bool = False,
    **options: Any,
) -> PyTree:
    """The mean of `fn(x, labels)`, whose derivative is that of the true expectation.

    Derivatives reach every parameter of the constraints, the density and `fn`, whether
    a leaf or closed over. For those of the constraints, `fn` and the density must be
    continuous in x, and every boundary that moves must be a sampled stratum.

    If the chains have not mixed, it warns, under `jit`, `grad` and `vmap` too.

    Args:
        model: A model, which is tuned, or a kernel.
        position: A start, a batch of states, or the chains of an earlier call.
        per_chain: Keep a leading axis over chains, for `gradient_estimate`.
        return_chains: Return `(mean, chains)`. Passed back as `position`, the chains go
            on from where they were, after a warm-up of 200 steps by default.
        return_diagnostics: Return `(mean, diagnostics)`, or with the chains
            `(mean, (chains, diagnostics))`. `diagnostics.is_trusted` is an array, and
            `diagnostics.warning` gives the text outside `jit`.
        **options: `labels`, `num_chains`, `num_draws`, `num_warmup`, `thin`, `batched` and
            `plain_vmap` as for `sample`, but warm-up has a fixed length.
            `assume_smooth=True` vouches that a function which compares x is continuous.
            `callbacks=False` leaves every host callback out of the program. Nothing then
            warns, and an error that depends on the draws gives NaN.
    """
    means, chains, diagnostics, shapes = _means(key, model, fn, position, **options)
    leaves, structure = jax.tree.flatten(shapes)
    columns = jnp.split(means, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=1)
    each = [c.reshape(len(c), *leaf.shape) for c, leaf in zip(columns, leaves, strict=False)]
    value = jax.tree.unflatten(structure, each if per_chain else [a.mean(axis=0) for a in each])
    return _with_extras(value, [chains] * return_chains + [diagnostics] * return_diagnostics)


def relative_log_z(
    key: Array,
    model: Model | Kernel,
    position: PyTree,
    *,
    per_chain: bool = False,
    return_chains: bool = False,
    return_diagnostics: bool = False,
    **options: Any,
) -> PyTree:
    """log Z(θ) − log Z(θ₀) at θ = θ₀: a zero whose derivative is that of log Z.

    The arguments are those of `expectation`.
    """
    means, chains, diagnostics, _ = _means(key, model, _nothing, position, **options)
    value = means[:, -1] if per_chain else means[:, -1].mean()
    return _with_extras(value, [chains] * return_chains + [diagnostics] * return_diagnostics)


def gradient_estimate(function: Callable[[PyTree], PyTree], parameters: PyTree) -> Estimate:
    """The derivative of `function` in `parameters`, with its standard error.

    `function` returns an expectation with `per_chain=True`. Fields have the structure
    of `jax.jacobian`'s result; `ess` counts the chains, and `rhat` is NaN.
    """
    arrays, rest = eqx.partition(
        parameters, lambda p: eqx.is_inexact_array(p) or isinstance(p, float)
    )

    def traced(varied: PyTree) -> PyTree:
        result = function(eqx.combine(varied, rest))
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(result)]
        if any(len(shape) == 0 or shape[0] < 2 for shape in shapes):
            raise ValueError(
                "function returns no axis over chains. Pass per_chain=True to expectation, "
                "with two chains or more."
            )
        return result

    def over_chains(leaf: Array) -> Estimate:
        each = np.asarray(leaf, float)
        value, stderr = each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return Estimate(value, stderr, np.full_like(value, len(each)), np.full_like(value, np.nan))

    return gather(over_chains, jax.jacrev(traced)(arrays))


def _with_extras(value: PyTree, extras: list[Chains | Diagnostics]) -> PyTree:
    """A pair at most, as `has_aux` expects."""
    if not extras:
        return value
    return value, extras[0] if len(extras) == 1 else tuple(extras)


def _nothing(x: Array, labels: Array) -> tuple[()]:
    return ()


def _means(
    key: Array,
    target: Model | Kernel,
    fn: Quantity,
    position: PyTree,
    *,
    labels: ArrayLike | None = None,
    num_chains: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    num_warmup: int | None = None,
    thin: int = 1,
    batched: bool | None = None,
    plain_vmap: bool = False,
    assume_smooth: bool = False,
    callbacks: bool = True,
    progress: bool | None = None,  # accepted as by `sample`, but a traced run shows none
    **unknown: object,
) -> tuple[Array, Chains, Diagnostics, PyTree]:
    if unknown:
        raise ValueError(
            f"An expectation has no option {min(unknown)}. Remove it: the options are labels, "
            "num_chains, num_draws, num_warmup, thin, batched, plain_vmap, assume_smooth and "
            "callbacks."
        )
    if not callable(fn):
        raise ValueError(f"fn is {fn!r}. Pass a function of (x, labels).")
    given = position.state if isinstance(position, Chains) else position
    # Chains that were tuned go on with the same kind of kernel.
    tuned = position.tuning if isinstance(position, Chains) and isinstance(target, Model) else None
    if tuned is None:
        target, given = as_polytope(target, given, batched)
    else:
        target, given = as_polytope(tuned.replace(model=target), given, batched)
        target = model_of(target)
    is_batch = isinstance(given, State) or bool(batched)
    raw = given.position if isinstance(given, State) else given
    entries, packing = pack(raw, batched=is_batch)
    start = packing.to_user(entries)
    model, points = in_coordinates(model_of(target), start, batched=is_batch)
    point = points[0] if is_batch else points
    start = State(start, given.labels) if isinstance(given, State) else start
    start = position._replace(state=start) if isinstance(position, Chains) else start
    one = position_shape(model, point)
    model, fn = hoist_closures(model, fn, point, one)
    kernel = target.replace(model=None) if isinstance(target, Kernel) else None
    options = Options(
        labels, num_chains, num_draws, num_warmup, thin, batched=batched, plain_vmap=plain_vmap
    )
    means, chains, diagnostics = chain_means(
        model, fn, Request(as_key(key), kernel, start, options, assume_smooth, bool(callbacks))
    )
    shapes = jax.eval_shape(lambda x, labels: fn(x, labels), one, chains.state.labels[0])
    return means, chains, diagnostics, shapes
