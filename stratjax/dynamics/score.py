"""The score of a tick: the derivative, in the density's parameters, of its log probability.

A tick is a proposal, of density q, that is accepted with a probability α. The proposal adds
∂ log q to the score, and its acceptance adds ∂ log α. A rejection would add −∂α / (1 − α), which
is unbounded: with no force at a flat wall, α is 1 although ∂α is not 0. The mean of that term is
minus the mean of the acceptance's term, so it is estimated from *probes*. These are extra
proposals that the path makes now and then, and never follows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.analysis.derivatives.sensitivity import vary
from stratjax.geometry.interface import dot
from stratjax.geometry.space import Space
from stratjax.kernels.brownian import Leg, StickyBrownian
from stratjax.kernels.info import Info
from stratjax.kernels.switches import weigh_switches
from stratjax.model.model import log_weight


def tick_score(
    kernel: StickyBrownian,
    marks: tuple[bool, ...],
    space: Space,
    result: tuple[Info, Leg, Leg],
    probed_ticks: Array,
) -> Array:
    """The score of one tick or probe, with an entry for each number in the marked leaves.

    Args:
        result: The info and the two legs from `kernel.transition_with_legs` in `space`.
        probed_ticks: For a probe, the number of ticks that it stands for. For a tick, 0.
    """
    (info, leg, leg_back), dtype = result, space.start.dtype
    is_probe = probed_ticks > 0
    # α = min(1, ratio) has a corner at 1. Within rounding of it, each side counts for half.
    rounding = float(jnp.finfo(dtype).eps) ** 0.5
    of_ratio = jnp.where(
        jnp.abs(info.log_ratio) < rounding, 0.5, (info.log_ratio < 0).astype(dtype)
    )
    of_ratio *= jnp.where(is_probe, -probed_ticks, 1).astype(dtype)
    of_ratio = jnp.where(info.is_accepted, of_ratio, 0)
    of_proposal = (~is_probe).astype(dtype)

    def terms(each: Leg) -> tuple[Array, Array, Array, Array]:
        """A leg's start, its labels, and the slopes of its log q in the force and each log κ."""
        by_kappas = each.endpoint.contacts.log_density_slopes(each.aims, each.outcome)
        return (
            each.endpoint.frame.gradients.point,
            each.labels,
            kernel.noise_of(each) / 2,
            by_kappas,
        )

    here = terms(leg)
    # A proposal that failed may hold NaN, which a weight of 0 would not remove.
    there = jax.tree.map(lambda a, b: jnp.where(info.is_accepted, a, b), terms(leg_back), here)
    theta, density = vary(kernel.model.log_density, marks)

    def linearised(theta: Array) -> Array:
        """A function with the wanted gradient. The geometry does not depend on θ."""
        model, total = kernel.model.replace(log_density=density(theta)), jnp.zeros((), dtype)
        ends = (here, -of_ratio, of_proposal - of_ratio), (there, of_ratio, of_ratio)
        for (point, labels, by_force, by_kappas), of_target, of_leg in ends:
            log_f, work = jax.jvp(
                lambda p, labels=labels: log_weight(model, space.position(p, labels), labels),
                (point,),
                (by_force,),
            )
            log_kappas = weigh_switches(model, space.position(point, labels), labels)[1]
            total += of_target * log_f + of_leg * (work + dot(by_kappas, log_kappas))
        return total

    return jax.grad(linearised)(theta)
