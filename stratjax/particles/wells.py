"""Bonds of finite range: a Gaussian well, and the well of any short-ranged potential."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from stratjax.model.arguments import array_module, as_array, is_traced
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.particles.energies import PairEnergy, pair_energy
from stratjax.particles.interaction import Coupling, Interaction, Well
from stratjax.particles.spheres import Scene, Spheres, held_fixed

# A Gaussian well's range, in widths. Beyond it the term is below rounding, even if κ is 10⁵ widths.
_TAIL = 10
_COARSE_NODES, _FINE_NODES = 2**18, 2**12
# The share of a well's weight that a single Gaussian must cover, for jumps to find it.
_LEAST_COVER = 0.4
# A well whose Mayer function, exp(−U) − 1, stays below this needs no jumps to be entered.
_SHALLOW = 0.01
# A well must span this many floats at the scale of the coordinates, or rounding biases it.
_FEWEST_FLOATS = 8


class GaussianWell(Well):
    def __init__(self, width: Array):
        self.centre, self.width = jnp.zeros_like(width), width

    def reach(self, contact: Array) -> Array:
        return contact + _TAIL * lax.stop_gradient(self.width).astype(contact.dtype)

    def log_weights(self, gaps: Array, pair: Coupling) -> tuple[Array, Array]:
        z = gaps / self.width
        bonded = jnp.log(pair.kappa) - jnp.log(float(np.sqrt(2 * np.pi)) * self.width) - z**2 / 2
        # Deep in the core Φ would underflow, so its log goes on as a parabola. That is written
        # as a product, since a fused multiply-add leaves a difference of equal squares non-zero.
        clipped, beyond = jnp.maximum(z, -_TAIL), jnp.minimum(z + _TAIL, 0)
        log_cdf = jnp.log(erfc(-clipped * float(np.sqrt(0.5))) / 2)
        return bonded, log_cdf - beyond * (beyond - 2 * _TAIL) / 2


class PotentialWell(Well):
    """A sum of pair energies. Mayer's function is the bonded part, where it is positive."""

    energies: tuple[PairEnergy, ...]

    def reach(self, contact: Array) -> Array:
        return jnp.broadcast_to(_longest(self.energies).astype(contact.dtype), contact.shape)

    def log_factor(self, gaps: Array, pair: Coupling) -> Array:
        # Untyped potentials have radii of 0, so that a gap is already a distance.
        is_typed = any(each.is_typed for each in self.energies)
        distances = gaps + pair.contact if is_typed else gaps
        return -pair_energy(self.energies, distances, pair.one, pair.other)

    def log_weights(self, gaps: Array, pair: Coupling) -> tuple[Array, Array]:
        energy = -self.log_factor(gaps, pair)
        depth = jnp.maximum(-energy, 0)
        # `safe` keeps NaN out of the derivative. `find_jumps` would take `>` for a discontinuity.
        safe = jnp.where(depth != 0, depth, 1)
        bonded = jnp.where(depth != 0, safe + jnp.log(-jnp.expm1(-safe)), -jnp.inf)
        # At an energy of exactly 0 no pair is bonded, so the loose part must carry the whole
        # slope. `minimum` would give it half.
        return bonded, jnp.where(depth != 0, 0, -energy)


def _longest(energies: Sequence[PairEnergy]) -> Array:
    return functools.reduce(jnp.maximum, held_fixed([each.reach for each in energies]))


def check_resolution(well: Well, radii: Array, scene: Scene) -> None:
    """Raise if the well is too narrow for the rounding of coordinates as large as the system's.

    Spheres may never reach the far side of a closed box, so its length brings only a warning.
    """
    lengths = well.centre, well.width, radii, scene.periods, scene.sides
    if is_traced(lengths):
        return
    centre, width, radii, periods, sides = jax.device_get(lengths)
    certain = max(centre + 2 * radii.max(), 0 if periods is None else periods.max())
    size = max(certain, 0 if sides is None else sides.max())
    share = _FEWEST_FLOATS * np.finfo(width.dtype).eps
    if float(width) < share * size:
        in_float64 = ', call jax.config.update("jax_enable_x64", True)' * (width.dtype != "float64")
        message = (
            f"The well is about {float(width):.2g} wide, which {width.dtype} cannot resolve at "
            f"coordinates of {size:.3g}. Widen it to {1.1 * share * size:.2g}{in_float64}, or use "
            "the sticky limit: StickyPairs(kappa) with no width."
        )
        if float(width) < share * certain:
            raise ValueError(message)
        warnings.warn(f"{message} If no sphere goes that far, shrink the box.", stacklevel=5)


