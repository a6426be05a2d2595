"""The system that `systems.from_numpyro` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.bayes.density import Density, Unconstrained
from stratjax.bayes.sites import Program, Values
from stratjax.bayes.start import find_start
from stratjax.geometry.layout import Layout
from stratjax.geometry.wide import wide_layout
from stratjax.model.coordinates import Coordinates
from stratjax.model.model import Model
from stratjax.model.strata import Rules
from stratjax.model.structure import Structure
from stratjax.start.backend import Platform


@dataclass(frozen=True, repr=False)
class Posterior:
    """A NumPyro model with its data. A position is a dict by site, in the sites' own supports.

    Attributes:
        model: The posterior, for `sample`. Its functions are the entries of the `SpikeSlab`
            sites, and one is an equality where that entry is 0.
        position: A start.
        prior: The `Model` of the latent sites alone.
        log_likelihood: `(x, labels) -> ` the sum over the observed sites and factors.
        pointwise_log_likelihood: The same, as a dict by site with a term for each observation.
    """

    model: Model
    position: dict[str, Array]
    prior: Model
    log_likelihood: Callable[[Values, Array], Array]
    pointwise_log_likelihood: Callable[[Values, Array], dict[str, Array]]

    def __repr__(self) -> str:
        return f"<Posterior of {', '.join(self.position)}>"


class _Sites(Structure):
    density: Density = eqx.field(static=True)

    def coordinates(self, model: Model) -> Coordinates:
        return Unconstrained(self.density)

    def layout(self, model: Model, point: Array, platform: Platform) -> Layout | None:
        """Guided jumps, however few the spikes. No other reaches a slab that vanishes near 0."""
        return wide_layout(model, point, platform.name, fewest=1)


@dataclass(frozen=True, eq=False)
class _Entries:
    """The functions. Those of a negative slab are turned, so that an inequality means q > 0."""

    structure: _Sites
    signs: np.ndarray

    def __call__(self, position: Values) -> Array:
        entries = self.structure.density.entries(position)
        return entries * jnp.asarray(self.signs, entries.dtype)


def read_model(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
) -> Posterior:
    if not callable(model):
        raise ValueError(f"model is {model!r}. Pass the NumPyro function, and then its arguments.")
    program = Program(model, args, kwargs)
    density = Density(program, program.latents())
    position, sides = find_start(density)
    functions = _Entries(_Sites(density), np.where(sides < 0, -1, 1))
    strata = Rules(np.where(sides == 0, "two-sided", "one-sided"))
    posterior, prior = (
        Model(functions, log_density, strata=strata, names=density.names())
        for log_density in (density.log_joint, density.log_prior)
    )
    return Posterior(
        posterior, position, prior, density.log_likelihood, density.pointwise_log_likelihood
    )
