"""Checks that runs of spheres reach every distance that another pair potential gives weight to.

Models that were built from blocks say what each pair does, so they need no probing.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from stratjax.analysis.derivatives.gradient_guards import Faults
from stratjax.analysis.weights.coverage import DIFFERENT_SPACE, NEW_STRATA, Sampled
from stratjax.model.arguments import EitherArray, is_traced, replaced
from stratjax.model.label_lists import is_listed
from stratjax.model.model import Model, values
from stratjax.model.parameters import fingerprint, jit
from stratjax.model.strata import has_wells, wells
from stratjax.particles.functions import built_topology, terms_of, topology_of
from stratjax.particles.held import is_one_arrangement, places_of, with_places
from stratjax.particles.interaction import Coupling, Interaction
from stratjax.particles.neighbours import Candidates, fold_pairs
from stratjax.particles.poses import presence_of
from stratjax.particles.terms import Terms
from stratjax.particles.well_labels import log_parts

_NODES, _NODES_IN_A_WELL = 2**14, 2**10
_MOST_TYPES = 8
# The tolerated shares of a Boltzmann factor at gaps that the runs seldom reach, and never reach.
_MOST_MISSED, _MOST_EXCLUDED = 1e-3, 1e-6

_OTHER_PATCHES = (
    "This model has other patches than the runs, which never bonded outside their own. "
    "Sample it, and reweight only in stickiness."
)
_OTHER_PLACES = (
    "This model has its Fixed spheres in other places than the runs had, and reweighting cannot "
    "move them. Build it with the start of the runs as its position, or sample it."
)
_NEW_DISTANCES = (
    "This model gives weight to distances between spheres that the runs do not reach, as when a "
    "core shrinks or a narrow well moves. Sample the potential with the smallest, softest core and "
    "the widest well, and reweight from that; or add a run of this model. With Connected, the "
    "sampled potential must also be negative wherever the new one is."
)


def compare(first: Model, model: Model) -> tuple[Sequence[Model], Faults]:
    """`Structure.compare`, for spheres."""
    faults = {
        DIFFERENT_SPACE: _differ(_box_of(first), _box_of(model)),
        _OTHER_PATCHES: _differ(_patches_of(first), _patches_of(model)),
    }
    faults[_OTHER_PLACES] = np.bool_(not is_one_arrangement([first, model]))  # type: ignore[assignment]
    ours, theirs = places_of(first), places_of(model)
    # Given places that are traced stay, so that the caller finds any difference in the functions.
    is_judged = not any(each.is_given and is_traced(each) for each in theirs)
    if ours and is_judged and [a.spheres for a in ours] == [a.spheres for a in theirs]:
        model = with_places(model, ours)
    return _without_pairs(first, model), faults


def _box_of(model: Model) -> list[EitherArray]:
    constraints: PyTree = model.constraints
    if not hasattr(constraints, "topology") or constraints.sizes[1] is None:
        return []
    return [constraints.sizes[1], np.array(constraints.topology.is_periodic)]


def _patches_of(model: Model) -> list[EitherArray]:
    patches = (topology := topology_of(model)) and topology.density(model).patches
    if not patches:
        return []
    # Directions are in the axes of a body's shape as it was given, so turning that moves them.
    table, axes = patches.table, [shape.given_axes for shape in patches.shapes]
    return jax.tree.leaves([table.directions, table.cosines, table.kinds, table.types, axes])


def _differ(ours: list[EitherArray], theirs: list[EitherArray]) -> Array:
    """Whether two lists of arrays, which may be traced, differ by more than float32 rounds."""
    xp: PyTree = jnp if is_traced((ours, theirs)) else np
    both = zip(ours, theirs, strict=False)  # a model that has none agrees with any
    pairs = [(xp.asarray(a, float), xp.asarray(b, float)) for a, b in both]
    agree = [a.shape == b.shape and xp.allclose(a, b, 1e-6, 1e-7) for a, b in pairs]
    return ~xp.asarray(agree, bool).all()


def _without_pairs(*models: Model) -> Sequence[Model]:
    """The models, with radii and periods in place of the pair functions if those are alike."""
    found = [each.blocks(m, "pairs") if (each := topology_of(m)) else [] for m in models]
    if not all(found) or len({blocks[0][0].numbering for blocks in found}) > 1:
        return models

    def reduced(model: Model, gaps: PyTree) -> Model:
        constraints: PyTree = model.constraints
        sizes = Partial(_sizes, gaps.radii, gaps.periods)
        parts = tuple(sizes if part is gaps else part for part in constraints.parts)
        return model.replace(constraints=replaced(constraints, parts=parts))

    return [reduced(model, blocks[0][0]) for model, blocks in zip(models, found, strict=True)]


def _sizes(radii: Array, periods: Array | None, x: Array) -> Array:
    return jnp.append(radii, jnp.zeros(x.shape[1]) if periods is None else periods)


def pair_faults(model: Model, runs: Sampled) -> Faults:
    """The reasons to refuse `model`, if it and the runs' models were all built from blocks."""
    new, *old = (terms_of(each, runs.shape) for each in (model, *runs.models))
    sampled = [each for each in old if each is not None]
    is_replaced = any(getattr(topology_of(m), "is_replaced", True) for m in (model, *runs.models))
    if new is None or is_replaced or not model.strata.num_functions:
        return {}
    faults = {NEW_STRATA: _is_new(new.walls.kappa, [each.walls.kappa for each in sampled])}
    faults[NEW_STRATA] |= _has_new_kinds(new, sampled) | _allows_more_bonds(new, sampled)
    if "equalities" in built_topology(model).roles:
        # A user's functions have stickinesses too, and only a small system has such functions.
        own = jnp.where(wells(model.strata), 0, new.kappa)
        faults[NEW_STRATA] |= _is_new(own, [each.kappa for each in sampled])
    if new.pairs is None or not len(pairs := _every_stickiness([new, *sampled])):
        return faults
    kappa, *others = (each.interaction.stickiness(*pairs.T) for each in (new, *sampled))
    if new.well is None:
        faults[NEW_STRATA] |= _is_new(kappa, others)
    if all(each.interaction.is_bare_contact for each in (new, *sampled)):
        return faults
    # Test the stickiest pair, the one whose κ grows most, and one pair for each two types.
    most = functools.reduce(jnp.maximum, others, jnp.finfo(kappa.dtype).tiny ** 0.5)
    chosen = jnp.asarray(pairs)[jnp.stack([kappa.argmax(), (kappa / most).argmax()])]
    pairs = jnp.concatenate([chosen, _one_of_each_kind(model)])
    contact = built_topology(model).blocks(model, "pairs")[0][0].radii[pairs].sum(axis=1)
    return faults | {_NEW_DISTANCES: _missed_distances([new, *sampled], pairs, contact, runs)}


