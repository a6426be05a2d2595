"""The block that lets the number of spheres vary.

A position has room for every sphere, and a flag for each that says whether it is present. An
absent sphere feels nothing and has no bond, and its coordinates mean nothing. The weight of n
spheres is shared evenly among all sets of n, so it does not matter which of them are present.

The reservoir exchanges *particles*, each of which is a lone sphere or a whole rigid body. A sphere
that is fixed, tethered or permanently bonded is always present, and so is the rest of its body.
"""

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.particles.bodies import Bodies
from stratjax.particles.held import Rigid
from stratjax.particles.poses import presence_of
from stratjax.particles.spheres import Block, Scene, Spheres, Term, as_numbers

MOST_FULL = 1e-3  # the share of insertions, or of a weight, that may find no room without a warning
PRESSES = (
    "presses against the most spheres, and states with more are missing. Raise the count of "
    "Spheres, or lower the activity."
)


class Activities(eqx.Module):
    """The log of the density's factor for the number of particles of each species."""

    activity: Float[Array, " species"]
    species: tuple[int, ...] = eqx.field(static=True)  # of each sphere, or -1 if it never leaves
    bodies: Bodies = eqx.field(static=True)

    @property
    def is_permanent(self) -> Bool[np.ndarray, " spheres"]:
        return np.array(self.species) < 0

    @property
    def firsts(self) -> Bool[np.ndarray, "species spheres"]:
        """Marks the first sphere of each particle, in the row of its species."""
        is_first = self.bodies.firsts == np.arange(self.bodies.count)
        return np.arange(max(self.species) + 1)[:, None] == np.where(is_first, self.species, -1)

    @property
    def room(self) -> Int[np.ndarray, " species"]:
        """The most particles of each species."""
        return self.firsts.sum(axis=1, dtype=np.int32)

    def numbers(self, is_present: Bool[Array, " spheres"]) -> Int[Array, " species"]:
        return (self.firsts & is_present[None]).sum(axis=1, dtype=jnp.int32)

    def is_possible(self, is_present: Bool[Array, " spheres"]) -> Bool[Array, ""]:
        """Whether the permanent spheres are present, and no body is present in part."""
        is_whole = is_present == is_present[self.bodies.firsts]
        return (is_whole & (is_present | ~self.is_permanent)).all()

    def cut_off(self, is_present: np.ndarray, weights: np.ndarray) -> str | None:
        """A warning if too much of the weight of these draws is where some species has run out."""
        share = weights @ np.any([is_present[:, own].all(axis=1) for own in self.firsts], axis=0)
        return f"{share:.1%} of the weight {PRESSES}" if share > MOST_FULL else None

    def __call__(self, position: PyTree, labels: Array | None) -> Array:
        is_present, dtype = presence_of(position), self.activity.dtype
        assert is_present is not None
        numbers, room = self.numbers(is_present).astype(dtype), self.room.astype(dtype)
        shares = gammaln(room - numbers + 1) - gammaln(room + 1)
        total = (numbers * jnp.log(self.activity) + shares).sum()
        return jnp.where(self.is_possible(is_present), total, -jnp.inf)


