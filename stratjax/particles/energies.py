"""The two kinds of local energy. A subclass of either is a block that every move honours.

Array fields are parameters, which can be swept, reweighted and differentiated.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from stratjax.model.pair_index import Indices
from stratjax.particles.periodic import wrap
from stratjax.particles.spheres import Block, Scene, Term
from stratjax.particles.torus import axes_read


class OneBodyEnergy(eqx.Module, Block):
    """An energy that each sphere has by itself."""

    @abc.abstractmethod
    def energy(self, centre: Float[Array, " axes"], sphere: Int[Array, ""]) -> Array:
        """The energy in kT of one sphere at this place, which may be `inf`."""

    def __call__(self, x: Array, labels: Array | None, is_present: Array | None = None) -> Array:
        return log_all_bodies([self], x, is_present)

    def term(self, scene: Scene) -> Term:
        x = np.zeros((scene.spheres.count, scene.spheres.dimension), scene.spheres.radii.dtype)
        axes = axes_read(lambda x: self(x, None), x)
        is_cut = scene.periods is not None and scene.is_periodic[axes].any()
        energy = _InTheBox(self, scene.periods) if is_cut else self
        return Term("field", log_weight=energy, fixed_axes=axes.tolist())


class _InTheBox(OneBodyEnergy):
    """A one-body energy that is evaluated at each centre's image inside a periodic box."""

    inner: OneBodyEnergy
    periods: Array | None

    def energy(self, centre: Array, sphere: Array) -> Array:
        assert self.periods is not None
        return self.inner.energy(wrap(self.periods, centre), sphere)


class PairBlock(Block):
    """A block that acts on every pair. `build` makes one term of all of them."""

    def energies(self, scene: Scene) -> tuple["PairEnergy", ...]:
        return ()

    def term(self, scene: Scene) -> Term:
        return Term()


class PairEnergy(eqx.Module, PairBlock):
    """An energy between any two spheres that no permanent bond ties."""

    reach: eqx.AbstractVar[Array]  # the distance from which the energy is 0
    # Whether the energy depends on the two spheres. It may do so only through their types.
    is_typed: ClassVar[bool] = False

    @abc.abstractmethod
    def energy(self, distances: Array, one: Array, other: Array) -> Array:
        """The energies in kT, which may be `inf`. The spheres broadcast against the distances."""

    def energies(self, scene: Scene) -> tuple["PairEnergy", ...]:
        return (self,)


def log_one_body(energies: Sequence[OneBodyEnergy], points: Array, spheres: Array) -> Array:
    """The log Boltzmann factor of each of these spheres, at its point."""
    total = jnp.zeros(len(points), points.dtype)
    with jax.default_matmul_precision("highest"):
        for each in energies:
            total -= jax.vmap(each.energy)(points, spheres).reshape(-1).astype(total.dtype)
    return total


def log_all_bodies(energies: Sequence[OneBodyEnergy], x: Array, is_present: Array | None) -> Array:
    """The log Boltzmann factor of all the spheres that are present."""
    spheres = jnp.arange(len(x), dtype=jnp.int32)
    if is_present is None:
        return log_one_body(energies, x, spheres).sum()

    def of_one(centre: Array, sphere: Array, is_here: Array) -> Array:
        # An energy may be NaN where an absent sphere lies, which must not reach any derivative.
        seen, point = differentiable_if(is_here, (energies, centre))
        return jnp.where(is_here, log_one_body(seen, point[None], sphere[None])[0], 0)

    return jax.vmap(of_one)(x, spheres, is_present).sum()


def differentiable_if(condition: Array, tree: PyTree) -> PyTree:
    """The tree, which derivatives reach only if the condition holds."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(
        jax.tree.map(lambda a: jnp.where(condition, a, lax.stop_gradient(a)), arrays), rest
    )


def pair_energy(
    energies: Sequence[PairEnergy], distances: Array, one: Array, other: Array
) -> Array:
    """The sum of one or more energies."""
    with jax.default_matmul_precision("highest"):
        first, *rest = (each.energy(distances, one, other) for each in energies)
    return sum(rest, first).astype(distances.dtype)


def lookup(table: Sequence[int], spheres: Indices) -> Indices:
    """A table's entries for these spheres, as a NumPy array if `spheres` is one."""
    return (jnp if isinstance(spheres, Array) else np).asarray(np.array(table, np.int32))[spheres]
