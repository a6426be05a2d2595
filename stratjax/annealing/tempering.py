"""A prior times a power of a likelihood, and the checks of the two."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.model.arguments import EitherArray, as_array, replaced
from stratjax.model.label_lists import dense
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import (
    Labels,
    Model,
    Quantity,
    log_weight,
    recentred,
    result_shape,
    values,
)
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.running.plan import Plan
from stratjax.start.examine import changes_when_scattered
from stratjax.tuning.symmetry import shift_masks
from stratjax.tuning.watch import apply

IMPROPER_CURE = "The evidence needs a prior of finite mass. Give every variable a proper prior."
# Distances that count as far, in units of the start's size. Their squares are finite in float32.
FAR, VERY_FAR = 1e12, 1e15
_LOW_PLATEAU = 10
_SHIFT = 8.37  # a test shift, too long for recentring to ignore


class Tempered(eqx.Module):
    """A log density whose power is a parameter, so that one program serves every power."""

    log_prior: Quantity | None
    log_likelihood: Quantity
    power: EitherArray

    def __call__(self, x: PyTree, labels: Labels) -> Array:
        def as_ours(value: Array) -> Array:
            return jnp.asarray(value, self.power.dtype).reshape(())

        # At power 0 the likelihood and its gradient must drop out, even where they are NaN.
        is_on = self.power > 0
        seen = jax.tree.map(lambda leaf: jnp.where(is_on, leaf, lax.stop_gradient(leaf)), x)
        total = jnp.where(is_on, self.power * as_ours(self.log_likelihood(seen, labels)), 0)
        return total if self.log_prior is None else total + as_ours(self.log_prior(x, labels))


def temper(prior: Model, log_likelihood: Quantity, point: Array, power: float) -> Model:
    density = Tempered(prior.log_density, log_likelihood, np.asarray(power, point.dtype))
    return prior.replace(log_density=density)


def at_power(kernel: Kernel, power: float) -> Kernel:
    """The kernel for another power. Only a parameter changes, so nothing is compiled again."""
    density = kernel.model.log_density
    assert isinstance(density, Tempered)
    density = replaced(density, power=as_array(power, density.power.dtype))
    return kernel.replace(model=replaced(kernel.model, log_density=density))


def check_arguments(prior: Model, log_likelihood: Quantity, point: Array) -> None:
    result = result_shape(prior, "log_likelihood", log_likelihood, point)
    if getattr(result, "size", None) != 1:
        raise ValueError(f"log_likelihood returns {result}. Return one number: sum over its terms.")
    if result.dtype == bool:
        raise ValueError("log_likelihood returns a boolean. Return jnp.where(it, 0.0, -jnp.inf).")


def check_values(log_likelihoods: np.ndarray, where: str) -> None:
    for name, is_bad in [("NaN", np.isnan(log_likelihoods)), ("+inf", log_likelihoods == np.inf)]:
        if is_bad.any():
            raise ValueError(
                f"log_likelihood is {name} at {is_bad.sum():,} of {is_bad.size:,} {where}. Check "
                "the data, and define it wherever the prior has weight. Return -inf where the "
                "likelihood is zero."
            )


def zero_likelihood(count: int) -> ValueError:
    return ValueError(
        f"The likelihood is zero (log_likelihood is -inf) at all {count:,} draws of the prior. "
        "If it underflows, add logs and do not take the log of a product. If it is zero outside "
        "a small region, soften its edge, or make that region a constraint of the prior."
    )


def refuse_improper(plan: Plan) -> None:
    """Raise if the prior is visibly improper before any chain moves. The plan is at power 0."""
    model, start = plan.kernel.model, plan.first_state
    point, axes = np.asarray(start.position), plan.layout.free_axes
    # The density is flat along a quaternion, and along the centre of a sphere that is absent.
    can_probe = model.recentre is None and (axes is None or len(axes) == point.shape[1])
    if can_probe and (is_endless := np.asarray(_endless(model, start))).any():
        raise ValueError(
            f"The prior is improper: its density falls no faster than 1/x along variable "
            f"{is_endless.argmax() // 2} of the flattened position. {IMPROPER_CURE}"
        )
    # A body that drifts freely is no fault, unless the likelihood can tell where it is.
    masks = shift_masks(point.shape)
    if axes is not None:  # further columns hold orientations
        masks = np.tile(np.eye(len(axes), point.shape[1], dtype=bool), len(point))
    for mask in masks[np.asarray(plan.symmetry.shifts, bool)]:
        moved = point + (_SHIFT * (np.abs(point).max() or 1) * mask).reshape(point.shape)
        moved = moved.astype(point.dtype)
        other = point if model.recentre is None else np.asarray(_recentred(model, moved))
        labels = np.stack([start.labels] * 2)[None]
        assert plan.observe is not None
        one, two = apply(plan.observe, np.stack([moved, other])[None], labels).ravel()
        slack = np.finfo(point.dtype).eps ** 0.5
        if not np.isclose(one, two, slack, slack, equal_nan=True):
            raise ValueError(
                "The prior is improper: it is the same when the whole position is shifted, and "
                f"the likelihood is not. {IMPROPER_CURE} Or make the likelihood depend only on "
                "relative positions, or in a periodic box make it periodic."
            )
    if model.recentre is not None and _is_changed_by_recentring(model, plan.observe, start):
        raise ValueError(
            "log_likelihood changes when the prior's recentre moves the position, as a periodic "
            "box does. Make it periodic: take the nearest image, or wrap the position first."
        )


@jit_once
def _is_changed_by_recentring(model: Model, log_likelihood: Quantity, start: State) -> Array:
    return changes_when_scattered(model, lambda x: log_likelihood(x, start.labels), start.position)


_recentred = jit_once(recentred)


@jit_once
def _endless(model: Model, start: State) -> Array:
    """Whether the mass grows without limit, along each variable's axis in each direction."""
    x, labels = start.position, dense(model.strata, start.labels)
    size = jnp.maximum(jnp.abs(x).max(), 1)
    before = values(model, x)

    def is_endless(number: Array) -> Array:
        sign = (1 - number % 2 * 2).astype(x.dtype)
        axis = (np.arange(x.size, dtype=np.int32) == number // 2).astype(x.dtype).reshape(x.shape)
        near, far = (x + sign * size * distance * axis for distance in (FAR, VERY_FAR))
        after = values(model, far)
        is_inside = jnp.where(
            labels == EQUALITY, after == before, (labels != INEQUALITY) | (after > 0)
        )
        level = log_weight(model, near, labels)
        fall = (level - log_weight(model, far, labels)) / float(np.log(VERY_FAR / FAR))
        # A density that turns flat at a low level may come from a transform that clips its result.
        is_clipped = (fall == 0) & (level < log_weight(model, x, labels) - _LOW_PLATEAU)
        is_straight = (recentred(model, far) == far).all()  # an angle wraps, so its mass is finite
        return is_straight & is_inside.all() & jnp.isfinite(fall) & (fall < 1.001) & ~is_clipped

    return lax.map(is_endless, jnp.arange(2 * x.size, dtype=jnp.int32))
