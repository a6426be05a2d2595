"""Blocks that tie spheres to each other."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from stratjax.model.arguments import is_traced
from stratjax.model.contacts import gap, log_bending, loose_pairs
from stratjax.model.labels import EQUALITY
from stratjax.model.strata import WELL
from stratjax.particles.spheres import (
    Block,
    Pair,
    Scene,
    Spheres,
    Term,
    as_numbers,
    separation,
    stickiness,
)
from stratjax.particles.wells import GaussianWell, WellWeight, find_well


class _Gaps(eqx.Module):
    """Those of some pairs, each with its own distance of contact."""

    contact: Array
    periods: Array | None
    pairs: tuple[Pair, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        apart = separation(self.periods, x, np.array(self.pairs, np.int32).reshape(-1, 2))
        return gap(jnp.sum(apart**2, axis=1), self.contact)


class AllGaps(eqx.Module):
    """The gap of every pair that is not tied."""

    radii: Array
    periods: Array | None
    tied: tuple[Pair, ...] = eqx.field(static=True)
    is_true: bool = eqx.field(static=True, default=False)

    @property
    def pairs(self) -> np.ndarray:
        return loose_pairs(len(self.radii), self.tied)

    def __call__(self, x: Array) -> Array:
        squares = jnp.sum(separation(self.periods, x, self.pairs) ** 2, axis=1)
        contact = self.radii[self.pairs[:, 0]] + self.radii[self.pairs[:, 1]]
        return gap(squares, contact, is_true=self.is_true)


def pair_term(pairs: Iterable[Pair] | np.ndarray, kind: str, gaps: Any, **rest: Any) -> Term:
    listed = list(zip(*np.reshape(pairs, (-1, 2)).astype(int).T.tolist(), strict=True))  # type: ignore[arg-type]
    names = [f"bond {i}-{j}" for i, j in listed]
    return Term(names, [kind] * len(names), gaps, pairs=listed, **rest)


def may_form(kappa: Array, count: int) -> list[bool]:
    return [True] * count if is_traced(kappa) else np.broadcast_to(kappa > 0, count).tolist()


class Bonds(Block):
    """Bonds that never break.

    Args:
        pairs: Pairs of spheres. By default each is bonded to the next, in a chain.
        length: One for all bonds or one for each. By default the spheres touch.
    """

    def __init__(self, pairs: Iterable[Pair] | None = None, *, length: Any = None):
        self._pairs, self._length = None if pairs is None else list(pairs), length

    def pairs(self, spheres: Spheres) -> list[Pair]:
        if self._pairs is None:
            return list(itertools.pairwise(range(spheres.count)))
        if any(np.shape(pair) != (2,) or pair[0] == pair[1] for pair in self._pairs):
            raise ValueError(f"pairs is {self._pairs!r}. Pass pairs of two different spheres.")
        spheres.check_indices("pairs", self._pairs)
        return [(int(min(pair)), int(max(pair))) for pair in self._pairs]

    def term(self, scene: Scene) -> Term:
        pairs = self.pairs(scene.spheres)
        contact = scene.contact(np.array(pairs, np.int32).reshape(-1, 2))
        if self._length is not None:
            contact = as_numbers("length", self._length, contact.shape, allow_zero=False)
        gaps = _Gaps(contact, scene.periods, tuple(pairs))
        return pair_term(pairs, "equality", gaps, can_form=[True] * len(pairs))


class StickyPairs(Block):
    """A hard core and a sticky contact for every pair that `Bonds` has not tied.

    Args:
        kappa: One stickiness for all pairs, a symmetric matrix over spheres, or a dict
            over pairs of types such as `{"AA": 1, "AB": 10, "BB": 0}`. With None the
            spheres are only hard, which is faster than a stickiness of 0.
        width: Gives bonds a finite range. A pair with the gap g then has the Boltzmann
            factor κ φ(g / width) / width + Φ(g / width), where φ is the normal density
            and Φ its integral. The first term is its weight when bonded.
    """

    def __init__(self, kappa: Any, *, width: Any = None):
        if kappa is None and width is not None:
            raise ValueError("width is given, but kappa is None. Pass a stickiness; 0 will do.")
        self._kappa = kappa
        self._width = None if width is None else as_numbers("width", width, (), allow_zero=False)

    def term(self, scene: Scene) -> Term:
        gaps = AllGaps(
            scene.spheres.radii, scene.periods, tuple(scene.bonded), self._width is not None
        )
        pairs = gaps.pairs
        if self._kappa is None:
            return pair_term(pairs, "inequality", gaps, can_form=[False] * len(pairs))
        kappa = self._for_each(scene.spheres, pairs)
        kind, weight = "one-sided", stickiness(kappa)
        if self._width is not None:
            kind, weight = WELL, WellWeight(gaps, GaussianWell(self._width), kappa)
        return pair_term(pairs, kind, gaps, log_weight=weight, can_form=may_form(kappa, len(pairs)))

    def _for_each(self, spheres: Spheres, pairs: np.ndarray) -> Array:
        first, second = pairs.T
        if not isinstance(self._kappa, Mapping):
            shape = (spheres.count, spheres.count)
            matrix = as_numbers("kappa", self._kappa, shape, allow_zero=True)
            if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix), atol=0):
                raise ValueError("kappa is not symmetric. Give each pair one stickiness.")
            return (matrix[first, second] + matrix[second, first]) / 2
        if spheres.types is None:
            raise ValueError("kappa is given by type. Pass types= to Spheres too.")
        by_types = {frozenset(key): value for key, value in self._kappa.items()}
        if len(by_types) < len(self._kappa):
            raise ValueError("kappa lists a pair of types twice. Give it in one order.")
        types = list(dict.fromkeys(spheres.types))
        numbers = np.array([types.index(each) for each in spheres.types])
        codes, which = np.unique(numbers[first] * len(types) + numbers[second], return_inverse=True)
        met = [tuple(types[n] for n in divmod(code, len(types))) for code in codes.tolist()]
        for both in met:
            if frozenset(both) not in by_types:
                raise ValueError(f"kappa has no entry for the types {both}. Add one; 0 will do.")
        listed = [by_types[frozenset(both)] for both in met]
        return as_numbers("kappa", listed, (len(met),), allow_zero=True)[which]


class PairPotential(Block):
    """The Boltzmann factor of a potential, for every pair that `Bonds` has not tied.

    It takes the place of `StickyPairs`, and has no hard core but its own. Where the
    potential U is negative, a pair counts as bonded with the probability 1 − exp(U).

    Args:
        potential: From one distance between centres to an energy in kT, which may be `inf`.
        cutoff: The distance beyond which the energy is taken as 0.
    """

    def __init__(self, potential: Callable[[Array], Array], cutoff: Any):
        self._well, self._kappa = find_well(potential, cutoff)

    def term(self, scene: Scene) -> Term:
        periods, cutoff = scene.periods, self._well.reach
        shortest = np.inf if periods is None else jnp.where(periods > 0, periods, np.inf).min()
        if not is_traced((shortest, cutoff)) and shortest < 2 * cutoff:
            raise ValueError(
                f"The box has a period of {shortest:g}, so a sphere could feel two images "
                f"of another. Make it {2 * cutoff:g} or longer, or shorten the cutoff."
            )
        centres = jnp.zeros(scene.spheres.count)
        gaps = AllGaps(centres, scene.periods, tuple(scene.bonded), is_true=True)
        weight = WellWeight(gaps, self._well, self._kappa)
        can_form = may_form(self._kappa, len(gaps.pairs))
        return pair_term(gaps.pairs, WELL, gaps, log_weight=weight, can_form=can_form)


def _log_bending(stiffness: Array, periods: Array | None, x: Array, labels: Array) -> Array:
    links = separation(periods, x, np.array(list(itertools.pairwise(range(len(x))))))
    return jnp.sum(log_bending(stiffness, links))


class Bending(Block):
    """The energy `stiffness · (1 − cos θ)` at each joint of the chain 0, 1, 2, ..."""

    def __init__(self, stiffness: Any):
        self._stiffness = stiffness

    def term(self, scene: Scene) -> Term:
        joints = scene.spheres.count - 2
        if joints < 1:
            raise ValueError("Bending needs at least 3 spheres.")
        stiffness = as_numbers("stiffness", self._stiffness, (joints,), allow_zero=True)
        return Term(log_weight=Partial(_log_bending, stiffness, scene.periods))


class Connected(Block):
    """Only strata whose bonds join all spheres into one cluster."""

    def term(self, scene: Scene) -> Term:
        return Term()


def pair_array(pairs: Iterable[Pair | None]) -> np.ndarray:
    """A row for each function, of -1 where it is no contact."""
    return np.array([pair or (-1, -1) for pair in pairs], int).reshape(-1, 2)


def adjacency(pairs: Iterable[Pair | None], count: int, labels: Any) -> Any:
    """Which spheres touch, as a matrix. `labels` may have leading axes."""
    function = np.full((count, count), -1)
    listed = pair_array(pairs)
    indices = np.flatnonzero(listed[:, 0] >= 0)
    function[tuple(listed[indices].T)] = function[tuple(listed[indices, ::-1].T)] = indices
    is_pair = np.broadcast_to(function >= 0, (*labels.shape[:-1], count, count))
    return (labels[..., np.maximum(function, 0)] == EQUALITY) & is_pair


def log_connected(touches: Array) -> Array:
    def spread(_: Array, reached: Array) -> Array:
        return reached | jnp.any(touches & reached[:, None], axis=0)

    reached = lax.fori_loop(1, len(touches), spread, jnp.arange(len(touches)) == 0)
    return jnp.where(reached.all(), 0, -jnp.inf)
