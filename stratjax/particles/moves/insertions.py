"""Moves that insert a sphere or a body from the reservoir, or remove one.

A new sphere lands at a uniform point, or with sticky contacts to up to one sphere for each axis.
Those are its *anchors*: the first is any sphere, and the others are drawn from those near it. A
sphere's weight is the target's density at its place over the density of that proposal. An insertion
is accepted by this weight and a removal by its inverse, so one function serves both. The labels of
wells are summed out during the trials, and those of the new spheres are then drawn. Under a
`Valence` they depend on each other, so only spheres with no bond in a well come and go. A body
lands with a uniform place and rotation and no sticky contact, and leaves only while it has none.
docs/open-systems.md gives the ratio.
"""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import as_normals
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Counts, Tally
from stratjax.kernels.trajectory import loop_bound
from stratjax.model.arguments import EitherArray, Scalar
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.held import with_absent_bodies
from stratjax.particles.moves import all_pairs
from stratjax.particles.moves.local_kernel import LocalKernel, Swept
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.outcomes import counted, outcome
from stratjax.particles.near_pairs import with_ties_and_walls
from stratjax.particles.patches.jumps import Anchors, Cap, place
from stratjax.particles.patches.vectors import Rotation, Vector, entry, select
from stratjax.particles.periodic import Components, nearest_components, squared, towards, wrap
from stratjax.particles.reservoir import MOST_FULL, PRESSES
from stratjax.particles.terms import Terms
from stratjax.particles.valence import count_bonds

# The rows of the counts. An insertion gains dimensions, and a removal loses them.
INSERTION, REMOVAL = Move.GAIN, Move.LOSE
TRIALS_IN_A_ROUND = 64  # whose random numbers are drawn at once
_SLACK = 10  # in tolerances: a sphere this near another, and not bonded to it, cannot be removed
_NUM_UNIFORMS = 13  # and one more for each axis


class Pool(NamedTuple):
    """The state of all spheres, present or absent, as it passes from one trial to the next."""

    columns: tuple[Float[Array, " spheres"], ...]  # the centres along each axis
    orientations: Float[Array, "spheres 4"] | None
    is_present: Bool[Array, " spheres"]
    order: Int[Array, " spheres"]  # the particles' first spheres by species, those present first
    numbers: Int[Array, " species"]
    degrees: Int[Array, " spheres"]  # its bonds; on a wall, too many for any removal
    limits: Int[Array, " spheres"] | None  # the highest degree that its `Valence` allows
    births: Int[Array, " spheres"]  # the trial that inserted it, or -1
    anchors: tuple[Int[Array, " spheres"], ...]  # the spheres that it was inserted onto, or -1

    def centre(self, sphere: Array) -> Array:
        return jnp.stack([each[sphere] for each in self.columns])

    def arms(self, terms: Terms, point: Array) -> Components:
        """The vectors from a point to every sphere."""
        apart = [each - point[axis] for axis, each in enumerate(self.columns)]
        return nearest_components(terms.periods, apart)

    def with_particle(self, is_own: Array, members: Array, places: Array, turn: Array) -> "Pool":
        """The pool with `members` at their places and turned, if `is_own` marks their spheres."""
        is_it = members[:, None] == np.arange(len(is_own), dtype=np.int32)[None]
        columns = tuple(
            jnp.where(is_own, jnp.where(is_it, places[:, k, None], 0).sum(axis=0), each)
            for k, each in enumerate(self.columns)
        )
        if self.orientations is None:
            return self._replace(columns=columns)
        turns = jnp.where(is_own[:, None], turn[None], self.orientations)
        return self._replace(columns=columns, orientations=turns)


class Placement(NamedTuple):
    """A place for one sphere, and how it would be proposed."""

    centre: Array
    log_density: Array  # under the delta measure; NaN if it could not be proposed
    anchors: tuple[Array, ...] = ()  # one for each axis, or -1


