"""Blocks that hold a user's own functions."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stratjax.model.arguments import trace_user_function
from stratjax.particles.spheres import Block, Scene, Stickiness, Term, as_numbers
from stratjax.particles.torus import on_torus


class _Flat(eqx.Module):
    function: Callable[[Array], ArrayLike]

    def __call__(self, x: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.function(x)))


class _Boltzmann(eqx.Module):
    energy: Callable[[Array], Array]

    def __call__(self, x: Array, labels: Array) -> Array:
        return -jnp.sum(self.energy(x))


def _fixed_axes(scene: Scene, invariant: bool) -> range:
    return range(0 if invariant else scene.spheres.dimension)


class Functions(Block):
    """Your own functions of the positions.

    Args:
        name: They are called "{name} 0", "{name} 1" and so on, or "{name}" if one.
        function: From positions to one value or several.
        kind: As for `Rules`.
        kappa: The weight of δ(function): one for all, or one for each.
        invariant: Whether shifting all spheres together leaves them unchanged, which
            allows recentring.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Array], ArrayLike],
        *,
        kind: str = "one-sided",
        kappa: ArrayLike = 1.0,
        invariant: bool = False,
    ):
        self._name, self._function, self._kind = name, function, kind
        self._kappa, self._invariant = kappa, invariant

    def term(self, scene: Scene) -> Term:
        shape = (scene.spheres.count, scene.spheres.dimension)
        position = jax.ShapeDtypeStruct(shape, scene.spheres.radii.dtype)
        result = trace_user_function(self._name, self._function, position)
        count = sum(leaf.size for leaf in jax.tree.leaves(result))
        function = on_torus(scene, self._function, shape)
        return Term(
            "other",
            (self._name,) if count == 1 else tuple(f"{self._name} {i}" for i in range(count)),
            [(self._kind, count)],
            _Flat(function),
            Stickiness(as_numbers("kappa", self._kappa, (count,), allow_zero=True)),
            fixed_axes=_fixed_axes(scene, self._invariant),
            tethers=getattr(function, "tethers", None),
        )


class Energy(Block):
    """Your own energy of the positions, in units of kT. `invariant` is as for `Functions`."""

    def __init__(self, energy: Callable[[Array], Array], *, invariant: bool = False):
        self._energy, self._invariant = energy, invariant

    def term(self, scene: Scene) -> Term:
        shape = (scene.spheres.count, scene.spheres.dimension)
        position = jax.ShapeDtypeStruct(shape, scene.spheres.radii.dtype)
        trace_user_function("energy", self._energy, position)
        energy = on_torus(scene, self._energy, shape)
        return Term(
            "other",
            log_weight=_Boltzmann(energy),
            fixed_axes=_fixed_axes(scene, self._invariant),
            tethers=getattr(energy, "tethers", None),
        )
