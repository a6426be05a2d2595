"""Runs a NumPyro model, and reads its sites."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions, handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from stratjax.bayes.supports import Ends, circle_of, limits_of, transform_to
from stratjax.distributions import SpikeSlab, promoting

Site = dict[str, Any]  # NumPyro's record of one statement
Values = Mapping[str, Array]


class Latent(NamedTuple):
    name: str
    shape: tuple[int, ...]
    unconstrained_shape: tuple[int, ...]
    has_spike: bool
    is_reversed: bool  # whether the site is in a scan that runs backwards
    circle: Ends | None
    limits: tuple[str | None, str | None]  # from `limits_of`


@dataclass(frozen=True, eq=False)
class Program:
    """A model with its arguments."""

    model: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]

    def trace(self, value_of: Callable[[Site], Array]) -> dict[str, Site]:
        """Every site, with each latent one set to `value_of(site)`."""
        watched = _Watched(self.model)

        def substitute(site: Site) -> Array | None:
            if (fault := _fault(site)) is not None:
                raise ValueError(f"The site {site['name']!r} {fault}")
            if not is_latent(site):
                return None
            is_reversed = watched.is_reversed and "_scan_current_index" in site["infer"]
            return value_of(site | {"is_reversed": is_reversed})

        model = handlers.substitute(watched, substitute_fn=substitute)
        with promoting():
            return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def latents(self) -> tuple[Latent, ...]:
        found: dict[str, Latent] = {}

        # A support is read here, since a scan makes traced arrays of its bounds.
        def any_value(site: Site) -> Array:
            name, support = site["name"], site["fn"].support
            has_spike = spike_slab_of(site) is not None
            circle = circle_of(support)
            limits = (None, None) if circle else limits_of(support)
            found[name] = Latent(name, (), (), has_spike, site["is_reversed"], circle, limits)
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            transform = transform_of(site, found[name])
            return transform(jnp.zeros(transform.inverse_shape(shape)))

        def read() -> None:
            for name, site in self.trace(any_value).items():
                if is_latent(site):
                    shape = jnp.shape(site["value"])
                    inner = tuple(transform_of(site, found[name]).inverse_shape(shape))
                    found[name] = found[name]._replace(shape=shape, unconstrained_shape=inner)

        jax.eval_shape(read)
        if not found:
            raise ValueError("The model has no latent site, so there is nothing to sample.")
        return tuple(found.values())


def is_sample(site: Site) -> bool:
    return site["type"] == "sample"


def is_latent(site: Site) -> bool:
    return is_sample(site) and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return is_sample(site) and site["is_observed"]


def is_imputed(sites: Mapping[str, Site], name: str) -> bool:
    """Whether `obs_mask` made this site: it is masked, and has a twin named `_observed`."""
    parts = _parts(sites[name]["fn"])
    is_masked = any(isinstance(part, distributions.MaskedDistribution) for part in parts)
    return is_masked and name.removesuffix("_unobserved") + "_observed" in sites


def spike_slab_of(site: Site) -> SpikeSlab | None:
    """The site's distribution, under any plates and `to_event`, if it is a `SpikeSlab`."""
    inner = site["fn"]
    while isinstance(inner, distributions.ExpandedDistribution | distributions.Independent):
        inner = inner.base_dist
    return inner if isinstance(inner, SpikeSlab) else None


def transform_of(site: Site, latent: Latent) -> distributions.transforms.Transform:
    """The transform from the sampler's coordinates to the site: the identity for a `SpikeSlab`."""
    if latent.has_spike:
        return distributions.transforms.IdentityTransform()
    try:
        return transform_to(site["fn"].support, latent.circle)
    except NotImplementedError as error:
        raise ValueError(
            f"The site {site['name']!r} has the support {site['fn'].support}, for which NumPyro "
            "has no transform. Write it in terms of other distributions."
        ) from error


class _Watched(Messenger):
    is_reversed = False  # whether the latest scan runs backwards

    def process_message(self, msg: Site) -> None:
        if msg.get("fn") is scan_wrapper:
            self.is_reversed = bool(msg["args"][4])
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
    parts = list(_parts(site["fn"]))
    if any(map(_has_point_mass, parts)):
        return (
            "has a point mass, which would never be drawn. Write it as "
            "stratjax.distributions.SpikeSlab(slab, inclusion), plus a constant if the mass is "
            "not at 0. For a value that is certain, use numpyro.deterministic."
        )
    if any(isinstance(part, SpikeSlab) for part in parts) and spike_slab_of(site) is None:
        return (
            f"has a SpikeSlab inside a {type(site['fn']).__name__}. Sample the SpikeSlab at a "
            "site of its own, with no mask, and transform its value afterwards."
        )
    if spike_slab_of(site) is not None and "_scan_current_index" in site["infer"]:
        return "is a SpikeSlab inside scan. Sample all its steps at once, before the scan."
    return None


def _parts(whole: Distribution) -> Iterator[Distribution]:
    """A distribution, and all those that it is made of."""
    yield whole
    for part in jax.tree.leaves(whole, lambda a: a is not whole and isinstance(a, Distribution)):
        if isinstance(part, Distribution):
            yield from _parts(part)


def _has_point_mass(part: Distribution) -> bool:
    if isinstance(part, distributions.MixtureGeneral):
        return any(each.is_discrete for each in part.component_distributions)
    return isinstance(part, distributions.Delta | distributions.discrete.HurdleProbs)
