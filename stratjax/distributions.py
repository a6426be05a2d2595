"""Distributions for NumPyro models. This module needs the `numpyro` extra."""

import contextlib
import copy
from collections.abc import Iterator
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stratjax.io.extras import import_extra
from stratjax.model.arguments import is_traced

import_extra("numpyro", "numpyro", "stratjax.distributions")

from numpyro.distributions import Distribution, Normal, biject_to, constraints, truncated  # noqa: E402

__all__ = ["SpikeSlab"]

_NO_GRADIENT = (
    "A SpikeSlab is exactly 0 with positive probability, so NUTS, HMC and variational inference "
    "would get it wrong. Sample stratjax.systems.from_numpyro(model, ...) with stratjax.sample."
)
_TRUNCATED = (
    truncated.LeftTruncatedDistribution,
    truncated.RightTruncatedDistribution,
    truncated.TwoSidedTruncatedDistribution,
)


class SpikeSlab(Distribution):
    """A distribution that is exactly 0, or with probability `inclusion` a draw from `slab`.

    Args:
        slab: A continuous distribution of one number, or a batch of them. It may be positive
            only, as `HalfNormal` is.
        inclusion: The probability of a value that is not 0.

    Both may depend on other sites. `log_prob` is a probability at 0, and a density elsewhere.

    Example:
        `numpyro.sample("beta", SpikeSlab(dist.Normal(0, 1), 0.1))`
    """

    arg_constraints = {"inclusion": constraints.unit_interval}
    pytree_data_fields = ("slab", "inclusion")

    def __init__(
        self, slab: Distribution, inclusion: ArrayLike, *, validate_args: bool | None = None
    ):
        if not isinstance(slab, Distribution) or isinstance(slab.support, _ZeroOr):
            raise ValueError(
                f"SpikeSlab got a {type(slab).__name__} as its slab. Pass a continuous NumPyro "
                "distribution first, as in SpikeSlab(Normal(0, 1), 0.1)."
            )
        if slab.is_discrete or slab.event_shape:
            raise ValueError(
                f"SpikeSlab got a {type(slab).__name__} as its slab, which is discrete or has an "
                "event shape. Pass a continuous distribution of one number, and call to_event "
                "on the SpikeSlab if you need it."
            )
        self.slab, self.inclusion = slab, jnp.asarray(inclusion, float)
        shape = jnp.broadcast_shapes(slab.batch_shape, self.inclusion.shape)
        super().__init__(shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return _ZeroOr(self.slab.support)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        for_slab, for_spike = jax.random.split(key)
        draws = self.slab.expand(self.batch_shape).sample(for_slab, sample_shape)
        inclusion = jnp.broadcast_to(self.inclusion, self.shape(sample_shape))
        return jnp.where(jax.random.bernoulli(for_spike, inclusion), draws, 0)

    def log_prob(self, value: ArrayLike) -> Array:
        value = _without_gradient(jnp.asarray(value, float))
        return log_prob_given(self, value, value == 0)

    @property
    def mean(self) -> Array:
        return self.inclusion * self.slab.mean

    @property
    def variance(self) -> Array:
        return self.inclusion * (self.slab.variance + (1 - self.inclusion) * self.slab.mean**2)


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """Turn on JAX's default promotion of ranks and dtypes, which NumPyro's code needs."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def log_prob_given(spike_slab: SpikeSlab, value: Array, is_zero: Array) -> Array:
    """`log_prob`, with `is_zero` saying which entries are in the spike. No gradient is NaN."""
    slab, inclusion = spike_slab.slab, spike_slab.inclusion
    with promoting():
        is_inside = ~is_zero & slab.support(value)
        harmless = jax.lax.stop_gradient(inside(slab, 0.5))
        log_slab = with_finite_ends(slab).log_prob(jnp.where(is_inside, value, harmless))
        log_in = jnp.where(
            inclusion <= 0, -jnp.inf, jnp.log(jnp.where(inclusion <= 0, 1, inclusion))
        )
        log_out = jnp.where(
            inclusion >= 1, -jnp.inf, jnp.log1p(-jnp.where(inclusion >= 1, 0, inclusion))
        )
        result = jnp.where(is_zero, log_out, jnp.where(is_inside, log_in + log_slab, -jnp.inf))
        return jnp.where((inclusion >= 0) & (inclusion <= 1), result, jnp.nan)


def ends_of(slab: Distribution) -> tuple[ArrayLike, ArrayLike]:
    support = slab.support
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def inside(slab: Distribution, number: ArrayLike) -> Array:
    """Map any real number into the slab's support, whose ends may be infinite."""
    low, high = map(jnp.asarray, ends_of(slab))
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    between = low + (high - low) * jax.nn.sigmoid(number)
    beside = jnp.where(has_low, low + jnp.exp(number), high - jnp.exp(number))
    return jnp.where(has_low & has_high, between, jnp.where(has_low | has_high, beside, number))


def with_finite_ends(whole: Distribution) -> Distribution:
    """The distribution with infinite truncation bounds, whose gradient is NaN, made finite."""
    if not isinstance(whole, _TRUNCATED):
        inner = getattr(whole, "base_dist", None)
        if inner is None or (finite := with_finite_ends(inner)) is inner:
            return whole
        whole = copy.copy(whole)
        whole.base_dist = finite
        return whole
    ends = {name: getattr(whole, name) for name in ("low", "high") if hasattr(whole, name)}
    if not is_traced(ends) and all(np.isfinite(end).all() for end in ends.values()):
        return whole
    base = whole.base_dist
    middle = jnp.clip(base.loc, ends.get("low"), ends.get("high"))
    # A normal's tail ends long before its own gradient would overflow.
    far = base.scale * (100 if isinstance(base, Normal) else 1e9)
    for name, end in ends.items():
        stand_in = jax.lax.stop_gradient(middle + jnp.sign(end) * far)
        ends[name] = jnp.where(jnp.isinf(end), stand_in, end)
    return type(whole)(base, **ends, validate_args=whole._validate_args)


class _ZeroOr(constraints.Constraint):
    def __init__(self, slab: constraints.Constraint):
        self.slab = slab

    def __call__(self, x: Array) -> Array:
        return (x == 0) | self.slab(x)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple[constraints.Constraint], tuple[tuple[str], dict]]:
        return (self.slab,), (("slab",), {})


# NumPyro's own samplers would miss the spike, so both this map and the gradient raise.
@biject_to.register(_ZeroOr)
def _no_bijection(constraint: _ZeroOr) -> NoReturn:
    raise ValueError(_NO_GRADIENT)


@jax.custom_jvp
def _without_gradient(value: Array) -> Array:
    return value


@_without_gradient.defjvp
def _no_gradient(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise ValueError(_NO_GRADIENT)
