"""A NumPyro model's densities, and the map from the sampler's coordinates to its sites."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.util import sum_rightmost

from stratjax.bayes.sites import (
    Latent,
    Program,
    Site,
    Values,
    is_imputed,
    is_latent,
    is_sample,
    spike_slab_of,
    transform_of,
)
from stratjax.distributions import log_prob_given, promoting, with_finite_ends


@dataclass(frozen=True, eq=False)
class Density:
    """A NumPyro model's density. Its constraint functions are the `SpikeSlab` sites' entries."""

    program: Program
    latents: tuple[Latent, ...]

    @property
    def spikes(self) -> list[Latent]:
        return [latent for latent in self.latents if latent.has_spike]

    def names(self) -> Iterator[str]:
        for name, shape, *_ in self.spikes:
            for index in np.ndindex(shape):
                yield f"{name}[{','.join(map(str, index))}]" if shape else name

    def entries(self, position: Values) -> Array:
        parts = [jnp.ravel(position[latent.name]) for latent in self.spikes]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def trace(
        self, given: Values, convert: Callable[[Site, Latent, Array], Array] | None = None
    ) -> dict[str, Site]:
        """Every site, with each latent one set to its `given` value, or to `convert` of that.

        Sites are converted in the model's order, since a support may depend on an earlier value.
        """
        latents = {latent.name: latent for latent in self.latents}

        def value_of(site: Site) -> Array:
            latent, value = latents[site["name"]], given[site["name"]]
            # A scan records its sites in the order of its inputs, but reads them as it runs.
            value = jnp.flip(value, 0) if latent.is_reversed else value
            return value if convert is None else convert(site, latent, value)

        return self.program.trace(value_of)

    def total(self, is_wanted: Callable[[Site], bool], position: Values, is_zero: Array) -> Array:
        return _total(self.terms(is_wanted, position, is_zero))

    def terms(
        self, is_wanted: Callable[[Site], bool], position: Values, is_zero: Array
    ) -> dict[str, Array]:
        """The log density of each site that is wanted, not yet summed."""
        zeros = split(is_zero, {each.name: each.shape for each in self.spikes})
        sites = self.trace(position)
        with promoting():
            return {
                name: _log_prob(site, zeros.get(name))
                for name, site in sites.items()
                if is_sample(site) and is_wanted(site)
            }

    def to_user(self, point: Array) -> dict[str, Array]:
        return position_of(self.trace(parts_of(self.latents, point), constrain))

    def from_user(self, position: Values) -> Array:
        sites = self.trace(position)
        with promoting():
            parts = [transform_of(sites[a.name], a).inv(position[a.name]) for a in self.latents]
            return jnp.concatenate([jnp.ravel(part) for part in parts])

    def log_jacobian(self, unused: Mapping[str, np.ndarray], point: Array) -> Array:
        """The log Jacobian of the map from coordinates to sites.

        Entries that are `unused` have no density, so they get a normal one to keep it proper.
        """
        parts, terms = parts_of(self.latents, point), {}
        sites = self.trace(parts, constrain)
        with promoting():
            for latent in self.latents:
                name, transform = latent.name, transform_of(sites[latent.name], latent)
                terms[name] = term = transform.log_abs_det_jacobian(
                    parts[name], sites[name]["value"]
                )
                if name in unused and is_imputed(sites, name):
                    normal = -sum_rightmost(parts[name] ** 2, transform.domain.event_dim) / 2
                    axes = tuple(range(normal.ndim, unused[name].ndim))
                    terms[name] = jnp.where(unused[name].any(axes), normal, term)
        return _total(terms)


def constrain(site: Site, latent: Latent, part: Array) -> Array:
    return transform_of(site, latent)(part)


def placeholders(position: Values) -> dict[str, np.ndarray]:
    """For each `_unobserved` site of an `obs_mask`, a mask of the entries that data replace."""
    return {
        name: np.asarray(value) != np.asarray(position[whole])
        for name, value in position.items()
        if (whole := name.removesuffix("_unobserved")) != name
        and whole in position
        and np.shape(position[whole]) == value.shape
    }


def _log_prob(site: Site, is_zero: Array | None) -> Array:
    spike_slab, value = spike_slab_of(site), site["value"]
    if is_zero is None or spike_slab is None:
        # NumPyro would hand NumPy's or pandas' data to NumPy, along with traced parameters.
        term = with_finite_ends(site["fn"]).log_prob(jnp.asarray(value))
    else:
        term = sum_rightmost(log_prob_given(spike_slab, value, is_zero), site["fn"].event_dim)
    return term if site["scale"] is None else site["scale"] * term


def _total(terms: Values) -> Array:
    return sum((jnp.sum(term) for term in terms.values()), jnp.zeros(()))


def split(vector: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int).tolist()
    bounds = zip([0, *ends], ends, shapes.items(), strict=False)
    return {name: vector[start:end].reshape(shape) for start, end, (name, shape) in bounds}


def parts_of(latents: Sequence[Latent], point: Array) -> dict[str, Array]:
    return split(point, {each.name: each.unconstrained_shape for each in latents})


def position_of(sites: Mapping[str, Site]) -> dict[str, Array]:
    return {
        name: jax.tree.map(jnp.asarray, site["value"])
        for name, site in sites.items()
        if is_latent(site) or site["type"] == "deterministic"
    }
