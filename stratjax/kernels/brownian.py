"""Sticky Brownian dynamics, as a Metropolis chain.

A tick is one Langevin step of all variables, in which any number of functions stick,
leave or bounce, each by the law in `contact.py`. Those functions and the equalities
define a family of level sets, and the tick moves from one of them to another, as a jump
of `LevelSetWalk` does. Boundaries that meet at right angles cause no rejection, however
many are near, so none slows another's clock. Oblique ones cause a few, in proportion to
their number and to the tick's duration, so a large system takes several ticks in a step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.interface import Frame, reciprocal
from stratjax.geometry.projection import Projection, has_returned, judge, newton
from stratjax.geometry.space import Space
from stratjax.kernels import mirrors, same
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.clock import slow_clock
from stratjax.kernels.contact import Outcome, StickyLevels
from stratjax.kernels.info import Cause, Info, Move, StepCount
from stratjax.kernels.proposal import Proposal, draw_noise, settle
from stratjax.kernels.storage import register
from stratjax.kernels.switches import check_one_sided, has_hard_walls, switch, weigh_switches
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import check_count, check_positive
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State

# A step is divided into ticks, one for every so many boundaries.
_BOUNDARIES_PER_TICK = 32


class _Endpoint(NamedTuple):
    """The geometry, density and force at one end of a tick."""

    frame: Frame
    log_target: Array
    force: Array
    contacts: StickyLevels
    is_hard: Array  # the inequalities that cannot become equalities from here

    def aims(self, step: Array) -> Array:
        """The value of each function after `step`, to first order."""
        gradients = self.frame.gradients
        return gradients.values + gradients.slopes(step) * gradients.norms


class Leg(NamedTuple):
    """The proposal of a tick, or its reverse: where it sets out, and what it draws there."""

    endpoint: _Endpoint
    labels: Array
    kick: Array  # the tangent step, before any wall mirrors it
    aims: Array
    outcome: Outcome


@register("StickyBrownian")
class StickyBrownian(BuiltinKernel):
    """Brownian motion within each stratum, which sticks to boundaries and leaves them.

    The drift is `diffusivity` times the gradient of the target's log density. Every variable
    has that one diffusivity, and there are no hydrodynamic interactions. The stationary
    distribution is exact at any time step, and paths converge as it shrinks. For paths from
    a given start, call `sample` with `num_warmup=0`. Paths stay in the laboratory's frame:
    the model's `recentre` is not applied, so nothing is shifted or wrapped into a box.

    Args:
        model: The target. None of its functions may be two-sided.
        time_step: The time that a step takes. A variable moves by √(2 D time_step), which
            should be small beside the radii of curvature and the gaps between walls.
        diffusivity: D. A free variable's variance grows as 2 D t.
        newton_iterations: As for `RandomWalk`.

    Example:
        `sj.sample(key, sj.StickyBrownian(model, time_step=1e-3), x, num_warmup=0)`
    """

    time_step: Array | float
    diffusivity: Array | float
    newton_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        time_step: Array | float,
        diffusivity: Array | float = 1.0,
        newton_iterations: int = 2,
    ):
        check_positive(time_step=time_step, diffusivity=diffusivity)
        self.model = model
        self.time_step, self.diffusivity = time_step, diffusivity
        self.newton_iterations = check_count("newton_iterations", newton_iterations)

    def __check_init__(self) -> None:
        if isinstance(self.model, Model):
            check_one_sided(self.model)

    @property
    def length(self) -> Array:
        return jnp.sqrt(2 * self.diffusivity * self.time_step)

    def model_for_starts(self) -> Model:
        return self.model.replace(recentre=None) if self.model.recentre else self.model

    def step_duration(self) -> float:
        """`time_step` as it was written, though a run may have rounded it to float32."""
        exact = float(np.asarray(self.time_step))
        return float(str(np.float32(exact))) if float(np.float32(exact)) == exact else exact

    @property
    def num_ticks(self) -> int:
        """The ticks in one step. At most one boundary for each variable counts: no more meet."""
        assert self.layout is not None
        choices = self.model.strata.choices(self.layout.rows.num_functions)
        count = min(
            int((choices == INEQUALITY).any(axis=0).sum()), self.layout.traits.num_variables
        )
        return max(-(-count // _BOUNDARIES_PER_TICK), 1)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        """Take all the ticks of one step, and return the info of the last."""
        keys = jax.random.split(key, self.num_ticks)
        state, infos = lax.scan(lambda state, key: self._tick(key, state), state, keys)
        return state, jax.tree.map(lambda leaf: leaf[-1], infos)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        def tick(index: Array, carry: tuple[State, Tally]) -> tuple[State, Tally]:
            state, info = self._tick(jax.random.fold_in(key, index), carry[0])
            return state, carry[1].add(self.model.strata, info)

        return lax.fori_loop(0, self.num_ticks, tick, (state, tally))

    def warnings_from(self, counts: np.ndarray) -> Iterator[str]:
        return slow_clock(self.step_duration(), counts)

    def for_one_tick(self) -> "StickyBrownian":
        """The kernel whose `transition` is one tick of this one."""
        model, duration = self.model.replace(recentre=None), self.time_step / self.num_ticks
        return self.replace(model=model, time_step=duration)

    def _tick(self, key: Array, state: State) -> tuple[State, Info]:
        return BuiltinKernel.move(self.for_one_tick(), key, state)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        return self.transition_with_legs(key, space, point, labels)[:2]

    def transition_with_legs(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info, Leg, Leg]:
        """`transition`, and the forward and reverse proposals that the Metropolis test compared."""
        rows, strata = space.layout.rows, self.model.strata
        noise, uniforms = draw_noise(key, point, 3 * len(rows) + 1)
        for_contacts = jnp.stack([rows.spread(u, 0.5) for u in jnp.split(uniforms[1:], 3)])
        has_walls = has_hard_walls(strata, labels.size)

        here = self._endpoint(space, point, labels)
        step = kick = here.frame.tangent(self._drift(here) + self.length * noise)
        if has_walls:
            walls = mirrors.crossed(space, here.frame, here.is_hard, kick)
            step = mirrors.fold(space, here.frame, walls, kick)
        aims = here.aims(step)
        outcome = here.contacts.draw(aims, for_contacts)
        new_labels, exists = switch(strata, labels, outcome.switches)
        held = here.frame.active | outcome.touches
        level_set = here.frame.gradients.frame(space.values, held)
        forward = self._travel(space, level_set, step, outcome.levels)

        there = self._endpoint(space, forward.point, new_labels)
        gradients, reversal = there.frame.gradients, here.contacts.undo(outcome, aims)
        new_level_set = gradients.frame(space.values, held)
        targets = jnp.where(there.frame.active, 0, outcome.aims_back)
        step_back = kick_back = _aimed(new_level_set, point - forward.point, targets)
        back = self._travel(space, new_level_set, step_back, reversal.levels)
        is_mirrored = jnp.asarray(True)
        if has_walls:
            kick_back = mirrors.fold(space, there.frame, walls, step_back, undo=True)
            walls_back = mirrors.crossed(space, there.frame, there.is_hard, kick_back)
            is_mirrored = (walls_back == walls).all()

        leg = Leg(here, labels, kick, aims, outcome)
        leg_back = Leg(there, new_labels, kick_back, there.aims(step_back), reversal)
        log_ratio = self._log_flux(leg_back, new_level_set) - self._log_flux(leg, level_set)
        is_regular = level_set.is_regular & new_level_set.is_regular
        # Boundaries that are all touched in one tick may have no point in common.
        is_crowded = (outcome.touches.sum() > 1) & ~is_regular
        is_crowded |= held.sum() > space.layout.num_slots
        failures = {
            Cause.PROJECTION: ~forward.converged | is_crowded,
            Cause.INEQUALITY: ~exists | ~is_mirrored,
            Cause.SINGULAR: ~is_regular,
            Cause.REVERSE: ~has_returned(back, point, forward.point, self.length),
        }
        move = _move(outcome.switches, here.frame.active)
        proposal = Proposal(move, gradients, new_labels, there.log_target, log_ratio, failures)
        return *settle(space, labels, proposal, uniforms[0], self.length), leg, leg_back

    def _endpoint(self, space: Space, point: Array, labels: Array) -> _Endpoint:
        frame = space.frame(point, labels == EQUALITY)
        can_switch, log_kappas = weigh_switches(self.model, space.position(point, labels), labels)
        # The slope of each function within the stratum on which it is free.
        shares = jnp.where(frame.active, 1 / frame.inverse_diagonal(), frame.tangent_shares())
        slopes = frame.gradients.norms * jnp.sqrt(jnp.maximum(shares, jnp.finfo(point.dtype).eps))
        slopes = jnp.where(slopes > 0, slopes, 1)
        if self.model.measure == "surface":
            log_kappas += jnp.log(slopes)
        is_bound = labels == INEQUALITY
        contacts = StickyLevels(
            can_switch & is_bound,
            can_switch & frame.active,
            frame.gradients.values,
            self.length * slopes,
            log_kappas,
        )
        force = space.weight_slope(point, labels)
        if not space.is_flat:
            force += space.volume_force(frame)
        log_target = space.log_target(frame, labels)
        return _Endpoint(frame, log_target, force, contacts, is_bound & ~can_switch)

    def _drift(self, endpoint: _Endpoint) -> Array:
        return self.diffusivity * self.time_step * endpoint.force

    def _travel(self, space: Space, origin: Frame, step: Array, levels: Array) -> Projection:
        """Step and project to `levels`. A tick and its reverse both go through here."""

        def residual(point: Array) -> Array:
            return space.values(point) - levels

        gradients = origin.gradients
        end = gradients.point + _aimed(origin, step, levels)
        if space.is_flat:
            end -= origin.normal_step(residual(end) * reciprocal(gradients.norms))
        else:
            chart = gradients.chart(origin.active)
            end = newton(space, chart, end, self.newton_iterations, self.length, levels)
        return judge(end, residual(end), gradients, origin.active, self.length)

    def noise_of(self, leg: Leg) -> Array:
        """The leg's kick without its drift."""
        return leg.kick - leg.endpoint.frame.tangent(self._drift(leg.endpoint))

    def _log_flux(self, leg: Leg, level_set: Frame) -> Array:
        """The log of the target's density at the leg's start, times that of the leg's proposal."""
        (endpoint, _, kick, aims, outcome), noise = leg, self.noise_of(leg)
        log_width = jnp.log(float(np.sqrt(2 * np.pi)) * self.length)
        log_kick = same.log_density(noise, self.length)
        log_kick -= endpoint.frame.dimension.astype(kick.dtype) * log_width
        # The co-area formula, once for the point's levels and once for the step's aims.
        log_slopes = 2 * (level_set.log_volume - endpoint.frame.log_volume)
        return (
            endpoint.log_target
            + log_kick
            - log_slopes
            + endpoint.contacts.log_density(aims, outcome)
        )


def _aimed(level_set: Frame, step: Array, levels: Array) -> Array:
    """`step` with the normal part that reaches `levels`, to first order."""
    gradients = level_set.gradients
    distances = (levels - gradients.values) * reciprocal(gradients.norms)
    return step + level_set.normal_step(distances - gradients.slopes(step))


def _move(switches: Array, active: Array) -> Array:
    """The `Move` of a tick. One in which some functions stick and others leave is a Lose."""
    jump = jnp.where((switches & ~active).any(), Move.LOSE.value, Move.GAIN.value)
    return jnp.where(switches.any(), jump, Move.SAME.value).astype(jnp.int32)
