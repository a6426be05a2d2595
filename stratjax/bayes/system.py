"""The system that `systems.from_numpyro` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.bayes.coordinates import Unconstrained
from stratjax.bayes.density import Density
from stratjax.bayes.lifted import Lifted
from stratjax.bayes.sites import Program, Values, is_latent, is_observed, is_sample
from stratjax.bayes.start import find_start
from stratjax.geometry.layout import Layout
from stratjax.geometry.wide import wide_layout
from stratjax.model.coordinates import Coordinates
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, Quantity
from stratjax.model.strata import Rules
from stratjax.model.structure import Structure, Task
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
    unconstrained: Unconstrained

    def prepare(self, tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
        return tasks

    def coordinates(self, model: Model) -> Coordinates:
        return self.unconstrained

    def for_other_draws(self, fn: Quantity) -> Quantity:
        return eqx.Partial(_with_own_sites, self.unconstrained, fn)

    def cut_off(self, model: Model, positions: PyTree, weights: np.ndarray) -> str | None:
        if site := self.unconstrained.wider_site(model.coordinates, positions[0]):
            return (
                f"The site {site!r} has a wider support than in the run, and the weight beyond the "
                "run's support is left out. Sample the model with the widest support."
            )
        return None

    def layout(self, model: Model, point: Array, platform: Platform) -> Layout | None:
        """The wide layout, even for one spike: only its jumps reach a slab that vanishes near 0."""
        return wide_layout(model, point, platform.name, fewest=1)


def _with_own_sites(own: Unconstrained, fn: Quantity, position: Values, labels: Array) -> PyTree:
    """`fn` with the deterministic sites computed again, since they depend on the model's data."""
    latent = {each.name: position[each.name] for each in own.latents}
    return fn(own.to_user(own.from_user(latent)) | latent, labels)


@dataclass(frozen=True, eq=False)
class _Entries:
    """The constraint functions, negated for a negative slab so that an inequality means q > 0."""

    structure: _Sites
    density: Density
    signs: np.ndarray

    def __call__(self, position: Values) -> Array:
        entries = self.density.entries(position)
        return entries * jnp.asarray(self.signs, entries.dtype)


class _Terms(eqx.Module):
    """A function of a position and its labels, whose leaves are the data that it reads."""

    function: Lifted
    names: tuple[str, ...] = eqx.field(static=True)  # of the latent sites

    def __call__(self, position: Values, labels: Array) -> PyTree:
        return self.function({name: position[name] for name in self.names}, labels == EQUALITY)


def read_model(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
) -> Posterior:
    if not callable(model):
        raise ValueError(f"model is {model!r}. Pass the NumPyro function, and then its arguments.")
    try:
        return _posterior(Program(model, args, kwargs))
    except TypeError as error:
        # JAX does no arithmetic with pandas' objects, so try again with arrays. The first try kept
        # the objects, for a model that calls their methods.
        if any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves((args, kwargs))):
            return read_model(model, *jax.tree.map(_without_pandas, (args, kwargs)))
        if not isinstance(error, jax.errors.JAXTypeError):
            raise
        raise ValueError(
            f"The model cannot be compiled: {str(error).splitlines()[0].rstrip('.')}. Use "
            "jax.numpy on the sites' values, and jnp.where in place of `if`."
        ) from error


def _without_pandas(data: PyTree) -> PyTree:
    return data.to_numpy() if hasattr(data, "to_numpy") else data


def _posterior(program: Program) -> Posterior:
    density = Density(program, program.latents())
    position, sides = find_start(density)
    latent = {each.name: position[each.name] for each in density.latents}
    joint, prior, likelihood, pointwise = (
        _Terms(Lifted(partial(function, is_wanted), latent, sides == 0), tuple(latent))
        for function, is_wanted in [
            (density.total, is_sample),
            (density.total, is_latent),
            (density.total, is_observed),
            (density.terms, is_observed),
        ]
    )
    structure = _Sites(Unconstrained(density, position))
    functions = _Entries(structure, density, np.where(sides < 0, -1, 1))
    strata = Rules(np.where(sides == 0, "two-sided", "one-sided"))
    model = partial(Model, functions, strata=strata, names=tuple(density.names()))
    return Posterior(model(joint), position, model(prior), likelihood, pointwise)
