"""Blocks that tie spheres to each other."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from stratjax.model.arguments import as_array, is_traced
from stratjax.model.labels import EQUALITY
from stratjax.model.names import Names, PairNames
from stratjax.model.pair_index import MOST_MEMBERS, Pair, PairIndex
from stratjax.model.strata import WELL
from stratjax.particles.contacts import log_bending, separation
from stratjax.particles.interaction import Interaction, gap
from stratjax.particles.spheres import Block, Scene, Spheres, Term, as_numbers
from stratjax.particles.wells import GaussianWell, check_resolution, find_well

# Up to this many pairs are constants of the program, from which its sparsity can be read.
_MOST_CONSTANT = 2**15
_FEW_PAIRS = 2**12
# Of a Gaussian well's widths, those in which a bond has any weight to speak of.
_BONDED_WIDTHS = 4

# From two types, such as "AB" or (0, 1), to a stickiness.
ByTypes = Mapping[PyTree, ArrayLike]


class _Gaps(eqx.Module):
    """Those of some pairs, each with its own distance of contact."""

    contact: Array
    periods: Array | None
    pairs: tuple[Pair, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        apart = separation(self.periods, x, np.array(self.pairs, np.int32).reshape(-1, 2))
        return gap(jnp.sum(apart**2, axis=1), self.contact)


def _all_pairs(numbering: PairIndex) -> Array | np.ndarray:
    xp = np if len(numbering) <= _MOST_CONSTANT else jnp
    return numbering.members(xp.arange(len(numbering), dtype=np.int32))


class _AllGaps(eqx.Module):
    """The gap of every pair that is not tied."""

    radii: Array
    periods: Array | None
    numbering: PairIndex = eqx.field(static=True)
    is_true: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        pairs = _all_pairs(self.numbering)
        squares = jnp.sum(separation(self.periods, x, pairs) ** 2, axis=1)
        contact = self.radii[pairs[:, 0]] + self.radii[pairs[:, 1]]
        return gap(squares, contact, is_true=self.is_true)


class _AllWeights(eqx.Module):
    """The density's factor for every pair that is not tied."""

    interaction: Interaction
    gaps: _AllGaps | None  # None unless the factor depends on them
    numbering: PairIndex = eqx.field(static=True)

    @property
    def kappa(self) -> Array:
        return self.interaction.stickiness(*_all_pairs(self.numbering).T)

    def __call__(self, x: Array, labels: Array) -> Array:
        if self.interaction.kappa is None:
            return jnp.zeros((), x.dtype)
        if self.gaps is None:
            return jnp.sum(jnp.where(labels == EQUALITY, jnp.log(self.kappa), 0))
        return jnp.sum(self.interaction.log_weight(self.gaps(x), self.kappa, labels == EQUALITY))


def _all_pairs_term(scene: Scene, radii: Array, interaction: Interaction) -> Term:
    count, well = scene.spheres.count, interaction.well
    if count > MOST_MEMBERS:
        raise ValueError(
            f"{count:,} spheres have {count * (count - 1) // 2:,} pairs, which is more than can be "
            f"numbered or held in memory. Use at most {MOST_MEMBERS:,} spheres."
        )
    numbering = PairIndex(count, tuple(scene.bonded))
    gaps = _AllGaps(radii, scene.periods, numbering, well is not None)
    kind = WELL if well else "inequality" if interaction.kappa is None else "one-sided"
    if well is not None:
        check_resolution(well, radii, scene.periods)
    weights = _AllWeights(interaction, gaps if well else None, numbering)
    return Term("pairs", PairNames("bond", numbering), [(kind, len(numbering))], gaps, weights)


class Bonds(Block):
    """Bonds that never break.

    Args:
        pairs: Pairs of spheres. By default each is bonded to the next, in a chain.
        length: One for all bonds or one for each. By default the spheres touch.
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
        scene.check_range("be bonded to", contact, ", or shorten the bonds")
        names = tuple(f"bond {i}-{j}" for i, j in pairs)
        gaps = _Gaps(contact, scene.periods, tuple(pairs))
        return Term("ties", names, [("equality", len(pairs))], gaps) if pairs else Term()


def refuse_straight_rings(scene: Scene, terms: Sequence[Term]) -> None:
    """Raise if a bond is as long as some chain of others between its ends, which it pulls taut."""
    lengths = [term.values.contact for term in terms if term.role == "ties"]  # type: ignore[union-attr]
    if not lengths or is_traced(lengths) or scene.spheres.dimension == 1:
        return
    lengths, pairs, count = np.concatenate(lengths, dtype=float), scene.bonded, scene.spheres.count
    # Under this power, a chain of bonds is shorter than one bond of the same length.
    costs, ends = (lengths / lengths.max()) ** 1.00001, np.array(pairs, np.int32).T
    graph = sparse.csr_array((costs, ends), (count, count))
    for bond in np.flatnonzero(lengths > 1.9999 * lengths.min()):
        one, other = pairs[bond]
        if dijkstra(graph, False, one, limit=costs[bond])[other] < costs[bond]:
            raise ValueError(
                f"The bond {one}-{other} is as long as a chain of other bonds between its ends, or "
                "longer. The chain would be straight, and its bonds dependent. Shorten that bond, "
                "or leave it out and stiffen the chain with Bending."
            )


class StickyPairs(Block):
    """A hard core and a sticky contact for every pair that `Bonds` has not tied.

    Args:
        kappa: One stickiness for all pairs, a symmetric matrix over spheres, or a dict
            over pairs of types such as `{"AA": 1, "AB": 10, "BB": 0}`. With None the
            spheres are only hard, which is faster than a stickiness of 0.
        width: Gives bonds a finite range. A pair with the gap g then has the Boltzmann
            factor κ φ(g / width) / width + Φ(g / width), where φ is the normal density
            and Φ its integral. The first term is its weight when bonded.
    """

    def __init__(
        self,
        kappa: ArrayLike | ByTypes | None,
        *,
        width: ArrayLike | None = None,
    ):
        if kappa is None and width is not None:
            raise ValueError("width is given, but kappa is None. Pass a stickiness; 0 will do.")
        self._kappa = kappa
        self._width = None if width is None else as_numbers("width", width, (), allow_zero=False)

    def term(self, scene: Scene) -> Term:
        spheres, well = scene.spheres, None if self._width is None else GaussianWell(self._width)
        radii = spheres.radii if is_traced(spheres.radii) else np.asarray(spheres.radii)
        beyond = 0 if self._width is None else _BONDED_WIDTHS * self._width
        scene.check_range("touch", 2 * radii.max() + beyond, "")
        return _all_pairs_term(scene, spheres.radii, Interaction(*self._by_type(scene), well))

    def _by_type(self, scene: Scene) -> tuple[Array | None, tuple[int, ...] | None]:
        """κ for each two types, and each sphere's type. A matrix makes each sphere a type."""
        spheres, given = scene.spheres, self._kappa
        if given is None:
            return None, None
        if isinstance(given, Mapping):
            return _table_of_types(scene, given)
        if not np.ndim(given):
            return as_numbers("kappa", given, (), allow_zero=True), None
        matrix = as_numbers("kappa", given, (spheres.count, spheres.count), allow_zero=True)
        if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix), atol=0):
            raise ValueError("kappa is not symmetric. Give each pair one stickiness.")
        return (matrix + matrix.T) / 2, tuple(range(spheres.count))


