"""The Stratification Sampler of Holmes-Cerfon (2020).

Whatever its type, a step is one forward and one reverse projection, so that chains
which chose different moves still run the same instructions.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from stratjax.geometry.face import Face, face
from stratjax.geometry.interface import Chart, Frame, Gradients, dot, norm
from stratjax.geometry.projection import Projection, has_returned, judge, newton
from stratjax.geometry.space import Space
from stratjax.kernels import gain, isotropic, lose, same
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Info, Move, describe_move
from stratjax.kernels.proposal import Proposal, by_move, choose, draw_noise, settle
from stratjax.kernels.reversal import Flag, Transit, by_direction, forward_and_reverse, log_ratio
from stratjax.kernels.storage import register
from stratjax.model.arguments import Scalar, check_count, check_number, check_positive
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State


class _Menu(NamedTuple):
    """The moves on offer at a point."""

    gains: Array  # the probability of each candidate
    loses: Array
    same: Array
    is_nearby: Array  # for each function

    def log_probability(self, move: Array, switched: Array) -> Array:
        is_offered = (switched & self.is_nearby).any()
        each_lose = jnp.where(is_offered, self.loses.max(initial=0), 0)
        return jnp.log(by_move(move, self.same, self.gains.max(initial=0), each_lose))


class _Course(NamedTuple):
    """How one pass, forward or reverse, reached its end."""

    chart: Chart
    aim: Array
    stretch: Array  # by which a Lose went further than `aim`
    slope: Array  # at its start


@register("RandomWalk")
class RandomWalk(BuiltinKernel):
    """The paper's kernel, with its Same, Gain and Lose moves.

    Args:
        model: The target.
        sigma: The width of a Same step in each tangent direction.
        sigma_bdy: How far a Gain steps from a boundary, and how near a boundary must
            be for a Lose.
        sigma_tan: A jump's sideways spread, relative to its height.
        lambda_gain: The probability of a Gain, where one is possible. The default,
            `sigma_bdy * lambda_lose`, always accepts between flat strata of equal
            weight; it is capped so that Same moves keep half of what Lose leaves.
        lambda_lose: The probability of a Lose, where a boundary is nearby.
        newton_iterations: The fixed length of each projection. An iteration factorises
            the Jacobian once and makes four corrections with it.
        isotropic: Use the isotropic jumps that the paper warns against.

    Example:
        `sj.sample(key, sj.RandomWalk(model, sigma=0.1), x)`
    """

    sigma: Scalar
    sigma_bdy: Scalar
    sigma_tan: Scalar
    lambda_gain: Scalar
    lambda_lose: Scalar
    newton_iterations: int = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        sigma: Scalar = 0.3,
        sigma_bdy: Scalar = 0.3,
        sigma_tan: Scalar = 0.2,
        lambda_gain: Scalar | None = None,
        lambda_lose: Scalar = 0.4,
        newton_iterations: int = 3,
        isotropic: bool = False,
    ):
        check_positive(sigma=sigma, sigma_bdy=sigma_bdy, sigma_tan=sigma_tan)
        chance = "a probability above 0 and below 1, so that every jump can be undone"
        check_number("lambda_lose", lambda_lose, lambda p: 0 < p < 1, chance)
        if lambda_gain is None:
            lambda_gain = jnp.minimum(sigma_bdy * lambda_lose, (1 - lambda_lose) / 2)
        check_number("lambda_gain", lambda_gain, lambda p: 0 < p < 1, chance)
        check_number(
            "lambda_gain + lambda_lose",
            lambda_gain + lambda_lose,
            lambda p: p <= 1,
            "probabilities whose sum is at most 1",
        )
        self.model = model
        self.sigma, self.sigma_bdy, self.sigma_tan = sigma, sigma_bdy, sigma_tan
        self.lambda_gain, self.lambda_lose = lambda_gain, lambda_lose
        self.newton_iterations = check_count("newton_iterations", newton_iterations)
        self.isotropic = bool(isotropic)

    @property
    def length(self) -> Array:
        return jnp.minimum(self.sigma, self.sigma_bdy)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        noise, (for_move, for_height, for_verdict) = draw_noise(key, point, 3)

        def go(gradients: Gradients, before: Transit, is_back: Flag) -> tuple[Transit, _Course]:
            frame = gradients.frame(space.values, before.labels == EQUALITY)
            menu = self._menu(frame, before.labels)
            chosen = choose(menu.gains + menu.loses, for_move)
            new_labels = by_direction(
                is_back, labels, self.model.strata.destination(labels, chosen)
            )
            move, switched, is_two_sided = describe_move(before.labels, new_labels)

            here, home = face(frame, switched), point - gradients.point
            along = here.along(by_direction(is_back, home, noise))
            drawn = self._aim(here, move, noise, along, for_height, is_two_sided)
            aim = by_direction(is_back, along + here.normal * dot(here.normal, home), drawn)
            chart, end = self._travel(space, here, move, aim)
            stretch = dot(aim, end.point - gradients.point) / dot(aim, aim)
            stretch = by_direction(is_back, 1, jnp.where(move == Move.LOSE.value, stretch, 1))

            log_proposal = menu.log_probability(move, switched)
            log_proposal += self._log_proposal(here, move, stretch * aim, is_two_sided)
            weights = (space.log_target(frame, before.labels), log_proposal)
            transit = Transit(end, new_labels, here.value, *weights, ~frame.is_regular)
            return transit, _Course(chart, aim, stretch, here.slope)

        # A loop compiles faster but runs slower, which only the fast sparse geometries can afford.
        trip = forward_and_reverse(space, labels, go, as_loop=space.singles is not None)
        out, back, landing, is_hopeless, (course, course_back) = trip
        move, switched, _ = describe_move(labels, out.labels)

        def find_tilt() -> Array:
            """`_log_tilt` of whichever pass is the Lose, the forward one or the reverse."""
            chart, aim, end, slope = jax.tree.map(
                lambda a, b: jnp.where(move == Move.LOSE.value, a, b),
                (course.chart, course.aim, landing.point, course_back.slope),
                (course_back.chart, course_back.aim, point, course.slope),
            )
            return _log_tilt(space, chart, aim, end, slope, switched)

        tilt = space.unless((move == Move.SAME.value) | is_hopeless, find_tilt)
        failures = {
            Cause.PROJECTION: ~out.end.converged,
            Cause.ALPHA: ~(course.stretch > 0),
            Cause.SINGULAR: back.is_singular,
            Cause.REVERSE: ~has_returned(back.end, point, landing.point, self.length),
        }
        ratio = log_ratio(out, back) + by_move(move, 0, tilt, -tilt)
        proposal = Proposal(move, landing, out.labels, back.log_target, ratio, failures)
        return settle(space, labels, proposal, for_verdict, self.length)

    def _menu(self, frame: Frame, labels: Array) -> _Menu:
        strata = self.model.strata
        is_nearby = frame.is_within(self.sigma_bdy) & (frame.dimension > 0)
        gains, loses = strata.neighbours(labels)
        loses &= strata.per_candidate(labels, is_nearby)

        def share(total: Scalar, offered: Array) -> Array:
            return jnp.where(offered, total / offered.sum(dtype=frame.pivots.dtype), 0)

        jumping = jnp.where(gains.any(), self.lambda_gain, 0) + jnp.where(
            loses.any(), self.lambda_lose, 0
        )
        return _Menu(
            share(self.lambda_gain, gains),
            share(self.lambda_lose, loses),
            jnp.maximum(1 - jumping, 0),
            is_nearby,
        )

    def _aim(
        self,
        here: Face,
        move: Array,
        noise: Array,
        along: Array,
        uniform: Array,
        is_two_sided: Array,
    ) -> Array:
        """The tangent step, or for a Lose its direction. `along` is the noise's tangent part."""
        if self.isotropic:
            return isotropic.propose(here, noise, along, self.sigma)
        sideways = self.sigma_tan * along
        return by_move(
            move,
            same.propose(along, self.sigma),
            gain.propose(here, sideways, uniform, self.sigma_bdy, is_two_sided),
            lose.propose(here, sideways),
        )

    def _travel(
        self, space: Space, origin: Face, move: Array, aim: Array
    ) -> tuple[Chart, Projection]:
        """Follow `aim` and project."""
        gradients, is_lose = origin.frame.gradients, move == Move.LOSE.value
        equations = origin.frame.active ^ origin.switched
        chart = gradients.chart(equations, (origin.switched & is_lose, aim / norm(aim)))
        start = gradients.point + jnp.where(is_lose, lose.first_guess(origin, aim), aim)
        end = newton(space, chart, start, self.newton_iterations, self.length)
        return chart, judge(end, space.values(end), gradients, equations, self.length)

    def _log_proposal(self, origin: Face, move: Array, step: Array, is_two_sided: Array) -> Array:
        """The log density of a step, without a Lose's `_log_tilt`, which needs both ends."""
        if self.isotropic:
            log_gain = isotropic.log_gain_density(origin, step, self.sigma)
            log_direction = isotropic.log_direction_density(origin)
        else:
            log_gain = gain.log_density(origin, step, self.sigma_bdy, self.sigma_tan, is_two_sided)
            log_direction = lose.log_direction_density(origin, step, self.sigma_tan)
        log_lose = log_direction + lose.log_spread(origin, norm(step))
        return by_move(move, same.log_density(step, self.sigma), log_gain, log_lose)


def _log_tilt(
    space: Space, chart: Chart, step: Array, landing: Array, slope: Array, switched: Array
) -> Array:
    """The log of a Lose's tangent-space determinant over its reverse Gain's.

    The ratio is 1 / (|dα/dq| · slope) at the landing point, which needs no basis.
    """
    unit_change = switched.astype(step.dtype)
    response = chart.corrector(space.values, landing, rough=False)(unit_change)
    return -jnp.log(jnp.abs(dot(step, response)) / norm(step) * slope)