class _Survey(NamedTuple):
    """What a grid of distances shows of a potential."""

    kappa: Array
    centre: Array
    width: Array
    core: Array  # the distance within which the energy is over 1
    # The integrals of 1, r and r² times the probability that a pair at that distance is bonded.
    moments: Array
    is_split: Array
    undefined_at: Array  # a distance, or 0
    bottomless_at: Array


def well_of(energies: Sequence[PairEnergy], spheres: Spheres) -> tuple[Interaction, Array, float]:
    """The interaction of these energies, a radius for each sphere, and the bonds per sphere.

    The radii are fitted so that every pair has its well at about the same gap. The bonds are an
    upper estimate, which is NaN if the parameters are traced.
    """
    types, surveys = _surveys(energies, spheres, np.zeros(spheres.count))
    most = np.nan
    if not is_traced(surveys):
        surveys = jax.device_get(surveys)
        for survey in surveys.values():
            _check(survey)
        most = max(_most_bonds(survey, spheres.dimension) for survey in surveys.values())
    if types is None:
        kappa, centre, width = map(as_array, surveys[0, 0][:3])
        well = PotentialWell(centre, width, tuple(energies))
        return Interaction(kappa, None, well), as_array(np.zeros(spheres.count)), most

    count, xp = max(types) + 1, array_module(surveys[0, 0].kappa)
    both = list(itertools.product(range(count), repeat=2))
    each = [surveys[min(pair), max(pair)] for pair in both]
    kappa, centres, widths = (xp.stack([survey[k] for survey in each]) for k in range(3))
    # Fit the radii by least squares, weighting each pair of types by its κ plus a small floor.
    weights = kappa / (kappa.sum() + 1e-30) + 1e-4 / len(both)
    weights /= weights.sum()
    sums, centre = np.eye(count)[np.array(both)].sum(axis=1).astype(kappa.dtype), weights @ centres
    normal = (sums.T * weights[None]) @ sums
    radii = xp.linalg.solve(normal, (sums.T * weights[None]) @ (centres - centre))
    width = xp.sqrt(weights @ (widths**2 + (centres - centre - sums @ radii) ** 2))
    well = PotentialWell(as_array(centre), as_array(width), tuple(energies))
    kappa = as_array(kappa.reshape(count, count))
    return Interaction(kappa, types, well), as_array(radii[np.array(types)]), most


def check_tails(interaction: Interaction, spheres: Spheres) -> None:
    """Raise if a tail is NaN or has no floor, at a distance that the cores allow."""
    radii = held_fixed(spheres.radii)
    if interaction.well is not None:  # which lets cores overlap
        radii = jnp.maximum(radii - interaction.well.reach(0 * radii) / 2, 0)
    for survey in _surveys(interaction.tails, spheres, radii)[1].values():
        if not is_traced(survey):
            _check(survey._replace(is_split=jnp.asarray(False)))


def _surveys(
    energies: Sequence[PairEnergy], spheres: Spheres, radii: Array | np.ndarray
) -> tuple[tuple[int, ...] | None, dict[tuple[int, int], _Survey]]:
    """The spheres' types, or None if they do not matter, and a survey for each pair of types."""
    types = np.zeros(spheres.count, int)
    if is_typed := any(each.is_typed for each in energies):
        numbers = spheres.type_numbers("potential")
        types = np.array([numbers[kind] for kind in spheres.types or ()])
    members = [np.flatnonzero(types == kind).astype(np.int32) for kind in range(types.max() + 1)]
    fixed, cutoff, surveys = held_fixed(tuple(energies)), _longest(energies), {}
    for a, b in itertools.combinations_with_replacement(range(len(members)), 2):
        closest = as_array(radii[members[a]].min() + radii[members[b]].min(), cutoff.dtype)
        pair = as_array(members[a][:1]), as_array(members[b][-1:])
        potential = eqx.Partial(_outside_the_core, fixed, closest, *pair)
        distances = jax.ShapeDtypeStruct((2,), cutoff.dtype)
        surveys[a, b] = _survey(fingerprint(potential, distances), cutoff)
    return tuple(types.tolist()) if is_typed else None, surveys


