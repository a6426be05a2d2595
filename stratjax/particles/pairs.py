"""Blocks that act between all pairs of spheres, and the one term that they make together."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.model.arguments import as_array, is_traced, replaced, trace_user_function
from stratjax.model.closures import hoist
from stratjax.model.labels import EQUALITY
from stratjax.model.names import PairNames
from stratjax.model.pair_index import MOST_MEMBERS, PairIndex
from stratjax.model.strata import WELL
from stratjax.particles.energies import PairBlock, PairEnergy, lookup
from stratjax.particles.interaction import Coupling, Interaction, gap
from stratjax.particles.periodic import separation
from stratjax.particles.spheres import Scene, Term, as_numbers, held_fixed
from stratjax.particles.wells import GaussianWell, check_resolution, check_tails, well_of

# Up to this many pairs are constants of the program, from which its sparsity can be read.
_MOST_CONSTANT = 2**15
_FEW_PAIRS = 2**12
# Beyond this many widths of a Gaussian well, a bond has next to no weight.
_BONDED_WIDTHS = 4

# From two types, such as "AB" or (0, 1), to a stickiness, a potential or a cutoff.
ByTypes = Mapping[PyTree, PyTree]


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

    def applies(self, is_present: Array) -> Array:
        """Marks the functions whose spheres are both present."""
        return is_present[_all_pairs(self.numbering)].all(axis=1)


class _AllWeights(eqx.Module):
    """The log of the density's factor for all pairs that are not tied, leaving out patches."""

    interaction: Interaction
    gaps: _AllGaps | None  # None unless the factor depends on the distances
    numbering: PairIndex = eqx.field(static=True)

    @property
    def kappa(self) -> Array:
        return self.interaction.stickiness(*_all_pairs(self.numbering).T)

    @property
    def pairs(self) -> Coupling:
        assert self.gaps is not None
        one, other = _all_pairs(self.numbering).T
        return Coupling(one, other, self.gaps.radii[one] + self.gaps.radii[other], self.kappa)

    def __call__(self, x: Array, labels: Array, is_present: Array | None = None) -> Array:
        is_bonded = labels == EQUALITY
        if is_present is None:
            return self._log_weight(x, is_bonded, None)
        applies = is_present[_all_pairs(self.numbering)].all(axis=1)
        total = self._log_weight(x, is_bonded, applies)
        return jnp.where((is_bonded & ~applies).any(), -jnp.inf, total)

    def _log_weight(self, x: Array, is_bonded: Array, applies: Array | None) -> Array:
        if self.gaps is None and self.interaction.kappa is None:
            return jnp.zeros((), x.dtype)
        if self.gaps is None:
            return jnp.sum(jnp.where(is_bonded, jnp.log(self.kappa), 0))
        # A stickiness of 0 would put NaN in the derivative of a loose pair.
        pairs = self.pairs._replace(kappa=jnp.where(is_bonded, self.kappa, 1))
        apart = separation(self.gaps.periods, x, _all_pairs(self.numbering))
        if applies is not None:  # an absent sphere is out of range, where every factor is 1
            apart = jnp.where(
                applies[:, None], apart, 2 * self.interaction.reach(pairs.contact)[:, None]
            )
        return jnp.where(is_bonded, *self.interaction.log_weights(pairs, list(apart.T))).sum()


def pair_term(scene: Scene, blocks: Sequence[PairBlock]) -> Term:
    """The one term that is the product of all these pair blocks.

    Labels refer to the contacts of `StickyPairs`, or else to the well of the summed energies.
    """
    spheres, contacts = scene.spheres, [b for b in blocks if isinstance(b, StickyPairs)]
    if len(contacts) > 1:
        raise ValueError(
            "There are two StickyPairs, and a product of two delta functions has no meaning. "
            "Give one of them all the stickinesses, as a dict over types."
        )
    if (count := spheres.count) > MOST_MEMBERS:
        raise ValueError(
            f"{count:,} spheres have {count * (count - 1) // 2:,} pairs, which is more than can be "
            f"numbered or held in memory. Use at most {MOST_MEMBERS:,} spheres."
        )
    energies = tuple(energy for block in blocks for energy in block.energies(scene))
    for each in energies:
        scene.check_range("feel", each.reach, ", or shorten the cutoff", may_equal=True)
    numbering = PairIndex(count, (*scene.bonded, *scene.bodies.inner_pairs))
    if contacts:
        interaction = replaced(contacts[0].interaction(scene), tails=energies)
        radii = own_radii = _above_zero(spheres.radii)
        most_bonds = 0.0
        if energies:
            check_tails(interaction, spheres)
            own_radii = radii if interaction.well else held_fixed(radii)
    else:
        # The functions are plain distances, so that all potentials have the same constraints.
        radii = as_array(np.zeros(count))
        interaction, own_radii, most_bonds = well_of(energies, spheres)
    if np.isnan(most_bonds):  # under `jit`, only a small system can afford the worst case
        most_bonds = np.inf if len(numbering) <= _FEW_PAIRS else 0

    well = interaction.well
    if well is not None:
        check_resolution(well, own_radii, scene)
    kind = WELL if well else "inequality" if interaction.kappa is None else "one-sided"
    gaps = _AllGaps(radii, scene.periods, numbering, well is not None)
    own_gaps = replace(gaps, radii=own_radii) if well or energies else None
    return Term(
        "pairs",
        PairNames("bond", numbering),
        [(kind, len(numbering))],
        gaps,
        _AllWeights(interaction, own_gaps, numbering),
        most_bonds=most_bonds,
    )


