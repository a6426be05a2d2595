"""The base of the kernels that move one body or molecule at a time, among all other spheres."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratjax.geometry.projection import largest
from stratjax.kernels.info import Cause
from stratjax.kernels.tally import Tally
from stratjax.model.label_lists import NONE
from stratjax.model.model import Model
from stratjax.particles.interaction import Coupling
from stratjax.particles.moves.local_kernel import LocalKernel, Swept, may_move
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.outcomes import counted, metropolis, outcome
from stratjax.particles.near_pairs import with_ties_and_walls
from stratjax.particles.periodic import nearest_image
from stratjax.particles.terms import Terms
from stratjax.particles.valence import count_bonds


def joined_spheres(terms: Terms, links: np.ndarray, most: int) -> Int[np.ndarray, "movers members"]:
    """The groups that `links` join, of up to `most` spheres and none fixed, padded with -1."""
    count = terms.num_spheres
    graph = sparse.coo_array((np.ones(len(links)), links.T), (count, count))
    labels = connected_components(graph, directed=False)[1]
    # A body's first sphere leads its row, since the others are within half a period of that one.
    order = np.lexsort((terms.bodies.firsts != np.arange(count), labels))
    groups = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    groups = [g for g in groups if len(g) <= most and not terms.bodies.is_fixed[g].any()]
    table = np.full((len(groups), max(map(len, groups), default=1)), -1, np.int32)
    for row, group in zip(table, groups, strict=True):
        row[: len(group)] = group
    return table


class Chance(NamedTuple):
    """The random numbers of one move. Those of a whole step are far cheaper to draw at once."""

    uniforms: Array
    words: Array  # the raw data of a Threefry key


class Contacts(NamedTuple):
    """A state's breakable bonds."""

    pairs: Int[Array, "entries 2"]  # the lower sphere first, and -1 in a blank entry
    counts: Int[Array, " spheres"]  # of each sphere's bonds
    on_walls: Bool[Array, "walls spheres"]

    def switched(self, one: Array, other: Array, change: Array) -> "Contacts":
        """The contacts with this bond made, left alone or broken, as `change` is 1, 0 or -1."""
        pair, numbers = jnp.sort(jnp.stack([one, other])), jnp.arange(len(self.pairs))
        is_it = jnp.where(
            change > 0,
            numbers == jnp.argmax(self.pairs[:, 0] < 0),
            (change < 0) & (self.pairs == pair[None]).all(axis=1),
        )
        pairs = jnp.where(is_it[:, None], jnp.where(change > 0, pair, -1)[None], self.pairs)
        return self._replace(pairs=pairs, counts=self.counts.at[pair].add(change))


class Mover(NamedTuple):
    """The spheres that move together, with a row for each and a column for every sphere."""

    spheres: Int[Array, " members"]  # a spare row repeats the first
    is_real: Bool[Array, " members"]
    arms: Array  # from the first sphere to the nearest image of each
    pair: Coupling
    is_other: Bool[Array, "members spheres"]  # whether the column's sphere stands still
    is_bond: Bool[Array, "members spheres"]
    on_walls: Bool[Array, "walls members"]

    @classmethod
    def of(cls, terms: Terms, x: Array, contacts: Contacts, members: Array) -> "Mover":
        assert terms.pairs is not None
        is_real, everyone = members >= 0, jnp.arange(len(x), dtype=jnp.int32)
        spheres = jnp.where(is_real, members, members[0])
        ranks = jnp.arange(len(members), dtype=jnp.int32)
        rows = jnp.full(len(x) + 1, NONE, jnp.int32)
        rows = rows.at[jnp.where(is_real, members, NONE)].set(ranks, mode="drop")
        is_other = is_real[:, None] & (rows[None, :-1] == NONE)
        is_other = is_other if terms.is_present is None else is_other & terms.is_present[None]
        ends = rows[contacts.pairs], contacts.pairs[:, ::-1]
        is_bond = jnp.zeros(is_other.shape, bool).at[ends].set(True, mode="drop")
        mover = cls(
            spheres,
            is_real,
            nearest_image(terms.periods, x[spheres] - x[spheres[:1]]),
            terms.pairs.couple(spheres[:, None], everyone[None], x.dtype),
            is_other,
            is_bond & is_other,
            contacts.on_walls[:, spheres],
        )
        # Without the barrier, XLA repeats these gathers in every loop that reads them.
        return lax.optimization_barrier(mover)

    def placed(self, x: Array, centres: Array, is_accepted: Array | bool) -> Array:
        rows = jnp.where(self.is_real & is_accepted, self.spheres, len(x))
        return x.at[rows].set(centres, mode="drop")

    def log_patches(self, terms: Terms, x: Array, contacts: Contacts, *, is_new: bool) -> Array:
        """The log of what patches multiply the weights of the mover's bonds by."""
        facing, pairs = terms.following(x).interaction.facing, contacts.pairs
        assert facing is not None
        apart = list(terms.apart(x, pairs).T)
        factors = facing.factor(pairs[:, 0], pairs[:, 1], apart, is_lenient=not is_new)
        is_own = (pairs[..., None] == self.spheres[None, None]).any(axis=(1, 2))
        return jnp.log(jnp.where(is_own, factors, 1)).sum()