def _outside_the_core(
    energies: Sequence[PairEnergy], closest: Array, one: Array, other: Array, distances: Array
) -> Array:
    return pair_energy(energies, jnp.maximum(distances, closest), one, other)


def _most_bonds(survey: _Survey, dimension: int) -> float:
    """Half of the bonds that a sphere would have if the repulsive cores filled all space."""
    radius = max(float(survey.core) / 2, 1e-9 * float(survey.centre))
    moment = float(survey.moments[dimension - 1]) if dimension <= 3 else 0
    return dimension * moment / radius**dimension / 2


@jit_once
def _survey(potential: Callable[[Array], Array], cutoff: Array) -> _Survey:
    def look(low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
        nodes = low + (high - low) * (jnp.arange(count, dtype=cutoff.dtype) + 0.5) / count
        energies = potential(nodes)
        return nodes, energies, jnp.where(energies < 0, jnp.expm1(-jnp.maximum(energies, -70)), 0)

    def quantiles(nodes: Array, weights: Array, *shares: float) -> Array:
        totals = jnp.cumsum(weights)
        return nodes[jnp.searchsorted(totals, jnp.array(shares, totals.dtype) * totals[-1])]

    coarse, energies, weights = look(0 * cutoff, cutoff, _COARSE_NODES)
    spacing = cutoff / _COARSE_NODES
    low, high = quantiles(coarse, weights, 0.01, 0.99)
    low, high = jnp.maximum(low - 2 * spacing, 0), jnp.minimum(high + 2 * spacing, cutoff)
    nodes, _, weights = look(low, high, _FINE_NODES)
    first, centre, third = quantiles(nodes, weights, 0.25, 0.5, 0.75)
    width = jnp.maximum((third - first) / 1.35, (high - low) / _FINE_NODES)
    fit = jnp.exp(-(((nodes - centre) / width) ** 2) / 2) / (float(np.sqrt(2 * np.pi)) * width)
    kappa, peak = weights.mean() * (high - low), weights.max()
    cover = jnp.minimum(weights / kappa, fit).mean() * (high - low)
    # A poor Gaussian fit means separate wells only if a valley parts them, and not for a long tail.
    has_valley = (
        weights < 0.05 * jnp.minimum(lax.cummax(weights), lax.cummax(weights, reverse=True))
    ).any()

    # A potential that is shifted to end at 0, as WCA is, dips below it by rounding alone.
    near_cutoff = jnp.nan_to_num(jnp.abs(energies[_COARSE_NODES * 9 // 10]), posinf=0)
    is_rounding = peak < jnp.minimum(256 * jnp.finfo(cutoff.dtype).eps * near_cutoff, _SHALLOW)
    is_deep = peak > _SHALLOW

    # No pair goes far into a core, so NaN there is harmless, as where r⁻¹² − r⁻⁶ overflows.
    core = jnp.max(jnp.where(energies > 1, coarse, 0))
    is_shielded = coarse < jnp.max(jnp.where(energies > 1e4, coarse, 0))
    is_falling = (coarse < spacing) & (energies < -10) & (energies[0] < energies[1])
    is_bottomless = (energies < -70) | is_falling
    chances = jnp.where(energies < 0, -jnp.expm1(energies), 0)
    return _Survey(
        jnp.where(is_rounding, 0, kappa),
        jnp.where(is_deep, centre, jnp.maximum(core, cutoff / 4)),
        jnp.where(is_deep, width, cutoff / 20),
        core,
        jnp.stack([(chances * coarse**power).sum() * spacing for power in range(3)]),
        is_deep & has_valley & (cover < _LEAST_COVER),
        jnp.max(jnp.where(jnp.isnan(energies) & ~is_shielded, coarse, 0)),
        jnp.max(jnp.where(is_bottomless, coarse, 0)),
    )


def _check(survey: _Survey) -> None:
    if survey.undefined_at:
        raise ValueError(
            f"potential is NaN at the distance {survey.undefined_at:.4g}. Define it from 0 to "
            "the cutoff, and return inf inside a hard core."
        )
    if survey.bottomless_at:
        raise ValueError(
            f"potential falls too far at the distance {survey.bottomless_at:.4g}, so spheres "
            "would collapse and never part. Give it a repulsive core, or use Bonds."
        )
    if survey.is_split:
        raise ValueError(
            "potential has separate narrow wells, and jumps can find only one. Set the cutoff "
            "after the first, and pass the others as an Energy."
        )
