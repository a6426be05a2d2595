"""A sampler whose jumps move between level sets.

A point where q = h lies on a level set that runs parallel to the stratum where q = 0.
A Gain draws h, a Lose sets it to zero, and both then move between the two level sets
just as a Same move does within one. The tangent determinants cancel, and the co-area
formula leaves a ratio of Gaussians and slopes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stratjax.geometry.face import Face, face
from stratjax.geometry.interface import Frame, Gradients, pick, reciprocal
from stratjax.geometry.projection import Projection, has_returned, judge, newton
from stratjax.geometry.space import Space
from stratjax.kernels import same
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Info, Move, StepCount, describe_move
from stratjax.kernels.proposal import Proposal, choose, draw_noise, loses_draw, settle
from stratjax.kernels.reversal import Flag, Transit, by_direction, forward_and_reverse, log_ratio
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar, check_count, check_positive, check_rates
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State

# Log ratios are clipped to this, so that a few extreme ones do not drive the tuning.
_LARGEST_LOG_RATIO = 3.0
# The rate of a Same move when functions take turns (see `turns.py`), where each jump's rate is 1.
_SAME_IN_A_TURN = 0.02


class _Menu(NamedTuple):
    """The moves on offer at a point, each chosen in proportion to its rate."""

    candidates: Array
    per_function: Array
    same: Array

    @property
    def total(self) -> Array:
        return self.same + self.candidates.sum()

    def log_probability(self, switched: Array) -> Array:
        rate = jnp.where(switched.any(), pick(switched, self.per_function), self.same)
        return jnp.log(rate / self.total)


class _Site(NamedTuple):
    """A point, with what is known of it before a move is chosen."""

    labels: Array
    gradients: Gradients
    frame: Frame | None  # None where moves are focused: their frames depend on the move
    menu: _Menu


class _End(NamedTuple):
    """One end of a move, whose face is in the variables x / scales."""

    site: _Site
    face: Face
    scales: Array | float

    @property
    def is_larger(self) -> Array:
        return (self.face.switched & ~self.face.frame.active).any()

    @property
    def slope(self) -> Array:
        """The switched function's change for each unit of distance, as `_site` measures it."""
        if self.site.frame is None:
            return pick(self.face.switched, self.site.gradients.norms)
        return self.face.slope


