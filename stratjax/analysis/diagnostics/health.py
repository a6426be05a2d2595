"""Finds runs that look fine and are not. Each warning ends with its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from stratjax.kernels.info import Cause, Move
from stratjax.running.exchange import blockages
from stratjax.running.warmup import unsettled
from stratjax.series.autocorrelation import measure_mixing, with_sides

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws

_MOST_FAILED_PROJECTIONS = 0.75
# The slowest of several noisy measures of the effective samples falls short by chance too.
_LEAST_OF_TARGET = 0.6
_JUMPS = [Move.GAIN, Move.LOSE]


def warnings_for(run: Draws) -> list[str]:
    checks = (truncations, doubts, _unvisited, _projections, _mixing)
    return list(dict.fromkeys(warning for check in checks for warning in check(run)))


def counts_by_move(run: Draws, row: int | slice = slice(None)) -> dict[str, np.ndarray]:
    """The counts by cause of each move, by name. A name that kernels share gets their numbers."""
    found = [
        (number, kernel.move_name(move), np.reshape(counts[row, move], (-1, len(Cause))).sum(0))
        for number, (kernel, counts) in enumerate(run._by_kernel())
        for move in Move
        if counts[:, move].any()
    ]
    names = [name for _, name, _ in found]
    return {
        name if names.count(name) == 1 else f"{name} of kernel {number}": counts
        for number, name, counts in found
        if counts.any()
    }


def truncations(run: Draws) -> Iterator[str]:
    """The warnings that part of the target was left out or rounded, and the kernel's own."""
    yield from omissions(run)
    # Rounding rejects moves too, and a kernel would then advise steps that are shorter still.
    if not run._rounding:
        for kernel, counts in run._by_kernel():
            yield from kernel.warnings_from(counts.sum(axis=0))


def omissions(run: Draws) -> Iterator[str]:
    """The warnings that the chains sampled less than the target, or a rounded form of it."""
    by_kernel = [(kernel, counts.sum(axis=0)) for kernel, counts in run._by_kernel()]
    counts = np.sum([kernel.proposals(counts) for kernel, counts in by_kernel], axis=0)
    by_cause = counts.sum(axis=0)
    if by_cause[Cause.SINGULAR] > counts.sum() / 2:
        # Warm-up then shortens the steps without end, so a warning of rounding would mislead.
        yield (
            f"{by_cause[Cause.SINGULAR] / counts.sum():.0%} of all moves met singular states, so "
            "the equalities are dependent wherever they hold, as the distances within a straight "
            "or a flat body are. State the same shape by independent functions."
        )
        return
    if run._rounding:
        yield run._rounding
    for kernel, own in by_kernel + [(run.kernel, counts)] * (len(by_kernel) > 1):
        yield from kernel.omissions(own, run)
    if by_cause[Cause.CAPACITY]:
        yield (
            f"{by_cause[Cause.CAPACITY]:,} moves exceeded max_equalities, so strata with "
            "more equalities are missing from the draws. Raise max_equalities."
        )
    # Rounding alone makes about this share of regular states look singular.
    by_chance = np.sqrt(np.finfo(run._flat_state.position.dtype).eps) * counts.sum()
    if by_cause[Cause.SINGULAR] > 2 + by_chance:
        yield (
            f"{by_cause[Cause.SINGULAR]:,} moves met singular states, where the "
            "constraints that hold are dependent. Those states are left out, and the "
            "draws are exact for the rest. If they matter, break the degeneracy with "
            "slightly unequal radii, or sample the bare model with bonds of finite range, as "
            "StickyPairs(kappa, width=0.01) makes them."
        )
    if by_cause[Cause.NAN]:
        yield (
            f"At {by_cause[Cause.NAN]:,} proposed points the density or an inequality "
            "was NaN or the density infinite, and those points are left out. Return "
            "-inf from log_density to exclude a point on purpose."
        )


def doubts(run: Draws) -> Iterator[str]:
    """The signs, apart from those in the draws, that the chains have not covered the target."""
    yield from _stuck(run)
    yield from _jumps(run)
    yield from unsettled(run._warmup)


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
    if run._metadata.rows is not None and unvisited:
        yield (
            f"Table rows {unvisited} were never visited. If they are not empty, raise "
            "their weight in log_density or run longer."
        )


def _jumps(run: Draws) -> Iterator[str]:
    swaps = counts_by_move(run).get("Swap")  # a swap changes stratum, but counts as a Same move
    has_swapped = swaps is not None and swaps[Cause.ACCEPTED] > 0
    if any(run._metadata.switchable) and not (has_swapped or run._accepted[:, _JUMPS].any()):
        yield (
            f"Jumps were never accepted ({run.counts[:, _JUMPS].sum():,} were proposed), "
            "so no chain changed stratum. Unless one stratum holds all the weight, "
            "change sigma_bdy, lengthen the warm-up, or even out the strata's weights."
        )


def _projections(run: Draws) -> Iterator[str]:
    for name, counts in counts_by_move(run).items():
        failed = counts[Cause.PROJECTION] + counts[Cause.REVERSE]
        if counts.sum() >= 100 and failed > _MOST_FAILED_PROJECTIONS * counts.sum():
            yield (
                f"{failed / counts.sum():.0%} of {name} moves had a failed "
                "projection. Use smaller steps or more newton_iterations."
            )


def short_of_target(run: Draws, target_ess: float | None) -> Iterator[str]:
    """The warning that the spacing which warm-up chose gave too few effective samples."""
    if target_ess is None or run.num_draws < 8:
        return
    num_chains = len(run._flat_state.position)
    if run._labels is None:
        found = min(np.min(ess, initial=np.inf) for ess in jax.tree.leaves(run._streamed().ess))
    else:
        # This many snapshots tell nearly as much as all the draws.
        count = min(max(math.ceil(8 * target_ess / num_chains), 32), run.num_draws)
        time = measure_mixing(with_sides(run._watched(count))).time
        found = num_chains * count * math.tanh(1 / max(time, 1e-9))
    if found < _LEAST_OF_TARGET * target_ess:
        yield (
            f"There are only about {found:,.0f} effective samples, for "
            f"target_ess={target_ess:,.0f}. The errors allow for that. Pass "
            f"thin={math.ceil(run.thin * target_ess / found)} too, or leave num_warmup out."
        )


def _mixing(run: Draws) -> Iterator[str]:
    yield from blockages(run._rung.swaps) if run._rung else ()
    warning = run._streamed().warning if run._labels is None else run._background.warning
    if warning is not None:
        yield warning
