"""The block that lets the number of spheres vary.

A position has room for every sphere, and a flag for each that says whether it is present. An
absent sphere feels nothing and has no bond, and its coordinates mean nothing. The weight of n
spheres is shared evenly among all sets of n, so it does not matter which of them are present.
"""

from collections.abc import Hashable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.particles.poses import presence_of
from stratjax.particles.spheres import Block, Scene, Term, as_numbers

MOST_FULL = 1e-3  # the share of insertions, or of a weight, that may find no room without a warning
PRESSES = (
    "presses against the most spheres, and states with more are missing. Raise the count of "
    "Spheres, or lower the activity."
)


class Activities(eqx.Module):
    """The log of the density's factor for the number of spheres of each type."""

    activity: Float[Array, " types"]
    types: tuple[int, ...] = eqx.field(static=True)  # of each sphere

    @property
    def room(self) -> Int[np.ndarray, " types"]:
        """The most spheres of each type."""
        return np.bincount(self.types).astype(np.int32)

    def numbers(self, is_present: Bool[Array, " spheres"]) -> Int[Array, " types"]:
        is_own = np.arange(len(self.room))[:, None] == np.array(self.types)[None]
        return (is_own & is_present[None]).sum(axis=1, dtype=jnp.int32)

    def cut_off(self, is_present: np.ndarray, weights: np.ndarray) -> str | None:
        """A warning if too much of the weight of these draws is where some type has run out."""
        kinds = np.array(self.types)
        is_full = np.any([is_present[:, kinds == k].all(axis=1) for k in np.unique(kinds)], axis=0)
        share = weights @ is_full
        return f"{share:.1%} of the weight {PRESSES}" if share > MOST_FULL else None

    def __call__(self, position: PyTree, labels: Array | None) -> Array:
        is_present, dtype = presence_of(position), self.activity.dtype
        assert is_present is not None
        numbers, room = self.numbers(is_present).astype(dtype), self.room.astype(dtype)
        shares = gammaln(room - numbers + 1) - gammaln(room + 1)
        return (numbers * jnp.log(self.activity) + shares).sum()


class Reservoir(Block):
    """Lets the number of spheres in a `Box` vary, from 0 to the `count` of `Spheres`.

    A state of n spheres weighs activityⁿ / n!. Each type has such a factor of its own, and as many
    spheres at most as `Spheres` gives it. A position is a dict of `"centres"` and `"present"`,
    which is 1 or 0 for each sphere. The start is an empty box.

    Args:
        activity: exp(μ / kT), in units in which it is the density of an ideal gas. One number for
            every type, or a dict over types.

    Example:
        `build(Spheres(100), StickyPairs(0.5), Box(6.0, periodic=True), Reservoir(0.1))`
    """

    def __init__(self, activity: ArrayLike | Mapping[Hashable, ArrayLike]):
        self._activity: PyTree = activity
        for each in activity.values() if isinstance(activity, Mapping) else [activity]:
            as_numbers("activity", each, (), allow_zero=False)

    def term(self, scene: Scene) -> Term:
        spheres, given = scene.spheres, self._activity
        numbers: dict[Hashable, int] = {None: 0}
        if spheres.types is not None or isinstance(given, Mapping):
            numbers = spheres.type_numbers("activity", given if isinstance(given, Mapping) else ())
        if isinstance(given, Mapping):
            if missing := [kind for kind in numbers if kind not in given]:
                raise ValueError(f"activity has no entry for the type {missing[0]!r}. Add one.")
            given = [given[kind] for kind in numbers]
        factor = Activities(
            as_numbers("activity", given, (len(numbers),), allow_zero=False),
            tuple(numbers[kind] for kind in spheres.types or [None] * spheres.count),
        )
        return Term("reservoir", log_weight=factor, takes_dict=True)


def check_open(scene: Scene, terms: Sequence[Term], *, has_box: bool, must_join: bool) -> None:
    """Raise unless single spheres can come and go."""
    if not has_box:
        raise ValueError(
            "A Reservoir needs a volume to fill. Add a Box, such as Box(10.0, periodic=True)."
        )
    if scene.spheres.dimension > 3 or scene.spheres.count < 2:
        raise ValueError(
            f"A Reservoir needs room for two or more spheres in 1 to 3 dimensions, and there are "
            f"{scene.spheres.count} in {scene.spheres.dimension}."
        )
    users = [term for term in terms if term.role in ("global", "equalities")]
    held = {
        "permanent Bonds": bool(scene.bonded),
        "Rigid or Fixed": bool(scene.bodies),
        "Connected": must_join,
        "tethered spheres": any(getattr(term.values, "tethered", ()) for term in terms),
        "Functions": any(len(term.names) for term in users),
        "Bending": any(not term.takes_dict for term in users),
    }
    for name in filter(held.get, held):
        raise ValueError(
            f"A Reservoir cannot be combined with {name}, since it inserts and removes one sphere "
            "at a time. Leave one of them out. Walls, fields and pair blocks all work beside it."
        )