def _above_zero(radii: Array) -> Array:
    """The radii, with 0 raised to far below rounding, since a gap divides by the sum of two."""
    if not is_traced(radii) and np.asarray(radii).all():
        return radii
    xp = jnp if is_traced(radii) else np
    least = float(np.finfo(radii.dtype).eps) ** 1.25 * xp.where(radii.max() > 0, radii.max(), 1)
    return as_array(xp.where(radii > 0, radii, least), radii.dtype)


def by_two_types(name: str, given: ByTypes) -> dict[frozenset[Hashable], PyTree]:
    """The entries of a dict whose keys are like "AB" or (0, 1), in either order."""
    if any(not isinstance(key, str | tuple) or len(key) != 2 for key in given):
        raise ValueError(f'{name} has the keys {list(given)}. Name two kinds in each, as in "AB".')
    found = {frozenset(key): value for key, value in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{name} lists a pair twice. Give it in one order.")
    return found


class StickyPairs(PairBlock):
    """A hard core and a sticky contact for every pair that `Bonds` has not tied.

    Args:
        kappa: One stickiness for all pairs, a symmetric matrix over spheres, or a dict
            over pairs of types such as `{"AA": 1, "AB": 10, "BB": 0}`. With None the
            spheres are only hard, which is faster than a stickiness of 0.
        width: Gives bonds a finite range. A pair with the gap g then has the Boltzmann
            factor κ φ(g / width) / width + Φ(g / width), where φ is the normal density
            and Φ its integral. The first term is its weight when bonded.

    Example:
        `build(Spheres(6), Bonds(), StickyPairs(2.0, width=0.05))`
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

    def interaction(self, scene: Scene) -> Interaction:
        spheres, well = scene.spheres, None if self._width is None else GaussianWell(self._width)
        radii = spheres.radii if is_traced(spheres.radii) else np.asarray(spheres.radii)
        beyond = 0 if self._width is None else _BONDED_WIDTHS * self._width
        scene.check_range("touch", 2 * radii.max() + beyond, "")
        if isinstance(self._kappa, Mapping):
            return _of_types(scene, self._kappa, well)
        if self._kappa is None:
            return Interaction(None)
        if not np.ndim(self._kappa):
            return Interaction(as_numbers("kappa", self._kappa, (), allow_zero=True), None, well)
        # A matrix makes each sphere a type.
        matrix = as_numbers("kappa", self._kappa, (spheres.count,) * 2, allow_zero=True)
        if not is_traced(matrix) and not np.allclose(
            np.asarray(matrix), np.asarray(matrix).T, atol=0
        ):
            raise ValueError("kappa is not symmetric. Give each pair one stickiness.")
        return Interaction((matrix + matrix.T) / 2, tuple(range(spheres.count)), well)


def _of_types(scene: Scene, kappa: ByTypes, well: GaussianWell | None) -> Interaction:
    types, by_types = scene.spheres.type_numbers("kappa"), by_two_types("kappa", kappa)
    numbers = np.array([types[each] for each in scene.spheres.types or ()])
    sizes = np.bincount(numbers)
    untied = np.outer(sizes, sizes) - np.diag(sizes)  # ordered pairs of spheres
    tied = numbers[np.array([*scene.bonded, *scene.bodies.inner_pairs], int).reshape(-1, 2)].T
    np.subtract.at(untied, (tied.ravel(), tied[::-1].ravel()), 1)
    table = []
    for both, is_needed in zip(itertools.product(types, types), untied.ravel() > 0, strict=True):
        if is_needed and frozenset(both) not in by_types:
            raise ValueError(f"kappa has no entry for the types {both}. Add one; 0 will do.")
        table.append(by_types[frozenset(both)] if is_needed else 0)
    found = as_numbers("kappa", table, (untied.size,), allow_zero=True)  # type: ignore[arg-type]
    constants = {n: k for n, k in enumerate(table) if is_traced(found) and not is_traced(k)}
    zeros = [n for n, k in constants.items() if np.asarray(k) == 0]
    return Interaction(
        found.reshape(untied.shape), tuple(numbers.tolist()), well, zeros=tuple(zeros)
    )


class _Potential(PairEnergy):
    reach: Array
    potential: Callable[[Array], Array]

    def energy(self, distances: Array, one: Array, other: Array) -> Array:
        # A potential may be singular at its cutoff, which would put NaN in derivatives.
        is_inside = distances < self.reach
        energies = jax.vmap(self.potential)(
            jnp.where(is_inside, distances, 0.99 * self.reach).ravel()
        )
        return jnp.where(is_inside, energies.reshape(distances.shape), 0)


class _ByTypes(PairEnergy):
    """An energy for each of some pairs of types."""

    reach: Array
    parts: tuple[PairEnergy, ...]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)  # of each part, the lower first
    types: tuple[int, ...] = eqx.field(static=True)  # of each sphere

    is_typed = True

    def energy(self, distances: Array, one: Array, other: Array) -> Array:
        types, total = [lookup(self.types, each) for each in (one, other)], 0 * distances
        low, high = jnp.minimum(*types), jnp.maximum(*types)
        for part, (a, b) in zip(self.parts, self.pairs, strict=True):
            # Other pairs are put out of range, where a core cannot make a derivative NaN.
            theirs = jnp.where((low == a) & (high == b), distances, 2 * self.reach)
            total += part.energy(theirs, one, other).astype(total.dtype)
        return total


class PairPotential(PairBlock):
    """The Boltzmann factor of a potential, for every pair that `Bonds` has not tied.

    Several pair blocks multiply. Beside `StickyPairs` the labels refer to its contacts. Otherwise
    there is no hard core but the potentials' own, and where their sum U is negative, a pair counts
    as bonded with the probability 1 − exp(U).

    Args:
        potential: From one distance between centres to an energy in kT, which may be `inf`. Or a
            dict over pairs of types, such as `{"AA": f, "AB": g}`; other pairs do not interact.
        cutoff: The distance beyond which the energy is taken as 0, or such a dict of them.

    Example:
        `PairPotential(lambda r: 4 * (r**-12 - r**-6), cutoff=2.5)`
    """

    def __init__(self, potential: Callable[[Array], Array] | ByTypes, cutoff: ArrayLike | ByTypes):
        given = {"potential": potential, "cutoff": cutoff}
        dicts = {k: by_two_types(k, v) for k, v in given.items() if isinstance(v, Mapping)}
        self._parts: dict[frozenset[Hashable] | None, PairEnergy] = {}
        for types in next(iter(dicts.values()), [None]):
            if types not in dicts.get("cutoff", [types]):
                raise ValueError(f"cutoff has no entry for the types {set(types or ())}. Add one.")
            own = (dicts[k][types] if types and k in dicts else v for k, v in given.items())
            self._parts[types] = _checked_potential(*own)
        if not self._parts:
            raise ValueError('potential is an empty dict. Name a pair of types, as in {"AB": f}.')

    def energies(self, scene: Scene) -> tuple[PairEnergy, ...]:
        if None in self._parts:
            return (self._parts[None],)
        spheres, parts = scene.spheres, tuple(self._parts.values())
        numbers = spheres.type_numbers("potential", itertools.chain(*self._parts))  # type: ignore[arg-type]
        each = ([numbers[kind] for kind in types or ()] for types in self._parts)
        cutoffs = held_fixed([part.reach for part in parts])
        energy = _ByTypes(
            jnp.stack(cutoffs).max() if is_traced(cutoffs) else as_array(np.max(cutoffs)),
            parts,
            tuple((min(pair), max(pair)) for pair in each),
            tuple(numbers[kind] for kind in spheres.types or ()),
        )
        return (energy,)


def _checked_potential(potential: PyTree, cutoff: PyTree) -> PairEnergy:
    reach = as_numbers("cutoff", cutoff, (), allow_zero=False)
    if not callable(potential):
        raise ValueError(f"potential is {potential!r}. Pass a function of one distance.")
    distance = jax.ShapeDtypeStruct((), reach.dtype)
    result = trace_user_function("potential", potential, distance)
    if getattr(result, "size", None) != 1:
        raise ValueError(f"potential returns {result}. Return one energy for one distance.")
    return _Potential(reach, hoist(potential, distance))
