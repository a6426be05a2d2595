"""Blocks that hold a user's own functions."""

from collections.abc import Callable, Hashable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.model.arguments import trace_user_function
from stratjax.model.closures import hoist
from stratjax.particles.energies import OneBodyEnergy, differentiable_if, lookup
from stratjax.particles.poses import with_orientations, with_presence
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


def _centres(scene: Scene) -> np.ndarray:
    return np.zeros((scene.spheres.count, scene.spheres.dimension), scene.spheres.radii.dtype)


class Functions(Block):
    """Your own functions of the positions.

    Args:
        name: Gives the names "{name} 0", "{name} 1" and so on, or "{name}" if one.
        function: From positions to one value or several.
        kind: As for `Rules`.
        kappa: The weight of δ(function): one for all, or one for each.
        invariant: Whether shifting all spheres together changes no value, which allows recentring.

    Example:
        `Functions("leash", lambda x: 9 - jnp.sum((x[0] - x[-1]) ** 2), kind="inequality")`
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
        result = trace_user_function(self._name, self._function, _centres(scene))
        count = sum(leaf.size for leaf in jax.tree.leaves(result))
        function = on_torus(scene, hoist(self._function, _centres(scene)), _centres(scene))
        return Term(
            "global" if self._kind == "inequality" else "equalities",
            (self._name,) if count == 1 else tuple(f"{self._name} {i}" for i in range(count)),
            [(self._kind, count)],
            _Flat(function),
            Stickiness(as_numbers("kappa", self._kappa, (count,), allow_zero=True)),
            fixed_axes=_fixed_axes(scene, self._invariant),
            tethers=getattr(function, "tethers", None),
        )


class Energy(Block):
    """Your own energy of the whole position.

    With `Patches`, it may take either the dict of centres and orientations or the centres alone.
    With a `Reservoir` it takes the dict, and must leave out the spheres that are absent.

    Args:
        energy: From a position to its energy in kT.
        invariant: As for `Functions`.

    Example:
        `Energy(lambda x: jnp.sum((x[0] - x[-1]) ** 2), invariant=True)`
    """

    def __init__(self, energy: Callable[[PyTree], Array], *, invariant: bool = False):
        self._energy, self._invariant = energy, invariant

    def term(self, scene: Scene) -> Term:
        position: PyTree = _centres(scene)
        if scene.has_reservoir:
            position = with_presence(position)
            position = with_orientations(position) if scene.has_orientations else position
        try:
            trace_user_function("energy", self._energy, position)
        except ValueError as error:
            if scene.has_reservoir:
                raise ValueError(
                    f"With a Reservoir, an Energy takes a dict of {list(position)}, and must leave "
                    f"out the spheres that are absent. A Field does that by itself. {error}"
                ) from error
            if not scene.has_orientations:
                raise
            position = with_orientations(position)
            trace_user_function("energy", self._energy, position)
        energy = on_torus(scene, hoist(self._energy, position), position)
        return Term(
            "global",
            log_weight=_Boltzmann(energy),
            fixed_axes=_fixed_axes(scene, self._invariant),
            tethers=getattr(energy, "tethers", None),
            takes_dict=isinstance(position, Mapping),
        )


class _Field(OneBodyEnergy):
    functions: tuple[Callable[[Array], Array], ...]
    # For each sphere, the number of its function, or -1. None if there is one function for all.
    choices: tuple[int, ...] | None = eqx.field(static=True)

    def energy(self, centre: Array, sphere: Array) -> Array:
        if self.choices is None:
            return self.functions[0](centre)
        total = jnp.zeros((), centre.dtype)
        for number, function in enumerate(self.functions):
            is_own = lookup(self.choices, sphere) == number
            # Another type's energy may be NaN here, which must not reach any derivative.
            function, seen = differentiable_if(is_own, (function, centre))
            total += jnp.where(is_own, jnp.asarray(function(seen), total.dtype).reshape(()), 0)
        return total


class Field(Block):
    """An external energy, such as gravity or a trap, which each sphere feels by itself.

    Unlike an `Energy`, it costs the local moves nothing.

    Args:
        energy: From one sphere's centre to its energy in kT. Or a dict of such functions over
            types, in which a type that is not listed feels nothing.

    Example:
        `Field(lambda p: 0.5 * p[2])`
    """

    def __init__(self, energy: Callable[[Array], Array] | Mapping[Hashable, PyTree]):
        self._energy = energy
        self._functions = list(energy.values()) if isinstance(energy, Mapping) else [energy]
        if not all(map(callable, self._functions)):
            raise ValueError(f"energy is {energy!r}. Pass a function of one sphere's centre.")

    def term(self, scene: Scene) -> Term:
        point, choices = _centres(scene)[0], None
        for function in self._functions:
            if getattr(result := trace_user_function("energy", function, point), "size", 0) != 1:
                raise ValueError(f"energy returns {result}. Return one energy for one centre.")
        if isinstance(self._energy, Mapping):
            scene.spheres.type_numbers("energy", self._energy)
            numbers = {kind: number for number, kind in enumerate(self._energy)}
            choices = tuple(numbers.get(kind, -1) for kind in scene.spheres.types or ())
        return _Field(tuple(hoist(each, point) for each in self._functions), choices).term(scene)
