"""The sampler's coordinates for a NumPyro model."""

import functools
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.bayes.density import Density, parts_of, placeholders
from stratjax.bayes.lifted import Lifted
from stratjax.bayes.sites import Latent, Values
from stratjax.bayes.supports import reach
from stratjax.model.arguments import is_few_on_host, one_by_one
from stratjax.model.coordinates import Coordinates, map_leading
from stratjax.model.parameters import fingerprint, jit_once

# If this share of the chains is near the limit of what floats resolve, about 1% of the weight lies
# beyond it.
_MOST_AT_A_LIMIT = 0.03
_PROBES = 8
_FAR = 8.0  # the coordinate at which a bounded site is within 0.04% of an end of its support


class Unconstrained(Coordinates):
    """NumPyro's unconstrained values as coordinates, but with angles left periodic.

    The user's position also holds the deterministic sites.
    """

    forward: Callable[[Array], dict[str, Array]]
    inverse: Callable[[Values], Array]
    stretch: Callable[[Array], Array]
    # An angle wraps half a turn from its start, so that the cut seldom runs through its mode.
    centres: np.ndarray | None
    latents: tuple[Latent, ...] = eqx.field(static=True)

    def __init__(self, density: Density, start: Values):
        def lift(function: Callable[..., PyTree], given: PyTree) -> Callable[..., PyTree]:
            return fingerprint(Lifted(function, given), given)

        self.latents = density.latents
        position = {each.name: start[each.name] for each in self.latents}
        centres = [
            np.ravel(start[each.name])
            if each.circle
            else np.zeros(each.unconstrained_shape).ravel()
            for each in self.latents
        ]
        point = np.concatenate(centres, dtype=jnp.result_type(float))
        self.forward = lift(density.to_user, point)
        self.inverse = lift(density.from_user, position)
        self.stretch = lift(functools.partial(density.log_jacobian, placeholders(start)), point)
        self.centres = point if any(each.circle for each in self.latents) else None

    def parts(self, point: Array) -> dict[str, Array]:
        return parts_of(self.latents, point)

    def to_user(self, point: Array) -> dict[str, Array]:
        return self.forward(point)

    def log_jacobian(self, point: Array) -> Array:
        return self.stretch(point)

    def from_user(self, position: Values) -> Array:
        for name, shape, *_ in self.latents:
            if not isinstance(position, Mapping) or name not in position:
                raise ValueError(
                    f"The position has no value for the site {name!r}. Pass a dict by site, such "
                    "as system.position."
                )
            if jnp.shape(position[name]) != shape:
                raise ValueError(
                    f"The position has the shape {jnp.shape(position[name])} for the site "
                    f"{name!r}. Pass one of shape {shape}."
                )
        return self.wrapped(self.inverse({each.name: position[each.name] for each in self.latents}))

    def each_to_user(self, points: Array, lead: int = 1) -> dict[str, Array]:
        return _each(eqx.Partial(Unconstrained.to_user, self), points, lead)(points, lead)

    def each_from_user(self, positions: Values, lead: int = 1) -> Array:
        convert = _each(eqx.Partial(Unconstrained.from_user, self), positions, lead)
        if lead == 1 and is_few_on_host(positions):
            return one_by_one(lambda one: convert(one, 0), positions)
        return convert(positions, lead)

    def wrapped(self, point: Array) -> Array:
        if self.centres is None:
            return point
        periods = np.repeat(
            [each.circle[1] - each.circle[0] if each.circle else 0 for each in self.latents],
            [math.prod(each.unconstrained_shape) for each in self.latents],
        ).astype(point.dtype)
        offsets = point - self.centres.astype(point.dtype)
        return point - periods * jnp.round(offsets / np.where(periods > 0, periods, np.inf))

    def wider_site(self, other: Coordinates, draws: Values) -> str | None:
        """A site that reaches values which `other` cannot, judged far out from a few draws."""
        points = other.each_from_user(jax.tree.map(lambda each: each[:_PROBES, 0], draws))
        far = jnp.concatenate([jnp.full_like(points[:1], end) for end in (-_FAR, _FAR)])
        probes = jnp.concatenate([points, far])
        # Rounding alone can put a far point outside a support, so `other` is tried on itself too.
        ours, control = (
            np.isnan(other.each_from_user(each.each_to_user(probes))) for each in (self, other)
        )
        is_outside = self.parts(jnp.any(ours & ~control, axis=0))
        return next((name for name, part in is_outside.items() if part.any()), None)

    def rounding(self, points: np.ndarray) -> str | None:
        ends = np.cumsum([math.prod(each.unconstrained_shape) for each in self.latents])
        for latent, part in zip(self.latents, np.split(points, ends[:-1], axis=1), strict=True):
            low, high = (reach(limit, points.dtype) for limit in latent.limits)
            counts = ((part < -low) | (part > high)).sum(axis=0)
            if np.any(counts > max(_MOST_AT_A_LIMIT * len(points), 1)):
                wider = "" if points.dtype == np.float64 else ", or call numpyro.enable_x64()"
                return (
                    f"The site {latent.name!r} has weight nearer to an end of its support than "
                    f"{points.dtype} can tell, and that weight is left out. Give it a prior that "
                    f"is less vague, or other units{wider}."
                )
        return None


def _each(function: Callable[[PyTree], PyTree], like: PyTree, lead: int) -> Callable[..., PyTree]:
    """A compiled `map_leading` of `function`, for entries like those after `lead` axes."""
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[lead:], jnp.result_type(a)), like)
    return functools.partial(_map_leading, fingerprint(function, one))


_map_leading = jit_once(map_leading)
