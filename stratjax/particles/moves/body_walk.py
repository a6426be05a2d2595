"""Moves of `LevelSetWalk` for one body among frozen spheres, which keep any number of contacts.

The variables are the body's centroid and a quaternion, whose length is one more equality. Both are
measured from the pose that a move starts in. Any other such choice differs by a shift and an
orthogonal map, under which the walk is the same, so the reverse move is proposed alike.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from stratjax.geometry.traits import Backend
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.model.label_lists import NONE, equalities
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.names import Names
from stratjax.particles.bodies import Bodies
from stratjax.particles.energies import OneBodyEnergy, log_one_body
from stratjax.particles.interaction import Interaction, gap
from stratjax.particles.moves.lanes import map_items
from stratjax.particles.moves.serial import Chance, Contacts, Mover, SerialKernel, joined_spheres
from stratjax.particles.moves.slots import Stage, evaluated, slot_step
from stratjax.particles.patches.vectors import Rotation, Vector
from stratjax.particles.periodic import nearest_image, squared, towards
from stratjax.particles.poses import centres_of
from stratjax.particles.terms import Heights, Terms, wall_heights

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws

# The entries of a quaternion that a rotation in each dimension needs.
_QUATERNION = {1: (0,), 2: (0, 3), 3: (0, 1, 2, 3)}
# A step's length is drawn from this range, in units of the mover's shortest bond.
_SHORTEST, _LONGEST = 0.03, 0.6
_MOST_LOCKED = 0.1  # warn if more than this share of chains hold bodies that nearly lock each other


class _Shared(NamedTuple):
    periods: Array | None
    heights: tuple[Heights, ...]
    fields: tuple[OneBodyEnergy, ...]
    interaction: Interaction


class _Problem(NamedTuple):
    """One move's data. Its functions are the quaternion's length, the pairs, then the walls."""

    key: Array
    x: Array
    mover: Mover
    is_tied: Array
    standoffs: Array
    room: Array | None  # the bonds between the mover and the rest that each valence allows
    kappa: Array  # of each function, or 0 if it cannot switch
    labels: Array
    off: Array
    sigma: Array
    offset: Array  # added to the centroid's variables, so that they round as coordinates do


class _Body(Stage):
    shared: _Shared
    problem: _Problem

    @property
    def _arms(self) -> Array:
        """The vectors from the mover's centroid to its spheres."""
        mover = self.problem.mover
        weights = mover.is_real.astype(mover.arms.dtype)[:, None]
        return mover.arms - (weights * mover.arms).sum(axis=0, keepdims=True) / weights.sum()

    @property
    def scale(self) -> Array:
        """The quaternion's length, chosen so that a step in it moves no sphere further."""
        return 2 * jnp.sqrt(jnp.sum(self._arms**2, axis=1).max()) + 8 * self.problem.sigma

    def centres(self, point: Array) -> Array:
        (x, mover), arms = self.problem[1:3], self._arms
        given = dict(zip(_QUATERNION[x.shape[1]], point[x.shape[1] :], strict=True))
        real, *rest = (given.get(entry, 0 * point[0]) for entry in range(4))
        own = Vector(*arms.T, *[0 * arms[:, 0]] * (3 - x.shape[1]))
        turned = Rotation(real, Vector(*rest)).unit().apply(own) - own
        shift = point[: x.shape[1]] - self.problem.offset
        return x[mover.spheres] + (shift[None] + jnp.stack(turned.parts[: x.shape[1]], axis=1))

    def _length(self, point: Array) -> Array:
        return gap(jnp.sum(point[self.problem.x.shape[1] :] ** 2), self.scale)[None]

    def _walls(self, centres: Array) -> Array:
        return (wall_heights(self.shared.heights, centres) - self.problem.standoffs).ravel()

    def _apart(self, centres: Array) -> list[Array]:
        return list(towards(self.shared.periods, centres, lambda k: self.problem.x[None, :, k]))

    def values(self, x: Array) -> Array:
        centres = self.centres(x)
        gaps = gap(squared(self._apart(centres)), self.problem.mover.pair.contact)
        return jnp.concatenate([self._length(x), gaps.ravel(), self._walls(centres)])

    def select(self, functions: Array) -> Callable[[Array], Array]:
        others, contacts = self.problem.x, self.problem.mover.pair.contact
        pair = jnp.clip(functions - 1, 0, contacts.size - 1)
        is_own = (pair // len(others))[:, None] == np.arange(len(contacts), dtype=np.int32)[None]
        partners = jnp.take(others, pair % len(others), axis=0, mode="clip")
        contact = jnp.where(functions == pair + 1, jnp.take(contacts.ravel(), pair, mode="clip"), 1)
        walls = 1 + contacts.size + np.arange(self.problem.standoffs.size, dtype=np.int32)

        def selected(point: Array) -> Array:
            centres = self.centres(point)
            own = jnp.where(is_own[..., None], centres[None], 0).sum(axis=1)
            apart = nearest_image(self.shared.periods, partners - own)
            found = jnp.where(functions == 0, self._length(point), gap((apart**2).sum(1), contact))
            if not walls.size:
                return found
            heights = jnp.where(functions[:, None] == walls[None], self._walls(centres)[None], 0)
            return jnp.where(functions > contacts.size, heights.sum(axis=1), found)

        return selected

    def log_weight(self, x: Array, values: Array, labels: Array) -> Array:
        problem, mover, interaction = self.problem, self.problem.mover, self.shared.interaction
        is_switched = (labels == EQUALITY) & (problem.kappa > 0)
        total, centres = jnp.log(jnp.where(is_switched, problem.kappa, 1)).sum(), self.centres(x)
        if problem.room is not None:
            is_bond = is_switched[1 : 1 + mover.is_bond.size].reshape(mover.is_bond.shape)
            theirs, own = (is_bond.sum(axis, dtype=jnp.int32) for axis in (0, 1))
            fits = (theirs <= problem.room).all() & (own <= problem.room[mover.spheres]).all()
            total = jnp.where(fits, total, -jnp.inf)
        if self.shared.fields:
            of_fields = log_one_body(self.shared.fields, centres, mover.spheres)
            total += jnp.where(mover.is_real, of_fields, 0).sum()
        if interaction.is_bare_contact:
            return total
        if interaction.well is None:
            each = interaction.log_tails(mover.pair, squared(self._apart(centres)))
        else:  # the labels of wells stay as they are
            each = jnp.where(
                mover.is_bond, *interaction.log_weights(mover.pair, self._apart(centres))
            )
        return total + jnp.where(mover.is_other & ~problem.is_tied, each, 0).sum()

    def log_parts(self, x: Array, values: Array) -> tuple[Array, Array]:
        raise NotImplementedError("No label of a well changes here.")


def _solve(backend: Backend, shared: _Shared, problem: _Problem) -> tuple[Array, ...]:
    """The new centres, the function that switched or else 0, the `Move` and the `Cause`."""
    sigma, dimension = problem.sigma, problem.x.shape[1]
    count = dimension + len(_QUATERNION[dimension])
    odds = jnp.where(problem.kappa > 0, sigma / problem.kappa, 0)
    no_wells, variables = jnp.zeros(odds.shape, bool), jnp.asarray(count, jnp.int32)
    stage = _Body(odds, problem.off, no_wells, None, sigma, variables, shared, problem)
    start = jnp.concatenate([jnp.full(dimension, problem.offset), stage.scale[None]])
    current = evaluated(stage, jnp.pad(start, (0, count - len(start))), problem.labels)
    walk = LevelSetWalk(Model(None)).replace(sigma=sigma, sigma_bdy=sigma, sigma_jump=sigma / 2)
    key = jax.random.wrap_key_data(problem.key, impl="threefry2x32")
    new, info = slot_step(walk, stage, count, backend, key, current)
    numbers = np.arange(len(odds), dtype=np.int32)
    switched = jnp.where(new.labels != current.labels, numbers, 0).max()
    return stage.centres(new.position), switched, info.move, info.cause


@register("BodyWalk")
class BodyWalk(SerialKernel):
    """Short moves of one body or sphere, each of which may make or break a sticky contact."""

    called: ClassVar[str] = "Body"

    @staticmethod
    def movers(terms: Terms) -> Int[np.ndarray, "movers members"]:
        return joined_spheres(terms, terms.bodies.links, terms.num_spheres)

    def move_one(
        self, chance: Chance, terms: Terms, x: Array, contacts: Contacts, mover: Mover, size: Array
    ) -> tuple[Array, Contacts, Array, Array]:
        problem, backend = _problem(chance, terms, x, contacts, mover, size), self.geometry.backend
        shared = _Shared(terms.periods, terms.walls.heights, terms.fields, terms.interaction)
        items = jax.tree.map(lambda leaf: leaf[None], problem)
        found = map_items(functools.partial(_solve, backend), shared, items, backend)
        centres, switched, kind, cause = (each[0] for each in found)
        pair, num_pairs = switched - 1, mover.is_bond.size
        is_pair = (pair >= 0) & (pair < num_pairs)
        change = jnp.where(is_pair, jnp.where(kind == Move.LOSE.value, 1, -1), 0)
        sphere = mover.spheres.at[pair // len(x)].get(mode="clip")
        contacts = contacts.switched(sphere, pair % len(x), change.astype(jnp.int32))
        wall, member = (pair - num_pairs) // len(centres), (pair - num_pairs) % len(centres)
        if mover.on_walls.size:
            place = jnp.where(wall >= 0, wall, NONE), mover.spheres[member]
            on_walls = contacts.on_walls.at[place].set(kind == Move.LOSE.value, mode="drop")
            contacts = contacts._replace(on_walls=on_walls)
        # Equalities that are dependent for one body need not be so in the model, so go uncounted.
        return centres, contacts, kind, jnp.where(cause == Cause.SINGULAR.value, NONE, cause)

    def omissions(self, counts: np.ndarray, run: "Draws") -> Iterator[str]:
        if (share := _share_locked(run)) > _MOST_LOCKED:
            yield (
                f"In {share:.0%} of the chains some bodies nearly lock each other. The moves shift "
                "one body at a time, so they cannot make or break a cluster in which each has more "
                "contacts than degrees of freedom, and such clusters are missing. Give the bonds a "
                "width, as in StickyPairs(kappa, width=0.01), or, with neither patches nor a "
                "reservoir, pass LevelSetWalk(model)."
            )


def _problem(
    chance: Chance, terms: Terms, x: Array, contacts: Contacts, mover: Mover, size: Array
) -> _Problem:
    walls, spheres = terms.walls, mover.spheres
    _, lengths, is_tied = terms.between(mover.pair.one, mover.pair.other)
    is_tied, is_sticky = is_tied & mover.is_other, terms.well is None
    is_core = mover.is_other & ~is_tied & is_sticky
    # Two points cannot touch, though each has a radius far below rounding.
    kappa, room = jnp.where(is_core & (lengths > 1e-6 * terms.width), mover.pair.kappa, 0), None
    shortest = jnp.where(is_tied | (kappa > 0), lengths, terms.width).min().astype(x.dtype)
    if terms.valence is not None and is_sticky:
        room = terms.valence.limits - contacts.counts + mover.is_bond.sum(axis=0, dtype=jnp.int32)
        room = room.at[spheres].set(terms.valence.limits[spheres])
        kappa = jnp.where(room[None] > 0, kappa, 0)
    is_real = mover.is_real[None]
    wall_kappa = jnp.where(is_real, walls.kappa[:, spheres], 0)

    def functions(entry: int, of_pairs: Array, of_walls: Array) -> Array:
        first = jnp.full(1, entry, of_pairs.dtype)
        return jnp.concatenate([first, of_pairs.ravel(), of_walls.ravel().astype(first.dtype)])

    off = functions(
        EQUALITY,
        jnp.where(is_core, INEQUALITY, FREE).astype(jnp.int32),
        jnp.where(jnp.broadcast_to(is_real, wall_kappa.shape), INEQUALITY, FREE),
    )
    is_on = functions(True, is_tied | (mover.is_bond & is_sticky), mover.on_walls & is_real)
    contact = jnp.where(is_tied, lengths.astype(x.dtype), mover.pair.contact)
    share = _SHORTEST * (_LONGEST / _SHORTEST) ** chance.uniforms[0]
    return _Problem(
        chance.words,
        x,
        mover._replace(pair=mover.pair._replace(contact=contact)),
        is_tied,
        walls.standoffs[:, spheres].astype(x.dtype),
        room,
        functions(0, kappa, wall_kappa),
        jnp.where(is_on, EQUALITY, off),
        off,
        share * shortest,
        size,
    )


def _share_locked(run: "Draws") -> float:
    """The share of chains whose last state is at most one contact short of locking three bodies."""
    known, names = run._metadata.system or {}, Names.of(run.names)
    if not known.get("has_sticky_contacts"):
        return 0.0
    count, dimension = centres_of(run.state.position).shape[1:]
    bodies, found = Bodies.restore(count, known), []
    # In three dimensions, every body is given a rod's five degrees of freedom, which is the fewest.
    freedoms = np.where(bodies.is_alone, dimension, 2 * dimension - 1)
    for labels in np.asarray(run._flat_state.labels):
        pairs = names.pairs("bond", equalities(run._metadata.kinds, labels))
        pairs, before = bodies.owners[pairs[pairs[:, 0] >= 0]], -1
        while len(pairs) != before:
            spare, before = np.bincount(pairs.ravel(), minlength=count) - freedoms, len(pairs)
            pairs = pairs[((spare >= 0) | bodies.is_fixed)[pairs].all(axis=1)]
        left = np.unique(pairs)
        found.append(len(left) >= 3 and np.sum(spare[left[~bodies.is_fixed[left]]] - 1) >= -2)
    return float(np.mean(found))