class JumpStatistics(NamedTuple):
    """For each function: the jumps that reached the Metropolis test, and their log ratios.

    `balance` sums the log ratios, each taken in the direction of a Gain.
    """

    jumps: Array
    balance: Array

    @classmethod
    def of_step(cls, info: Info) -> "JumpStatistics":
        _, switched, _ = describe_move(info.origin, info.proposal.labels)
        was_weighed = info.is_accepted | (info.cause >= Cause.METROPOLIS.value)
        is_counted = switched & was_weighed & ~jnp.isnan(info.log_ratio)
        log_ratio = jnp.clip(info.log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        as_gain = jnp.where(info.move == Move.GAIN.value, log_ratio, -log_ratio)
        return cls(is_counted, jnp.where(is_counted, as_gain, 0))


@register("LevelSetWalk")
class LevelSetWalk(BuiltinKernel):
    """The kernel that `sample` tunes for a model whose functions can switch.

    Args:
        model: The target.
        sigma: The width of a Same step in each tangent direction.
        sigma_bdy: How far a Gain steps from a boundary, and how near a boundary must
            be for a Lose.
        sigma_jump: The width of a jump's step along the boundary.
        gain_odds: The rate at which a function's Gain is proposed, over that of its
            Lose: one number, or one for each function. Jumps are accepted most often at
            `sigma_bdy / κ`.
        same_rate: The rate of Same moves, where each jump's rate is at most 1.
        newton_iterations: As for `RandomWalk`.

    Example:
        `sj.sample(key, sj.LevelSetWalk(model, sigma=0.1), x)`
    """

    sigma: Scalar
    sigma_bdy: Scalar
    sigma_jump: Scalar
    gain_odds: Array
    same_rate: Scalar
    newton_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        sigma: Scalar = 0.3,
        sigma_bdy: Scalar = 0.3,
        sigma_jump: Scalar = 0.15,
        gain_odds: ArrayLike = 0.3,
        same_rate: Scalar = 1.0,
        newton_iterations: int = 3,
    ):
        check_positive(sigma=sigma, sigma_bdy=sigma_bdy, sigma_jump=sigma_jump, same_rate=same_rate)
        self.model = model
        self.sigma, self.sigma_bdy, self.sigma_jump = sigma, sigma_bdy, sigma_jump
        self.gain_odds, self.same_rate = check_rates("gain_odds", gain_odds), same_rate
        self.newton_iterations = check_count("newton_iterations", newton_iterations)

    @property
    def length(self) -> Array:
        return jnp.minimum(self.sigma_jump, jnp.minimum(self.sigma, self.sigma_bdy))

    def is_basic_walk(self) -> bool:
        return self.metric is None

    def empty_tally(self, state: State) -> Tally:
        zeros = jnp.zeros(state.labels.shape, state.position.dtype)
        return Tally.empty(self.model.strata, JumpStatistics(zeros, zeros))

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        state, info = self.move_at(key, state, count)
        return state, tally.add(self.model.strata, info, JumpStatistics.of_step(info))

    def move_at(self, key: Array, state: State, count: StepCount | None) -> tuple[State, Info]:
        """`move`, at this step of a run."""
        return self.move(key, state)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array, is_due: Array | None = None
    ) -> tuple[State, Info]:
        """Make one move. If functions take turns, `is_due` marks the only ones that may switch."""
        noise, (for_move, for_level, for_verdict) = draw_noise(key, point, 3)

        def destination(site: _Site) -> Array:
            chosen = choose(site.menu.candidates, for_move * site.menu.total)
            return self.model.strata.destination(labels, chosen)

        site_at, draws = functools.partial(self._site, is_due), (noise, for_level, for_verdict)
        proposal, _ = self._propose(space, labels, site_at, destination, *draws)
        return settle(space, labels, proposal, for_verdict, self.length)

    def propose(
        self, space: Space, labels: Array, new_labels: Array, noise: Array, uniform: Array
    ) -> tuple[Proposal, Array]:
        """The proposal of a move to `new_labels`, and whether it set out from a regular point."""
        return self._propose(
            space, labels, _site_without_menu, lambda _: new_labels, noise, uniform
        )

    def _propose(
        self,
        space: Space,
        labels: Array,
        site_at: Callable[[Space, Gradients, Array], _Site],
        destination: Callable[[_Site], Array],
        noise: Array,
        for_level: Array,
        for_verdict: Array | None = None,
    ) -> tuple[Proposal, Array]:
        def go(gradients: Gradients, before: Transit, is_back: Flag) -> tuple[Transit, None]:
            site = site_at(space, gradients, before.labels)
            new_labels = by_direction(is_back, labels, destination(site))
            _, switched, is_two_sided = describe_move(site.labels, new_labels)
            here = _end(space, site, switched, for_level)
            sigma = jnp.where(switched.any(), self.sigma_jump, self.sigma)
            home = (space.start - gradients.point) / here.scales
            step = here.face.along(by_direction(is_back, home, sigma * noise))
            share = jnp.where(is_two_sided, 2 * for_level - 1, for_level)
            level = by_direction(is_back, before.level, share * self.sigma_bdy * here.slope)
            level = jnp.where(here.is_larger, 0, level)
            # A level drawn on the way out is in range but for rounding, so only the way back checks
            # it.
            log_proposal = (
                site.menu.log_probability(switched)
                + same.log_density(step, sigma)
                + self._log_level_proposal(here, by_direction(is_back, level, 0), is_two_sided)
            )
            log_target, is_singular = _log_level_density(space, here), ~here.face.frame.is_regular
            transit = Transit(
                before.end, new_labels, here.face.value, log_target, log_proposal, is_singular
            )
            is_lost = None
            if for_verdict is not None:
                is_lost = is_back & loses_draw(for_verdict, log_ratio(before, transit))
            end = space.unless(is_lost, lambda: self._travel(space, here, step, level))
            return transit._replace(end=end), None

        # A loop compiles faster but runs slower, and callers of `propose` make very many moves.
        out, back, landing, *_ = forward_and_reverse(
            space, labels, go, as_loop=for_verdict is not None
        )
        failures = {
            Cause.PROJECTION: ~out.end.converged,
            Cause.SINGULAR: out.is_singular | back.is_singular,
            Cause.REVERSE: ~has_returned(back.end, space.start, landing.point, self.length),
        }
        move, ratio = describe_move(labels, out.labels)[0], log_ratio(out, back)
        proposal = Proposal(move, landing, out.labels, back.log_target, ratio, failures)
        return proposal, ~out.is_singular

    def _site(
        self, is_due: Array | None, space: Space, gradients: Gradients, labels: Array
    ) -> _Site:
        strata, active = self.model.strata, labels == EQUALITY
        if space.is_focused:
            frame, is_nearby = None, jnp.abs(gradients.distances) < self.sigma_bdy
        else:
            # Distance within the stratum: many a close boundary cannot be reached.
            frame = gradients.frame(space.values, active)
            is_nearby = frame.is_within(self.sigma_bdy)
        most = gradients.point.size + space.layout.rows.redundancy.size
        has_room = active.sum(dtype=jnp.int32) < most
        is_nearby &= has_room
        if is_due is None:
            odds, same_rate = jnp.where(active, self.gain_odds, 1 / self.gain_odds), self.same_rate
        else:
            odds, same_rate = (is_due | ~has_room).astype(gradients.point.dtype), _SAME_IN_A_TURN
        rates = jnp.where(active | is_nearby, jnp.minimum(odds, 1), 0)
        gains, loses = strata.neighbours(labels)
        candidates = jnp.where(gains | loses, strata.per_candidate(labels, rates), 0)
        # On an isolated point a Same move goes nowhere, and would mislead the tuning.
        stays = jnp.where(has_room | ~gains.any(), same_rate, 0)
        return _Site(labels, gradients, frame, _Menu(candidates, rates, stays))

    def _travel(self, space: Space, origin: _End, step: Array, level: Array) -> Projection:
        """Step and project to a level. A move and its reverse both go through here."""
        frame, gradients = origin.face.frame, origin.site.gradients
        held = frame.active | origin.face.switched
        levels = jnp.where(origin.face.switched, level, 0)

        def residual(point: Array) -> Array:
            return space.values(point) - levels

        # The step to the linearised level saves Newton's method its worst iteration.
        rise = (level - origin.face.value) / origin.face.slope * origin.face.normal
        step += jnp.where(origin.face.switched.any(), rise, 0)
        end = gradients.point + origin.scales * step
        if space.is_flat:
            end -= origin.scales * _rounding(origin.face, residual(end))
        else:
            chart = frame.gradients.chart(held)
            end = newton(
                space, chart, end, self.newton_iterations, self.length, levels, origin.scales
            )
        return judge(end, residual(end), gradients, held, self.length)

    def _log_level_proposal(self, origin: _End, level: Array, is_two_sided: Array) -> Array:
        """The log density of the level that a Gain draws; a Lose or Same draws none."""
        reach = self.sigma_bdy * origin.slope
        log_uniform = -jnp.log(jnp.where(is_two_sided, 2 * reach, reach))
        # A well's Lose can set out from below its level, where no Gain goes.
        is_reachable = (jnp.abs(level) < reach) & (is_two_sided | (level >= 0))
        log_p = jnp.where(is_reachable, log_uniform, -jnp.inf)
        return jnp.where(origin.face.switched.any() & ~origin.is_larger, log_p, 0)


