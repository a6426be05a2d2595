"""Plots of a run. They need the `plot` extra. Each returns its Matplotlib axes."""

import textwrap
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from stratjax.analysis.diagnostics.summary import move_name, stratum_name
from stratjax.io.extras import import_extra
from stratjax.io.xyz import bonds_of, particle_frames
from stratjax.kernels.state import Cause, Move
from stratjax.model.labels import EQUALITY
from stratjax.run import Run

__all__ = ["configuration", "occupancy", "rejections", "trace"]


def _axes(ax: Any, **options: Any) -> Any:
    if ax is not None:
        return ax
    figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
    return figure.add_subplot(**options)


def occupancy(
    run: Run,
    classify: Callable[[np.ndarray], Hashable] | None = None,
    *,
    most: int = 10,
    ax: Any = None,
) -> Any:
    """Bars for the `most` likely strata, or classes, as in `run.probabilities`."""
    ax, found = _axes(ax), run.probabilities(classify, most=most)
    names = [stratum_name(run, key) if classify is None else str(key) for key in found]
    values, errors = ([getattr(e, field) for e in found.values()] for field in ("value", "stderr"))
    ax.barh(range(len(found)), values, xerr=errors)
    ax.set_yticks(range(len(found)), [textwrap.fill(name, 34) for name in names], fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("probability")
    return ax


def trace(
    run: Run, fn: Callable[..., Any] | None = None, *, chains: int = 4, ax: Any = None
) -> Any:
    """A scalar `fn(x, labels)` along the first chains; by default the equalities."""
    draws = (
        (run._require_labels()[:chains] == EQUALITY).sum(axis=-1)
        if fn is None
        else run.evaluate(fn)
    )
    if np.ndim(draws) != 2:
        raise ValueError("fn returns more than one number. Return one to trace.")
    ax = _axes(ax)
    ax.plot(run.thin * np.arange(1, run.num_draws + 1), draws[:chains].T, linewidth=0.7, alpha=0.8)
    ax.set(xlabel="step", ylabel="equalities" if fn is None else "value")
    return ax


def rejections(run: Run, *, ax: Any = None) -> Any:
    """For each move, the share of proposals that each cause rejected."""
    ax, counts = _axes(ax), run.counts.sum(axis=0)
    moves = [move for move in Move if counts[move].any()]
    shares = counts[moves] / counts[moves].sum(axis=1, keepdims=True)
    names, left = [move_name(run, move) for move in moves], np.zeros(len(moves))
    for cause in Cause:
        if cause != Cause.ACCEPTED and shares[:, cause].any():
            ax.barh(names, shares[:, cause], left=left, label=cause.name.lower(), color=f"C{cause}")
            left = left + shares[:, cause]
    ax.yaxis.set_inverted(True)
    ax.set(xlabel="share of proposals rejected", xlim=(0, 1))
    if left.any():
        ax.legend(fontsize="small", loc="lower right")
    return ax


def configuration(
    run: Run,
    *,
    chain: int = 0,
    draw: int = -1,
    radii: Any = 0.5,
    colours: Any = "C0",
    ax: Any = None,
) -> Any:
    """One draw's particles, and its equalities that are named like "bond 2-5".

    Spheres in three dimensions are drawn small enough to show the bonds, and need axes
    with `projection="3d"`.
    """
    frames, labels = particle_frames(run, chain)
    x = np.pad(frames[draw], ((0, 0), (0, frames.shape[2] == 1)))
    radii, is_solid = np.broadcast_to(radii, len(x)), x.shape[1] == 3
    colours = [colours] * len(x) if isinstance(colours, str) else list(colours)
    ax = _axes(ax, projection="3d" if is_solid else None)
    for pair in bonds_of(run.names, labels[draw]):
        ax.plot(*x[list(pair)].T, color="0.2", linewidth=2)
    low, high = x.min(axis=0) - radii.max(), x.max(axis=0) + radii.max()
    if is_solid:
        ax.scatter(
            *x.T, s=(80 * radii / (high - low).max()) ** 2, c=colours, edgecolors="0.2", alpha=0.9
        )
        ax.set_zlim(low[2], high[2])
        ax.set_box_aspect(high - low)
        ax.locator_params(nbins=3)
    else:
        circle = import_extra("matplotlib.patches", "plot").Circle
        for centre, radius, colour in zip(x, radii, colours, strict=True):
            ax.add_patch(circle(centre, radius, facecolor=colour, edgecolor="0.2", alpha=0.6))
        ax.set_aspect("equal")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ax
