"""Blocks about the bonds that join spheres into molecules and clusters."""

import itertools
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from stratjax.model.arguments import is_traced
from stratjax.model.labels import EQUALITY
from stratjax.model.names import Names
from stratjax.model.pair_index import Pair
from stratjax.particles.bodies import Bodies
from stratjax.particles.interaction import gap
from stratjax.particles.periodic import separation
from stratjax.particles.spheres import Block, Role, Scene, Spheres, Term, as_numbers
from stratjax.particles.terms import log_bending


class _Gaps(eqx.Module):
    """The gaps of some pairs, each with its own distance of contact."""

    contact: Array
    periods: Array | None
    pairs: tuple[Pair, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        apart = separation(self.periods, x, np.array(self.pairs, np.int32).reshape(-1, 2))
        return gap(jnp.sum(apart**2, axis=1), self.contact)


class Bonds(Block):
    """Bonds that never break.

    Args:
        pairs: Pairs of spheres. By default each is bonded to the next, in a chain.
        length: One for all bonds or one for each. By default the spheres touch.

    Example:
        `Bonds([(0, 1), (0, 2)], length=1.5)`
    """

    def __init__(self, pairs: Iterable[Pair] | None = None, *, length: ArrayLike | None = None):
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
        contact = scene.contact(np.array(pairs, np.int32).reshape(-1, 2))
        if self._length is not None:
            contact = as_numbers("length", self._length, contact.shape, allow_zero=False)
        elif not is_traced(contact) and not np.all(contact):
            raise ValueError("A bond joins two spheres of radius 0. Pass its length.")
        scene.check_range("be bonded to", contact, ", or shorten the bonds")
        names = tuple(f"bond {i}-{j}" for i, j in pairs)
        gaps = _Gaps(contact, scene.periods, tuple(pairs))
        return Term("ties", names, [("equality", len(pairs))], gaps) if pairs else Term()


def refuse_straight_rings(scene: Scene, terms: Sequence[Term]) -> None:
    """Raise if a bond is as long as some chain of others between its ends, which it pulls taut."""
    each = [term.values.contact for term in terms if term.role == "ties"]  # type: ignore[union-attr]
    if not each or is_traced(each) or scene.spheres.dimension == 1:
        return
    lengths, pairs, count = np.concatenate(each, dtype=float), scene.bonded, scene.spheres.count
    # With lengths raised to this power, a straight chain of bonds costs less than one bond that
    # spans it, so a search for shortest paths finds the chain.
    costs, ends = (lengths / lengths.max()) ** 1.00001, np.array(pairs, np.int32).T
    graph = sparse.csr_array((costs, ends), (count, count))
    for bond in np.flatnonzero(lengths > 1.9999 * lengths.min()).tolist():
        one, other = pairs[bond]
        if dijkstra(graph, False, one, limit=costs[bond])[other] < costs[bond]:
            raise ValueError(
                f"The bond {one}-{other} is as long as a chain of other bonds between its ends, or "
                "longer. The chain would be straight, and its bonds dependent. Shorten that bond, "
                "or leave it out and stiffen the chain with Bending."
            )


class _Bends(eqx.Module):
    stiffness: Array
    periods: Array | None
    breaks: tuple[int, ...] = eqx.field(static=True)  # each n that has no link to sphere n + 1

    @property
    def at_joints(self) -> Array:
        """The stiffness, which is 0 on both sides of a break."""
        is_link = ~np.isin(range(len(self.stiffness) + 1), self.breaks)
        is_joint = is_link[:-1] & is_link[1:]
        return jnp.where(is_joint, self.stiffness, 0) if self.breaks else self.stiffness

    def __call__(self, x: Array, labels: Array | None) -> Array:
        links = separation(self.periods, x, np.array(list(itertools.pairwise(range(len(x))))))
        if self.breaks:  # two absent spheres lie in one place, and their link has no direction
            links = links.at[np.array(self.breaks)].set(1)
        return jnp.sum(log_bending(self.at_joints, links))


class Bending(Block):
    """The energy `stiffness · (1 − cos θ)` at each joint of the chain 0, 1, 2, ...

    Beside a `Reservoir`, only the joints between two `Bonds` count.

    Args:
        stiffness: In kT: one for all joints, or one for each.

    Example:
        `build(Spheres(10), Bonds(), Bending(2.0))`
    """

    def __init__(self, stiffness: ArrayLike):
        self._stiffness = stiffness

    def term(self, scene: Scene) -> Term:
        joints = scene.spheres.count - 2
        if joints < 1:
            raise ValueError("Bending needs at least 3 spheres.")
        stiffness = as_numbers("stiffness", self._stiffness, (joints,), allow_zero=True)
        bonded = set(scene.bonded)
        is_bond = np.array([(n, n + 1) in bonded for n in range(joints + 1)])
        if scene.has_reservoir and not (is_bond[:-1] & is_bond[1:]).any():
            raise ValueError(
                "Beside a Reservoir, Bending acts where two Bonds join three spheres that are "
                "numbered in a row, and there are none. Add such Bonds, or leave Bending out."
            )
        breaks = tuple(np.flatnonzero(~is_bond).tolist()) if scene.has_reservoir else ()
        # A joint whose links are not bonds may tie spheres that are far apart.
        is_local = is_bond.all() or scene.has_reservoir
        # The moves of bodies ignore bending.
        role: Role = "bending" if is_local and not scene.bodies.groups else "global"
        return Term(role, log_weight=_Bends(stiffness, scene.periods, breaks))


class Connected(Block):
    """Allows only the strata whose bonds join all spheres into one cluster.

    Example:
        `build(Spheres(6), StickyPairs(2.0), Connected())`
    """

    def term(self, scene: Scene) -> Term:
        return Term()


def adjacency(names: Sequence[str], count: int, labels: ArrayLike) -> Array | np.ndarray:
    """Which spheres are bonded, as a matrix. `labels` may have leading axes."""
    labels = labels if isinstance(labels, Array) else np.asarray(labels)
    function, pairs = (
        np.full((count, count), -1),
        Names.of(names).pairs("bond", np.arange(len(names))),
    )
    indices = np.flatnonzero(pairs[:, 0] >= 0)
    function[tuple(pairs[indices].T)] = function[tuple(pairs[indices, ::-1].T)] = indices
    is_pair = np.broadcast_to(function >= 0, (*labels.shape[:-1], count, count))
    return (labels[..., np.maximum(function, 0)] == EQUALITY) & is_pair


class AllJoined(eqx.Module):
    """The log of the factor of `Connected`: 0 if the bonds make one cluster, and else -inf."""

    names: Sequence[str] = eqx.field(static=True)
    bodies: Bodies = eqx.field(static=True)

    def __call__(self, x: Array, labels: Array) -> Array:
        touches, firsts = adjacency(self.names, len(x), labels), self.bodies.firsts
        touches = touches | (firsts[:, None] == firsts[None]) if self.bodies.groups else touches

        def spread(_: Array, reached: Array) -> Array:
            return reached | jnp.any(touches & reached[:, None], axis=0)

        reached = lax.fori_loop(1, len(touches), spread, jnp.arange(len(touches)) == 0)
        return jnp.where(reached.all(), 0, -jnp.inf)