@register("Insertions")
class Insertions(LocalKernel):
    """Insertions and removals, one after another. Each trial looks at all spheres.

    Attributes:
        num_rounds: The rounds in a step, each of `TRIALS_IN_A_ROUND` trials.
        log_bias: For `isotherm`: entry n is added to the log activity between n spheres and n + 1.
        pull: For the warm-up of `isotherm`: a bias towards an n that each step draws at random.
    """

    num_rounds: Scalar
    log_bias: Float[Array | np.ndarray, " spheres"] | None = None
    pull: Scalar | None = None

    keeps_valence: ClassVar[bool] = True
    moves_bodies: ClassVar[bool] = True

    def __init__(self, model: Model, num_trials: int):
        self.model, self.num_rounds = model, math.ceil(num_trials / TRIALS_IN_A_ROUND)

    def one_pass(self) -> tuple[Self, int]:
        return self.replace(num_rounds=1), min(int(self.num_rounds), 4)

    def step_sizes(self) -> None:
        return None

    def with_static_counts(self) -> Self:
        return self.replace(num_rounds=int(self.num_rounds))

    def empty_tally(self, state: State) -> Tally:
        """A blank tally. Under a bias, its statistics are one chain's `Ledger.sums`."""
        if self.log_bias is None:
            return Tally.empty(self.model.strata)
        sums = jnp.zeros((len(self.log_bias) + 1, 2, 3), state.position.dtype)
        return Tally.empty(self.model.strata, sums)

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        (count, dimension), (for_trials, for_labels) = x.shape, jax.random.split(key)
        first, bias = _pool_of(terms, x, functions), None
        if self.log_bias is not None and self.pull is not None:
            most = len(self.log_bias)
            aim = jax.random.uniform(jax.random.fold_in(for_labels, 1), (), x.dtype) * most
            pulls = jnp.where(np.arange(most, dtype=x.dtype) < aim, self.pull, -self.pull)
            bias = jnp.stack([self.log_bias + pulls, self.log_bias], axis=1).astype(x.dtype)

        def one_trial(pool: Pool, item: PyTree) -> tuple[Pool, PyTree]:
            return _trial(terms, bias, pool, *item)

        def one_round(number: Array, carry: tuple[Pool, Tally]) -> tuple[Pool, Tally]:
            width = _NUM_UNIFORMS + dimension + count * _has_contacts(terms)
            shape = TRIALS_IN_A_ROUND, width
            noise = uniforms(jax.random.fold_in(for_trials, number), shape, x.dtype)
            trials = jnp.int32(number) * shape[0] + np.arange(shape[0], dtype=np.int32)
            # Under a global term, make only the share of the trials that `is_due` marks.
            is_tried = trials >= 0 if is_due is None else is_due[trials % count]
            items: PyTree = trials, is_tried, noise
            pool, (outcomes, cells, sums) = lax.scan(one_trial, carry[0], items)
            counts, totals = carry[1]
            if totals is not None:
                totals = totals.reshape(-1, 3).at[cells].add(sums).reshape(totals.shape)
            return pool, Tally(counted(outcomes, counts), totals)

        start = first, self.empty_tally(State(x, functions))
        pool, tally = lax.fori_loop(0, loop_bound(True, self.num_rounds, 0), one_round, start)
        y = jnp.where(pool.is_present[:, None], jnp.stack(pool.columns, axis=1), 0)
        y = with_absent_bodies(terms.shapes, y, pool.is_present)
        new, fits = _list_bonds(for_labels, terms, pool, x, y, functions)
        return Swept(y, new, tally, fits, pool.orientations, pool.is_present)

    def move_name(self, move: Move) -> str:
        return {INSERTION: "Insertion", REMOVAL: "Removal"}.get(move, "Whole step")

    def proposals(self, counts: Counts) -> Counts:
        """The counts, less the insertions that found no room, of which `omissions` warns."""
        is_proposed = np.ones(counts.shape[-2:], counts.dtype)
        is_proposed[INSERTION, Cause.CAPACITY] = 0
        return counts * np.expand_dims(is_proposed, tuple(range(counts.ndim - 2)))

    def counted_omissions(self, counts: Counts) -> dict[str, EitherArray]:
        text = (
            f"Over {MOST_FULL:.1%} of the insertions found all particles of their kind present "
            f"already, so the run {PRESSES}"
        )
        return {text: counts[INSERTION, Cause.CAPACITY] > MOST_FULL * counts[INSERTION].sum()}


def _has_contacts(terms: Terms) -> bool:
    return terms.pairs is not None and terms.well is None and terms.interaction.kappa is not None


def _pool_of(terms: Terms, x: Array, functions: Array) -> Pool:
    reservoir, is_present, (count, dimension) = terms.reservoir, terms.is_present, x.shape
    assert reservoir is not None and is_present is not None
    species = np.where(reservoir.firsts.any(axis=0), reservoir.species, count).astype(np.int32)
    ranks = 2 * species + (~is_present).astype(jnp.int32)
    degrees = (dimension + 1) * terms.on_walls(functions).any(axis=0).astype(jnp.int32)
    none = jnp.full(count, -1, jnp.int32)
    limits = None if terms.valence is None else degrees + jnp.minimum(terms.valence.limits, count)
    if _has_contacts(terms) or terms.valence is not None:
        degrees += count_bonds(count, *terms.bonded_pairs(functions))
    return Pool(
        tuple(x.T),
        terms.orientations,
        is_present,
        jnp.argsort(ranks).astype(jnp.int32),
        reservoir.numbers(is_present),
        degrees,
        limits,
        none,
        (none,) * dimension * _has_contacts(terms),
    )


