"""Each chain's mean of a function, with the derivative of the true expectation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from stratjax.analysis.derivatives import gradient_guards
from stratjax.analysis.derivatives.sensitivity import Sensitivity, Varied, outputs, sensitivity
from stratjax.geometry.interface import dot
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.no_gradient import refuse_gradient
from stratjax.model.model import Model
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.running.block import Job, make_chunk
from stratjax.running.devices import block_size
from stratjax.running.in_graph import Tuning, run_in_graph
from stratjax.running.memory import check_memory
from stratjax.running.plan import Options, make_plan
from stratjax.start.problem import Problem
from stratjax.tuning import adapt

_PERSISTENT_WARMUP = 200
_PERSISTENT_BOLDNESS = 0.3
_ONCE_ONLY = "expectation has first derivatives only. Take finite differences of those."


class Chains(NamedTuple):
    """Chains that persist from one `expectation` to the next."""

    state: State
    tuning: Kernel | None  # without its model; None if the user chose the kernel


class Request(NamedTuple):
    """The arguments that are never differentiated."""

    key: Array
    kernel: Kernel | None  # without its model; None asks for a tuned one
    start: Any
    options: Options
    assume_smooth: bool


class _Summing(Job):
    """Adds up φ, and its sensitivities if asked, in place of keeping draws."""

    varied: Varied | None = eqx.field(static=True)

    def record(self, state: State) -> Any:
        assert self.observe is not None
        extra = self.varied and sensitivity(self.kernel, self.observe, self.varied, state)
        return outputs(self.observe, *state), extra

    def empty_store(self, record: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), record)

    def store(self, store: Any, index: Array, record: Any) -> Any:
        # A running mean keeps its digits in float32, where a long sum would not.
        def update(mean: Array, new: Array) -> Array:
            if mean.dtype == bool:
                return mean | new
            return mean + (new - mean) / (index + 1).astype(mean.dtype)

        return jax.tree.map(update, store, record)


@eqx.filter_custom_jvp
def chain_means(model: Model, fn: Callable[..., Any], request: Request) -> tuple[Array, Chains]:
    """Columns are φ's entries, and then a 0 whose derivative is that of log Z."""
    means, _, chains = _simulate(model, fn, request, None)
    return means.at[:, -1].set(0), chains


@chain_means.def_jvp
def _chain_means_jvp(primals: Any, tangents: Any) -> Any:
    model, fn, request = primals
    varied, rates = gradient_guards.varied_leaves(model, fn, *tangents[:2])
    parameters, rest = eqx.partition((model, fn), eqx.is_inexact_array)
    model, fn = eqx.combine(refuse_gradient(parameters, _ONCE_ONLY), rest)
    means, found, chains = _simulate(model, fn, request, varied)
    assert found is not None
    means = gradient_guards.refuse_unseen_boundaries(model, found, request.options.num_draws, means)

    # Linear in each chain's means, so that the spread between chains gives the error.
    columns = jnp.concatenate(found[:3], axis=2)
    phi, d_one = means[:, :-1, None], columns[:, -1:]
    pooled = phi.mean(axis=0, keepdims=True)
    slopes = columns[:, :-1] - pooled * d_one - (phi - pooled) * d_one.mean(axis=0, keepdims=True)
    direction = ravel_pytree(rates)[0].astype(means.dtype)
    rate = dot(jnp.concatenate([slopes, d_one], axis=1), direction)
    return (means.at[:, -1].set(0), chains), (rate, jax.tree.map(lambda _: None, chains))


def _simulate(
    model: Model, fn: Callable[..., Any], request: Request, varied: Varied | None
) -> tuple[Array, Sensitivity | None, Chains]:
    start, options, tuned = request.start, request.options, None
    if isinstance(start, Chains):
        start, tuned = start
        if options.num_warmup is None:
            options = options._replace(num_warmup=_PERSISTENT_WARMUP)
    kernel = request.kernel or tuned
    target = model if kernel is None else kernel.replace(model=model)
    devices = jax.local_devices()[:1]
    plan = make_plan(
        request.key, target, start, options._replace(devices=devices), fn, Problem.mend
    )
    if varied is not None and not request.assume_smooth:
        gradient_guards.refuse_jumps(model, fn, varied, plan.first_state, plan.first_state.position)

    if varied is not None and any(varied.constraints):
        count = plan.start.labels.shape[1]
        check_memory(
            f"The derivative in a parameter of {count:,} constraints",
            8 * plan.start.position.dtype.itemsize * count**2,
            "Hold radii, lengths and walls fixed with jax.lax.stop_gradient.",
        )

    num_warmup = plan.num_warmup
    if num_warmup is None:
        num_warmup = adapt.default_warmup(plan.first_state.position, plan.kernel)
    lengths, boldnesses = adapt.windows(num_warmup)
    firsts = np.cumsum([0, *lengths]).tolist()
    listed = [make_chunk(first, 1, length) for first, length in zip(firsts, lengths, strict=False)]
    chunks = jax.tree.map(
        lambda *a: np.stack(a), *listed, make_chunk(num_warmup, plan.num_draws, plan.thin)
    )
    if tuned is not None:
        boldnesses = np.minimum(boldnesses, _PERSISTENT_BOLDNESS)
    tuning = Tuning(
        np.append(0, boldnesses).astype(plan.start.position.dtype),
        np.array(
            [
                adapt.is_round_over(k, end, num_warmup, plan.num_chains)
                for k, end in enumerate(firsts)
            ]
        ),
        plan.symmetry,
    )
    job = _Summing(plan.kernel, plan.observe, plan.key, 1, plan.backend.has_lanes, varied)
    block = block_size(plan.num_chains, devices, plan.kernel.layout)
    settings, state, counts, (means, found) = _run(
        job, plan.start, chunks, None if request.kernel else tuning, block
    )
    means = gradient_guards.refuse_bad_run(
        state, plan.kernel.proposed(counts), varied is not None, means
    )
    return means, found, Chains(state, None if request.kernel else settings.replace(layout=None))


@jit
def _run(*args: Any) -> Any:
    arrays, rest = eqx.partition(args, eqx.is_array)

    # Under `vmap` each member runs in turn, and keeps its blocks the size of the cache.
    @jax.custom_batching.sequential_vmap
    def run(arrays: Any) -> Any:
        return run_in_graph(*eqx.combine(arrays, rest))

    return run(arrays)
