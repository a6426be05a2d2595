"""Small systems of spheres, drawn at random from the blocks, and their means by brute force.

A `Recipe` holds plain numbers. `system` gives them to the library, and `weigh` evaluates the same
distribution in NumPy, with none of the library's code.
"""

import functools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.stats import norm

from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Energy,
    Field,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    Wall,
    build,
)

PAIRS = ("hard", "sticky", "gaussian", "square", "soft", "sticky", "sticky")
WIDTH, OBSTACLE, BENDING, TAIL_CUTOFF = 0.04, 0.4, 0.7, 1.35
# Two spheres of the type "B" have no potential.
CUTOFFS, TAILS = {"AA": 0.9, "AB": 1.2}, {"AA": -1.0, "AB": 1.2}


@dataclass
class Recipe:
    radii: np.ndarray
    types: str
    lengths: np.ndarray
    is_periodic: np.ndarray
    pairs: str
    kappa: dict  # by types, and also the depths of the potentials
    obstacle: np.ndarray | None  # the centre of a round one, which stops the spheres' centres
    has_floor: bool  # even if the last axis is periodic
    half_angles: np.ndarray | None  # of two opposite patches
    wall_kappa: float | None
    chain: int  # the spheres that are bonded in a row, which bend if they are all
    has_field: bool
    has_second_pair_block: bool
    is_typed: bool  # whether each two types have a potential of their own
    has_energy: bool
    has_umbrella: bool  # on the number of bonds, as a replaced density

    @property
    def count(self):
        return len(self.radii)

    @property
    def num_ties(self):
        return max(self.chain - 1, 0)

    @property
    def suits_brute_force(self):
        if self.pairs == "sticky":
            return self.count == 2 and not self.wall_kappa and not self.chain
        return not (self.wall_kappa and self.chain)


def draw_recipe(seed):
    """Consecutive seeds take turns at the kinds of pair and at having patches."""
    rng = np.random.default_rng(seed)
    pairs = PAIRS[seed % len(PAIRS)]
    has_patches = seed % 3 == 1 and pairs != "hard"
    dimension = rng.choice([2, 3, 3] if has_patches else [1, 2, 2, 3, 3, 3])
    is_sticky = pairs == "sticky"
    has_obstacle, has_floor, has_sticky_box, has_chain = rng.random(4) < [0.4, 0.3, 0.5, 0.35]
    has_chain &= dimension > 1
    count = rng.integers(2 + (is_sticky or has_chain), 6)
    # With one pair that can bond, sticky patches only scale its stickiness; see `without_patches`.
    count = 2 + has_chain if has_patches and is_sticky else count
    # Most sides are barely long enough for the nearest image, and one may be very long.
    lengths = rng.uniform(2.8, 3.6, dimension)
    is_thin = dimension == 1 or rng.random() < 0.4
    lengths[rng.integers(dimension)] *= rng.uniform(2, 8) if is_thin else 1
    is_periodic = rng.random(dimension) < 0.65
    has_sticky_box &= not is_periodic.all() and (is_sticky or not has_chain)
    return Recipe(
        rng.uniform(0.25, 0.5, count),
        "AB" + "".join(rng.choice(["A", "B"], count - 2)),
        lengths,
        is_periodic,
        pairs,
        dict(zip(("AA", "AB", "BB"), rng.uniform(0.2, 0.8, 3) * (1 + has_patches), strict=True)),
        lengths * rng.uniform(0.3, 0.7, dimension) if has_obstacle and dimension > 1 else None,
        bool(has_floor and is_periodic[-1] and dimension > 1),
        rng.uniform(0.6, 1.4, 2) if has_patches else None,
        rng.uniform(0.1, 0.4) if has_sticky_box else None,
        int(count if has_patches else rng.choice([2, count])) if has_chain else 0,
        *(rng.random(5) < [0.6, 0.6, 0.7, 0.25, 0.3]).tolist(),
    )


def without_patches(recipe):
    """Plain spheres whose centres have the same distribution, if only one pair can bond."""
    if recipe.half_angles is None:
        return recipe
    is_flat = len(recipe.lengths) == 2
    cover = (recipe.half_angles / np.pi if is_flat else np.sin(recipe.half_angles / 2) ** 2).sum()
    kappa = {types: each * cover**2 for types, each in recipe.kappa.items()}
    return replace(recipe, half_angles=None, kappa=kappa)


