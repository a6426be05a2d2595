"""`draws` and `warm_up`: the sampler for programs that JAX transforms."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.derivatives.averages import simulate
from stratjax.analysis.derivatives.chains import as_chains, nothing, plan_of, read_request
from stratjax.analysis.derivatives.expectation import with_extras
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import is_traced
from stratjax.model.label_lists import for_user
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.running.loop import first_loop_state
from stratjax.running.plan import model_of
from stratjax.running.starts import Chains, positions_in
from stratjax.sampling import carry_out, faults
from stratjax.start.problem import Problem


def draws(
    key: Array,
    model: Model | Kernel,
    position: PyTree,
    *,
    return_chains: bool = False,
    return_diagnostics: bool = False,
    **options: Any,
) -> PyTree:
    """Draws as JAX arrays, from a pure function that works under `jit`, `vmap` and `scan`.

    No gradient flows through the draws. If the chains have not mixed, it warns.

    Args:
        key: A JAX random key.
        model: A model, which is tuned, or a kernel.
        position: A start, a batch of states, or the chains of `warm_up` or of an earlier call.
        return_chains: Return `(states, chains)`, as `expectation` does.
        return_diagnostics: Return `(states, diagnostics)`, or with the chains
            `(states, (chains, diagnostics))`.
        **options: Those of `expectation`.

    Returns:
        A `State`, whose position and labels have leading axes (chain, draw).

    Example:
        `jax.jit(lambda key: sj.draws(key, model, x, num_draws=100).position)(key)`
    """
    arrays, rest = eqx.partition(read_request(key, model, nothing, position, options), eqx.is_array)
    fixed = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, arrays)
    outcome, chains, diagnostics = simulate(*eqx.combine(fixed, rest), keeps_draws=True)
    model, (points, labels) = outcome.kernel.model, outcome.draws
    found = State(model.coordinates.each_to_user(points, 2), for_user(model.strata, labels))
    return with_extras(found, [chains] * return_chains + [diagnostics] * return_diagnostics)


def warm_up(key: Array, model: Model | Kernel, position: PyTree, **options: Any) -> Chains:
    """Chains that `sample`'s own warm-up has tuned and converged, for `expectation` and `draws`.

    The chains have the form that `return_chains=True` gives, so an optimiser's step that takes and
    returns them compiles once. Call it outside `jit`, since it runs until the chains settle.

    Args:
        key: A JAX random key.
        model: A model, whose kernel is picked, tuned and if need be strengthened; or a kernel.
        position: A start, a batch of states, or earlier chains.
        **options: `labels`, `num_chains`, `num_warmup`, `batched`, `devices`, `progress` and
            `plain_vmap` as for `sample`. The other options of `expectation` change nothing.

    Returns:
        The pair of the chains' `state` and their `tuning`.

    Example:
        `sj.expectation(key, model, fn, sj.warm_up(other_key, model, x), return_chains=True)`
    """
    own, _, request = read_request(key, model, nothing, position, options)
    plan = None if is_traced((own, request)) else plan_of(own, None, request, Problem.adopt)
    if plan is None or is_traced(plan.start):
        raise ValueError(
            "warm_up cannot run under grad, jit or vmap. Call it once outside them, and pass its "
            "chains to expectation or draws as the position."
        )
    _check_can_go_on(model_of(model), request.start)
    plan = dataclasses.replace(plan, num_draws=1, thin=1)
    first = first_loop_state([plan], exchange=False, keep_draws=True)
    (run,), loop = carry_out([plan], first, None, options.get("progress"))
    for message in faults(run):
        warnings.warn(message, stacklevel=2)
    return as_chains(request, plan, loop.cursors[0].kernel, loop.cursors[0].state)


def _check_can_go_on(model: Model, start: PyTree) -> None:
    """Raise if the next call would move what this start holds still."""
    state = State(positions_in(start), None)  # type: ignore[arg-type]
    moved = model.structure.carried_over(model, state).position
    for now, then in zip(*map(jax.tree.leaves, (state.position, moved)), strict=True):
        if now is not then and not np.allclose(now, then, atol=1e-3 * np.abs(now).max()):
            raise ValueError(
                "The start has its Fixed spheres elsewhere than the position that build was given, "
                "and chains go on with the latter. Build the system with position=start."
            )
