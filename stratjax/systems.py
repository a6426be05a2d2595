"""The systems of Holmes-Cerfon (2020), each with a start and the paper's settings.

Every function here returns a `System`. The stickiness κ is the weight of δ(distance − contact). The
paper's figures for the wall are labelled with half of this κ.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from stratjax.bayes import from_numpyro
from stratjax.model.arguments import Scalar, check_number, check_positive, is_traced
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.strata import Table
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Connected,
    Spheres,
    StickyPairs,
    System,
    Wall,
    build,
)
from stratjax.particles.periodic import ball_volume
from stratjax.polytopes.system import from_cobra, polytope

__all__ = [
    "ab_polymer",
    "discs_in_box",
    "free_cluster",
    "from_cobra",
    "from_numpyro",
    "parabola_and_line",
    "polymer",
    "polytope",
    "sliced_ellipsoid",
    "solid_ellipsoid",
    "sticky_fluid",
    "trimer",
    "wall_polymer",
]

_SEMI_AXES = (2.0, 2.0, 2.0, 2.0, 3.0, 3.0, 3.0, 1.0, 1.0, 1.0)
_SETTING_NAMES = ("sigma", "sigma_bdy", "sigma_tan", "lambda_gain", "lambda_lose")
_DISCS = (0.5, 0.4, 0.3, 0.28, 0.7)
_ELLIPSOID = (0.6, 0.4, 0.3, 0.16, 0.4)


def _with_settings(system: System, values: Sequence[Scalar]) -> System:
    return dataclasses.replace(system, settings=dict(zip(_SETTING_NAMES, values, strict=True)))


def _sphere_settings(kappa: ArrayLike, sigma: float = 0.4) -> tuple[Scalar, ...]:
    """The paper's settings for spheres. λ_gain falls as 1/κ, and leaves room for Same moves."""
    xp = jnp if is_traced(kappa) else np
    typical = 2 if kappa is None else xp.mean(xp.asarray(kappa, jnp.result_type(float)))
    return (sigma, 0.3, 0.2, 0.48 / xp.maximum(typical, 1), 0.4)


def _parabola_and_line(height: Array, x: Array) -> Array:
    return jnp.stack([x[1] - x[0] ** 2, height - x[1]])


def parabola_and_line(height: ArrayLike = 2.0) -> System:
    """The region between y = x² and y = height, with its two edges and two corners.

    Args:
        height: The height of the line.

    Example:
        `sj.systems.parabola_and_line(height=2.0).paper_kernel()`
    """
    height = jnp.asarray(height, float)
    model = Model(Partial(_parabola_and_line, height), names=["parabola", "line"])
    system = System(model, jnp.array([0, 0.5]) * height, np.full(2, INEQUALITY))
    return _with_settings(system, (0.9, 0.3, 0.6, 0.21, 0.7))


def discs_in_box(kappa: ArrayLike = 1.0, length: ArrayLike = 4.0) -> System:
    """Three sticky discs with their centres in a square, on all eight strata.

    Args:
        kappa: The stickiness of every pair.
        length: The side of the square.

    Example:
        `sj.systems.discs_in_box(kappa=2.0)`
    """
    return _with_settings(
        build(Spheres(3, 2), StickyPairs(kappa), Box(length, centres=True)), _DISCS
    )


def trimer(kappa: ArrayLike = 1.0) -> System:
    """A chain of three discs whose ends can stick, to make a triangle.

    Args:
        kappa: The stickiness of the two ends.

    Example:
        `sj.systems.trimer(kappa=2.0)`
    """
    return _with_settings(build(Spheres(3, 2), Bonds(), StickyPairs(kappa)), _DISCS)


def polymer(n: int = 6, kappa: ArrayLike = 2.2885) -> System:
    """A chain of sticky spheres of diameter 1, in three dimensions.

    Args:
        n: The number of spheres.
        kappa: One stickiness for all pairs, or a symmetric matrix over spheres.

    Example:
        `sj.systems.polymer(n=6, kappa=2.0)`
    """
    system = build(Spheres(n), Bonds(), StickyPairs(kappa))
    return _with_settings(system, _sphere_settings(kappa))


def ab_polymer(
    kappa_aa: ArrayLike = 1.0,
    kappa_ab: ArrayLike = 10.0,
    kappa_bb: ArrayLike = 0.1,
    types: str = "BAAAAB",
) -> System:
    """A chain of spheres of the types A and B.

    Args:
        kappa_aa: The stickiness of two spheres of type A.
        kappa_ab: The stickiness of an A and a B.
        kappa_bb: The stickiness of two spheres of type B.
        types: A letter for each sphere, in order along the chain.

    Example:
        `sj.systems.ab_polymer(kappa_ab=5.0, types="ABABAB")`
    """
    kappa = {"AA": kappa_aa, "AB": kappa_ab, "BB": kappa_bb}
    system = build(Spheres(len(types), types=types), Bonds(), StickyPairs(kappa))
    return _with_settings(system, _sphere_settings(2.0))


