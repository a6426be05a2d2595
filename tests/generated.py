"""Small systems of spheres, drawn at random from the blocks, and their means by brute force.

A `Recipe` holds plain numbers. `system` gives them to the library, and `weigh` evaluates the same
distribution in NumPy, with none of the library's code.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.stats import norm

from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    Wall,
    build,
)

PAIRS = ("hard", "sticky", "gaussian", "square", "soft", "sticky", "sticky")
CUTOFF, WIDTH, OBSTACLE = 1.2, 0.04, 0.4


@dataclass
class Recipe:
    radii: np.ndarray
    types: str
    lengths: np.ndarray
    is_periodic: np.ndarray
    pairs: str
    kappa: dict  # by types; the depth of a potential is that of "AA"
    obstacle: np.ndarray | None  # the centre of a round one, which stops the spheres' centres
    has_floor: bool  # even if the last axis is periodic
    half_angles: np.ndarray | None  # of two opposite patches
    wall_kappa: float | None
    chain: int  # the spheres that are bonded in a row, which bend if they are all

    @property
    def count(self):
        return len(self.radii)

    @property
    def suits_brute_force(self):
        is_sticky = self.pairs == "sticky" and self.count > 2
        return not (is_sticky or self.wall_kappa or self.chain)


def draw_recipe(seed):
    """Consecutive seeds take turns at the kinds of pair and at having patches."""
    rng = np.random.default_rng(seed)
    pairs = PAIRS[seed % len(PAIRS)]
    has_patches = seed % 3 == 1 and pairs != "hard"
    dimension = rng.choice([2, 3, 3] if has_patches else [1, 2, 2, 3, 3, 3])
    is_sticky = pairs == "sticky"
    count = 2 if has_patches and is_sticky else rng.integers(2 + is_sticky, 6)
    # Most sides are barely long enough for the nearest image, and one may be very long.
    lengths = rng.uniform(2.8, 3.6, dimension)
    is_thin = dimension == 1 or rng.random() < 0.4
    lengths[rng.integers(dimension)] *= rng.uniform(2, 8) if is_thin else 1
    is_periodic = rng.random(dimension) < 0.65
    can_bind = not has_patches and pairs in ("sticky", "gaussian")
    has_obstacle, has_floor, has_sticky_box, has_chain = rng.random(4) < [0.4, 0.3, 0.6, 0.3]
    return Recipe(
        rng.uniform(0.25, 0.5, count),
        "".join(rng.choice(["A", "B"], count)),
        lengths,
        is_periodic,
        pairs,
        dict(zip(("AA", "AB", "BB"), rng.uniform(0.2, 0.8, 3) * (1 + has_patches), strict=True)),
        lengths * rng.uniform(0.3, 0.7, dimension) if has_obstacle and dimension > 1 else None,
        bool(has_floor and is_periodic[-1] and dimension > 1),
        rng.uniform(0.6, 1.4, 2) if has_patches else None,
        rng.uniform(0.1, 0.4) if has_sticky_box and can_bind and not is_periodic.all() else None,
        int(rng.choice([2, count])) if has_chain and can_bind and dimension > 1 else 0,
    )


def _energy(xp, kind, depth, r):
    return xp.where(r < 0.7, xp.inf, -depth) if kind == "square" else depth * (1 - 2 * r) / 2


def system(recipe):
    count, dimension = recipe.count, len(recipe.lengths)
    blocks = [Box(recipe.lengths, periodic=recipe.is_periodic, kappa=recipe.wall_kappa)]
    if recipe.pairs in ("square", "soft"):
        potential = Partial(lambda d, r: _energy(jnp, recipe.pairs, d, r), recipe.kappa["AA"])
        blocks.append(PairPotential(potential, CUTOFF))
    else:
        width = WIDTH if recipe.pairs == "gaussian" else None
        blocks.append(StickyPairs(None if recipe.pairs == "hard" else recipe.kappa, width=width))
    if recipe.obstacle is not None:
        centre = jnp.asarray(recipe.obstacle)
        blocks.append(Wall(level=lambda p: jnp.linalg.norm(p - centre) - OBSTACLE, centres=True))
    if recipe.has_floor:
        blocks.append(Wall(name="floor"))
    if recipe.half_angles is not None:
        blocks.append(Patches(np.outer([1, -1], np.eye(dimension)[0]), recipe.half_angles))
    if recipe.chain:
        blocks.append(Bonds([(i, i + 1) for i in range(recipe.chain - 1)]))
    if recipe.chain == count > 2:
        blocks.append(Bending(0.7))
    return build(Spheres(count, dimension, radius=recipe.radii, types=recipe.types), *blocks)


def _apart(recipe, x):
    one, other = np.triu_indices(recipe.count, 1)
    apart = x[..., other, :] - x[..., one, :]
    return apart - recipe.is_periodic * recipe.lengths * np.round(apart / recipe.lengths)


def describe(recipe, x, num_bonds):
    """Quantities of about unit size, for positions with any leading axes."""
    distances, places = np.linalg.norm(_apart(recipe, x), axis=-1), x / recipe.lengths
    columns = [
        np.stack([num_bonds / recipe.count, (distances < 1.3).mean(axis=-1)], axis=-1),
        distances[..., :1] < 1.1,
        places.mean(axis=-2),
        np.cos(2 * np.pi * places).mean(axis=-2),
    ]
    return np.concatenate(columns, axis=-1)


def _weigh(recipe, rng, x, is_touching):
    """The weight of each configuration, and its mean number of bonds."""
    one, other = np.triu_indices(recipe.count, 1)
    apart, radii = _apart(recipe, x), recipe.radii
    distances = np.linalg.norm(apart, axis=-1)
    gaps = distances - radii[one] - radii[other]
    kinds = (sorted(recipe.types[i] + recipe.types[j]) for i, j in zip(one, other, strict=True))
    kappa = np.array([recipe.kappa["".join(both)] for both in kinds])
    if recipe.pairs in ("square", "soft"):
        energy = _energy(np, recipe.pairs, recipe.kappa["AA"], distances)
        factor = np.exp(-np.where(distances < CUTOFF, energy, 0))
        bonded, loose = np.maximum(factor - 1, 0), np.minimum(factor, 1)
    elif recipe.pairs == "gaussian":
        bonded, loose = kappa * norm.pdf(gaps, 0, WIDTH), norm.cdf(gaps, 0, WIDTH)
    else:
        bonded, loose = kappa * is_touching + 0 * gaps, (gaps > 0) * (not is_touching)
    if recipe.half_angles is not None:
        poles = rng.normal(size=x.shape)
        poles /= np.linalg.norm(poles, axis=-1, keepdims=True)
        for spheres, sign in ((one, 1), (other, -1)):
            along = sign * (poles[:, spheres] * apart).sum(axis=-1) / distances
            front, back = np.cos(recipe.half_angles)
            bonded = bonded * ((along > front) | (along < -back))

    heights = np.minimum(x, recipe.lengths - x)[..., ~recipe.is_periodic]
    is_inside = (heights > radii[:, None]).all(axis=-1)
    if recipe.has_floor:
        is_inside &= x[..., -1] > radii
    if recipe.obstacle is not None:
        is_inside &= np.linalg.norm(x - recipe.obstacle, axis=-1) > OBSTACLE
    weights = (bonded + loose).prod(axis=-1) * is_inside.all(axis=-1)
    return weights, (bonded / np.maximum(bonded + loose, 1e-300)).sum(axis=-1)


def brute_force(recipe, num_batches=40, size=20_000):
    """The means of `describe` and their errors, by weighting uniform configurations."""
    rng, dimension, sums = np.random.default_rng(0), len(recipe.lengths), []
    for _ in range(num_batches):
        x = recipe.lengths * rng.uniform(size=(size, recipe.count, dimension))
        parts = [(x, False, 1)]
        if recipe.pairs == "sticky":  # a dimer also has the stratum in which it touches
            arms, contact = rng.normal(size=(size, dimension)), recipe.radii.sum()
            second = x[:, 0] + contact * arms / np.linalg.norm(arms, axis=1, keepdims=True)
            second = np.where(recipe.is_periodic, second % recipe.lengths, second)
            area = (2, 2 * np.pi * contact, 4 * np.pi * contact**2)[dimension - 1]
            parts.append((np.stack([x[:, 0], second], axis=1), True, area / recipe.lengths.prod()))
        total = 0
        for x, is_touching, share in parts:
            weights, bonds = _weigh(recipe, rng, x, is_touching)
            total += share * weights @ np.column_stack([describe(recipe, x, bonds), np.ones(size)])
        sums.append(total)
    sums = np.array(sums)
    means = sums[:, :-1].sum(axis=0) / sums[:, -1].sum()
    excess = (sums[:, :-1] - means * sums[:, -1:]) / sums[:, -1].mean()
    return means, excess.std(axis=0, ddof=1) / np.sqrt(num_batches)
