"""Runs a NumPyro model, and reads its sites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions, handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from stratjax.distributions import SpikeSlab, promoting

Site = dict[str, Any]  # NumPyro's record of one statement
Values = Mapping[str, Array]


class Latent(NamedTuple):
    name: str
    shape: tuple[int, ...]
    unconstrained_shape: tuple[int, ...]
    has_spike: bool


@dataclass(frozen=True, eq=False)
class Program:
    """A model with its arguments."""

    model: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]

    def trace(self, value_of: Callable[[Site], Array]) -> dict[str, Site]:
        """Every site, with each latent one set to `value_of(site)`."""

        def substitute(site: Site) -> Array | None:
            if (fault := _fault(site)) is not None:
                raise ValueError(f"The site {site['name']!r} {fault}")
            return value_of(site) if is_latent(site) else None

        model = handlers.substitute(_WithoutKeys(self.model), substitute_fn=substitute)
        with promoting():
            return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def trace_at(self, position: Values) -> dict[str, Site]:
        return self.trace(lambda site: position[site["name"]])

    def latents(self) -> tuple[Latent, ...]:
        found: list[Latent] = []

        def any_value(site: Site) -> Array:
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            transform = transform_of(site)
            return transform(jnp.zeros(transform.inverse_shape(shape)))

        def read() -> None:
            for name, site in self.trace(any_value).items():
                if is_latent(site):
                    shape = jnp.shape(site["value"])
                    inner = tuple(transform_of(site).inverse_shape(shape))
                    found.append(Latent(name, shape, inner, spike_slab_of(site) is not None))

        try:
            jax.eval_shape(read)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"The model cannot be compiled: {str(error).splitlines()[0].rstrip('.')}. Use "
                "jax.numpy on the sites' values, and jnp.where in place of `if`."
            ) from error
        if not found:
            raise ValueError("The model has no latent site, so there is nothing to sample.")
        return tuple(found)


def is_sample(site: Site) -> bool:
    return site["type"] == "sample"


def is_latent(site: Site) -> bool:
    return is_sample(site) and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return is_sample(site) and site["is_observed"]


def spike_slab_of(site: Site) -> SpikeSlab | None:
    """The site's distribution, under any plates and `to_event`, if it is a `SpikeSlab`."""
    inner = site["fn"]
    while isinstance(inner, distributions.ExpandedDistribution | distributions.Independent):
        inner = inner.base_dist
    return inner if isinstance(inner, SpikeSlab) else None


def transform_of(site: Site) -> distributions.transforms.Transform:
    """From the sampler's coordinates. Those of a `SpikeSlab` are its values."""
    if spike_slab_of(site) is not None:
        return distributions.transforms.IdentityTransform()
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError as error:
        raise ValueError(
            f"The site {site['name']!r} has the support {site['fn'].support}, for which NumPyro "
            "has no transform. Write it in terms of other distributions."
        ) from error


class _WithoutKeys(Messenger):
    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key":
            raise ValueError(
                "The model calls numpyro.prng_key, which makes its density random. Draw random "
                "numbers at a latent site, or before the model runs."
            )


def _fault(site: Site) -> str | None:
    """Why a statement has no fixed density that the sampler can follow, and the cure."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "subsamples, which makes the density random. Leave subsample_size out."
    if site["type"] == "mutable":
        return "is mutable, so the density would change as it is sampled. Use a fixed value."
    if not is_latent(site):
        return None
    if site["value"] is not None:
        return "is latent, but a handler gives it a value. Fix it with handlers.condition."
    if site["fn"].is_discrete:
        return (
            "is discrete and not observed. Sum it out, as MixtureSameFamily does. If it switches "
            "a coefficient on and off, give that coefficient a SpikeSlab prior instead."
        )
    parts = jax.tree.leaves(site["fn"], lambda part: isinstance(part, SpikeSlab))
    if any(isinstance(part, SpikeSlab) for part in parts) and spike_slab_of(site) is None:
        return (
            f"has a SpikeSlab inside a {type(site['fn']).__name__}. Sample the SpikeSlab at a "
            "site of its own, with no mask, and transform its value afterwards."
        )
    if spike_slab_of(site) is not None and "_scan_current_index" in site["infer"]:
        return "is a SpikeSlab inside scan. Sample all its steps at once, before the scan."
    return None
