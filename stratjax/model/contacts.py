"""What a model that was built from blocks can say of its spheres.

A plain function hides who touches whom. Moves of a few spheres need to know, and read it
from the model's own leaves each time, so that no parameter is held twice.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from stratjax.model.cell import InBox
from stratjax.model.model import Model

Pair = tuple[int, int]


class Well(eqx.Module):
    """A pair's Boltzmann factor, as a bonded and a loose part that add up to it.

    `centre` and `width` place the bonded part roughly. They shape proposals alone.
    """

    centre: Array
    width: Array
    reach: Array  # the gap beyond which the factor is 1

    @abc.abstractmethod
    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        """Of the bonded part and of the loose part."""


class Pairs(NamedTuple):
    """One function for every two spheres that are not tied, in the order of a triangle."""

    first: int  # the number of the first function
    radii: Float[Array, " spheres"]  # a gap is the distance less two of these
    well: Well | None  # None for a hard core


class Ties(NamedTuple):
    """The bonds that never break."""

    spheres: Int[np.ndarray, "ties 2"]
    functions: Int[np.ndarray, " ties"]
    lengths: Float[Array, " ties"]


class Walls(NamedTuple):
    """Each wall has a function for each sphere: its height, less its standoff."""

    heights: tuple[Callable[[Array], Array], ...]  # from points to (some walls, points)
    standoffs: Float[Array, "walls spheres"]
    functions: Int[np.ndarray, "walls spheres"]
    axes: np.ndarray  # (walls, axes): along which each is not invariant


def wall_heights(heights: tuple[Callable[[Array], Array], ...], points: Array) -> Array:
    found = [jnp.asarray(each(points), points.dtype) for each in heights]
    return jnp.concatenate([jnp.zeros((0, len(points)), points.dtype), *found])


class Contacts(NamedTuple):
    kappa: Float[Array, " functions"]  # 0 for a function that cannot switch
    periods: Array | None  # 0 along an axis that is not periodic
    pairs: Pairs | None  # None if spheres pass through each other
    ties: Ties
    walls: Walls
    stiffness: Float[Array, " joints"] | None
    obstacle: str | None  # the block that no local move can honour, if there is one

    @property
    def num_spheres(self) -> int:
        return self.walls.functions.shape[1]

    @property
    def well(self) -> Well | None:
        return None if self.pairs is None else self.pairs.well

    @property
    def diameter(self) -> Array:
        """The usual distance between two spheres that touch."""
        if self.pairs is None:
            return self.ties.lengths.mean()
        return 2 * self.pairs.radii.mean() + (0 if self.well is None else self.well.centre)

    @property
    def reach(self) -> Array:
        """The distance beyond which no function joins two spheres."""
        longest = self.ties.lengths.max(initial=0)
        if self.pairs is None:
            return longest
        beyond = 0 if self.well is None else self.well.reach
        return jnp.maximum(longest, 2 * self.pairs.radii.max() + beyond)

    def spheres(self) -> Int[np.ndarray, "functions 2"]:
        """The two spheres of each function. That of a wall has one, and then -1."""
        found = np.full((len(self.kappa), 2), -1, np.int32)
        found[self.ties.functions] = self.ties.spheres
        found[self.walls.functions, 0] = np.arange(self.num_spheres)
        if self.pairs is not None:
            loose = loose_pairs(self.num_spheres, tuple(map(tuple, self.ties.spheres.tolist())))
            found[self.pairs.first : self.pairs.first + len(loose)] = loose
        return found

    def between(self, one: Array, other: Array) -> tuple[Array, Array, Array]:
        """For two different spheres: their function, its distance, and whether it is a tie."""
        assert self.pairs is not None
        count, (lows, highs) = self.num_spheres, self.ties.spheres.T
        low, high = jnp.minimum(one, other), jnp.maximum(one, other)
        loose_after = count - 1 - np.arange(count) - np.bincount(lows, minlength=count)
        starts = jnp.asarray(self.pairs.first + np.cumsum(loose_after) - loose_after, jnp.int32)
        function, is_tied = starts[low] + high - low - 1, jnp.zeros(low.shape, bool)
        distance = self.pairs.radii[one] + self.pairs.radii[other]
        tie_function = function
        for column in _ties_by_sphere(lows, count).T:
            tie = jnp.asarray(column)[low]
            partner = jnp.where(tie < 0, count, jnp.asarray(highs)[tie])
            function, is_tied = function - (partner < high), is_tied | (partner == high)
            its_function = jnp.asarray(self.ties.functions)[tie]
            tie_function = jnp.where(partner == high, its_function, tie_function)
            distance = jnp.where(partner == high, self.ties.lengths[tie], distance)
        return jnp.where(is_tied, tie_function, function), distance, is_tied


def _ties_by_sphere(lows: np.ndarray, count: int) -> np.ndarray:
    """Row i lists the ties whose lower sphere is i, and then -1."""
    order = np.argsort(lows, kind="stable")
    ranks = np.arange(len(lows)) - np.searchsorted(lows[order], lows[order])
    table = np.full((count, ranks.max(initial=-1) + 1), -1, np.int32)
    table[lows[order], ranks] = order
    return table


@functools.lru_cache(maxsize=4)
def loose_pairs(count: int, tied: tuple[Pair, ...]) -> Int[np.ndarray, "pairs 2"]:
    is_loose = np.triu(np.ones((count, count), bool), 1)
    is_loose[tuple(np.array(tied, int).reshape(-1, 2).T)] = False
    return np.argwhere(is_loose).astype(np.int32)


def nearest_image(periods: Array | None, apart: Array) -> Array:
    """The last axis holds the directions."""
    if periods is None:
        return apart
    periods = jnp.expand_dims(periods, range(apart.ndim - 1))
    return apart - periods * jnp.round(apart / jnp.where(periods > 0, periods, 1))


def ball_volume(dimension: int) -> float:
    """Of radius 1."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)


def gap(squares: Array, contact: Array, *, is_true: bool = False) -> Array:
    """From squared distances. On contact, the form with no root has the true gradient."""
    return jnp.sqrt(squares) - contact if is_true else (squares - contact**2) * (0.5 / contact)


def log_bending(stiffness: Array, links: Array) -> Array:
    """For each joint between two links that follow each other on the last axis but one."""
    directions = links * lax.rsqrt(jnp.sum(links**2, axis=-1, keepdims=True))
    return -stiffness * (1 - jnp.sum(directions[..., 1:, :] * directions[..., :-1, :], axis=-1))


class Assembled(eqx.Module):
    """Constraints that were joined from blocks."""

    @abc.abstractmethod
    def contacts(self, model: Model, shape: tuple[int, ...]) -> Contacts | None:
        """None if the model's other parts are not those that were built with these."""


def contacts_of(model: Model, shape: tuple[int, ...]) -> Contacts | None:
    """`shape` is that of a position."""
    inner = (
        model.constraints.function if isinstance(model.constraints, InBox) else model.constraints
    )
    return inner.contacts(model, shape) if isinstance(inner, Assembled) else None
