"""The map from the sampler's coordinates to each site's support, and where floats lose it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from stratjax.model.arguments import is_traced

Ends = tuple[float, float]


def base_of(support: constraints.Constraint) -> constraints.Constraint:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def circle_of(support: constraints.Constraint) -> Ends | None:
    """The ends of a support of length 2π, which is then treated as a circle, or else None.

    Joining the ends is exact, even if the density jumps there.
    """
    ends = [getattr(base_of(support), name, np.nan) for name in ("lower_bound", "upper_bound")]
    if is_traced(ends) or any(np.unique(end).size != 1 for end in ends):
        return None
    low, high = (float(np.ravel(end)[0]) for end in ends)
    return (low, high) if math.isclose(high - low, 2 * math.pi, rel_tol=1e-3) else None


def transform_to(support: constraints.Constraint, circle: Ends | None) -> transforms.Transform:
    if circle is not None:
        return _Winding(*circle)
    return _Sticks() if base_of(support) is constraints.simplex else biject_to(support)


class _Winding(transforms.Transform):
    def __init__(self, low: float, high: float):
        self.low, self.period = low, high - low

    def __call__(self, x: Array) -> Array:
        return x - self.period * jnp.floor((x - self.low) / self.period)

    def _inverse(self, y: Array) -> Array:
        return y

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return jnp.zeros_like(x)

    def tree_flatten(self) -> tuple[tuple[float, float], tuple[tuple[str, str], dict]]:
        return (self.low, self.period), (("low", "period"), {})


class _Sticks(transforms.StickBreakingTransform):
    """NumPyro's stick breaking in logs, since its subtractions lose remainders below 1e-7."""

    def logs(self, x: Array) -> Array:
        x = x - self._shifts(x)
        none = jnp.zeros_like(x, shape=(*x.shape[:-1], 1))
        left = jnp.cumsum(jax.nn.log_sigmoid(-x), axis=-1)
        return jnp.append(jax.nn.log_sigmoid(x), none, -1) + jnp.append(none, left, -1)

    def __call__(self, x: Array) -> Array:
        y, tiny = jax.nn.softmax(self.logs(x)), jnp.finfo(x.dtype).tiny
        return jnp.where(y > tiny, y, tiny)

    def _inverse(self, y: Array) -> Array:
        left = jax.lax.cumsum(y[..., 1:], y.ndim - 1, reverse=True)
        return jnp.log(y[..., :-1]) - jnp.log(left) + self._shifts(left)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return self.logs(x).sum(axis=-1)

    def _shifts(self, x: Array) -> Array:
        return jnp.log(jnp.arange(x.shape[-1], 0, -1, dtype=x.dtype))


def limits_of(support: constraints.Constraint) -> tuple[str | None, str | None]:
    """What spoils the site's value at very low and at very high coordinates.

    "range" is underflow or overflow, and "spacing" is rounding onto an end of the support.
    """
    support = base_of(support)
    lower, upper = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    if lower is not None and upper is not None:
        return "spacing" if is_traced(lower) or np.any(lower) else "range", "spacing"
    is_logged = support is constraints.simplex or lower is not None or upper is not None
    return ("range", "range") if is_logged else (None, None)


def reach(limit: str | None, dtype: np.dtype) -> float:
    """The size of a coordinate at which its value nears a `limit` from `limits_of`."""
    floats = np.finfo(dtype)
    sizes = {"range": -0.75 * math.log(floats.tiny), "spacing": -math.log(100 * floats.eps)}
    return math.inf if limit is None else sizes[limit]