def _potential(xp, kind, depth, cutoff, r):
    return xp.where(r < 0.6 * cutoff, xp.inf, -depth) if kind == "square" else depth * (0.5 - r)


def _tail(strength, r):
    return strength * (TAIL_CUTOFF - r)


def _field(xp, kind, lengths, p):
    """That of "B" has a step at the side of a periodic box."""
    shares = p / lengths
    return xp.cos(2 * np.pi * shares[..., -1]) if kind == "A" else 1.5 * shares[..., 0]


def _energy(xp, lengths, x):
    return 0.8 * xp.cos(2 * np.pi * x[..., 0] / lengths[0]).sum(axis=-1) ** 2 / x.shape[-2]


def _umbrella(num_breakable):
    return 0.5 * (num_breakable - 1.2) ** 2


def _pair_blocks(recipe):
    tails = {types: Partial(_tail, strength) for types, strength in TAILS.items()}
    second = PairPotential(tails if recipe.is_typed else tails["AB"], TAIL_CUTOFF)
    if recipe.pairs in ("square", "soft"):
        each = {
            types: Partial(
                functools.partial(_potential, jnp, recipe.pairs), recipe.kappa[types], end
            )
            for types, end in CUTOFFS.items()
        }
        first = PairPotential(
            *((each, CUTOFFS) if recipe.is_typed else (each["AB"], CUTOFFS["AB"]))
        )
    else:
        width = WIDTH if recipe.pairs == "gaussian" else None
        first = StickyPairs(None if recipe.pairs == "hard" else recipe.kappa, width=width)
    return [first, second] if recipe.has_second_pair_block else [first]


def system(recipe):
    count, dimension, lengths = recipe.count, len(recipe.lengths), jnp.asarray(recipe.lengths)
    blocks = [Box(lengths, periodic=recipe.is_periodic, kappa=recipe.wall_kappa)]
    blocks += _pair_blocks(recipe)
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
        blocks.append(Bending(BENDING))
    if recipe.has_field:
        blocks.append(Field({k: functools.partial(_field, jnp, k, lengths) for k in "AB"}))
    if recipe.has_energy:
        blocks.append(Energy(functools.partial(_energy, jnp, lengths)))
    built = build(Spheres(count, dimension, radius=recipe.radii, types=recipe.types), *blocks)
    if not recipe.has_umbrella:
        return built

    def log_density(x, labels):
        return built.model.log_density(x, labels) - _umbrella(built.count(labels) - recipe.num_ties)

    return replace(built, model=built.model.replace(log_density=log_density))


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
    """The weight of each configuration, and a number of bonds that is drawn for it."""
    one, other = np.triu_indices(recipe.count, 1)
    apart, radii = _apart(recipe, x), recipe.radii
    distances = np.linalg.norm(apart, axis=-1)
    gaps = distances - radii[one] - radii[other]
    kinds = [sorted(recipe.types[i] + recipe.types[j]) for i, j in zip(one, other, strict=True)]
    kappa = np.array([recipe.kappa["".join(both)] for both in kinds])
    kinds = ["".join(both) if recipe.is_typed else "AB" for both in kinds]
    strengths = recipe.has_second_pair_block * np.array([TAILS.get(kind, 0) for kind in kinds])
    tails = np.exp(-np.where(distances < TAIL_CUTOFF, _tail(strengths, distances), 0))
    if recipe.pairs in ("square", "soft"):
        depths, ends = np.array([(recipe.kappa[k], CUTOFFS.get(k, 0)) for k in kinds]).T
        energy = _potential(np, recipe.pairs, depths, ends, distances)
        factor = np.exp(-np.where(distances < ends, energy, 0)) * tails
        bonded, loose = np.maximum(factor - 1, 0), np.minimum(factor, 1)
    elif recipe.pairs == "gaussian":
        bonded, loose = kappa * norm.pdf(gaps, 0, WIDTH) * tails, norm.cdf(gaps, 0, WIDTH) * tails
    else:
        bonded, loose = kappa * is_touching * tails, (gaps > 0) * (not is_touching) * tails
    is_tied = (other == one + 1) & (other < recipe.chain)
    bonded, loose = np.where(is_tied, 0, bonded), np.where(is_tied, 1, loose)
    if recipe.half_angles is not None:
        poles = rng.normal(size=x.shape)
        poles /= np.linalg.norm(poles, axis=-1, keepdims=True)
        for spheres, sign in ((one, 1), (other, -1)):
            along = sign * (poles[:, spheres] * apart).sum(axis=-1) / distances
            front, back = np.cos(recipe.half_angles)
            bonded = bonded * ((along > front) | (along < -back))

    heights = np.minimum(x, recipe.lengths - x)[..., ~recipe.is_periodic]
    is_inside = (heights > radii[:, None] - 1e-12).all(axis=-1)
    if recipe.has_floor:
        is_inside &= x[..., -1] > radii
    if recipe.obstacle is not None:
        is_inside &= np.linalg.norm(x - recipe.obstacle, axis=-1) > OBSTACLE
    num_bonds = (rng.random(bonded.shape) * (bonded + loose) < bonded).sum(axis=-1)
    energy = recipe.has_energy * _energy(np, recipe.lengths, x)
    energy += recipe.has_umbrella * _umbrella(num_bonds)
    for sphere, kind in enumerate(recipe.types * recipe.has_field):
        energy += _field(np, kind, recipe.lengths, x[:, sphere])
    if recipe.chain == recipe.count > 2:
        links = (apart / distances[..., None])[:, is_tied]
        energy += BENDING * (1 - (links[:, 1:] * links[:, :-1]).sum(axis=-1)).sum(axis=-1)
    weights = (bonded + loose).prod(axis=-1) * is_inside.all(axis=-1) * np.exp(-energy)
    return weights, num_bonds + recipe.num_ties