def _is_new(kappa: Array, sampled: Sequence[Array]) -> Array:
    """Whether some stickiness is above 0, and was 0 in every run."""
    return ((kappa > 0) & (jnp.stack(sampled) == 0).all(axis=0)).any()


def _every_stickiness(models: Sequence[Terms]) -> EitherArray:
    """A few untied pairs, among which every stickiness of every model occurs."""
    count, partners = models[0].num_spheres, models[0].tie_table[1]
    types = [each.interaction.types or (0,) * count for each in models]
    kinds = np.unique(types, axis=1, return_inverse=True)[1].ravel()
    # Keep one sphere of each kind per body, and enough of a kind that some pair is untied.
    owners, enough = models[0].bodies.owners, partners.shape[1] + 2
    firsts = np.sort(np.unique([kinds, owners], axis=1, return_index=True)[1])
    spheres = np.concatenate([firsts[kinds[firsts] == k][:enough] for k in range(kinds.max() + 1)])
    pairs = spheres[np.transpose(np.triu_indices(len(spheres), 1))].astype(np.int32)
    pairs = pairs[np.diff(owners[pairs]).ravel() != 0]
    return pairs[(partners[pairs[:, 0]] != pairs[:, 1:]).all(axis=1)]


def _has_new_kinds(new: Terms, sampled: Sequence[Terms]) -> Array | bool:
    """Whether two kinds of patch can bond in `new`, and in none of the others."""
    if not all(each.patches for each in (new, *sampled)):
        return False
    ours, *theirs = (each.patches.kappa > 0 for each in (new, *sampled))  # type: ignore[union-attr]
    return (
        any(each.shape != ours.shape for each in theirs) or (ours & ~jnp.stack(theirs).any(0)).any()
    )


