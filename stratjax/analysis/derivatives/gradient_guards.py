"""Errors for the cases in which the formulas of `sensitivity.py` would give a wrong gradient."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.derivatives.sensitivity import Boundaries, Varied, vary
from stratjax.kernels.base import Kernel
from stratjax.kernels.info import Cause
from stratjax.kernels.storage import name_of
from stratjax.model.arguments import is_traced
from stratjax.model.label_lists import dense
from stratjax.model.model import Model, Quantity, function_name
from stratjax.model.state import State
from stratjax.running.validity import assess
from stratjax.tracing.jumps import CORNERS, ROUNDINGS, find_jumps

T = TypeVar("T")
Faults = dict[str, Array]  # from an error message to whether it applies

_THETA, _X = 0, 1
_MOST_LOSS = 0.03  # one rounding of a raw moment of the score, over the central moment


def varied_leaves(
    model: Model, fn: Quantity, model_rates: Model, fn_rates: PyTree
) -> tuple[Varied, list[list[Array | None]]]:
    """Which leaves the tangents of a custom JVP vary, and those tangents, listed by function."""
    parts, rates = (
        (each.constraints, each.log_density, its_fn, (each.recentre, each.coordinates))
        for each, its_fn in ((model, fn), (model_rates, fn_rates))
    )
    # One entry for each leaf, which is None if that leaf is not differentiated.
    structures: list[PyTree] = [jax.tree.structure(part) for part in parts]
    *listed, of_symmetry = [s.flatten_up_to(r) for s, r in zip(structures, rates, strict=True)]
    if any(rate is not None for rate in of_symmetry):
        raise ValueError(
            "A differentiated parameter enters recentre or the coordinates, as the period of a "
            "box or the support of a NumPyro site does, and so changes the space itself. "
            "Hold it fixed with jax.lax.stop_gradient. If it enters only a numpyro.deterministic "
            "site, make that a plain variable, and compute it again in fn."
        )
    return Varied(*(tuple(rate is not None for rate in each) for each in listed)), listed


def refuse_jumps(
    model: Model, fn: Quantity, varied: Varied, state: State, fn_input: PyTree, order: int = 1
) -> None:
    """Raise if a parameter moves a discontinuity past the draws, whose term they would miss.

    A corner is a discontinuity of the slope, so it counts from the second `order` on.
    """
    moves_draws = any(varied.constraints)
    labels = jax.eval_shape(lambda labels: dense(model.strata, labels), state.labels)

    def jumps_in(
        function: PyTree, marks: tuple[bool, ...], *args: PyTree, view: Callable = lambda f: f
    ) -> list[tuple[str, bool]]:
        """The jumps and corners that depend on x, and whether each depends on the parameters."""
        theta, rebuild = vary(function, marks)
        found = find_jumps(lambda t, *a: view(rebuild(t))(*a), theta, *args) if function else []
        return [(name, _THETA in sources) for name, sources in found if _X in sources]

    def view(density: PyTree) -> PyTree:
        return density if latent is None else latent.without_seams(density, do_seams_matter)

    latent = model.structure.latent_labels(model) if order > 1 else None
    do_seams_matter = latent is not None and _reads_labels(fn, fn_input, labels)
    if latent is not None and do_seams_matter:
        theta, rebuild = vary(model.log_density, varied.log_density)
        # The parameters move by different percentages, so that no two changes cancel.
        shares = np.random.default_rng(0).uniform(0.02, 0.1, theta.shape).astype(theta.dtype)
        nudged = rebuild(theta + shares * jnp.where(theta == 0, 1, theta))
        do_seams_matter = latent.seams_may_move(model, nudged)

    for role, found in {
        "log_density": jumps_in(
            model.log_density, varied.log_density, state.position, labels, view=view
        ),
        "fn": jumps_in(fn, varied.fn, fn_input, labels),
    }.items():
        for operation, has_theta in found:
            if operation not in CORNERS and (has_theta or moves_draws):
                raise ValueError(
                    f"{role} may jump as x changes (it applies `{operation}` to it), and a "
                    "differentiated parameter moves that hard boundary or the draws across "
                    "it, so the gradient would be wrong. Make the boundary a one-sided "
                    f"function of the model, or smooth it. If {role} is in fact continuous, "
                    "pass assume_smooth=True."
                )
            if has_theta and order > 1:
                raise ValueError(
                    f"{role} may have a corner (it applies `{operation}` to x and to a "
                    "differentiated parameter). No draw sees a corner move, so a derivative of "
                    f"order {order} would be wrong. Smooth it. If the corner stays in place, or "
                    "the lower derivatives are continuous there, pass assume_smooth=True."
                )
    found = jumps_in(model.constraints, varied.constraints, state.position) if moves_draws else []
    for operation, has_theta in found:
        # Rounding to the nearest periodic image happens far from any contact.
        if has_theta or operation not in ROUNDINGS:
            raise ValueError(
                f"constraints may have a corner (it applies `{operation}` to x), whose "
                "curvature no draw can see, so the gradient would be wrong. Give each face "
                "a function of its own. If no corner lies where a function is zero, pass "
                "assume_smooth=True."
            )


def _reads_labels(fn: Quantity, x: PyTree, labels: Array) -> bool:
    def rounded(x: PyTree, labels: Array) -> PyTree:
        """`fn` with a jump added to each result, so that `find_jumps` shows what each reads."""
        return jax.tree.map(lambda leaf: jnp.floor(jnp.asarray(leaf, float)), fn(x, labels))

    return any(1 in sources for _, sources in find_jumps(rounded, x, labels))


def hard_boundaries(model: Model, moves: Array) -> Faults:
    """The error for the functions whose boundary `moves`, though no draw can lie on it."""
    return {
        f"A differentiated parameter moves the hard boundary of {_named(model, moves)}, which is "
        "not a sampled stratum, so the gradient would miss a term. Make that function "
        "one-sided with a weight above 0, or hold the parameter fixed with "
        "jax.lax.stop_gradient.": moves.any()
    }


def unseen_boundaries(model: Model, found: Boundaries, num_draws: int) -> Faults:
    """The errors for moving boundaries with too few draws on them to estimate their terms."""
    near, on = (share.sum(axis=0) * num_draws for share in (found.is_near, found.is_on))
    is_rare = (near > 100) & (on < 10)
    return hard_boundaries(model, found.unsampled.any(axis=0)) | {
        f"A differentiated parameter moves the boundary of {_named(model, is_rare)}, and too few "
        "draws landed on it to give its term. Raise its weight, or num_draws.": is_rare.any(),
    }


def _named(model: Model, mask: Array) -> str:
    if is_traced(mask):
        return "a function"
    return ", ".join(function_name(model, i) for i in np.flatnonzero(mask)[:8].tolist())


def bad_start(states: State) -> Faults:
    """The error for a start that could not be checked in Python, and was made NaN."""
    message = (
        "The start is not valid. Call sample on it, outside jit, to see why. If it is earlier "
        "chains, none fits the new parameters: take a smaller step, or call warm_up again. A "
        "polytope with redundant equalities must not have traced constraints: close over them."
    )
    return {message: ~jnp.isfinite(states.position).all()}


def faults_of_run(kernel: Kernel, state: State, counts: Array, is_differentiated: bool) -> Faults:
    """The errors that the chains' last states and their counts of proposals call for."""
    by_cause = counts.reshape(-1, len(Cause)).sum(axis=0, dtype=state.position.dtype)
    return bad_start(state) | {
        f"The kernel {name_of(kernel)} left a chain in a state that the model rules out. Run "
        "sample with the same arguments, which names the function.": (
            ~assess(kernel, state).is_valid.all()
        ),
        "Some moves exceeded max_equalities, so strata are missing. Raise max_equalities.": (
            by_cause[Cause.CAPACITY] > 0
        ),
        "No move was accepted. Run sample on this model, and read its summary.": (
            (by_cause[Cause.ACCEPTED] == 0) & (by_cause.sum() > 1000)
        ),
        "The density or an inequality is NaN in places, and the edge of those is a hard "
        "boundary that the gradient would miss. Make it a function of the model.": (
            is_differentiated & (by_cause[Cause.NAN] > 0)
        ),
    }


def lost_in_rounding(scores: list[Array], num_draws: int) -> Faults:
    """The error for a higher derivative that is a small difference of large moments.

    `scores` holds, for each order, the mean score of each parameter in each chain.
    """
    loss = jnp.asarray(jnp.finfo(scores[0].dtype).eps)
    for each in scores:
        each, sizes = each - each[:1], jnp.abs(each[0])
        spreads = each.std(axis=0) * num_draws**0.5
        loss *= jnp.where(spreads > 0, sizes / spreads, 0).max(initial=1)
    return {
        f"A derivative of order {len(scores)} is lost in rounding, because the slope of "
        "log_density in a parameter is far from 0 beside its spread. Subtract its typical value "
        "in log_density, as by centring x, or use float64.": loss > _MOST_LOSS
    }


def refuse(faults: Faults, result: T) -> T:
    """Return `result`, or raise the first error that applies (at run time, under `jit`)."""
    for message, applies in faults.items():
        if is_traced(applies):
            result = eqx.error_if(result, applies, message)
        elif applies:
            raise ValueError(message)
    return result
