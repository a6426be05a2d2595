"""The block that caps the bonds of each sphere."""

from collections.abc import Hashable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int

from stratjax.model.arguments import is_traced
from stratjax.model.labels import EQUALITY
from stratjax.model.pair_index import PairIndex
from stratjax.particles.spheres import Block, Scene, Spheres, Term


def count_bonds(count: int, pairs: Array | np.ndarray, is_bond: Array) -> Int[Array, " spheres"]:
    marks = jnp.broadcast_to(is_bond[:, None], pairs.shape).astype(jnp.int32)
    return jnp.zeros(count, jnp.int32).at[pairs].add(marks)


class ValenceFactor(eqx.Module):
    """The log of the factor of `Valence`: 0 if no sphere has too many bonds, and else -inf."""

    limits: Int[Array, " spheres"]
    numbering: PairIndex = eqx.field(static=True)
    functions: range = eqx.field(static=True)  # the numbers of the pairs' functions

    def __call__(self, labels: Array) -> Array:
        pairs = self.numbering.members(jnp.arange(len(self.numbering), dtype=jnp.int32))
        return self.of_bonds(pairs, labels[self.functions.start : self.functions.stop] == EQUALITY)

    def of_bonds(self, pairs: Array, is_bond: Array) -> Array:
        is_allowed = count_bonds(len(self.limits), pairs, is_bond) <= self.limits
        return jnp.where(is_allowed.all(), 0, -jnp.inf)


class Valence(Block):
    """Caps the breakable bonds that each sphere has with other spheres.

    In a well, a pair that may not bond keeps the loose part of its Boltzmann factor. Permanent
    bonds and contacts with walls do not count.

    Args:
        limits: One whole number for all spheres, or one for each. Or a dict over types, in which a
            type that is not listed has no limit.

    Example:
        `Valence({"ligand": 1, "receptor": 1})`
    """

    def __init__(self, limits: ArrayLike | Mapping[Hashable, int]):
        self._limits = limits
        numbers = list(limits.values()) if isinstance(limits, Mapping) else limits
        known = np.zeros(0) if is_traced(numbers) else np.asarray(numbers)
        is_whole = known.dtype.kind in "iuf" and np.all((known >= 0) & (known == np.floor(known)))
        if is_traced(numbers) or not is_whole:
            raise ValueError(f"A valence is {limits!r}. Pass whole numbers of at least 0.")

    def term(self, scene: Scene) -> Term:
        return Term()

    def limits(self, spheres: Spheres) -> Int[np.ndarray, " spheres"]:
        given, count = self._limits, spheres.count
        if isinstance(given, Mapping):
            spheres.type_numbers("limits", given)
            given = np.array([given.get(kind, count) for kind in spheres.types or ()])
        if np.shape(given) not in ((), (count,)):
            raise ValueError(f"limits has shape {np.shape(given)}. Pass one number, or {count}.")
        return np.broadcast_to(np.minimum(given, count), count).astype(np.int32)