def _allows_more_bonds(new: Terms, sampled: Sequence[Terms]) -> Array | bool:
    """Whether some sphere has a higher valence in `new` than in every other."""
    limits = [each.valence.limits for each in sampled if each.valence is not None]
    if len(limits) < len(sampled):
        return False
    return new.valence is None or (new.valence.limits > jnp.stack(limits).max(axis=0)).any()


def _one_of_each_kind(model: Model) -> np.ndarray:
    """One pair of spheres for each two types."""
    firsts = built_topology(model).one_of_each_type[:_MOST_TYPES]
    return np.array([*itertools.combinations_with_replacement(firsts, 2)], np.int32).reshape(-1, 2)


def _missed_distances(models: list[Terms], pairs: Array, contact: Array, runs: Sampled) -> Array:
    """Whether the first model has weight at gaps from `contact` that the others' runs miss."""
    couplings = [each.pairs.couple(pairs[:, 0], pairs[:, 1], contact.dtype) for each in models]  # type: ignore[union-attr]
    both = list(zip((each.interaction for each in models), couplings, strict=True))
    reach = jnp.stack([its.reach(pair.contact) - contact for its, pair in both]).max()
    deepest = -contact.min() if models[0].well else 0 * reach
    ends = jnp.stack([deepest, reach + models[1].diameter / 2])
    shapes = [
        jnp.stack([its.well.centre + pair.contact[0] - contact[0], its.well.width])
        for its, pair in both
        if its.well is not None
    ]
    factors = [fingerprint(Partial(_parts_at, *each, contact), ends) for each in both]
    # Count the pairs within the largest gap examined, since only those say anything about it.
    totals, num_draws = runs.total_of(Partial(_count_within, runs.models[0], ends[1]))
    near, sizes = totals.astype(ends.dtype) / num_draws, np.array(runs.sizes, ends.dtype)
    return _misses(factors, jnp.array(shapes).reshape(-1, 2), ends, near, sizes, runs.sums_wells)


def _count_within(model: Model, gap: Array, x: Array, labels: Array) -> Array:
    """The number of pairs in wells whose gap is below `gap`."""
    if not (is_listed(model.strata, labels) and has_wells(model.strata)):
        return ((values(model, x) < gap) & wells(model.strata)).sum()
    topology = built_topology(model)
    gaps, centres = topology.blocks(model, "pairs")[0][0], x[:, : topology.shape[1]]
    is_present = presence_of(model.coordinates.to_user(x))

    def add(total: Array, found: Candidates) -> Array:
        limits = gap + gaps.radii[:, None] + gaps.radii[found.others]
        is_close = found.is_near & (jnp.sqrt(found.squares) < limits)
        is_close = is_close if is_present is None else is_close & is_present[:, None]
        return total + is_close.sum(dtype=jnp.int32)

    reach = (gap + 2 * gaps.radii.max()).astype(x.dtype)
    return fold_pairs(gaps.periods, centres, reach, add, jnp.int32(0), is_present) // 2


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
        # A gap is missed if one sampled pair there would carry a tenth of all the new weight, and
        # its share of the Boltzmann factor has grown at least 100 times.
        expected = (jnp.maximum(near * sizes, 1000)[:, None, None] * shares[1:]).sum(axis=0)
        missed = jnp.where(shares[0] > 0.1 * expected, shares[0], 0).sum()
        excluded = jnp.where((parts[1:] == -jnp.inf).all(axis=0), shares[0], 0).sum()
        return (missed * jnp.maximum(near.max(), 1) > _MOST_MISSED) | (excluded > _MOST_EXCLUDED)

    return jax.vmap(for_one_kappa)(jnp.stack([factor(gaps) for factor in factors], axis=1)).any()


def _parts_at(
    interaction: Interaction, pairs: Coupling, contact: Array, gaps: Array
) -> Float[Array, "pairs 2 gaps"]:
    """The logs of the bonded and loose parts at these gaps, without a sticky contact's delta."""
    pair, distances = Coupling(*(a[:, None] for a in pairs)), contact[:, None] + gaps[None]
    bonded, loose = log_parts(interaction, pair, distances - pair.contact)
    bonded = jnp.full_like(loose, -jnp.inf) if interaction.well is None else bonded
    tails = interaction.log_tails(pair, distances**2)
    return jnp.stack([bonded + tails, loose + tails], axis=1)