def _site_without_menu(space: Space, gradients: Gradients, labels: Array) -> _Site:
    frame, ones = gradients.frame(space.values, labels == EQUALITY), jnp.ones_like(gradients.values)
    return _Site(labels, frame.gradients, frame, _Menu(0 * ones, ones, ones[0]))


def _end(space: Space, site: _Site, switched: Array, uniform: Array) -> _End:
    if site.frame is not None:
        return _End(site, face(site.frame, switched), 1.0)
    scales = space.layout.focus(switched, uniform)
    frame = site.gradients.stretch(scales).frame(space.values, site.labels == EQUALITY)
    return _End(site, face(frame, switched), scales)


def _rounding(origin: Face, residual: Array) -> Array:
    """The correction for the rounding error of a step between flat level sets."""
    gradients = origin.frame.gradients
    distances = residual * reciprocal(gradients.norms)
    error = origin.frame.normal_step(distances)
    # From the larger stratum, the frame does not hold the switched function.
    left = pick(origin.switched, residual - gradients.slopes(error) * gradients.norms)
    return error + jnp.where(origin.switched.any(), left / origin.slope * origin.normal, 0)


def _log_level_density(space: Space, end: _End) -> Array:
    """The target's log density on the level set, for each unit of level."""
    site = end.site
    log_density = space.log_target(end.face.frame, site.labels, is_stretched=site.frame is None)
    return log_density - jnp.where(end.is_larger, jnp.log(end.face.slope), 0)
