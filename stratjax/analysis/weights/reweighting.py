"""Estimates at other parameters, from one run or from several at once (MBAR)."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from stratjax.analysis.convergence import announce, not_finite_warning, tail_warning
from stratjax.analysis.derivatives.chains import nothing
from stratjax.analysis.derivatives.gradient_guards import refuse, refuse_jumps, varied_leaves
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate, gather
from stratjax.analysis.evaluate import check_concrete, check_function, evaluate_kept
from stratjax.analysis.weights import mbar
from stratjax.analysis.weights.coverage import Coverage, LogDensity, different_space
from stratjax.model.arguments import is_traced
from stratjax.model.closures import hoist_closures
from stratjax.model.coordinates import flatten
from stratjax.model.label_lists import call_on, dense, padded
from stratjax.model.latent import LatentLabels
from stratjax.model.model import Model, Quantity, log_weight
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.running.plan import model_of
from stratjax.series.tails import heavy_tail
from stratjax.tracing.compat import outside_any_trace
from stratjax.tracing.sparsity import dependencies

_FEWEST_EFFECTIVE_DRAWS = 100
_FEWEST_FOR_AN_ERROR = 5
_MOST_LABELS = 2**23  # in one batch


class _Pool(NamedTuple):
    """The runs as one distribution, either with the labels of wells or summed over them."""

    sums_wells: bool
    log_f: LogDensity
    mixture: mbar.Mixture
    coverage: Coverage

    @property
    def warning(self) -> str | None:
        if self.mixture.least_overlap >= _FEWEST_EFFECTIVE_DRAWS:
            return None
        return (
            f"The runs share only about {self.mixture.least_overlap:.0f} draws across "
            "their widest gap, too few to join them. Add a run in between."
        )


class Reweighter:
    """Runs of models that differ only in `log_density`, pooled to stand in for others.

    With several runs the weights are those of MBAR (Shirts and Chodera, 2008). A model
    that has weight where the runs could not go is refused. Weight beyond a reservoir's count or a
    NumPyro site's support is left out instead, and only `estimate` and `log_z` warn of that.

    Args:
        runs: A `Run`, or a list of them, with their models and their draws.

    Example:
        `reweighter = sj.Reweighter(sj.sweep(key, models, position))`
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
        # All densities must be over the same variables, or each would have its own Jacobian.
        self._models = [self._adopt(model) for model in self._models]
        self._shapes = [(len(run.state.labels), run.num_draws) for run in self._runs]
        self._labels, self._list_length = _in_one_form(self._runs)
        self._strata = self._models[0].strata
        self._pools: dict[bool, _Pool] = {}
        if warning := self._pool(self._models[0]).warning:
            warnings.warn(warning, stacklevel=2)

    def estimate(self, model: Model, fn: Quantity) -> Estimate:
        """The mean of `fn(x, labels)` under `model`, with its error.

        Args:
            model: Differs from those of the runs only in `log_density`.
            fn: A JAX function that returns any pytree.

        Returns:
            An `Estimate`, which warns if the weights leave too few effective draws to trust.

        Example:
            `reweighter.estimate(other_model, lambda x, labels: x[0])`
        """
        model, fn = self._adopt(model), self._for_the_draws(model, fn)
        pool, weights, _, warning = self._weights(model)

        def estimate_leaf(*parts: np.ndarray) -> Estimate:
            draws = np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])
            column = weights.reshape(-1, *[1] * (draws.ndim - 1))
            draws = np.where(column > 0, draws, 0)
            value = (column * draws).sum(axis=0)
            if not np.isfinite(value).all():
                unknown = np.full_like(value, np.nan)
                return Estimate(value, unknown, unknown, unknown, not_finite_warning([draws[None]]))
            terms = column * (draws - value)
            stderr, rhat = self._error(pool, terms)
            with np.errstate(divide="ignore", invalid="ignore"):
                ess = (column * (draws - value) ** 2).sum(axis=0) / stderr**2
            tail = tail_warning(terms[None], terms.mean(axis=0), terms.std(axis=0))
            return Estimate(value, stderr, ess, rhat, tail)

        def evaluate_run(index: int, run: Draws) -> PyTree:
            if not pool.sums_wells:
                return run.evaluate(fn)
            check_function(fn, run._kept, self._labels[index], self._strata)
            kept = run._kept, self._seeds(index)
            return self._evaluate(Partial(_with_new_labels, model, fn), kept, index)

        found = gather(estimate_leaf, *(evaluate_run(*each) for each in enumerate(self._runs)))
        return announce(dataclasses.replace(found, warning=warning or found.warning))

    def log_z(self, model: Model) -> Estimate:
        """The `Estimate` of the log of `model`'s normalising constant over that of the first run.

        Example:
            `reweighter.log_z(other_model).value`
        """
        pool, weights, log_z, warning = self._weights(self._adopt(model))
        stderr, rhat = self._error(pool, weights)
        effective = mbar.effective_draws(weights, self._shapes)
        # The formula for the error assumes that the runs overlap, so it cannot show that they do
        # not.
        if min(effective, pool.mixture.least_overlap) < _FEWEST_FOR_AN_ERROR:
            stderr = np.asarray(np.inf)
        return announce(Estimate(log_z, stderr[()], effective, rhat, warning))

    def mean(self, model: Model, fn: Quantity, *, assume_smooth: bool = False) -> PyTree:
        """The value of `estimate`, for `jit`, `vmap` and `grad`.

        Derivatives reach the parameters of `log_density` and of `fn`, under the same conditions as
        in `expectation`. This never warns, so call `estimate` where an optimiser ends. The
        arguments are those of `estimate` and `log_weights`.

        Example:
            `jax.grad(lambda kappa: reweighter.mean(model_for(kappa), fn))(2.0)`
        """
        fn = self._for_the_draws(model, fn)
        model, fn, pool, log_weights = self._traced_weights(model, fn, assume_smooth)
        weights, results = jax.nn.softmax(log_weights), []
        for index, run in enumerate(self._runs):
            draws = run._kept, self._seeds(index), self._labels[index]
            kept, seeds, labels = jax.tree.map(jnp.asarray, _flatten_chains(draws))
            results.append(
                self._map_draws(Partial(_with_score, model, fn), (kept, seeds), labels)
                if pool.sums_wells
                else self._map_draws(Partial(call_on, fn, self._strata), kept, labels)
            )

        def average(*parts: Array) -> Array:
            draws = jnp.concatenate(parts).astype(weights.dtype)
            draws = jnp.where(weights.reshape(-1, *[1] * (draws.ndim - 1)) > 0, draws, 0)
            return jnp.tensordot(weights, draws, 1, precision="highest")

        return jax.tree.map(average, *results)

    def log_weights(self, model: Model, *, assume_smooth: bool = False) -> Array:
        """The log of each stored draw's weight under `model`, differentiable to any order.

        Like `mean`, this works under `jit`, `vmap` and `grad`, and never warns.

        Args:
            model: Differs from those of the runs only in `log_density`.
            assume_smooth: Vouches that a density which compares x with a parameter is smooth.

        Returns:
            One vector, run after run and chain after chain, whose `logsumexp` is `log_z(model)`.

        Example:
            `1 / jnp.sum(jax.nn.softmax(reweighter.log_weights(model)) ** 2)` is Kish's
            effective number of draws.
        """
        return self._traced_weights(model, nothing, assume_smooth)[-1]

    def _traced_weights(
        self, model: Model, fn: Quantity, assume_smooth: bool
    ) -> tuple[Model, Quantity, _Pool, Array]:
        """The model and `fn` with their closures as leaves, the pool, and the log weights."""
        first = self._runs[0]
        point, labels = jnp.asarray(first._flat_state.position[0]), first._flat_state.labels[0]
        state = State(self._models[0].coordinates.to_user(point), labels)
        draw = jax.tree.map(lambda leaf: jnp.asarray(leaf[0, 0]), first._kept)
        model, fn = hoist_closures(self._adopt(model), fn, point, draw, self._list_length)
        zero = _guard_derivative(model, fn, state, draw, assume_smooth, 1)
        arrays, rest = eqx.partition(model, eqx.is_inexact_array)
        fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        zero, pool = self._check_same_space(fixed, zero), self._pool(model)
        zero = refuse(fixed.structure.faults(fixed) | pool.coverage.faults(fixed), zero)
        log_f = []
        for run, kept in zip(self._runs, self._labels, strict=True):
            draws = _flatten_chains((self._positions(run, model), kept))
            log_f.append(self._map_draws(Partial(pool.log_f, model), *map(jnp.asarray, draws)))
        pooled = jnp.concatenate(log_f) + zero
        return model, fn, pool, pooled - pool.mixture.log_density.astype(pooled.dtype)

    def _pool(self, model: Model) -> _Pool:
        """The runs' pool for `model`, with the labels of wells summed out where possible.

        A pair can be labelled as bonded only inside its well, so labels would pin the well's range.
        """
        shape = self._runs[0]._flat_state.position.shape[1:]
        sums_wells = all(m.structure.latent_labels(m, shape) for m in (model, *self._models))
        if sums_wells not in self._pools:
            # The runs are concrete, even if this is first needed under `jit`.
            with outside_any_trace():
                self._pools[sums_wells] = self._make_pool(sums_wells)
        return self._pools[sums_wells]

    def _make_pool(self, sums_wells: bool) -> _Pool:
        log_f = _latent(self._models[0]).log_marginal if sums_wells else _log_weight
        columns = [self._log_density(log_f, model) for model in self._models]
        mixture = mbar.solve(np.stack(columns, axis=1), np.prod(self._shapes, axis=1))
        draws = [
            _flatten_chains(State(self._positions(run, model), labels))  # type: ignore[arg-type]
            for run, model, labels in zip(self._runs, self._models, self._labels, strict=True)
        ]
        coverage = Coverage(
            self._models,
            log_f,
            mixture.offsets,
            draws,
            sums_wells=sums_wells,
            has_positions=all(run.positions is not None for run in self._runs),
        )
        return _Pool(sums_wells, log_f, mixture, coverage)

    def _seeds(self, index: int) -> np.ndarray:
        """For each draw of one run, a number that no other draw of any run has."""
        sizes = np.prod(self._shapes, axis=1)
        numbers = sizes[:index].sum() + np.arange(sizes[index])
        return numbers.astype(np.uint32).reshape(self._shapes[index])

    def _adopt(self, model: Model) -> Model:
        model = model_of(model).structure.completed(model_of(model))
        return model.replace(coordinates=self._models[0].coordinates)

    def _for_the_draws(self, model: Model, fn: Quantity) -> Quantity:
        is_observed = any(run.positions is None for run in self._runs)
        return (
            fn if is_observed or not callable(fn) else model_of(model).structure.for_other_draws(fn)
        )

    def _positions(self, run: Draws, model: Model) -> np.ndarray:
        labels = run._require_draws()
        if run.positions is not None:
            with outside_any_trace():  # The draws are concrete, even under `jit`.
                points = np.asarray(self._models[0].coordinates.each_from_user(run.positions, 2))
            if run is not self._runs[0] and np.isnan(points).any():
                raise ValueError(
                    "A run has draws outside the supports of the first run's sites. List first "
                    "the run whose supports are widest."
                )
            return points
        x = run._flat_state.position[0]

        def weight(both: Array) -> Array:
            return _log_weight(model, both[: x.size].reshape(x.shape), both[x.size :].astype(int))

        if dependencies(weight, jnp.zeros(x.size + labels.shape[2], x.dtype))[:, : x.size].nnz:
            raise ValueError(
                "log_density depends on the position, which a run with observe does not "
                "keep. Sample without observe."
            )
        return np.broadcast_to(np.asarray(x), (*labels.shape[:2], *x.shape))

    def _log_density(self, log_f: LogDensity, model: Model) -> np.ndarray:
        each = [
            self._evaluate(Partial(log_f, model), self._positions(run, model), index)
            for index, run in enumerate(self._runs)
        ]
        return np.concatenate([found.ravel() for found in each]).astype(float)

    def _evaluate(self, function: Quantity, kept: PyTree, index: int) -> PyTree:
        """`function` at each draw of one run, with the labels in the form that they are kept."""
        return evaluate_kept(function, kept, self._labels[index], self._list_length > 0)

    def _map_draws(self, function: Quantity, kept: PyTree, labels: Array) -> PyTree:
        """Map `function` over the draws. Large ones go in batches, recomputed for a derivative."""

        def one(draw: tuple[PyTree, Array]) -> PyTree:
            with jax.default_matmul_precision("highest"):
                return function(draw[0], draw[1].astype(jnp.int32))

        # Stop XLA from constant-folding the draws, which is slow.
        kept, labels = jax.lax.optimization_barrier((kept, labels))
        # A list of labels is sized as the full array, to which a user's function may expand it.
        batch = _MOST_LABELS // max(len(self._runs[0].names), 1)
        if batch >= len(labels):
            return jax.vmap(one)((kept, labels))
        return jax.lax.map(jax.checkpoint(one), (kept, labels), batch_size=batch or None)

    def _weights(self, model: Model) -> tuple[_Pool, np.ndarray, float, str | None]:
        """The pool, the normalised weights, log Z, and any warning."""
        self._check_same_space(model, None)
        pool = self._pool(model)
        log_f = self._log_density(pool.log_f, model)
        refuse(pool.coverage.faults(model), None)
        weights, log_z = pool.mixture.weights(log_f)
        effective = mbar.effective_draws(weights, self._shapes)
        found = [pool.warning, *(run._background.warning for run in self._runs)]
        if all(run.positions is not None for run in self._runs):
            positions = [run.positions for run in self._runs]
            found.append(model.structure.cut_off(model, positions, weights))
        if k := heavy_tail(weights[None], weights.mean(), weights.std()):
            found.append(
                f"The weights have a heavy tail (Pareto k is {k:.2f}), so this model reaches "
                "further than the draws. Sample a broader model, or add a run nearer to this one."
            )
        if not effective >= _FEWEST_EFFECTIVE_DRAWS:
            found.insert(
                0,
                f"The weights have an effective sample size of about {effective:.0f}, so the "
                "estimate and its error are unreliable. Add a run nearer to this model.",
            )
        return pool, weights, log_z, next(filter(None, found), None)

    def _error(self, pool: _Pool, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mbar.error_of_sum(pool.mixture.influence(terms), self._shapes)

    def _check_same_space(self, model: Model, result: PyTree) -> PyTree:
        positions = self._runs[0]._flat_state.position
        count = max(_MOST_LABELS // max(len(self._runs[0].names), 1) // 2, 1)
        faults = different_space(self._models[0], model, positions[:count])
        check_concrete(result is None and is_traced(faults))
        return refuse(faults, result)


def _flatten_chains(draws: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), draws)


def _in_one_form(runs: Sequence[Draws]) -> tuple[list[np.ndarray], int]:
    """Each run's labels as lists, and their one length; or unless all keep lists, dense and 0."""
    if not all(run._metadata.kinds for run in runs):
        return [run._require_labels() for run in runs], 0
    kept = [run._require_draws() for run in runs]
    length = max(each.shape[2] for each in kept)
    return [each if each.shape[2] == length else padded(each, length) for each in kept], length


def _log_weight(model: Model, x: Array, labels: Array) -> Array:
    """`log_weight`, with lists of labels expanded for a model that does not take them."""
    takes_lists = model.structure.list_length(model)
    return log_weight(model, x, labels if takes_lists else dense(model.strata, labels))


def _latent(model: Model) -> LatentLabels:
    latent = model.structure.latent_labels(model)
    assert latent is not None
    return latent


def _redrawn(model: Model, fn: Quantity, draw: tuple[Array, Array], labels: Array) -> PyTree:
    """Redraw the labels of wells under `model`, and return them and `fn`. `draw` is (x, seed)."""
    x, seed = draw
    labels, is_whole = _latent(model).redraw(model, x, labels, jax.random.key(seed))
    # Give NaN if the list had no room for the new bonds, since the labels are then incomplete.
    values = jax.tree.map(
        lambda value: jnp.where(is_whole, jnp.asarray(value, x.dtype), jnp.nan),
        call_on(fn, model.strata, x, labels),
    )
    return labels, values


def _with_new_labels(
    model: Model, fn: Quantity, draw: tuple[Array, Array], labels: Array
) -> PyTree:
    return _redrawn(model, fn, draw, labels)[1]


def _with_score(model: Model, fn: Quantity, draw: tuple[Array, Array], labels: Array) -> PyTree:
    """`_with_new_labels`, with derivatives of every order that allow for the labels' chances.

    The value is weighted by the ratio of the labels' probability to what it was when drawn.
    Subtracting the value at the likeliest labels first changes no mean, and lowers the variance.
    """
    x, (labels, values) = draw[0], _redrawn(model, fn, draw, labels)
    log_p = log_weight(model, x, labels) - _latent(model).log_marginal(model, x, labels)
    excess = jnp.expm1(jnp.where(jnp.isfinite(log_p), log_p - jax.lax.stop_gradient(log_p), 0))

    def add_score(value: Array, baseline: Array) -> Array:
        return value + (value - jnp.asarray(baseline, x.dtype)) * excess

    likeliest = _latent(model).likeliest(model, x, labels)
    return jax.tree.map(add_score, values, call_on(fn, model.strata, x, likeliest))


@eqx.filter_custom_jvp
def _guard_derivative(
    model: Model, fn: Quantity, state: State, draw: PyTree, assume_smooth: bool, order: int
) -> Array:
    """A zero, whose derivative of this `order` raises if reweighting would get it wrong."""
    return jnp.zeros((), flatten(state.position).dtype)


@_guard_derivative.def_jvp
def _check_derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, None]:
    model, fn, state, draw, assume_smooth, order = primals
    varied, _ = varied_leaves(model, fn, *tangents[:2])
    if any(varied.constraints):
        raise ValueError(
            "Reweighting cannot differentiate a parameter of the constraints, because the "
            "draws would have to move. Use stratjax.expectation, or jax.lax.stop_gradient."
        )
    if not assume_smooth:
        refuse_jumps(model, fn, varied, state, draw, order)
    return _guard_derivative(*primals[:-1], order + 1), None
