"""Finds runs that look fine and are not. Each warning ends with its remedy."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import estimate_mean
from stratjax.analysis.evaluate import evaluate
from stratjax.kernels.state import Cause, Move
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight, values

_HIGH_RHAT = 1.1
_MOST_FAILED_PROJECTIONS = 0.75
_MOST_MONITORED_DRAWS = 500
_JUMPS = [Move.GAIN, Move.LOSE]


def warnings_for(run: Draws) -> list[str]:
    checks = (truncations, _stuck, _unvisited, _jumps, _projections, _precision, _rhat)
    return [warning for check in checks for warning in check(run)]


def truncations(run: Draws) -> Iterator[str]:
    """The warnings that mean that part of the target was left out."""
    counts = run.counts.sum(axis=0)
    by_cause = counts.sum(axis=0)
    if by_cause[Cause.CAPACITY]:
        yield (
            f"{by_cause[Cause.CAPACITY]:,} moves exceeded max_equalities, so strata with "
            "more equalities are missing from the draws. Raise max_equalities."
        )
    # Rounding alone makes about this share of regular states look singular.
    by_chance = np.sqrt(np.finfo(run.state.position.dtype).eps) * counts.sum()
    if by_cause[Cause.SINGULAR] > 2 + by_chance:
        yield (
            f"{by_cause[Cause.SINGULAR]:,} moves met singular states, where the "
            "constraints that hold are dependent. Those states are left out, and the "
            "draws are exact for the rest. If they matter, break the degeneracy, for "
            "example with slightly unequal radii."
        )
    if by_cause[Cause.NAN]:
        yield (
            f"At {by_cause[Cause.NAN]:,} proposed points the density or an inequality "
            "was NaN or the density infinite, and those points are left out. Return "
            "-inf from log_density to exclude a point on purpose."
        )


def _stuck(run: Draws) -> Iterator[str]:
    moved = run._accepted.sum(axis=1)
    jumped = run._accepted[:, _JUMPS].sum(axis=1)
    is_stuck = (moved == 0) | (moved < 0.02 * np.median(moved))
    is_stuck |= (jumped == 0) & (np.median(jumped) > 200)
    if is_stuck.any():
        yield (
            f"{is_stuck.sum()} of {len(moved)} chains are stuck, such as chain "
            f"{is_stuck.argmax()}: they hardly ever move, or never change stratum. Use "
            "smaller steps, another start, or a bare Model so that sample tunes them."
        )


def _unvisited(run: Draws) -> Iterator[str]:
    unvisited = np.flatnonzero(run.counts.sum(axis=(1, 2)) == 0).tolist()
    if run._outline.rows is not None and unvisited:
        yield (
            f"Table rows {unvisited} were never visited. If they are not empty, raise "
            "their weight in log_density or run longer."
        )


def _jumps(run: Draws) -> Iterator[str]:
    if any(run._outline.switchable) and not run._accepted[:, _JUMPS].any():
        yield (
            f"Jumps were never accepted ({run.counts[:, _JUMPS].sum():,} were proposed), "
            "so no chain changed stratum. Unless one stratum holds all the weight, "
            "change sigma_bdy, lengthen the warm-up, or even out the strata's weights."
        )


def _projections(run: Draws) -> Iterator[str]:
    for move, counts in zip(Move, run.counts.sum(axis=0), strict=True):
        failed = counts[Cause.PROJECTION] + counts[Cause.REVERSE]
        if counts.sum() >= 100 and failed > _MOST_FAILED_PROJECTIONS * counts.sum():
            yield (
                f"{failed / counts.sum():.0%} of {move.name.title()} moves had a failed "
                "projection. Use smaller steps or more newton_iterations."
            )


def _precision(run: Draws) -> Iterator[str]:
    size = float(np.abs(run.state.position).max())
    dtype = run.state.position.dtype
    if np.finfo(dtype).eps * size > 2e-4 * float(run.kernel.length):
        yield (
            f"Coordinates reach {size:.3g}, where {dtype} is too coarse for steps of "
            f"{float(run.kernel.length):.3g}. Use float64, or if the system drifts, "
            "Model(..., recentre=Translations())."
        )


def _rhat(run: Draws) -> Iterator[str]:
    rhats = {
        name: max((np.nanmax(leaf, initial=1) for leaf in jax.tree.leaves(rhat)), default=1)
        for name, rhat in _monitored_rhats(run).items()
    }
    worst = max(rhats, key=rhats.__getitem__, default=None)
    if worst is not None and rhats[worst] > _HIGH_RHAT:
        yield (
            f"R-hat is {rhats[worst]:.2f} for {worst}: the chains have not mixed. "
            "Raise num_warmup and thin."
        )


def _monitored_rhats(run: Draws) -> dict[str, Any]:
    if run.labels is None:
        return {"the streamed values": run.estimate().rhat}
    stride = -(-run.num_draws // _MOST_MONITORED_DRAWS)
    kept, labels = jax.tree.map(lambda a: a[:, ::stride], (run._kept, run.labels))
    series = {"the number of equalities": (labels == EQUALITY).sum(axis=-1)}
    model, drifts = run.kernel.model, run._outline.may_drift
    if run.observed is not None:
        series["an observed value"] = kept
    else:
        if model is not None:
            series["the log density"] = evaluate(Partial(log_weight, model), kept, labels)
            drifts = may_drift(model, run.state.position[0], run.state.labels[0])
        # A free cluster's coordinates drift for ever, however well its shape mixes.
        if not drifts:
            series["a coordinate"] = kept
        elif kept.ndim == 4:
            series["the size"] = kept.var(axis=2).sum(axis=-1)
    return {name: estimate_mean(draws).rhat for name, draws in series.items()}


def may_drift(model: Model, position: Array, labels: Array) -> bool:
    """Whether shifting all particles along some axis leaves the model unchanged."""
    numbers, size = np.arange(position.size), float(np.abs(position).max()) or 1.0
    widths = {1, 2, 3, *position.shape[1:]}
    masks = [
        numbers % width == axis for width in widths for axis in range(min(width, position.size))
    ]
    shifts = 0.37 * size * np.array([0 * numbers, *masks]).reshape(-1, *position.shape)

    def describe(x: Array) -> Array:
        return jnp.append(values(model, x), log_weight(model, x, labels))

    # Off the stratum, so that the values are not all zero.
    moved = np.asarray(position) + 0.05 * size * np.sin(1.0 + numbers).reshape(position.shape)
    first, *others = np.asarray(
        jax.jit(jax.vmap(describe))((moved + shifts).astype(position.dtype))
    )
    return any(np.allclose(first, other, rtol=1e-2, atol=0, equal_nan=True) for other in others)