def _beside(recipe, rng, x, sphere):
    """`x`, with this sphere touching the one before it."""
    arms, x = rng.normal(size=x[:, 0].shape), x.copy()
    arms *= recipe.radii[sphere - 1 : sphere + 1].sum() / np.linalg.norm(arms, axis=1)[:, None]
    place = x[:, sphere - 1] + arms
    x[:, sphere] = np.where(recipe.is_periodic, place % recipe.lengths, place)
    return x


def brute_force(recipe, num_batches=40, size=20_000):
    """The means of `describe` and their errors, by weighting uniform configurations."""
    rng, dimension, sums = np.random.default_rng(0), len(recipe.lengths), []
    for _ in range(num_batches):
        x = recipe.lengths * rng.uniform(size=(size, recipe.count, dimension))
        # A closed side of the box has the weight of a layer as thick as its stickiness.
        kappa = (recipe.wall_kappa or 0) * ~recipe.is_periodic
        sides = rng.random(x.shape) * (recipe.lengths + 2 * kappa)
        radii = recipe.radii[:, None]
        x = np.where(sides < kappa, radii, np.where(sides < 2 * kappa, recipe.lengths - radii, x))
        on_walls = (sides < 2 * kappa).sum(axis=(1, 2)) / recipe.count
        for sphere in range(1, recipe.chain):
            x = _beside(recipe, rng, x, sphere)
        parts = [(x, False, 1)]
        if recipe.pairs == "sticky":  # a dimer also has the stratum in which it touches
            contact = recipe.radii.sum()
            area = (2, 2 * np.pi * contact, 4 * np.pi * contact**2)[dimension - 1]
            parts.append((_beside(recipe, rng, x, 1), True, area / recipe.lengths.prod()))
        total = 0
        for x, is_touching, share in parts:
            weights, bonds = _weigh(recipe, rng, x, is_touching)
            columns = describe(recipe, x, bonds), on_walls, np.ones(size)
            total += share * weights @ np.column_stack(columns)
        sums.append(total)
    sums = np.array(sums)
    means = sums[:, :-1].sum(axis=0) / sums[:, -1].sum()
    excess = (sums[:, :-1] - means * sums[:, -1:]) / sums[:, -1].mean()
    return means, excess.std(axis=0, ddof=1) / np.sqrt(num_batches)