def _below(count: Array | int, uniform: Array) -> Array:
    """A uniform integer from 0 to `count` − 1."""
    found = (uniform * jnp.asarray(count, uniform.dtype)).astype(jnp.int32)
    return jnp.maximum(jnp.minimum(found, count - 1), 0)


def _trial(
    terms: Terms,
    bias: Float[Array, "spheres 2"] | None,
    pool: Pool,
    trial: Array,
    is_tried: Array,
    noise: Array,
) -> tuple[Pool, tuple[Array, Array, Array]]:
    """The pool after one trial, its outcome, and where and what it adds to the statistics.

    Column 0 of `bias` enters the Metropolis test, and column 1 the recorded chance.
    """
    reservoir, dimension, dtype = terms.reservoir, len(pool.columns), noise.dtype
    assert reservoir is not None and terms.box is not None
    room, spheres = reservoir.room, jnp.arange(len(pool.order), dtype=jnp.int32)
    kind = _below(len(room), noise[0]) if len(room) > 1 else 0
    is_insertion, number = noise[1] < 0.5, pool.numbers[kind]
    step = jnp.where(is_insertion, 1, -1).astype(jnp.int32)
    first = jnp.asarray(np.cumsum(room, dtype=np.int32) - room)[kind]
    choices = jnp.where(is_insertion, jnp.asarray(room)[kind] - number, number)
    rank = first + jnp.where(is_insertion, number, 0) + _below(choices, noise[2])
    edge = first + number + jnp.minimum(step, 0)
    sphere, displaced = (pool.order.at[each].get(mode="clip") for each in (rank, edge))
    is_own, box = terms.bodies.firsts == sphere, terms.box.astype(dtype)
    is_other, anywhere = pool.is_present & ~is_own, box * noise[_NUM_UNIFORMS:][:dimension]
    placement = Placement(
        jnp.where(is_insertion, anywhere, pool.centre(sphere)), -jnp.log(box).sum()
    )
    if _has_contacts(terms):
        bonded = _with_bonds(terms, pool, sphere, is_other, is_insertion, placement, noise)
        loose = placement._replace(anchors=(jnp.int32(-1),) * dimension)
        placement = select(jnp.asarray(terms.bodies.is_alone)[sphere], bonded, loose)
    turn = as_normals(noise[9:13]) * np.array([1, dimension - 2, dimension - 2, 1], dtype)
    turn = jnp.where(is_insertion, turn * lax.rsqrt(jnp.sum(turn**2)), np.eye(4, dtype=dtype)[0])
    members, places = _placed(terms, pool, sphere, placement.centre, turn)
    landed = pool.with_particle(is_own & is_insertion, members, places, turn)
    is_bond = sum((spheres == each for each in placement.anchors), jnp.zeros(len(spheres), bool))
    now = terms.oriented(landed.orientations).following(jnp.stack(landed.columns, axis=1))
    log_weight = _log_factors(now, pool, members, places, is_other, is_bond, is_insertion)
    total, larger = pool.numbers.sum(dtype=jnp.int32), (number + jnp.maximum(step, 0)).astype(dtype)
    log_weight += jnp.log(reservoir.activity.astype(dtype)[kind] / larger) - placement.log_density
    biases = (
        jnp.zeros(2, dtype)
        if bias is None
        else bias[jnp.maximum(total - jnp.int32(~is_insertion), 0)]
    )
    size = sum((jnp.int32(each >= 0) for each in placement.anchors), jnp.int32(0))
    is_possible = (choices > 0) & jnp.isfinite(log_weight)
    is_possible &= is_insertion | (
        pool.degrees[jnp.where(members >= 0, members, sphere)].max() == size
    )
    if pool.limits is not None:
        is_over = pool.degrees + jnp.where(is_own, size, jnp.int32(is_bond)) > pool.limits
        is_possible &= ~(is_insertion & is_over.any())
    log_ratios = step.astype(dtype) * (log_weight + biases)
    chance, recorded = jnp.where(is_possible, jnp.exp(jnp.minimum(log_ratios, 0)), 0)
    is_accepted, is_full = is_tried & (noise[3] < chance), is_insertion & (choices == 0)

    change, is_new = jnp.where(is_accepted, step, 0), is_own & is_accepted & is_insertion
    order = jnp.where(is_accepted & (spheres == rank), displaced, pool.order)
    pool = Pool(
        *pool.with_particle(is_new, members, places, turn)[:2],
        pool.is_present ^ (is_own & is_accepted),
        jnp.where(is_accepted & (spheres == edge), sphere, order),
        pool.numbers + jnp.where(np.arange(len(room), dtype=np.int32) == kind, change, 0),
        pool.degrees + change * jnp.where(is_own, size, jnp.int32(is_bond))
        if placement.anchors
        else pool.degrees,
        pool.limits,
        jnp.where(is_new, trial, pool.births) if placement.anchors else pool.births,
        tuple(
            jnp.where(is_new, *each) for each in zip(placement.anchors, pool.anchors, strict=True)
        ),
    )
    cause = jnp.where(is_possible, Cause.METROPOLIS.value, Cause.INEQUALITY.value)
    cause = jnp.where(is_full, Cause.CAPACITY.value, cause)
    cause = jnp.where(is_accepted, Cause.ACCEPTED.value, cause)
    move = jnp.where(is_insertion, INSERTION.value, REMOVAL.value)
    sums = jnp.stack([jnp.ones_like(chance), recorded, is_full.astype(dtype)])
    return pool, (outcome(is_tried, move, cause), 2 * total + jnp.int32(is_insertion), sums)