class Reservoir(Block):
    """Lets the number of spheres in a `Box` vary, from 0 to the `count` of `Spheres`.

    A state of n spheres weighs activityⁿ / n!. Each type has such a factor of its own, and as many
    spheres at most as `Spheres` gives it. A position is a dict of `"centres"` and `"present"`,
    which is 1 or 0 for each sphere. The start holds none of the spheres that come and go.

    A `Rigid` body comes and goes whole, and counts once, with the activity of its first sphere.
    Spheres that are `Fixed`, tethered or joined by `Bonds` are always present.

    Args:
        activity: exp(μ / kT), in units in which it is the density of an ideal gas. One number for
            every type, or a dict over types.

    Example:
        `build(Spheres(100), StickyPairs(0.5), Box(6.0, periodic=True), Reservoir(0.1))`
    """

    def __init__(self, activity: ArrayLike | Mapping[Hashable, ArrayLike]):
        self._activity: PyTree = activity
        self._kept: tuple[int, ...] = ()
        for each in activity.values() if isinstance(activity, Mapping) else [activity]:
            as_numbers("activity", each, (), allow_zero=False)

    def term(self, scene: Scene) -> Term:
        """A blank, which `build` replaces by `term_beside` once the other terms are known."""
        return Term()

    def keeping(self, spheres: Sequence[int]) -> "Reservoir":
        """This reservoir, with these spheres always present too."""
        found = copy.copy(self)
        found._kept = tuple(spheres)
        return found

    def term_beside(self, scene: Scene, blocks: Sequence[Block], terms: Sequence[Term]) -> Term:
        """The reservoir's term, given those of the other blocks, which may hold some spheres."""
        bodies, types = scene.bodies, scene.spheres.types or (None,) * scene.spheres.count
        held = [n for term in terms for n in getattr(term.values, "tethered", ())]
        held += [*self._kept, *bodies.fixed, *itertools.chain(*scene.bonded)]
        is_permanent = np.isin(bodies.firsts, bodies.firsts[np.array(held, int)])
        if is_permanent.all():
            raise ValueError(
                "A Reservoir exchanges lone spheres and Rigid bodies, and here every sphere is "
                "Fixed, tethered or held by permanent Bonds. Add some spheres that are free."
            )
        rigids = [block for block in blocks if isinstance(block, Rigid) and len(block.arms) > 1]
        # Patches are given in the axes of a shape, so with them a turned shape is another one.
        may_turn = not scene.has_orientations
        shapes = {
            group[0]: [block.is_like(other, may_turn) for other in rigids].index(True)
            for block in rigids
            for group in block.groups(scene.spheres)
        }
        # Particles are of one species if they have the same shape, and spheres of the same types.
        kinds = [
            (tuple(types[n] for n in row[row >= 0]), shapes.get(row[0]))
            for row in bodies.members[bodies.firsts]
        ]
        numbers = list(dict.fromkeys(itertools.compress(kinds, ~is_permanent)))
        species = tuple(-1 if is_permanent[n] else numbers.index(k) for n, k in enumerate(kinds))
        given = self._for_types(scene.spheres, [its_types[0] for its_types, _ in numbers])
        activity = as_numbers("activity", given, (len(numbers),), allow_zero=False)
        return Term("reservoir", log_weight=Activities(activity, species, bodies), takes_dict=True)

    def _for_types(self, spheres: Spheres, types: Sequence[Hashable]) -> PyTree:
        if not isinstance(given := self._activity, Mapping):
            return given
        spheres.type_numbers("activity", given)
        if missing := [kind for kind in types if kind not in given]:
            raise ValueError(f"activity has no entry for the type {missing[0]!r}. Add one.")
        if unused := [kind for kind in given if kind not in types]:
            raise ValueError(
                f"activity has an entry for the type {unused[0]!r}, whose spheres are always "
                "present, or come and go with the first sphere of their body. Leave that entry out."
            )
        return [given[kind] for kind in types]


def check_open(scene: Scene, terms: Sequence[Term], *, has_box: bool, must_join: bool) -> None:
    """Raise unless particles can come and go."""
    if not has_box:
        raise ValueError(
            "A Reservoir needs a volume to fill. Add a Box, such as Box(10.0, periodic=True)."
        )
    if scene.spheres.dimension > 3 or scene.spheres.count < 2:
        raise ValueError(
            f"A Reservoir needs room for two or more spheres in 1 to 3 dimensions, and there are "
            f"{scene.spheres.count} in {scene.spheres.dimension}."
        )
    has_functions = any(len(term.names) for term in terms if term.role in ("global", "equalities"))
    if must_join or has_functions:
        raise ValueError(
            f"A Reservoir cannot be combined with {'Connected' if must_join else 'Functions'}, "
            "which involves every sphere, and has no meaning for one that is absent. Write it as "
            'an Energy that reads "present".'
        )
