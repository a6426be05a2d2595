"""The density of a state whose labels are a list of its equalities, as a local and a global part.

The local part is the sum of the `Terms`, and takes time that is linear in the number of spheres.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.label_lists import in_form_of
from stratjax.model.labels import INEQUALITY
from stratjax.model.model import Model
from stratjax.model.parameters import jit_once
from stratjax.particles.clusters import find_clusters
from stratjax.particles.energies import log_all_bodies
from stratjax.particles.functions import Topology, built_topology
from stratjax.particles.near_pairs import NearPairs, sum_near_pairs, with_ties_and_walls
from stratjax.particles.poses import PRESENT, centres_of, presence_of, with_centres

_PROBES = 32


def log_density_of_list(
    topology: Topology, model: Model, position: PyTree, functions: Array
) -> Array:
    if topology.is_replaced:
        return _log_replaced(topology, model, position, functions)
    local = log_local(topology, model, position, functions)
    return local + log_global(topology, model, position, functions)


def log_local(topology: Topology, model: Model, position: PyTree, functions: Array) -> Array:
    """The log of the product of the local terms. Hard cores are constraints, so are left out."""
    terms, x = topology.terms(model).among(presence_of(position)), centres_of(position)
    total = log_all_bodies(terms.fields, x, terms.is_present)
    if terms.reservoir is not None and terms.is_present is not None:
        bonds, is_bond = terms.bonded_pairs(functions)
        is_stray = (is_bond[:, None] & ~terms.is_present[bonds]).any()
        total += jnp.where(is_stray, -jnp.inf, terms.reservoir(position, None)).astype(x.dtype)
    for _, factor, _ in topology.blocks(model, "bending"):
        total += factor(x, None)
    is_stuck = terms.on_walls(functions) & ~terms.walls.is_tethered
    total += jnp.log(jnp.where(is_stuck, terms.walls.kappa, 1)).sum()
    if terms.pairs is None:
        return total

    # The sum is of log(bonded / loose) over the bonds, and of log(loose) over all pairs in range.
    interaction, (pairs, is_pair) = terms.interaction, terms.bonded_pairs(functions)
    pair = terms.pairs.couple(*pairs.T)
    pair = pair._replace(kappa=jnp.where(is_pair, pair.kappa, 1))
    squares = jnp.sum(terms.apart(x, pairs) ** 2, axis=1)
    if terms.is_present is not None:  # a blank entry may name two absent spheres in one place
        squares = jnp.where(is_pair, squares, terms.pair_reach.astype(x.dtype) ** 2)
    gaps = interaction.gap(squares, pair.contact)
    bonded, loose = interaction.log_parts(pair, gaps)
    total += jnp.where(is_pair, jnp.where(bonded > -jnp.inf, bonded - loose, bonded), 0).sum()
    if (patches := topology.density(model).patches) is not None:
        total += patches.of_list(position, functions)
    if interaction.is_bare_contact:
        return total

    def log_loose(near: NearPairs) -> Array:
        return interaction.log_loose(near.pair, near.squares, jnp.asarray(-jnp.inf))

    return total + sum_near_pairs(terms, x, log_loose)


def log_global(topology: Topology, model: Model, position: PyTree, functions: Array) -> Array:
    """The log density minus `log_local`, or -inf where a user's inequality fails."""
    if topology.is_replaced:
        whole = _log_replaced(topology, model, position, functions)
        return whole - log_local(topology, model, position, functions)
    density, total = topology.density(model), _log_barriers(topology, model, position)
    for number, size in enumerate(np.diff(topology.bounds)):
        if topology.roles[number] == "global":
            total += density.factor(number, position, jnp.full(size, INEQUALITY, jnp.int32))
    if density.valence is not None:
        bonds = topology.terms(model).bonded_pairs(functions)
        total += density.valence.of_bonds(*bonds).astype(total.dtype)
    if not topology.must_join:
        return total
    bonds = topology.bodies.with_links(*topology.terms(model).bonds(functions))
    clusters = find_clusters(*bonds, topology.shape[0])
    return jnp.where(clusters.any(), -jnp.inf, total)


def _log_replaced(topology: Topology, model: Model, position: PyTree, functions: Array) -> Array:
    labels = in_form_of(model.strata, jax.ShapeDtypeStruct(topology.bounds[-1:], int), functions)
    total = _log_barriers(topology, model, position)
    found = 0 if model.log_density is None else model.log_density(position, labels)
    return total + jnp.asarray(found, total.dtype).reshape(())


def _log_barriers(topology: Topology, model: Model, position: PyTree) -> Array:
    x = centres_of(position)
    holds = [(part(x) > 0).all() for part, _, _ in topology.blocks(model, "global") if part]
    return jnp.where(jnp.array(holds, bool).all(), 0, -jnp.inf).astype(x.dtype)


@jit_once
def escapes_the_terms(model: Model, point: Array) -> Array:
    """Whether a replaced density has weight where the local terms, and so the moves, have none.

    The probes are states with one bond beyond the permanent ones, by preference one of no
    stickiness, and states with one sphere brought into the core of another.
    """
    topology = built_topology(model)
    if not topology.bounds[-1]:  # with no function there is no core and no bond
        return jnp.asarray(False)
    terms, position = topology.terms(model), model.coordinates.to_user(point)
    if topology.has_reservoir:  # an absent sphere has no core to probe
        position = {**position, PRESENT: jnp.ones_like(position[PRESENT])}
    x, (on, off) = centres_of(position), model.strata.choices(topology.bounds[-1])
    keys, none = jax.random.split(jax.random.key(0)), jnp.zeros(1, jnp.int32)
    fixed = with_ties_and_walls(
        terms, none, none > 0, jnp.asarray(terms.walls.is_tethered), topology.most_equalities
    )[0]
    ranks = jnp.where(on != off, jax.random.uniform(keys[0], on.shape) + (terms.kappa == 0), -1)
    extras = jnp.resize(jax.lax.top_k(ranks, min(_PROBES, len(on)))[1], (_PROBES,)).astype(
        jnp.int32
    )
    extras = jnp.where(ranks[extras] >= 0, extras, fixed[-1])

    def escapes(probe: tuple[Array, Array, Array]) -> Array:
        extra, spheres, share = probe
        shift = (share * terms.diameter / x.shape[1] ** 0.5).astype(x.dtype)
        moved = with_centres(position, x.at[spheres[0]].set(x[spheres[1]] + shift))
        state = topology, model, moved, fixed.at[-1].set(extra)
        return (log_local(*state) == -jnp.inf) & (_log_replaced(*state) > -jnp.inf)

    pairs = jax.random.randint(keys[1], (_PROBES, 2), 0, len(x))
    shares = np.linspace(0.1, 1, _PROBES, dtype=x.dtype)
    probes = (
        jnp.concatenate([extras, jnp.full_like(extras, fixed[-1])]),
        jnp.concatenate([0 * pairs, pairs]),
        np.concatenate([0 * shares, shares]),
    )
    return jax.lax.map(escapes, probes).any()
