"""Blocks that tie spheres to each other."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from stratjax.model.arguments import is_traced
from stratjax.model.labels import EQUALITY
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


class _Gaps(eqx.Module):
    """Functions whose gradient on contact is that of the distance, with no root."""

    contact: Array
    periods: Array | None
    pairs: tuple[Pair, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        apart = separation(self.periods, x, np.array(self.pairs, np.int32).reshape(-1, 2))
        return (jnp.sum(apart**2, axis=1) - self.contact**2) * (0.5 / self.contact)


def _contacts(scene: Scene, pairs: list[Pair], kind: str, length: Any = None, **rest: Any) -> Term:
    contact = scene.contact(np.array(pairs, np.int32).reshape(-1, 2))
    if length is not None:
        contact = as_numbers("length", length, contact.shape, allow_zero=False)
    gaps = _Gaps(contact, scene.periods, tuple(pairs))
    names = [f"bond {i}-{j}" for i, j in pairs]
    return Term(names, [kind] * len(pairs), gaps, pairs=pairs, **rest)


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
        return _contacts(scene, pairs, "equality", self._length, can_form=[True] * len(pairs))


class StickyPairs(Block):
    """A hard core and a sticky contact for every pair that `Bonds` has not tied.

    Args:
        kappa: One stickiness for all pairs, a symmetric matrix over spheres, or a dict
            over pairs of types such as `{"AA": 1, "AB": 10, "BB": 0}`. With None the
            spheres are only hard, which is faster than a stickiness of 0.
    """

    def __init__(self, kappa: Any):
        self._kappa = kappa

    def term(self, scene: Scene) -> Term:
        everyone, bonded = range(scene.spheres.count), set(scene.bonded)
        pairs = [pair for pair in itertools.combinations(everyone, 2) if pair not in bonded]
        if self._kappa is None:
            return _contacts(scene, pairs, "inequality", can_form=[False] * len(pairs))
        kappa = self._for_each(scene.spheres, pairs)
        can_form = [True] * len(pairs) if is_traced(kappa) else (np.asarray(kappa) > 0).tolist()
        return _contacts(scene, pairs, "one-sided", log_weight=stickiness(kappa), can_form=can_form)

    def _for_each(self, spheres: Spheres, pairs: list[Pair]) -> Array:
        if not isinstance(self._kappa, Mapping):
            shape = (spheres.count, spheres.count)
            matrix = as_numbers("kappa", self._kappa, shape, allow_zero=True)
            if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix), atol=0):
                raise ValueError("kappa is not symmetric. Give each pair one stickiness.")
            first, second = np.array(pairs, np.int32).reshape(-1, 2).T
            return (matrix[first, second] + matrix[second, first]) / 2
        if spheres.types is None:
            raise ValueError("kappa is given by type. Pass types= to Spheres too.")
        by_types = {frozenset(key): value for key, value in self._kappa.items()}
        if len(by_types) < len(self._kappa):
            raise ValueError("kappa lists a pair of types twice. Give it in one order.")
        listed = []
        for i, j in pairs:
            types = (spheres.types[i], spheres.types[j])
            if frozenset(types) not in by_types:
                raise ValueError(f"kappa has no entry for the types {types}. Add one; 0 will do.")
            listed.append(by_types[frozenset(types)])
        return as_numbers("kappa", listed, (len(pairs),), allow_zero=True)


def _log_bending(stiffness: Array, periods: Array | None, x: Array, labels: Array) -> Array:
    links = separation(periods, x, np.array(list(itertools.pairwise(range(len(x))))))
    directions = links * lax.rsqrt(jnp.sum(links**2, axis=1, keepdims=True))
    return -jnp.sum(stiffness * (1 - jnp.sum(directions[1:] * directions[:-1], axis=1)))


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


def adjacency(pairs: Iterable[Pair | None], count: int, labels: Any) -> Any:
    """Which spheres touch, as a matrix. `labels` may have leading axes."""
    function = np.full((count, count), -1)
    for index, pair in enumerate(pairs):
        if pair is not None:
            function[pair] = function[pair[::-1]] = index
    is_pair = np.broadcast_to(function >= 0, (*labels.shape[:-1], count, count))
    return (labels[..., np.maximum(function, 0)] == EQUALITY) & is_pair


def log_connected(touches: Array) -> Array:
    def spread(_: Array, reached: Array) -> Array:
        return reached | jnp.any(touches & reached[:, None], axis=0)

    reached = lax.fori_loop(1, len(touches), spread, jnp.arange(len(touches)) == 0)
    return jnp.where(reached.all(), 0, -jnp.inf)
