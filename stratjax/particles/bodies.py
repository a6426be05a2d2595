"""Records which spheres form rigid bodies, and which are fixed in place."""

import functools
import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from stratjax.model.arguments import Json
from stratjax.model.pair_index import Pair

Groups = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Bodies:
    """Which of `count` spheres make bodies, and which stay in place."""

    count: int
    groups: Groups = ()
    fixed: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groups or self.fixed)

    def record(self) -> dict[str, Json]:
        """The bodies and the fixed spheres, as JSON for a stored run."""
        return {"bodies": list(map(list, self.groups)), "fixed": list(self.fixed)} if self else {}

    @classmethod
    def restore(cls, count: int, known: dict[str, Json]) -> "Bodies":
        return cls(count, tuple(map(tuple, known.get("bodies", ()))), tuple(known.get("fixed", ())))

    @functools.cached_property
    def is_fixed(self) -> Bool[np.ndarray, " spheres"]:
        return np.isin(np.arange(self.count), self.fixed)

    @functools.cached_property
    def links(self) -> Int[np.ndarray, "links 2"]:
        """The pairs that join each body's first sphere to its other spheres."""
        pairs = [(group[0], sphere) for group in self.groups for sphere in group[1:]]
        return np.array(pairs, np.int32).reshape(-1, 2)

    @functools.cached_property
    def firsts(self) -> Int[np.ndarray, " spheres"]:
        """The first sphere of each sphere's body. A sphere in no body is its own first."""
        firsts = np.arange(self.count, dtype=np.int32)
        firsts[self.links[:, 1]] = self.links[:, 0]
        return firsts

    @functools.cached_property
    def members(self) -> Int[np.ndarray, "spheres most"]:
        """In the row of each body's first sphere, all of its spheres. Rows are padded with -1."""
        table = np.full((self.count, max(map(len, self.groups), default=1)), -1, np.int32)
        table[:, 0] = np.arange(self.count)
        for group in self.groups:
            table[group[0], : len(group)] = group
        return table

    @functools.cached_property
    def is_alone(self) -> Bool[np.ndarray, " spheres"]:
        """Whether each sphere is in no body."""
        return np.bincount(self.firsts)[self.firsts] == 1

    @property
    def is_free(self) -> Bool[np.ndarray, " spheres"]:
        """Whether each sphere can move by itself."""
        return self.is_alone & ~self.is_fixed

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " spheres"]:
        """`firsts`, with all fixed spheres as one body. Spheres of one owner do not interact."""
        return np.where(self.is_fixed, min(self.fixed, default=0), self.firsts).astype(np.int32)

    @property
    def inner_pairs(self) -> list[Pair]:
        every = (sorted(group) for group in (*self.groups, self.fixed))
        return [pair for group in every for pair in itertools.combinations(group, 2)]

    def are_inside(self, one: Array, other: Array) -> Array:
        owners = jnp.asarray(self.owners)
        return owners[one] == owners[other]

    def with_links(self, bonds: Array, is_bond: Array) -> tuple[Array, Array]:
        """The bonds and then the `links`, so that a cluster holds whole bodies."""
        if not self.groups:
            return bonds, is_bond
        are_links = np.ones(len(self.links), bool)
        return jnp.concatenate([bonds, self.links]), jnp.concatenate([is_bond, are_links])
