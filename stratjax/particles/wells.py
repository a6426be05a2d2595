"""Bonds of finite range: a Gaussian well, and the well of any short-ranged potential."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from stratjax.model.arguments import is_traced, trace_user_function
from stratjax.model.closures import hoist
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.particles.interaction import Well
from stratjax.particles.spheres import as_numbers

# In widths. Beyond this the Gaussian term is below rounding, even if κ is 10⁵ widths.
_TAIL = 10
_COARSE_NODES, _FINE_NODES = 2**18, 2**12
# The share of a well's weight that a single Gaussian must cover, for jumps to find it.
_LEAST_COVER = 0.4
# Where Mayer's function stays below this, ordinary steps enter and leave a well freely.
_SHALLOW = 0.01
# A well must span this many floats at the scale of the coordinates, or rounding biases it.
_FEWEST_FLOATS = 8


class GaussianWell(Well):
    def __init__(self, width: Array):
        self.centre, self.width = jnp.zeros_like(width), width
        self.reach = _TAIL * lax.stop_gradient(width)

    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        z = gaps / self.width
        bonded = jnp.log(kappa) - jnp.log(float(np.sqrt(2 * np.pi)) * self.width) - z**2 / 2
        # Deep in the core Φ would underflow, so its log goes on as a parabola. That is written
        # as a product, since a fused multiply-add leaves a difference of equal squares non-zero.
        clipped, beyond = jnp.maximum(z, -_TAIL), jnp.minimum(z + _TAIL, 0)
        log_cdf = jnp.log(erfc(-clipped * float(np.sqrt(0.5))) / 2)
        return bonded, log_cdf - beyond * (beyond - 2 * _TAIL) / 2


class PotentialWell(Well):
    """Mayer's function is the bonded part, where it is positive. A gap is a distance."""

    potential: Callable[[Array], Array]

    def log_factor(self, gaps: Array, kappa: Array) -> Array:
        inside = jnp.minimum(gaps, self.reach).ravel()
        energy = _energies(self.potential, inside).reshape(gaps.shape)
        return -jnp.where(gaps < self.reach, energy, 0)

    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        energy = -self.log_factor(gaps, kappa)
        depth = jnp.maximum(-energy, 0)
        # `safe` keeps NaN out of the derivative. `find_jumps` would take `>` for a discontinuity.
        safe = jnp.where(depth != 0, depth, 1)
        bonded = jnp.where(depth != 0, safe + jnp.log(-jnp.expm1(-safe)), -jnp.inf)
        # At an energy of exactly 0 no pair is bonded, so the loose part must carry the whole
        # slope. `minimum` would give it half.
        return bonded, jnp.where(depth != 0, 0, -energy)


def _energies(potential: Callable[[Array], Array], distances: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(potential)(distances).reshape(distances.shape).astype(distances.dtype)


def check_resolution(well: Well, radii: Array, periods: Array | None) -> None:
    """Coordinates are as large as a sphere's diameter, or as the period of the box."""
    if is_traced((well.centre, well.width, radii, periods)):
        return
    centre, width, radii, periods = jax.device_get((well.centre, well.width, radii, periods))
    size = max(centre + 2 * radii.max(), 0 if periods is None else periods.max())
    least = _FEWEST_FLOATS * np.finfo(width.dtype).eps * size
    if float(width) < least:
        in_float64 = ', call jax.config.update("jax_enable_x64", True)' * (width.dtype != "float64")
        raise ValueError(
            f"The well is about {float(width):.2g} wide, which {width.dtype} cannot resolve at "
            f"coordinates of {size:.3g}. Widen it to {1.1 * least:.2g}{in_float64}, or use the "
            "sticky limit: StickyPairs(kappa) with no width."
        )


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


def find_well(
    potential: Callable[[Array], Array], cutoff: ArrayLike
) -> tuple[PotentialWell, Array, dict[int, float] | None]:
    """The potential's well, about its stickiness, and `_most_bonds` unless it is traced."""
    reach = as_numbers("cutoff", cutoff, (), allow_zero=False)
    if not callable(potential):
        raise ValueError(f"potential is {potential!r}. Pass a function of one distance.")
    distance = jax.ShapeDtypeStruct((), reach.dtype)
    result = trace_user_function("potential", potential, distance)
    if getattr(result, "size", None) != 1:
        raise ValueError(f"potential returns {result}. Return one energy for one distance.")
    potential = hoist(potential, distance)
    fixed, fixed_reach = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (potential, reach)
    )
    survey = _survey(fingerprint(fixed, distance), fixed_reach)
    if not is_traced(survey):
        _check(survey)
    well = PotentialWell(survey.centre, survey.width, reach, potential)
    return well, survey.kappa, None if is_traced(survey) else _most_bonds(jax.device_get(survey))


def _most_bonds(survey: _Survey) -> dict[int, float]:
    """For each dimension: half of the bonds that a sphere has if the cores fill all space."""
    radius = max(float(survey.core) / 2, 1e-9 * float(survey.centre))
    return {d: d * float(survey.moments[d - 1]) / radius**d / 2 for d in (1, 2, 3)}


@jit_once
def _survey(potential: Callable[[Array], Array], cutoff: Array) -> _Survey:
    def look(low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
        nodes = low + (high - low) * (jnp.arange(count, dtype=cutoff.dtype) + 0.5) / count
        energies = _energies(potential, nodes)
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
    # A long tail spoils the fit too, but a walk reaches that from the well.
    has_valley = (
        weights < 0.05 * jnp.minimum(lax.cummax(weights), lax.cummax(weights, reverse=True))
    ).any()

    # A potential that is shifted to end at 0, as WCA is, dips below it by rounding alone.
    near_cutoff = jnp.nan_to_num(jnp.abs(energies[_COARSE_NODES * 9 // 10]), posinf=0)
    is_rounding = peak < jnp.minimum(256 * jnp.finfo(cutoff.dtype).eps * near_cutoff, _SHALLOW)
    is_deep = peak > _SHALLOW

    # Nothing comes far into a core, where sums such as r⁻¹² − r⁻⁶ overflow.
    core = jnp.max(jnp.where(energies > 1, coarse, 0))
    is_shielded = coarse < jnp.max(jnp.where(energies > 1e4, coarse, 0))
    is_bottomless = (energies < -70) | ((coarse < spacing) & (energies < -10))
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