def _table_of_types(scene: Scene, kappa: ByTypes) -> tuple[Array, tuple[int, ...]]:
    if scene.spheres.types is None:
        raise ValueError("kappa is given by type. Pass types= to Spheres too.")
    by_types = {frozenset(key): value for key, value in kappa.items()}
    if len(by_types) < len(kappa):
        raise ValueError("kappa lists a pair of types twice. Give it in one order.")
    types = {kind: number for number, kind in enumerate(dict.fromkeys(scene.spheres.types))}
    numbers = np.array([types[each] for each in scene.spheres.types])
    sizes = np.bincount(numbers)
    untied = np.outer(sizes, sizes) - np.diag(sizes)  # ordered pairs of spheres
    tied = numbers[np.array(scene.bonded, int).reshape(-1, 2)].T
    np.subtract.at(untied, (tied.ravel(), tied[::-1].ravel()), 1)
    table = []
    for both, is_needed in zip(itertools.product(types, types), untied.ravel() > 0, strict=True):
        if is_needed and frozenset(both) not in by_types:
            raise ValueError(f"kappa has no entry for the types {both}. Add one; 0 will do.")
        table.append(by_types[frozenset(both)] if is_needed else 0)
    found = as_numbers("kappa", table, (untied.size,), allow_zero=True)  # type: ignore[arg-type]
    return found.reshape(untied.shape), tuple(numbers.tolist())


class PairPotential(Block):
    """The Boltzmann factor of a potential, for every pair that `Bonds` has not tied.

    It takes the place of `StickyPairs`, and has no hard core but its own. Where the
    potential U is negative, a pair counts as bonded with the probability 1 − exp(U).

    Args:
        potential: From one distance between centres to an energy in kT, which may be `inf`.
        cutoff: The distance beyond which the energy is taken as 0.
    """

    def __init__(self, potential: Callable[[Array], Array], cutoff: ArrayLike):
        self._well, self._kappa, self._most_bonds = find_well(potential, cutoff)

    def term(self, scene: Scene) -> Term:
        scene.check_range("feel", self._well.reach, ", or shorten the cutoff", may_equal=True)
        centres = as_array(np.zeros(scene.spheres.count))
        term = _all_pairs_term(scene, centres, Interaction(self._kappa, None, self._well))
        if self._most_bonds is None:  # under `jit`, only a small system can afford the worst case
            return replace(term, most_bonds=np.inf if len(term.names) <= _FEW_PAIRS else 0)
        return replace(term, most_bonds=self._most_bonds.get(scene.spheres.dimension, 0))


class _Bends(eqx.Module):
    stiffness: Array
    periods: Array | None

    def __call__(self, x: Array, labels: Array | None) -> Array:
        links = separation(self.periods, x, np.array(list(itertools.pairwise(range(len(x))))))
        return jnp.sum(log_bending(self.stiffness, links))


class Bending(Block):
    """The energy `stiffness · (1 − cos θ)` at each joint of the chain 0, 1, 2, ..."""

    def __init__(self, stiffness: ArrayLike):
        self._stiffness = stiffness

    def term(self, scene: Scene) -> Term:
        joints = scene.spheres.count - 2
        if joints < 1:
            raise ValueError("Bending needs at least 3 spheres.")
        stiffness = as_numbers("stiffness", self._stiffness, (joints,), allow_zero=True)
        return Term("bending", log_weight=_Bends(stiffness, scene.periods))


class Connected(Block):
    """Only strata whose bonds join all spheres into one cluster."""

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
    """The factor of `Connected`: 1 if the bonds make one cluster, and else 0."""

    names: Sequence[str] = eqx.field(static=True)

    def __call__(self, x: Array, labels: Array) -> Array:
        touches = adjacency(self.names, len(x), labels)

        def spread(_: Array, reached: Array) -> Array:
            return reached | jnp.any(touches & reached[:, None], axis=0)

        reached = lax.fori_loop(1, len(touches), spread, jnp.arange(len(touches)) == 0)
        return jnp.where(reached.all(), 0, -jnp.inf)