class SerialKernel(LocalKernel):
    """A kernel whose step is `num_moves` moves, each of the group of a random sphere.

    A subclass writes `movers` and `move_one`.
    """

    num_moves: int = eqx.field(static=True)

    num_uniforms: ClassVar[int] = 1
    keeps_valence: ClassVar[bool] = True
    moves_bodies: ClassVar[bool] = True

    def __init__(self, model: Model, num_moves: int):
        self.model, self.num_moves = model, num_moves

    @staticmethod
    def movers(terms: Terms) -> Int[np.ndarray, "movers members"]:
        raise NotImplementedError

    def move_one(
        self, chance: Chance, terms: Terms, x: Array, contacts: Contacts, mover: Mover, size: Array
    ) -> tuple[Array, Contacts, Array, Array]:
        """The mover's proposed centres and contacts, the `Move` and the `Cause`, or else `NONE`.

        `size` is the magnitude of the coordinates, which sets their rounding.
        """
        raise NotImplementedError

    def one_pass(self) -> tuple[Self, int]:
        return self, 1

    def step_sizes(self) -> None:
        return None

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        assert terms.pairs is not None
        table, (for_movers, for_uniforms, for_words) = self.movers(terms), jax.random.split(key, 3)
        rows = jnp.asarray(np.nonzero(table >= 0)[0], jnp.int32)
        odds = None if terms.is_present is None else terms.is_present[table[table >= 0]]
        chosen = jnp.asarray(table)[jax.random.choice(for_movers, rows, (self.num_moves,), p=odds)]
        pairs, is_pair = terms.bonded_pairs(functions)
        # A move makes at most one bond, so one spare entry for each is enough.
        room = jnp.full((self.num_moves, 2), -1, jnp.int32)
        contacts = Contacts(
            jnp.concatenate([jnp.where(is_pair[:, None], pairs, -1), room]),
            count_bonds(len(x), pairs, is_pair),
            terms.on_walls(functions),
        )
        size = largest(x if terms.box is None else terms.box).astype(x.dtype)

        is_live, patchless = may_move(terms, is_due), terms.without_patches()

        def move(old: tuple[Array, Contacts], item: PyTree) -> tuple[tuple, Array]:
            (x, contacts), (members, chance, for_patches) = old, item
            mover = Mover.of(terms, x, contacts, members)
            centres, new, kind, cause = self.move_one(chance, patchless, x, contacts, mover, size)
            if terms.patches is not None:
                # The patches get a Metropolis test of their own (Christen and Fox, 2005).
                after = mover.log_patches(terms, mover.placed(x, centres, True), new, is_new=True)
                log_ratio = after - mover.log_patches(terms, x, contacts, is_new=False)
                second = metropolis(after > -jnp.inf, for_patches, log_ratio)
                cause = jnp.where(cause == Cause.ACCEPTED.value, second, cause)
            is_tried = (cause != NONE) & is_live[members[0]]
            is_accepted = is_tried & (cause == Cause.ACCEPTED.value)
            contacts = jax.tree.map(lambda *a: jnp.where(is_accepted, *a), new, contacts)
            return (mover.placed(x, centres, is_accepted), contacts), outcome(is_tried, kind, cause)

        chances = Chance(
            uniforms(for_uniforms, (self.num_moves, self.num_uniforms), x.dtype),
            jax.random.bits(for_words, (self.num_moves, 2), jnp.uint32),
        )
        for_patches = uniforms(jax.random.fold_in(for_words, 1), (self.num_moves,), x.dtype)
        (y, contacts), outcomes = lax.scan(move, (x, contacts), (chosen, chances, for_patches))
        numbers = terms.pairs.first + terms.pairs.numbering.number(*contacts.pairs.T)
        is_bond = contacts.pairs[:, 0] >= 0
        new, fits = with_ties_and_walls(terms, numbers, is_bond, contacts.on_walls, len(functions))
        return Swept(y, new, Tally(counted(outcomes)), fits)
