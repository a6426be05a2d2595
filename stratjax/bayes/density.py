"""A NumPyro model's coordinates, functions and densities."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.bayes.sites import (
    Latent,
    Program,
    Site,
    Values,
    is_latent,
    is_observed,
    is_sample,
    spike_slab_of,
    transform_of,
)
from stratjax.distributions import log_prob_given, promoting
from stratjax.model.coordinates import Coordinates
from stratjax.model.labels import EQUALITY
from stratjax.model.parameters import jit_once


@dataclass(frozen=True, eq=False)
class Density:
    """Its functions are the entries of the `SpikeSlab` sites, in the model's order."""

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

    def log_joint(self, position: Values, labels: Array) -> Array:
        return _total(self.terms(position, labels))

    def log_prior(self, position: Values, labels: Array) -> Array:
        return _total(self.terms(position, labels, is_latent))

    def log_likelihood(self, position: Values, labels: Array) -> Array:
        return _total(self.pointwise_log_likelihood(position, labels))

    def pointwise_log_likelihood(self, position: Values, labels: Array) -> dict[str, Array]:
        return self.terms(position, labels, is_observed)

    def terms(
        self, position: Values, labels: Array, is_wanted: Callable[[Site], bool] = is_sample
    ) -> dict[str, Array]:
        """The log density of each site that is wanted, not yet summed."""
        zeros = split(labels == EQUALITY, {each.name: each.shape for each in self.spikes})
        sites = self.program.trace_at(position)
        with promoting():
            return {
                name: _log_prob(site, zeros.get(name))
                for name, site in sites.items()
                if is_wanted(site)
            }


def _log_prob(site: Site, is_zero: Array | None) -> Array:
    spike_slab = spike_slab_of(site)
    if is_zero is None or spike_slab is None:
        term = site["fn"].log_prob(site["value"])
    else:
        term = log_prob_given(spike_slab, site["value"], is_zero)
    return term if site["scale"] is None else site["scale"] * term


def _total(terms: Values) -> Array:
    return sum((jnp.sum(term) for term in terms.values()), jnp.zeros(()))


def split(vector: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int).tolist()
    bounds = zip([0, *ends], ends, shapes.items(), strict=False)
    return {name: vector[start:end].reshape(shape) for start, end, (name, shape) in bounds}


class Unconstrained(Coordinates):
    """NumPyro's own unconstrained values. A position also holds the deterministic sites."""

    density: Density = eqx.field(static=True)

    def parts(self, point: Array) -> dict[str, Array]:
        return split(point, {each.name: each.unconstrained_shape for each in self.density.latents})

    def _trace(self, point: Array) -> dict[str, Site]:
        # In the model's order, since one site's support may depend on another's value.
        parts = self.parts(point)
        return self.density.program.trace(lambda site: transform_of(site)(parts[site["name"]]))

    def to_user(self, point: Array) -> dict[str, Array]:
        return position_of(self._trace(point))

    # Compiled, so that the likelihood is not worked out on the way.
    def each_to_user(self, points: Array, lead: int = 1) -> dict[str, Array]:
        return _each_to_user(self, points, lead)

    def each_from_user(self, positions: Values, lead: int = 1) -> Array:
        return _each_from_user(self, positions, lead)

    def log_jacobian(self, point: Array) -> Array:
        sites = self._trace(point)
        with promoting():
            return _total(
                {
                    name: transform_of(sites[name]).log_abs_det_jacobian(part, sites[name]["value"])
                    for name, part in self.parts(point).items()
                }
            )

    def from_user(self, position: Values) -> Array:
        for name, shape, *_ in self.density.latents:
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
        sites = self.density.program.trace_at(position)
        names = [latent.name for latent in self.density.latents]
        with promoting():
            parts = [transform_of(sites[name]).inv(position[name]) for name in names]
            return jnp.concatenate([jnp.ravel(part) for part in parts])


_each_to_user = jit_once(Coordinates.each_to_user)
_each_from_user = jit_once(Coordinates.each_from_user)


def position_of(sites: Mapping[str, Site]) -> dict[str, Array]:
    return {
        name: jax.tree.map(jnp.asarray, site["value"])
        for name, site in sites.items()
        if is_latent(site) or site["type"] == "deterministic"
    }
