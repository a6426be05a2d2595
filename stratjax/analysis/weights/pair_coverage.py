"""Whether runs of spheres cover another pair potential, at every distance.

Models that were built from blocks say what each pair does, so they need no probing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from stratjax.analysis.derivatives.gradient_guards import Faults
from stratjax.model.model import Model
from stratjax.model.parameters import fingerprint, jit
from stratjax.model.strata import wells
from stratjax.particles.contacts import Contacts
from stratjax.particles.functions import contacts_of
from stratjax.particles.patches.functions import has_new_kinds, plain_spheres
from stratjax.particles.well_labels import log_parts

_NODES, _NODES_IN_A_WELL = 2**14, 2**10
# Shares of a pair's Boltzmann factor, where the runs hardly go and where they cannot.
_MOST_MISSED, _MOST_EXCLUDED = 1e-3, 1e-6

NEW_STRATA = (
    "This model gives weight to strata that have next to none in any run, as when a stickiness "
    "was 0. Add a run that visits them."
)
_NEW_DISTANCES = (
    "This model gives weight to distances between spheres that the runs do not reach, as when a "
    "core shrinks or a narrow well moves. Sample the potential with the smallest, softest core and "
    "the widest well, and reweight from that; or add a run of this model. With Connected, the "
    "sampled potential must also be negative wherever the new one is."
)


class Sampled(NamedTuple):
    """What the comparison needs to know of the runs."""

    models: Sequence[Model]
    shape: tuple[int, ...]  # of a point
    sizes: Sequence[int]  # the draws in each
    count_closer: Callable[[Array], Array]  # for each: the pairs in a draw with a smaller gap
    sums_wells: bool


def pair_faults(model: Model, runs: Sampled) -> Faults:
    """The reasons to refuse `model`, if it and the runs' models were all built from blocks."""
    new, *old = (contacts_of(*plain_spheres(each, runs.shape)) for each in (model, *runs.models))
    sampled = [each for each in old if each is not None]
    if new is None or len(sampled) < len(old) or not new.kappa.size:
        return {}
    is_well = wells(model.strata)
    most = functools.reduce(jnp.maximum, (each.kappa for each in sampled))
    faults = {NEW_STRATA: ((new.kappa > 0) & (most == 0) & ~is_well).any()}
    faults[NEW_STRATA] |= has_new_kinds(model, runs.models)
    if is_well.any():
        # Of pairs that differ in κ: the stickiest, and the one whose κ grows most.
        growth = new.kappa / jnp.maximum(most, jnp.finfo(most.dtype).tiny ** 0.5)
        pairs = [jnp.where(is_well, each, -1).argmax() for each in (new.kappa, growth)]
        faults[_NEW_DISTANCES] = _missed_distances(new, sampled, jnp.stack(pairs), runs)
    return faults


def _missed_distances(new: Contacts, sampled: list[Contacts], pairs: Array, runs: Sampled) -> Array:
    assert new.pairs is not None
    all_wells = [each.well for each in (new, *sampled) if each.well is not None]
    reach = functools.reduce(jnp.maximum, (well.reach for well in all_wells))
    ends = jnp.stack([-2 * new.pairs.radii.min(), reach + sampled[0].diameter / 2])
    shapes = jnp.stack([jnp.stack([well.centre, well.width]) for well in all_wells])
    factors = [
        fingerprint(Partial(_parts_at, well, each.kappa[pairs]), ends)
        for well, each in zip(all_wells, (new, *sampled), strict=True)
    ]
    # The runs can inform only on the pairs that are as close as the last node.
    near, sizes = runs.count_closer(ends[1]), np.array(runs.sizes, ends.dtype)
    return _misses(factors, shapes, ends, near, sizes, runs.sums_wells)


@jit
def _misses(
    factors: list[Callable[[Array], Array]],
    shapes: Float[Array, "models 2"],
    ends: Float[Array, " 2"],
    near: Float[Array, " runs"],
    sizes: Float[Array, " runs"],
    sums_wells: bool,
) -> Array:
    """Whether the first Boltzmann factor has weight at gaps that the others' runs do not reach."""
    around = np.linspace(-12, 12, _NODES_IN_A_WELL, dtype=ends.dtype)[None]
    nodes = [
        jnp.linspace(ends[0], ends[1], _NODES),
        (shapes[:, :1] + shapes[:, 1:] * around).ravel(),
    ]
    edges = jnp.sort(jnp.clip(jnp.concatenate(nodes), ends[0], ends[1]))
    gaps, log_widths = (edges[1:] + edges[:-1]) / 2, jnp.log(jnp.diff(edges))

    def for_one_kappa(parts: Float[Array, "models 2 gaps"]) -> Array:
        # A potential may be undefined deep in its core.
        parts = jnp.where(jnp.isnan(parts), -jnp.inf, parts + log_widths[None, None])
        parts = jax.nn.logsumexp(parts, axis=1, keepdims=True) if sums_wells else parts
        shares = jnp.exp(parts - jax.nn.logsumexp(parts, axis=(1, 2), keepdims=True))
        # A gap is missed if one pair there would carry a tenth of all the weight. However few
        # pairs come near, the factor must also have grown 100 times.
        expected = (jnp.maximum(near * sizes, 1000)[:, None, None] * shares[1:]).sum(axis=0)
        missed = jnp.where(shares[0] > 0.1 * expected, shares[0], 0).sum()
        excluded = jnp.where((parts[1:] == -jnp.inf).all(axis=0), shares[0], 0).sum()
        return (missed * jnp.maximum(near.max(), 1) > _MOST_MISSED) | (excluded > _MOST_EXCLUDED)

    return jax.vmap(for_one_kappa)(jnp.stack([factor(gaps) for factor in factors], axis=1)).any()


def _parts_at(well: PyTree, kappas: Array, gaps: Array) -> Float[Array, "kappas 2 gaps"]:
    return jax.vmap(lambda kappa: jnp.stack(log_parts(well, gaps, jnp.full_like(gaps, kappa))))(
        kappas
    )