def free_cluster(n: int = 6, kappa: ArrayLike = 2.2885, dimension: int = 3) -> System:
    """Sticky spheres with no backbone, which stay in one cluster.

    Args:
        n: The number of spheres.
        kappa: One stickiness for all pairs, or a symmetric matrix over spheres.
        dimension: The dimension of space.

    Example:
        `sj.systems.free_cluster(n=6, dimension=2)`
    """
    system = build(Spheres(n, dimension), StickyPairs(kappa), Connected())
    return _with_settings(system, _sphere_settings(kappa))


def wall_polymer(n: int = 10, kappa: ArrayLike = 2.0, bending: ArrayLike | None = None) -> System:
    """A chain whose first sphere is tethered to a sticky wall. Its spheres may overlap.

    Args:
        n: The number of spheres.
        kappa: The stickiness of the wall.
        bending: The k of the energy k (1 − cos θ) at each joint. By default there is none.

    Example:
        `sj.systems.wall_polymer(n=20, bending=2.0)`
    """
    stiff = [] if bending is None else [Bending(bending)]
    system = build(Spheres(n), Bonds(), Wall(kappa, centres=True, tethered=[0]), *stiff)
    sigma = float(np.interp(n, [10, 20, 40, 80], [0.3, 0.2, 0.15, 0.12]))
    return _with_settings(system, _sphere_settings(kappa, min(sigma, 0.15) if stiff else sigma))


def sticky_fluid(
    n: int = 100, packing_fraction: float = 0.1, tau: Scalar = 0.5, dimension: int = 3
) -> System:
    """Sticky spheres of diameter 1 in a periodic cube, which is Baxter's fluid.

    Args:
        n: The number of spheres.
        packing_fraction: The share of the volume that they fill.
        tau: Baxter's τ = 1 / (12 κ). A smaller one is stickier.
        dimension: The dimension of space.

    Example:
        `sj.systems.sticky_fluid(n=200, packing_fraction=0.2)`
    """
    spheres = Spheres(n, dimension)
    check_positive(tau=tau)
    wanted = "a share of the volume, above 0 and below 1"
    check_number("packing_fraction", packing_fraction, lambda share: 0 < share < 1, wanted)
    volume = ball_volume(dimension) / 2**dimension
    length = (n * volume / packing_fraction) ** (1 / dimension)
    return build(spheres, StickyPairs(1 / (12 * tau)), Box(length, periodic=True))


def _inside(semi_axes: Array, x: Array) -> Array:
    return 1 - jnp.sum((x / semi_axes) ** 2)


def _surface_and_slices(semi_axes: Array, x: Array) -> Array:
    return jnp.concatenate([_inside(semi_axes, x)[None], x[1:]])


def _rung_weight(log_ratio: Array, x: Array, labels: Array) -> Array:
    return log_ratio * jnp.sum(labels == EQUALITY)


def _tip(semi_axes: Array) -> Array:
    return jnp.zeros_like(semi_axes).at[0].set(semi_axes[0])


def sliced_ellipsoid(
    semi_axes: Sequence[float] | Array = _SEMI_AXES, log_ratio: ArrayLike = 0.94
) -> System:
    """An ellipsoid's surface, cut by x₁ = 0, x₂ = 0 and so on down to two points.

    Args:
        semi_axes: One length for each dimension.
        log_ratio: Each cut multiplies the weight by exp(log_ratio).

    Example:
        `sj.systems.sliced_ellipsoid([2.0, 3.0, 1.0])`
    """
    axes = jnp.asarray(semi_axes, float)
    rows = np.where(np.tri(len(axes), dtype=bool), EQUALITY, FREE)
    model = Model(
        Partial(_surface_and_slices, axes),
        Partial(_rung_weight, jnp.asarray(log_ratio, float)),
        strata=Table(rows),
        names=["surface", *(f"slice {i}" for i in range(1, len(axes)))],
    )
    return _with_settings(System(model, _tip(axes), rows[-1]), _ELLIPSOID)


def solid_ellipsoid(semi_axes: Sequence[float] | Array = _SEMI_AXES) -> System:
    """An ellipsoid's surface and its interior.

    Args:
        semi_axes: One length for each dimension.

    Example:
        `sj.systems.solid_ellipsoid([2.0, 3.0, 1.0])`
    """
    axes = jnp.asarray(semi_axes, float)
    model = Model(Partial(_inside, axes), names=["surface"])
    return _with_settings(System(model, _tip(axes), np.array([EQUALITY])), _ELLIPSOID)
