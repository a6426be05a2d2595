"""Expectations that work under `jit`, `vmap` and `grad`."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.derivatives.averages import chain_means
from stratjax.analysis.derivatives.chains import Chains, nothing, read_request
from stratjax.analysis.derivatives.convergence import Diagnostics
from stratjax.analysis.estimate import Estimate, gather
from stratjax.analysis.evaluate import check_concrete
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, Quantity

_FEW_PARAMETERS = 128  # up to the default number of chains, forward mode is faster
# While `gradient_estimate` traces its function: the `per_chain` of each expectation in there.
_calls: ContextVar[list[bool]] = ContextVar("calls")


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
    """The mean of `fn(x, labels)`, whose derivatives are those of the true expectation.

    Derivatives of any order reach the parameters of the density and of `fn`, whether leaves or
    closed over. First derivatives reach those of the constraints too. For these, `fn` and the
    density must be continuous in x, and every boundary that moves must be a sampled stratum.

    If the chains have not mixed, it warns, under `jit`, `grad` and `vmap` too. Outside `jit` and
    `vmap`, a model with no `num_warmup` first gets a second try, after `sample`'s warm-up.

    Args:
        key: A JAX random key.
        model: A model, which is tuned, or a kernel.
        fn: A JAX function that returns any pytree.
        position: A start, a batch of states, or the chains of `warm_up` or of an earlier call.
        per_chain: Keep a leading axis over chains, for `gradient_estimate`.
        return_chains: Return `(mean, chains)`. Passed back as `position`, the chains go
            on from where they were, after a warm-up of 200 steps by default.
        return_diagnostics: Return `(mean, diagnostics)`, or with the chains
            `(mean, (chains, diagnostics))`. `diagnostics.is_trusted` is an array, and
            `diagnostics.warning` gives the text outside `jit`.
        **options: `labels`, `num_chains`, `num_draws`, `num_warmup`, `thin`, `batched`,
            `devices` and `plain_vmap` as for `sample`, but the default is one device.
            `assume_smooth=True` vouches that a function which compares x is continuous.
            `callbacks=False` leaves every host callback out of the program. Nothing then
            warns, and an error that depends on the draws gives NaN.

    Returns:
        The mean, with the structure of `fn`'s result.

    Example:
        `jax.grad(lambda kappa: sj.expectation(key, model_for(kappa), fn, position))(2.0)`
    """
    model, fn, request = read_request(key, model, fn, position, options)
    means, chains, diagnostics = chain_means(model, fn, request)
    x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), chains.state.position)
    labels = jax.ShapeDtypeStruct(chains.state.labels.shape[1:], jnp.int32)
    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda *state: fn(*state), x, labels))
    columns = jnp.split(means.values, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=1)
    each = [c.reshape(len(c), *leaf.shape) for c, leaf in zip(columns, leaves, strict=False)]
    value = pooled(jax.tree.unflatten(structure, each), per_chain)
    return with_extras(value, [chains] * return_chains + [diagnostics] * return_diagnostics)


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
    """A zero whose derivatives are those of log Z: it is log Z(θ) − log Z(θ₀) at θ = θ₀.

    Z is the model's normalising constant. The arguments are those of `expectation`, without `fn`.

    Example:
        `jax.grad(lambda kappa: sj.relative_log_z(key, model_for(kappa), position))(2.0)`
    """
    means, chains, diagnostics = chain_means(*read_request(key, model, nothing, position, options))
    value = pooled(means.log_z, per_chain)
    return with_extras(value, [chains] * return_chains + [diagnostics] * return_diagnostics)


def gradient_estimate(function: Callable[[PyTree], PyTree], parameters: PyTree) -> Estimate:
    """The derivative of `function` in `parameters`, with its standard error.

    Args:
        function: Maps parameters to an expectation with `per_chain=True`.
        parameters: A pytree, whose floats are differentiated.

    Returns:
        An `Estimate` shaped like `jax.jacobian`'s result. `ess` counts the chains; `rhat` is NaN.

    Example:
        `gradient_estimate(lambda p: expectation(key, model_for(p), fn, x, per_chain=True), 2.0)`
    """
    arrays, rest = eqx.partition(
        parameters, lambda p: eqx.is_inexact_array(p) or isinstance(p, float)
    )

    def traced(varied: PyTree) -> PyTree:
        calls: list[bool] = []
        token = _calls.set(calls)
        try:
            result = function(eqx.combine(varied, rest))
        finally:
            _calls.reset(token)
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(result)]
        if any(len(shape) == 0 or shape[0] < 2 for shape in shapes):
            raise ValueError(
                "function returns no axis over chains. Pass per_chain=True to expectation, "
                "with two chains or more."
            )
        if calls and not any(calls):
            warnings.warn(
                "gradient_estimate takes the first axis of the result for chains, but no "
                "expectation had per_chain=True. Pass that, unless the axis is one of "
                "independent runs.",
                stacklevel=2,
            )
        return result

    def over_chains(leaf: Array) -> Estimate:
        check_concrete(is_traced(leaf))
        each = np.asarray(leaf, float)
        value, stderr = each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return Estimate(value, stderr, np.full_like(value, len(each)), np.full_like(value, np.nan))

    # Reverse mode takes a pass for each chain, and forward mode one for each parameter.
    is_few = sum(np.size(leaf) for leaf in jax.tree.leaves(arrays)) <= _FEW_PARAMETERS
    return gather(over_chains, (jax.jacfwd if is_few else jax.jacrev)(traced)(arrays))


def pooled(means: PyTree, per_chain: bool) -> PyTree:
    """The mean over the leading axis of chains, unless `per_chain` keeps that axis."""
    _calls.get([]).append(per_chain)
    return means if per_chain else jax.tree.map(lambda leaf: leaf.mean(axis=0), means)


def with_extras(value: PyTree, extras: list[Chains | Diagnostics]) -> PyTree:
    """The value alone, or a pair of it and the extras, as `has_aux` expects."""
    if not extras:
        return value
    return value, extras[0] if len(extras) == 1 else tuple(extras)
