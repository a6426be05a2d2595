"""A move of `LevelSetWalk` whose cost grows with the bonds present, and not with all pairs.

The move is chosen first. The function that it switches and the equalities that hold are
then packed into a few slots, which make a small model of their own. All other functions
only weigh the proposal. A bond of finite range gets a variable s beside the position, and
its slot holds gap − s, so a step is as long as a sphere however narrow the well.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.projection import tolerance
from stratjax.geometry.rows import Rows
from stratjax.geometry.space import Space
from stratjax.geometry.traits import Backend, Traits
from stratjax.kernels.info import Cause, Info, Move
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.proposal import choose, draw_noise, first_cause, loses_draw
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.interaction import Well, is_drawn_bonded, log_normal

# A Gain rises by up to `sigma_bdy` times a slope, which for a pair is at most √2.
_SLOPE = 1.25
# A step of one diameter changes the bonds' lengths by this many well widths in all.
_VIBRATION = 3.0
# This share of steps is shortened, down to a well's width. Near a singular state, or with
# more bonds than slots, no longer step is accepted.
_SHORT_SHARE = 0.15


class Stage(eqx.Module):
    """What `slot_step` needs to know of some spheres' functions. Arrays have an entry for each."""

    odds: Float[Array, " functions"]  # of its Gain over its Lose; 0 if it cannot switch
    off: Int[Array, " functions"]  # its label when it is not an equality
    is_well: Bool[Array, " functions"]
    well: Well | None
    diameter: Array
    num_variables: Array  # the number of the position's variables that any function reads

    @property
    def reads_labels(self) -> bool:
        """Whether the density couples the labels of wells, other than by forbidding some."""
        return False

    @abc.abstractmethod
    def values(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def select(self, functions: Int[Array, " slots"]) -> Callable[[Array], Array]:
        """A function from a position to the values of these functions alone."""

    @abc.abstractmethod
    def log_weight(self, x: Array, values: Array, labels: Array) -> Array:
        """The log density under the delta measure."""

    @abc.abstractmethod
    def log_parts(self, x: Array, values: Array) -> tuple[Array, Array]:
        """For each function that is a well, the logs of its bonded and its loose weight."""

    def contains(self, x: Array) -> Array:
        return jnp.asarray(True)

    def has_room(self, labels: Array) -> Array:
        """Whether the equalities leave any way to move."""
        return ((labels == EQUALITY) & ~self.is_well).sum(dtype=jnp.int32) < self.num_variables


class EvaluatedState(NamedTuple):
    """A state, with its functions' values and its log density kept for reuse."""

    position: Array
    labels: Array
    values: Array
    log_weight: Array


def evaluated(stage: Stage, position: Array, labels: Array) -> EvaluatedState:
    values = stage.values(position)
    return EvaluatedState(position, labels, values, stage.log_weight(position, values, labels))


def slot_step(
    walk: LevelSetWalk,
    stage: Stage,
    num_slots: int,
    backend: Backend,
    key: Array,
    current: EvaluatedState,
) -> tuple[EvaluatedState, Info]:
    """Make one move, with the step sizes of `walk`.

    From a state whose equalities are dependent, it counts as a singular Same move.
    """
    x, labels = current.position, current.labels
    num_extras = 0 if stage.well is None else num_slots
    noise, uniforms = draw_noise(key, jnp.zeros(x.size + num_extras + 1, x.dtype), 4)
    for_move, for_level, for_length, for_verdict = uniforms
    rates, stays = _rates(walk, stage, current)
    switched = choose(rates, for_move * (stays + rates.sum()))
    active = labels == EQUALITY
    new_labels = jnp.where(switched, jnp.where(active, stage.off, EQUALITY), labels)

    functions, is_used, overflows = _pack(stage, switched, active, num_slots)
    old, new = (jnp.where(is_used, each[functions], FREE) for each in (labels, new_labels))
    selected, start, log_drawn = stage.select(functions), x.ravel(), jnp.zeros((), x.dtype)
    sized, constraints = walk, lambda point: selected(point.reshape(x.shape))
    if stage.well is not None:
        is_well = is_used & stage.is_well[functions]
        count = jnp.maximum(is_well.sum(dtype=x.dtype), 1)
        shrink = jnp.minimum(stage.well.width / walk.sigma, 1) ** jnp.maximum(
            1 - for_length / _SHORT_SHARE, 0
        )
        sized = walk.replace(sigma=walk.sigma * shrink, sigma_jump=walk.sigma_jump * shrink)
        # The new variables count from each bond's own s, in units that suit the step.
        unit = _VIBRATION * stage.well.width / (stage.diameter * shrink * jnp.sqrt(count))
        drawn = stage.well.centre + stage.well.width * noise[-1]
        lengths = jnp.where(old == EQUALITY, current.values[functions], drawn)
        start = jnp.concatenate([start, jnp.zeros(num_slots, x.dtype)])

        def constraints(point: Array) -> Array:
            own = jnp.where(is_well, lengths + unit * point[x.size :], 0)
            return selected(point[: x.size].reshape(x.shape)) - own

    traits = Traits(backend, start.size, is_stiff=stage.well is not None)
    layout = DenseLayout(Rows(tuple(range(num_slots)), num_slots), traits, num_slots)
    space = Space(Model(constraints, measure="delta"), start, layout)
    proposal, is_regular = sized.propose(space, old, new, noise[:-1], for_level)
    move, end = proposal.move, proposal.gradients.point
    if stage.well is not None:
        # While a pair is loose, its s has the density from which a Lose draws it.
        is_gain = move == Move.GAIN.value
        s = lengths[0] + jnp.where(is_gain, unit * end[x.size], 0)
        log_p = log_normal(s, stage.well.centre, stage.well.width)
        log_drawn = jnp.where(is_well[0], jnp.where(is_gain, log_p, -log_p), 0)

    there = evaluated(stage, end[: x.size].reshape(x.shape), new_labels)
    log_ratio = (
        proposal.log_ratio
        + (there.log_weight - current.log_weight)
        + log_drawn
        + _log_chance(*_rates(walk, stage, there), switched)
        - _log_chance(rates, stays, switched)
    )
    # As in `settle`: where an inequality is zero too, only rounding would decide.
    margin, is_bound = tolerance(there.position, walk.length), new_labels == INEQUALITY
    is_bound &= ~stage.is_well
    touches = is_bound & (jnp.abs(there.values) < margin) & (move == Move.LOSE.value)
    is_broken = (is_bound & (there.values <= margin) & ~touches).any()
    is_undefined = ~(there.log_weight < jnp.inf) | (is_bound & jnp.isnan(there.values)).any()
    failed = proposal.failures
    cause = first_cause(
        [
            # Equalities that are dependent in these few variables need not be so in the model.
            (Cause.PROJECTION, failed[Cause.PROJECTION] | failed[Cause.SINGULAR]),
            (Cause.INEQUALITY, is_broken | ~stage.contains(there.position)),
            (Cause.SINGULAR, touches.any()),
            (Cause.NAN, is_undefined),
            (Cause.METROPOLIS, loses_draw(for_verdict, log_ratio)),
            (Cause.REVERSE, failed[Cause.REVERSE]),
        ]
    )
    is_locked = overflows | ~is_regular
    cause = jnp.where(is_locked, Cause.SINGULAR.value, cause)
    move = jnp.where(is_locked, Move.SAME.value, move)
    is_accepted = cause == Cause.ACCEPTED.value
    kept = EvaluatedState(
        *(jnp.where(is_accepted, a, b) for a, b in zip(there, current, strict=True))
    )
    return kept, Info(is_accepted, move, cause, log_ratio, labels, State(*there[:2]))


def relabel(stage: Stage, key: Array, current: EvaluatedState) -> EvaluatedState:
    """Draw anew which wells count as bonded. Only this reaches states with redundant bonds."""
    if stage.well is None:
        return current
    bonded, loose = stage.log_parts(current.position, current.values)
    uniforms = draw_noise(key, jnp.zeros(0, current.values.dtype), current.labels.size)[1]
    is_bonded = is_drawn_bonded(uniforms, bonded, loose) & (stage.odds > 0)
    labels = jnp.where(stage.is_well, jnp.where(is_bonded, EQUALITY, stage.off), current.labels)
    log_weight = stage.log_weight(current.position, current.values, labels)
    is_kept = log_weight > -jnp.inf
    if stage.reads_labels:  # the draw is then only a proposal
        expected = jnp.where(
            labels != current.labels, jnp.where(is_bonded, 1, -1) * (bonded - loose), 0
        )
        uniform = jax.random.uniform(jax.random.fold_in(key, 1), (), log_weight.dtype)
        is_kept &= ~loses_draw(uniform, log_weight - current.log_weight - expected.sum())
    return current._replace(
        labels=jnp.where(is_kept, labels, current.labels),
        log_weight=jnp.where(is_kept, log_weight, current.log_weight),
    )


def gain_odds(walk: LevelSetWalk, kappa: Array, diameter: Array) -> Array:
    """The `Stage.odds` for these stickinesses, as `walk.gain_odds` times diameter / κ."""
    return jnp.where(kappa > 0, walk.gain_odds * diameter / kappa, 0).astype(diameter.dtype)


def _rates(walk: LevelSetWalk, stage: Stage, current: EvaluatedState) -> tuple[Array, Array]:
    """The rate of each function's jump, and the rate of a Same move."""
    active, gaps, reach = current.labels == EQUALITY, current.values, _SLOPE * walk.sigma_bdy
    if stage.well is not None:
        gaps = gaps - jnp.where(stage.is_well, stage.well.centre, 0)
        reach = reach + jnp.where(stage.is_well, 2 * stage.well.width, 0)
    has_room = stage.has_room(current.labels)
    is_offered = (stage.odds > 0) & (active | (has_room & (jnp.abs(gaps) < reach)))
    rates = jnp.where(is_offered, jnp.minimum(jnp.where(active, stage.odds, 1 / stage.odds), 1), 0)
    return rates, jnp.where(has_room | ~is_offered.any(), walk.same_rate, 0)


def _log_chance(rates: Array, stays: Array, switched: Array) -> Array:
    rate = jnp.where(switched.any(), jnp.where(switched, rates, 0).sum(), stays)
    return jnp.log(rate / (stays + rates.sum()))


def _pack(stage: Stage, switched: Array, active: Array, count: int) -> tuple[Array, Array, Array]:
    """The function in each slot, whether it is used, and whether a constraint got none.

    Slot 0 is the switched function's, so a move and its reverse fill the others alike.
    Wells come last: one that gets no slot still has its weight.
    """
    is_firm, is_soft = (active & ~switched & each for each in (~stage.is_well, stage.is_well))
    places = jnp.cumsum(is_firm, dtype=jnp.int32)
    num_firm = places[-1]
    if stage.well is not None:
        places = jnp.where(is_firm, places, num_firm + jnp.cumsum(is_soft, dtype=jnp.int32))
    places = jnp.where(switched, 0, jnp.where(active, places, count))
    is_in = places[None] == np.arange(count, dtype=np.int32)[:, None]
    numbers = np.arange(1, active.size + 1, dtype=np.int32)[None]
    found = jnp.where(is_in, numbers, 0).sum(axis=1, dtype=jnp.int32)
    return jnp.maximum(found - 1, 0), found > 0, num_firm >= count
