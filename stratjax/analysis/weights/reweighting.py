"""Estimates at other parameters, from one run or from several at once (MBAR)."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.analysis.derivatives.gradient_guards import refuse, refuse_jumps, varied_leaves
from stratjax.analysis.doubts import announce
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate, gather
from stratjax.analysis.evaluate import evaluate
from stratjax.analysis.weights import mbar
from stratjax.model.closures import hoist_closures
from stratjax.model.contacts import contacts_of
from stratjax.model.model import Model, log_weight, values
from stratjax.model.packing import flatten, model_on_vectors, pack
from stratjax.model.parameters import jit, prepare
from stratjax.model.state import State
from stratjax.running.plan import model_of
from stratjax.tracing.sparsity import dependencies

_FEWEST_EFFECTIVE_DRAWS = 100
_FEWEST_FOR_AN_ERROR = 5
_MOST_TRIED = 1000  # switches, each of which costs a whole density
_MOST_LABELS = 2**23  # in one batch


class Reweighter:
    """Runs of models that differ only in `log_density`, pooled to stand in for others.

    With several runs the weights are those of MBAR (Shirts and Chodera, 2008).
    """

    def __init__(self, runs: Draws | Sequence[Draws]):
        self._runs = [runs] if isinstance(runs, Draws) else list(runs)
        if not self._runs or not all(isinstance(run, Draws) for run in self._runs):
            raise ValueError(f"runs is {runs!r}. Pass a Run, or a list of them.")
        self._models = [run.kernel.model for run in self._runs]
        if any(model is None for model in self._models):
            raise ValueError("A loaded run has no model. Call sample with its checkpoint.")
        for run, model in zip(self._runs, self._models, strict=True):
            if prepare(model, run._flat_state.position[0])._digest != model._digest:
                raise ValueError(
                    "A run's model has changed since it was sampled, through a variable "
                    "that it reads. Pass such values as parameters, with Partial."
                )
            self._check_same_space(model, None)
        self._shapes = [(len(run.state.labels), run.num_draws) for run in self._runs]
        log_f = np.stack([self._log_density(model) for model in self._models], axis=1)
        self._mixture = mbar.solve(log_f, np.prod(self._shapes, axis=1))
        self._gap = None
        if self._mixture.least_overlap < _FEWEST_EFFECTIVE_DRAWS:
            self._gap = (
                f"The runs share only about {self._mixture.least_overlap:.0f} draws across "
                "their widest gap, too few to join them. Add a run in between."
            )
            warnings.warn(self._gap, stacklevel=2)

    def estimate(self, model: Model, fn: Callable[..., Any]) -> Estimate:
        """The mean of `fn(x, labels)` under `model`, with its error.

        Warns if the weights leave too few effective draws to trust.
        """
        weights, _, doubt = self._weights(model)

        def estimate_leaf(*parts: np.ndarray) -> Estimate:
            draws = np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])
            column = weights.reshape(-1, *[1] * (draws.ndim - 1))
            draws = np.where(column > 0, draws, 0)
            value = (column * draws).sum(axis=0)
            stderr, rhat = self._error(column * (draws - value))
            with np.errstate(divide="ignore", invalid="ignore"):
                ess = (column * (draws - value) ** 2).sum(axis=0) / stderr**2
            return Estimate(value, stderr, ess, rhat)

        found = gather(estimate_leaf, *(run.evaluate(fn) for run in self._runs))
        return announce(dataclasses.replace(found, warning=doubt))

    def log_z(self, model: Model) -> Estimate:
        """The log of `model`'s normalising constant over that of the first run."""
        weights, log_z, doubt = self._weights(model)
        stderr, rhat = self._error(weights)
        effective = self._effective_draws(weights)
        # The error's formula takes for granted the very overlap that is missing.
        if min(effective, self._mixture.least_overlap) < _FEWEST_FOR_AN_ERROR:
            stderr = np.asarray(np.inf)
        return announce(Estimate(log_z, stderr[()], effective, rhat, doubt))

    def mean(self, model: Model, fn: Callable[..., Any], *, assume_smooth: bool = False) -> Any:
        """The value of `estimate`, for `jit`, `vmap` and `grad`.

        Derivatives reach the parameters of `log_density` and of `fn`, on the terms of
        `expectation`. This never warns, so call `estimate` where an optimiser ends.
        """
        first = self._runs[0]
        state = State(*(leaf[0] for leaf in first._flat_state))
        draw = jax.tree.map(lambda leaf: jnp.asarray(leaf[0, 0]), first._kept)
        model, fn = hoist_closures(self._adopt(model), fn, state.position, draw)
        zero = _guard_derivative(model, fn, state, draw, assume_smooth)
        log_f, results = [], []
        for run in self._runs:
            x, kept, labels = self._flat_draws(run, model)
            log_f.append(_map_draws(Partial(log_weight, model), x, labels))
            results.append(_map_draws(fn, kept, labels))
        pooled = self._check(model, jnp.concatenate(log_f) + zero)
        weights = jax.nn.softmax(pooled - self._mixture.log_density.astype(pooled.dtype))

        def average(*parts: Array) -> Array:
            draws = jnp.concatenate(parts).astype(weights.dtype)
            draws = jnp.where(weights.reshape(-1, *[1] * (draws.ndim - 1)) > 0, draws, 0)
            return jnp.tensordot(weights, draws, 1, precision="highest")

        return jax.tree.map(average, *results)

    def _adopt(self, model: Model) -> Model:
        return model_on_vectors(
            model_of(model), pack(self._runs[0].state.position, batched=True)[1]
        )

    def _positions(self, run: Draws, model: Model) -> np.ndarray:
        labels = run._require_labels()
        if run.positions is not None:
            return flatten(run.positions, 2)
        x = run._flat_state.position[0]

        def weight(both: Array) -> Array:
            return log_weight(model, both[: x.size].reshape(x.shape), both[x.size :].astype(int))

        if dependencies(weight, jnp.zeros(x.size + labels.shape[2], x.dtype))[:, : x.size].nnz:
            raise ValueError(
                "log_density depends on the position, which a run with observe does not "
                "keep. Sample without observe."
            )
        return np.broadcast_to(np.asarray(x), (*labels.shape[:2], *x.shape))

    def _flat_draws(self, run: Draws, model: Model) -> Any:
        draws = (self._positions(run, model), run._kept, run._require_labels())
        return jax.tree.map(lambda a: jnp.asarray(a.reshape(-1, *a.shape[2:])), draws)

    def _log_density(self, model: Model) -> np.ndarray:
        each = [
            evaluate(Partial(log_weight, model), self._positions(run, model), run._require_labels())
            for run in self._runs
        ]
        return np.concatenate([log_f.ravel() for log_f in each]).astype(float)

    def _weights(self, model: Model) -> tuple[np.ndarray, float, str | None]:
        model = self._adopt(model)
        self._check(model, None)
        weights, log_z = self._mixture.weights(self._log_density(model))
        effective = self._effective_draws(weights)
        doubts = [self._gap, *(run._background.doubt for run in self._runs)]
        if not effective >= _FEWEST_EFFECTIVE_DRAWS:
            doubts.insert(
                0,
                f"The weights have an effective sample size of about {effective:.0f}, so the "
                "estimate and its error are unreliable. Add a run nearer to this model.",
            )
        return weights, log_z, next(filter(None, doubts), None)

    def _error(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mbar.error_of_sum(self._mixture.influence(terms), self._shapes)

    def _effective_draws(self, weights: np.ndarray) -> float:
        return mbar.effective_draws(weights, self._shapes)

    def _check_same_space(self, model: Model, result: Any) -> Any:
        first, x = self._models[0], self._runs[0]._flat_state.position[:8]
        ours, theirs = _values_at(first, x), _values_at(model, x)
        is_same: Any = (model.measure, model.strata, ours.shape) == (
            first.measure,
            first.strata,
            theirs.shape,
        )
        if is_same:
            slack = 100 * jnp.finfo(ours.dtype).eps * jnp.nanmax(jnp.abs(ours), initial=0)
            is_same = jnp.allclose(theirs, ours, rtol=0, atol=slack, equal_nan=True)
        return refuse(
            jnp.logical_not(is_same),
            result,
            "The models differ in their constraints, strata or measure, and only "
            "log_density can be reweighted. Sample the new model.",
        )

    def _check(self, model: Model, result: Any) -> Any:
        """Also look one jump away from the runs for a stratum that only `model` weights."""
        arrays, rest = eqx.partition(model, eqx.is_inexact_array)
        model = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        result = self._check_same_space(model, result)
        states = jax.tree.map(
            lambda *a: jnp.concatenate([s[:8] for s in a]), *(r._flat_state for r in self._runs)
        )
        is_sampled = functools.reduce(
            jnp.logical_or, (_has_weight_nearby(m, *states) for m in self._models)
        )
        return refuse(
            jnp.any(_has_weight_nearby(model, *states) & ~is_sampled),
            result,
            "This model gives weight to strata that have none in any run, as when a "
            "stickiness was 0. Add a run that visits them.",
        )


def _map_draws(function: Callable[..., Any], kept: Any, labels: Array) -> Any:
    """In batches if the labels are many, and with nothing of theirs kept for a derivative."""

    def one(draw: tuple[Any, Array]) -> Any:
        return function(draw[0], draw[1].astype(jnp.int32))

    if labels.size <= _MOST_LABELS:
        return jax.vmap(one)((kept, labels))
    batch = max(_MOST_LABELS // labels.shape[1], 1)
    return jax.lax.map(jax.checkpoint(one), (kept, labels), batch_size=batch)


@eqx.filter_custom_jvp
def _guard_derivative(model: Model, fn: Any, state: State, draw: Any, assume_smooth: bool) -> Array:
    return jnp.zeros((), state.position.dtype)


@_guard_derivative.def_jvp
def _check_derivative(primals: Any, tangents: Any) -> Any:
    model, fn, state, draw, assume_smooth = primals
    varied, _ = varied_leaves(model, fn, *tangents[:2])
    if any(varied.constraints):
        raise ValueError(
            "Reweighting cannot differentiate a parameter of the constraints, because the "
            "draws would have to move. Use stratjax.expectation, or jax.lax.stop_gradient."
        )
    if not assume_smooth:
        refuse_jumps(model, fn, varied, state, draw)
    return jnp.zeros((), state.position.dtype), None


@jit
def _values_at(model: Model, positions: Array) -> Array:
    return jax.vmap(lambda x: values(model, 1.01 * x))(positions)


@jit
def _has_weight_nearby(model: Model, positions: Array, labels: Array) -> Array:
    contacts = contacts_of(model, positions.shape[1:])
    if contacts is not None and labels.shape[1] > _MOST_TRIED:
        return contacts.kappa[None] > 0

    def around(x: Array, labels: Array) -> Array:
        gains, loses = model.strata.neighbours(labels)
        choices = jnp.diag(gains | loses)
        others = jax.lax.map(
            lambda c: log_weight(model, x, model.strata.destination(labels, c)), choices
        )
        return others > -jnp.inf

    return jax.vmap(around)(positions, labels)
