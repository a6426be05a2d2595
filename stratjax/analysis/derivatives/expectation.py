"""Expectations that work under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.analysis.derivatives.averages import Chains, Request, chain_means
from stratjax.analysis.estimate import Estimate, gather
from stratjax.kernels.kernel import Kernel
from stratjax.model.arguments import as_key
from stratjax.model.closures import hoist_closures
from stratjax.model.model import Model
from stratjax.model.packing import model_on_vectors, on_vectors, pack, unpack
from stratjax.model.state import State
from stratjax.running.plan import DEFAULT_DRAWS, Options, model_of


def expectation(
    key: Any,
    model: Model | Kernel,
    fn: Callable[[Array, Array], Any],
    position: Any,
    *,
    per_chain: bool = False,
    return_chains: bool = False,
    **options: Any,
) -> Any:
    """The mean of `fn(x, labels)`, whose derivative is that of the true expectation.

    Derivatives reach every parameter of the constraints, the density and `fn`, whether
    a leaf or closed over. For those of the constraints, `fn` and the density must be
    continuous in x, and every boundary that moves must be a sampled stratum.

    Args:
        model: A model, which is tuned, or a kernel.
        position: A start, a batch of states, or the chains of an earlier call.
        per_chain: Keep a leading axis over chains, for `gradient_estimate`.
        return_chains: Return `(mean, chains)`. Passed back as `position`, the chains go
            on from where they were, after a warm-up of 200 steps by default.
        **options: `labels`, `num_chains`, `num_draws`, `num_warmup`, `thin`, `batched` and
            `plain_vmap`
            as for `sample`, but warm-up has a fixed length.
            `assume_smooth=True` vouches that a function which compares x is
            continuous.
    """
    means, chains, shapes = _means(key, model, fn, position, **options)
    leaves, structure = jax.tree.flatten(shapes)
    columns = jnp.split(means, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=1)
    each = [c.reshape(len(c), *leaf.shape) for c, leaf in zip(columns, leaves, strict=False)]
    value = jax.tree.unflatten(structure, each if per_chain else [a.mean(axis=0) for a in each])
    return (value, chains) if return_chains else value


def relative_log_z(
    key: Any,
    model: Model | Kernel,
    position: Any,
    *,
    per_chain: bool = False,
    return_chains: bool = False,
    **options: Any,
) -> Any:
    """log Z(θ) − log Z(θ₀) at θ = θ₀: a zero whose derivative is that of log Z.

    The arguments are those of `expectation`.
    """
    means, chains, _ = _means(key, model, _nothing, position, **options)
    value = means[:, -1] if per_chain else means[:, -1].mean()
    return (value, chains) if return_chains else value


def gradient_estimate(function: Callable[[Any], Any], parameters: Any) -> Estimate:
    """The derivative of `function` in `parameters`, with its standard error.

    `function` returns an expectation with `per_chain=True`. Fields have the structure
    of `jax.jacobian`'s result; `ess` counts the chains, and `rhat` is NaN.
    """
    arrays, rest = eqx.partition(
        parameters, lambda p: eqx.is_inexact_array(p) or isinstance(p, float)
    )

    def traced(varied: Any) -> Any:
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


def _nothing(x: Array, labels: Array) -> tuple[()]:
    return ()


def _means(
    key: Any,
    target: Model | Kernel,
    fn: Callable[..., Any],
    position: Any,
    *,
    labels: Any = None,
    num_chains: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    num_warmup: int | None = None,
    thin: int = 1,
    batched: bool | None = None,
    plain_vmap: bool = False,
    assume_smooth: bool = False,
    progress: bool | None = None,  # accepted as by `sample`, but a traced run shows none
    **unknown: Any,
) -> tuple[Array, Chains, Any]:
    if unknown:
        raise ValueError(
            f"An expectation has no option {min(unknown)}. Remove it: the options are labels, "
            "num_chains, num_draws, num_warmup, thin, batched, plain_vmap and assume_smooth."
        )
    if not callable(fn):
        raise ValueError(f"fn is {fn!r}. Pass a function of (x, labels).")
    given = position.state if isinstance(position, Chains) else position
    positions, packing = pack(
        given.position if isinstance(given, State) else given,
        batched=isinstance(given, State) or bool(batched),
    )
    one = positions[0] if isinstance(given, State) or batched else positions
    # From here on a position is one array.
    start: Any = State(positions, given.labels) if isinstance(given, State) else positions
    start = position._replace(state=start) if isinstance(position, Chains) else start
    model = model_on_vectors(model_of(target), packing)
    model, fn = hoist_closures(model, on_vectors(fn, packing), one, one)
    kernel = target.replace(model=None) if isinstance(target, Kernel) else None
    options = Options(
        labels, num_chains, num_draws, num_warmup, thin, batched=batched, plain_vmap=plain_vmap
    )
    means, chains = chain_means(
        model, fn, Request(as_key(key), kernel, start, options, assume_smooth)
    )
    shapes = jax.eval_shape(lambda x, labels: fn(x, labels), one, chains.state.labels[0])
    state = State(unpack(packing, chains.state.position), chains.state.labels)
    return means, chains._replace(state=state), shapes
