"""Plots of a run, which need the `plot` extra."""

import textwrap
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.diagnostics.health import counts_by_move
from stratjax.analysis.diagnostics.summary import stratum_name
from stratjax.io.extras import import_extra
from stratjax.kernels.info import Cause
from stratjax.model.arguments import Json
from stratjax.model.model import Quantity
from stratjax.particles.measures import Frames, links
from stratjax.particles.patches.table import NO_PATCH
from stratjax.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["configuration", "occupancy", "rejections", "trace"]


def _axes(ax: "Axes | None", **options: PyTree) -> "Axes":
    if ax is not None:
        return ax
    figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
    return figure.add_subplot(**options)


def occupancy(
    run: Run,
    classify: Callable[[np.ndarray], Hashable] | None = None,
    *,
    most: int = 10,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a bar for the probability of each stratum, or class, as in `run.probabilities`.

    Args:
        run: A run that kept its draws.
        classify: `labels -> class`, to group the strata.
        most: How many of the likeliest to show.
        ax: Matplotlib axes to draw on, which are returned. By default, new ones.

    Example:
        `sj.plot.occupancy(run, system.count)`
    """
    ax, found = _axes(ax), run.probabilities(classify, most=most)
    names = [stratum_name(run, key) if classify is None else str(key) for key in found]
    values, errors = ([getattr(e, field) for e in found.values()] for field in ("value", "stderr"))
    ax.barh(range(len(found)), values, xerr=errors)
    ax.set_yticks(range(len(found)), [textwrap.fill(name, 34) for name in names], fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("probability")
    return ax


def trace(
    run: Run, fn: Quantity | None = None, *, chains: int = 4, ax: "Axes | None" = None
) -> "Axes":
    """Plot a quantity against the step, with one line for each chain.

    Args:
        run: A run that kept its draws.
        fn: `(x, labels) -> number`. By default, the number of equalities.
        chains: How many chains to show, from the first.
        ax: Matplotlib axes to draw on, which are returned. By default, new ones.

    Example:
        `sj.plot.trace(run, lambda x, labels: x[0])`
    """
    draws = run._num_equalities() if fn is None else run.evaluate(fn)
    if np.ndim(draws) != 2:
        raise ValueError("fn returns more than one number. Return one to trace.")
    ax = _axes(ax)
    ax.plot(run.thin * np.arange(1, run.num_draws + 1), draws[:chains].T, linewidth=0.7, alpha=0.8)
    ax.set(xlabel="step", ylabel="equalities" if fn is None else "value")
    return ax


def rejections(run: Run, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a bar for each move, with the share of its proposals that each cause rejected.

    Args:
        run: Any run.
        ax: Matplotlib axes to draw on, which are returned. By default, new ones.

    Example:
        `sj.plot.rejections(run)`
    """
    ax, by_move = _axes(ax), counts_by_move(run)
    counts = np.reshape(list(by_move.values()), (-1, len(Cause)))
    shares, names = counts / counts.sum(axis=1, keepdims=True), list(by_move)
    left = np.zeros(len(names))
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
    radii: ArrayLike | None = None,
    colours: PyTree = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one draw's particles, with a line for each equality named like "bond 2-5".

    Spheres in three dimensions are drawn small enough to show the bonds, and need axes with
    `projection="3d"`. Patches are coloured by kind: wedges on discs, and dots on stalks.

    Args:
        run: A run that kept the positions of particles.
        chain: The chain's index.
        draw: The draw's index in that chain.
        radii: One radius, or one for each particle. By default, the system's own.
        colours: One colour, or one for each particle. By default, one for each type.
        ax: Matplotlib axes to draw on, which are returned. By default, new ones.

    Example:
        `sj.plot.configuration(run, chain=3, draw=0)`
    """
    frames = Frames(run)
    x = frames.of_chain(chain)[draw]
    x = np.pad(x, ((0, 0), (0, x.shape[1] == 1)))
    sizes, is_solid = frames.radii_or(radii, len(x)), x.shape[1] == 3
    # A point site is drawn as a small sphere.
    radii = (
        np.full(len(x), 0.5) if sizes is None else np.where(sizes, sizes, sizes.max() / 8 or 0.1)
    )
    if colours is None:
        colours = [f"C{n}" for n in np.unique(frames.types or [0] * len(x), return_inverse=True)[1]]
    is_one = import_extra("matplotlib.colors", "plot").is_color_like(colours)
    colours = [colours] * len(x) if is_one or isinstance(colours, str) else list(colours)
    ax = _axes(ax, projection="3d" if is_solid else None)
    spheres, bonds = frames.shown(chain, draw)
    x, radii = x[spheres], radii[spheres]
    colours = [colours[each] for each in np.arange(len(colours))[spheres]]
    if not len(x):
        return ax
    periods = np.pad(frames.periods, (0, x.shape[1] - len(frames.periods)))
    for (one, other), apart, image in zip(x[bonds], *links(x, bonds, periods), strict=True):
        # A bond through a periodic side is drawn as two halves.
        halves = [(one, one + apart / 2), (other, other - apart / 2)]
        for ends in halves if image.any() else [(one, other)]:
            ax.plot(*np.transpose(ends), color="0.2", linewidth=2)
    if frames.patches:
        table = frames.patches | {"types": np.array(frames.patches["types"])[spheres]}
        _draw_patches(ax, table, x, radii, frames.orientations(chain)[draw][spheres])  # type: ignore[index]
    low, high = x.min(axis=0) - radii.max(), x.max(axis=0) + radii.max()
    if is_solid:
        ax.scatter(  # type: ignore[misc]
            *x.T, s=(80 * radii / (high - low).max()) ** 2, c=colours, edgecolors="0.2", alpha=0.9
        )
        ax.set(zlim=(low[2], high[2]))
        ax.set_box_aspect(high - low)
        ax.locator_params(nbins=3)
    else:
        circle = import_extra("matplotlib.patches", "plot").Circle
        for centre, radius, colour in zip(x, radii, colours, strict=True):
            ax.add_patch(circle(centre, radius, facecolor=colour, edgecolor="0.2", alpha=0.6))
        ax.set_aspect("equal")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ax


def _draw_patches(
    ax: "Axes", table: dict[str, Json], x: np.ndarray, radii: np.ndarray, quaternions: np.ndarray
) -> None:
    from scipy.spatial.transform import Rotation  # slow to import

    directions, cosines, kinds = (
        np.array(table[name])[table["types"]] for name in ("directions", "cosines", "kinds")
    )
    spheres, _ = found = np.nonzero(cosines < NO_PATCH)
    axes = Rotation.from_quat(quaternions[spheres][:, [1, 2, 3, 0]]).apply(directions[found])
    colours = [f"C{3 + kind}" for kind in kinds[found]]
    if x.shape[1] == 3:
        tips = x[spheres] + 0.8 * radii[spheres, None] * axes
        stalks = np.stack([x[spheres], tips, np.nan * tips], axis=1).reshape(-1, 3)
        ax.plot(*stalks.T, color="0.6", linewidth=0.6)
        size = (30 * radii[spheres] / (np.ptp(x, axis=0).max() + 2 * radii.max())) ** 2
        ax.scatter(*tips.T, s=size, c=colours, label="patches")  # type: ignore[misc]
        return
    wedge = import_extra("matplotlib.patches", "plot").Wedge
    middles, halves = np.degrees([np.arctan2(axes[:, 1], axes[:, 0]), np.arccos(cosines[found])])
    for sphere, middle, half, colour in zip(spheres, middles, halves, colours, strict=True):
        ends = middle - half, middle + half
        ax.add_patch(wedge(x[sphere], radii[sphere], *ends, facecolor=colour, zorder=1.5))