def _placed(
    terms: Terms, pool: Pool, sphere: Array, centre: Array, turn: Array
) -> tuple[Int[Array, " members"], Float[Array, "members axes"]]:
    """A particle's spheres, padded with -1, and their places once its first is at `centre`."""
    if not terms.bodies.groups:
        return sphere[None], centre[None]
    members = jnp.asarray(terms.bodies.members)[sphere]
    apart = pool.centre(jnp.where(members >= 0, members, sphere)).T - pool.centre(sphere)[None]
    arms = Rotation.of(turn).apply(Vector.of(apart).nearest_image(terms.periods))
    return members, centre[None] + jnp.stack(arms.parts[: len(centre)], axis=1)


def _slack(terms: Terms, dtype: np.dtype) -> Array:
    """The gap within which a sticky pair is taken to touch."""
    assert terms.box is not None
    return _SLACK * tolerance(terms.box.astype(dtype), terms.diameter.astype(dtype))


def _with_bonds(
    terms: Terms,
    pool: Pool,
    sphere: Array,
    is_other: Array,
    is_insertion: Array,
    loose: Placement,
    noise: Array,
) -> Placement:
    """An insertion's anchors and place, or a removal's partners in a random order.

    The target's weight is divided by the number of orders, so that each state counts once.
    """
    assert terms.pairs is not None
    dimension, dtype, count = len(pool.columns), noise.dtype, len(is_other)
    spheres, radii = jnp.arange(count, dtype=jnp.int32), jnp.asarray(terms.pairs.radii, dtype)
    contact, bits = radii[sphere] + radii, count.bit_length()
    # A ticket is random bits followed by a sphere's number, so a maximum picks a uniform sphere.
    tickets = ((noise[-count:] * 2.0 ** (31 - bits)).astype(jnp.int32) << bits) + spheres

    def pick(is_offered: Array) -> Array:
        best = lax.optimization_barrier(jnp.where(is_offered, tickets, -1)).max()
        return jnp.where(best < 0, -1, best & (2**bits - 1))

    gaps = terms.interaction.gap(squared(pool.arms(terms, loose.centre)), contact)
    is_offered = is_other & (is_insertion | (jnp.abs(gaps) < _slack(terms, dtype)))
    size = jnp.where(is_insertion, _below(dimension + 1, noise[4]), pool.degrees[sphere])
    found = [pick(is_offered)]
    origin = pool.centre(found[0])
    is_near = squared(pool.arms(terms, origin)) < (contact + contact[found[0]]) ** 2
    is_near &= is_other & (spheres != found[0])
    is_offered &= is_near
    for _ in range(1, dimension):
        found.append(pick(is_offered))
        is_offered &= spheres != found[-1]
    near, others = is_near.sum(dtype=dtype), jnp.stack(found)
    everyone = is_other.sum(dtype=dtype)
    orders = jnp.stack([everyone, everyone * near / 2, everyone * near * (near - 1) / 6])
    anchors = Anchors(size, others, contact[others])
    if dimension == 1:
        centre = origin + jnp.where(noise[5] < 0.5, -1, 1) * anchors.lengths
        density, is_nearest = jnp.asarray(0.5, dtype), jnp.asarray(True)
    else:
        centres = Vector.of(jnp.stack([each[others] for each in pool.columns], -1))
        offsets = (centres - Vector.of(origin)).nearest_image(terms.periods)
        # The whole surface of the first anchor is one cap, whose axis is arbitrary.
        axis = Vector.of(jnp.asarray([0.6, 0.8, 0][:dimension], dtype))
        cap = Cap(others[0], others[0], anchors.lengths[0], Vector.of(origin), axis, -1 + 0 * near)
        normals = Vector.of(as_normals(noise[6 : 6 + dimension]))
        point, density = place(dimension, cap, anchors, offsets, noise[5], normals)
        centre = jnp.stack(point.parts[:dimension])
        # In a small box, a bond may join another image than the one that an insertion would take.
        arms = (centres - Vector.of(loose.centre)).nearest_image(terms.periods)
        is_same = (offsets - (arms - entry(arms, 0))).norm() < anchors.lengths[0]
        is_nearest = is_insertion | (is_same | ~anchors.is_used).all()
    centre = centre if terms.periods is None else wrap(terms.periods, centre)
    is_whole = is_nearest & ((others >= 0) | ~anchors.is_used).all() & (size <= dimension)
    bonded = jnp.where(is_whole, jnp.log(density / orders.at[size - 1].get(mode="clip")), jnp.nan)
    return Placement(
        jnp.where(is_insertion & (size > 0), centre, loose.centre),
        jnp.where(size > 0, bonded, loose.log_density) - math.log(dimension + 1),
        tuple(jnp.where(n < size, each, -1) for n, each in enumerate(found)),
    )


