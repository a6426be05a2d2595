"""Moves that take a sphere out, and put it back anywhere in the box or against another sphere.

Short moves find a narrow well seldom, and level the density under a field only by diffusion. Here
the new place does not depend on the old one, so each has a weight of target over proposal, and the
ratio of the two decides. This is a form of the aggregation-volume-bias move of Chen and Siepmann
(2000). With sticky contacts, only a sphere that has at most one moves. The labels of wells are
summed out during the moves, and drawn afresh after them.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import as_normals
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.model import Model
from stratjax.particles.moves import all_pairs
from stratjax.particles.moves.all_pairs import Columns
from stratjax.particles.moves.local_kernel import LocalKernel, Swept, may_move, mirrored
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.outcomes import counted, kind_of_move, metropolis, outcome
from stratjax.particles.near_pairs import with_ties_and_walls
from stratjax.particles.periodic import ball_volume, squared
from stratjax.particles.terms import Terms

# Half the thickness of the shell in which a sphere lands about its host, in widths of the well.
_SHELL = 1.5
_NO_HOST, _UNMOVED = -1, -2  # in place of a host's number


class _Proposal(NamedTuple):
    sphere: Int[Array, ""]
    host: Int[Array, ""]  # the sphere that it lands against, or `_NO_HOST`
    offset: Array  # from the host, or else from the box's corner
    uniform: Array  # for the Metropolis test; infinite if the sphere may not move


class _Contacts(NamedTuple):
    """The sticky contacts, as they change from one move to the next."""

    degrees: Int[Array, " spheres"]
    partners: Int[Array, " spheres"]  # summed, so that a sphere with one bond has its partner here
    # The host that each last landed on, until that host leaves; `_UNMOVED` if it has never moved.
    hosts: Int[Array, " spheres"]

    def moved(self, sphere: Array, old: Array, new: Array, is_accepted: Array) -> "_Contacts":
        everyone = np.arange(len(self.hosts), dtype=np.int32)
        is_own = is_accepted & (everyone == sphere)
        change = jnp.where(is_accepted, jnp.int32(everyone == new) - jnp.int32(everyone == old), 0)
        hosts = jnp.where(is_accepted & (self.hosts == sphere), _NO_HOST, self.hosts)
        return _Contacts(
            jnp.where(is_own, jnp.int32(new >= 0), self.degrees + change),
            jnp.where(is_own, jnp.maximum(new, 0), self.partners + change * sphere),
            jnp.where(is_own, new, hosts),
        )


@register("Relocations")
class Relocations(LocalKernel):
    """Relocations, one after another. Each looks at all spheres."""

    num_moves: int = eqx.field(static=True)

    called: ClassVar[str] = "Relocation"

    def __init__(self, model: Model, num_moves: int):
        self.model, self.num_moves = model, num_moves

    def one_pass(self) -> tuple[Self, int]:
        return self, 1

    def step_sizes(self) -> None:
        return None

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        assert terms.pairs is not None
        for_moves, for_labels = jax.random.split(key)
        is_loose = ~terms.on_walls(functions).any(axis=0) & terms.is_untied
        is_live = is_loose & may_move(terms, is_due)
        proposals = _propose(for_moves, terms, x, is_live, self.num_moves, is_due)
        pairs, is_pair = terms.bonded_pairs(functions)
        ones, zeros = is_pair[:, None].astype(jnp.int32), jnp.zeros(len(x), jnp.int32)
        sums = zeros.at[pairs].add(ones), zeros.at[pairs].add(ones * pairs[:, ::-1])
        contacts = _Contacts(*sums, zeros + _UNMOVED) if terms.well is None else None

        def move(carry: PyTree, proposal: _Proposal) -> tuple[PyTree, Array]:
            return _move(terms, carry[0], carry[1], proposal)

        (columns, contacts), outcomes = lax.scan(move, (x.T, contacts), proposals)
        swept = Swept(columns.T, functions, Tally(counted(outcomes)))
        if contacts is None:
            return all_pairs.relabelled(for_labels, terms, swept, is_due)
        everyone = jnp.arange(len(x), dtype=jnp.int32)
        made = terms.pairs.first + terms.pairs.numbering.number(everyone, contacts.hosts)
        is_kept = is_pair & (contacts.hosts[pairs] == _UNMOVED).all(axis=1)
        both = jnp.append(functions, made), jnp.append(is_kept, contacts.hosts >= 0)
        new, fits = with_ties_and_walls(terms, *both, terms.on_walls(functions), len(functions))
        return swept._replace(functions=new, fits=fits)


def _host_share(terms: Terms) -> float:
    """The share of the proposals that land against another sphere."""
    return 0.0 if terms.interaction.kappa is None or terms.num_spheres < 2 else 0.5


def _shell(terms: Terms, contact: Array) -> tuple[Array, Array]:
    """The least and the greatest distance at which a sphere lands from its host in a well."""
    assert terms.well is not None
    middle, half = jnp.maximum(contact + terms.well.centre, 0), _SHELL * terms.well.width
    outer = jnp.minimum(middle + half, terms.well.reach(contact))
    if terms.periods is not None:  # a larger shell would overlap its own image
        outer = jnp.minimum(outer, terms.shortest_period / 2)
    inner = jnp.maximum(jnp.minimum(middle, outer) - half, 0)
    return inner.astype(contact.dtype), outer.astype(contact.dtype)


def _propose(
    key: Array, terms: Terms, x: Array, is_live: Array, num_moves: int, is_due: Array | None
) -> _Proposal:
    """The proposals of a step, which depend on no position."""
    assert terms.pairs is not None and terms.box is not None
    (count, dimension), (for_order, for_hosts, for_noise) = x.shape, jax.random.split(key, 3)
    if num_moves % count:  # only whole sweeps go in order
        spheres = jax.random.randint(for_order, (num_moves,), 0, count, jnp.int32)
    else:
        order = mirrored(for_order, jnp.arange(count, dtype=jnp.int32), is_due)
        spheres = jnp.tile(order, num_moves // count)
    ahead = jax.random.randint(for_hosts, (num_moves,), 1, max(count, 2), jnp.int32)
    hosts = (spheres + ahead) % count
    noise = uniforms(for_noise, (3 + dimension, num_moves), x.dtype)
    lengths = terms.pairs.couple(spheres, hosts, x.dtype).contact
    if terms.well is not None:
        inner, outer = (each**dimension for each in _shell(terms, lengths))
        lengths = (inner + noise[0] * (outer - inner)) ** (1 / dimension)
    normals = as_normals(noise[3:])
    against = normals * (lengths * lax.rsqrt(squared(list(normals))))[None]
    has_host = noise[1] < _host_share(terms)
    return _Proposal(
        spheres,
        jnp.where(has_host, hosts, _NO_HOST),
        jnp.where(has_host[None], against, terms.box.astype(x.dtype)[:, None] * noise[3:]).T,
        jnp.where(is_live[spheres], noise[2], jnp.inf),
    )


def _move(
    terms: Terms, columns: Columns, contacts: _Contacts | None, proposal: _Proposal
) -> tuple[tuple[Columns, _Contacts | None], Array]:
    """The centres and the contacts after one move, and its cell in the counts."""
    sphere, host, offset, uniform = proposal
    start, end = columns[:, sphere], offset + jnp.where(host >= 0, columns[:, host], 0)
    is_tried, kind = uniform < jnp.inf, jnp.asarray(Move.SAME.value)
    if contacts is None:
        after = _log_weight_in_wells(terms, columns, sphere, end, host)
        before = _log_weight_in_wells(terms, columns, sphere, start, _NO_HOST)
    else:
        degree = contacts.degrees[sphere]
        partner = jnp.where(degree == 1, contacts.partners[sphere], _NO_HOST)
        after = _log_weight(terms, columns, sphere, end, host, is_new=True)
        before = _log_weight(terms, columns, sphere, start, partner, is_new=False)
        is_tried &= degree <= 1
        kind = kind_of_move(partner >= 0, host >= 0)
    # A sphere within rounding of a wall or a core stays, since no move could bring it back there.
    cause = metropolis((after > -jnp.inf) & (before > -jnp.inf), uniform, after - before)
    is_accepted = is_tried & (cause == Cause.ACCEPTED.value)
    is_own = is_accepted & (np.arange(columns.shape[1], dtype=np.int32) == sphere)
    columns = jnp.where(is_own[None], end[:, None], columns)
    contacts = contacts and contacts.moved(sphere, partner, host, is_accepted)
    return (columns, contacts), outcome(is_tried, kind, cause)


def _densities(terms: Terms, dtype: np.dtype) -> tuple[Array, float, Array]:
    """The density of a landing with no host, the chance of each host, and the rounding margin."""
    assert terms.box is not None
    share, box = _host_share(terms), terms.box.astype(dtype)
    margin = tolerance(box / 8, jnp.zeros((), dtype))
    return (1 - share) / box.prod(), share / max(terms.num_spheres - 1, 1), margin


def _log_weight(
    terms: Terms, columns: Columns, sphere: Array, place: Array, host: Array, *, is_new: bool
) -> Array:
    """The log of target over proposal, for a sphere that touches its host and no other."""
    assert terms.pairs is not None
    interaction, dimension = terms.interaction, len(place)
    anywhere, each_host, margin = _densities(terms, place.dtype)
    bond = terms.pairs.couple(sphere[None], host[None], place.dtype)
    area = dimension * ball_volume(dimension) * bond.contact ** (dimension - 1)
    bonded = jnp.log(bond.kappa * area / each_host) + interaction.log_tails(bond, bond.contact**2)
    found = jnp.where(host >= 0, bonded, -jnp.log(anywhere))
    found = (found + terms.log_alone(sphere[None], place[None], margin))[0]
    if interaction.is_bare_contact and not is_new:
        return found
    pair = all_pairs.with_everyone(terms, sphere[None], place.dtype)
    arms = all_pairs.arms_to_everyone(terms, columns, place[None])
    is_loose = (pair.other != sphere) & (pair.other != host)
    return found + all_pairs.total(all_pairs.log_pairs(terms, pair, arms, margin), is_loose)


def _log_weight_in_wells(
    terms: Terms, columns: Columns, sphere: Array, place: Array, host: Array | int
) -> Array:
    """The log of target over proposal, with the proposal summed over all possible hosts."""
    (anywhere, each_host, margin), dimension = _densities(terms, place.dtype), len(place)
    pair = all_pairs.with_everyone(terms, sphere[None], place.dtype)
    arms, is_other = all_pairs.arms_to_everyone(terms, columns, place[None]), pair.other != sphere
    (inner, outer), squares = _shell(terms, pair.contact), squared(arms)
    volumes = ball_volume(dimension) * (outer**dimension - inner**dimension)
    is_in_shell = (squares >= inner**2) & (squares <= outer**2)
    shells = all_pairs.total(1 / volumes, is_other & is_in_shell)
    # Rounding can put a landing outside its own host's shell, where its weight would be too high.
    is_astray = (pair.other == host) & ~is_in_shell
    each = jnp.where(is_astray, -jnp.inf, all_pairs.log_pairs(terms, pair, arms, margin))
    found = all_pairs.total(each, is_other)
    found += terms.log_alone(sphere[None], place[None], margin)[0]
    return found - jnp.log(anywhere + each_host * shells)