def _log_factors(
    terms: Terms,
    pool: Pool,
    members: Array,
    places: Array,
    is_other: Array,
    is_bond: Array,
    is_new: Array,
) -> Array:
    """The log of all the factors of a particle's spheres. It is -inf within rounding of a core."""
    assert terms.box is not None
    dtype, is_real = places.dtype, members >= 0
    margin = tolerance(terms.box.astype(dtype), jnp.zeros((), dtype))
    total = jnp.where(is_real, terms.log_alone(members, places, margin), 0).sum()
    if terms.pairs is None:
        return total
    interaction, is_bond = terms.interaction, is_bond[None]
    arms = towards(terms.periods, places, lambda axis: pool.columns[axis][None])
    pair = all_pairs.with_everyone(terms, members, dtype)
    if interaction.well is not None and terms.valence is None:
        each = interaction.log_factor(pair, arms)
    elif not _has_contacts(terms):
        each = interaction.log_loose(pair, squared(arms), margin)
    else:
        gaps, slack = interaction.gap(squared(arms), pair.contact), _slack(terms, dtype)
        fits = jnp.where(is_bond, jnp.abs(gaps) < jnp.where(is_new, margin, slack), gaps > slack)
        each = jnp.where(fits, jnp.where(is_bond, *interaction.log_weights(pair, arms)), -jnp.inf)
    return total + all_pairs.total(each, is_real[:, None] & is_other[None]).astype(dtype)


def _list_bonds(
    key: Array, terms: Terms, pool: Pool, before: Array, x: Array, old: Array
) -> tuple[Array, Array]:
    """The list of equalities after the trials, and whether it is no longer than the `old` one."""
    if terms.pairs is None or terms.interaction.kappa is None:
        return old, jnp.asarray(True)
    if terms.well is None:
        # A bond lasts until either sphere is removed, even if that one is then inserted again.
        pairs, is_pair = terms.bonded_pairs(old)
        is_pair &= (pool.is_present & (pool.births < 0))[pairs].all(axis=1)
        anchors, own = jnp.stack(pool.anchors), jnp.arange(len(x), dtype=jnp.int32)[None]
        is_made = (anchors >= 0) & pool.is_present[None] & pool.is_present[anchors]
        is_made &= pool.births[anchors] < pool.births[None]
        made = terms.pairs.first + terms.pairs.numbering.number(own, anchors)
        functions, is_bond = jnp.append(old, made), jnp.append(is_pair, is_made)
        return with_ties_and_walls(terms, functions, is_bond, terms.on_walls(old), len(old))
    if terms.valence is not None:  # no sphere that came or went had a bond
        return old, jnp.asarray(True)
    has_changed = (x != before).any(axis=1) | (pool.is_present != terms.is_present)
    now = terms.oriented(pool.orientations).following(x).among(pool.is_present)
    return all_pairs.redraw_bonds(key, now, x, old, has_changed)[:2]
