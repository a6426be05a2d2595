"""Whether the draws of some runs cover another target.

Weights cannot show this: where no draw can land there is no weight to look at. The models
themselves are therefore compared in the places that the runs leave out: each stratum next to a
visited one, and the far side of each hard edge that bounds the draws. A built system may know more,
and says so through `Structure.uncovered`.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from stratjax.analysis.derivatives.gradient_guards import Faults
from stratjax.model.arguments import EitherArray, as_array, is_traced
from stratjax.model.label_lists import NONE, dense, is_listed
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, recentred, values
from stratjax.model.parameters import fingerprint, jit
from stratjax.model.state import State
from stratjax.model.strata import Rules, Strata, binding, wells

LogDensity = Callable[[Model, Array, Array], Array]

_MOST_STATES, _MOST_LISTS, _MOST_LABELS = 1024, 128, 2**23  # in a batch
# Log densities relative to a draw's. No chain goes below the first, and a target's weight counts
# above the second.
_UNREACHED, _APPRECIABLE = -20, -10
# A state was missed if its log weight exceeds the draws' largest by this much.
_OUTWEIGHS = 7
# The distances tried along a line from a draw, in units of the spread of the draws.
_DISTANCES = np.geomspace(2**-6, 2**3, 16)
_BISECTIONS = 10
_CLIFF = 5  # a fall in the log density, within the last bisection, that counts as a hard edge

DIFFERENT_SPACE = (
    "The models differ in their constraints, strata, measure or box, and only log_density can "
    "be reweighted. Sample the new model."
)
NEW_STRATA = (
    "This model gives weight to strata that have next to none in any run, as when a stickiness "
    "was 0. Add a run that visits them."
)
_PAST_AN_EDGE = (
    "This model has weight beyond a hard edge of the sampled density, where no draw can be. "
    "Sample the model with the widest support, and reweight from that; or add a run of this one."
)
_NOT_INVARIANT = (
    "The runs were recentred, and this model's density changes under that shift, so the draws do "
    "not cover it. Sample a model that has no recentre, such as this one."
)


class Sampled(NamedTuple):
    """The facts about the runs that `Structure.uncovered` is given."""

    models: Sequence[Model]
    shape: tuple[int, ...]  # of a point
    sizes: Sequence[int]  # the number of draws in each run
    # Sums a count over some typical draws of each run, and also returns the number of those draws.
    total_of: Callable[[Callable[[Array, Array], Array]], tuple[Array, int]]
    sums_wells: bool


class _Probes(NamedTuple):
    """States that the runs hardly reach, each found from a draw that is called its origin."""

    states: State
    origins: np.ndarray
    log_mixture: np.ndarray
    floors: np.ndarray  # a state is ignored if its log density, less its origin's, is below this


class Coverage:
    """What is known of the support of some runs.

    Args:
        models: The model of each run.
        log_f: The density that is reweighted, which may sum over the labels of wells.
        offsets: Added to each model's `log_f`, they give its term of the runs' mixture.
        draws: The draws of each run, with one leading axis.
        has_positions: False if the densities ignore the position, and `draws` hold a stand-in.
    """

    def __init__(
        self,
        models: Sequence[Model],
        log_f: LogDensity,
        offsets: np.ndarray,
        draws: Sequence[State],
        *,
        sums_wells: bool,
        has_positions: bool,
    ):
        self._models, self._log_f, self._offsets = models, log_f, offsets
        shape, sizes = draws[0].position.shape[1:], [len(each.labels) for each in draws]
        self._sampled = Sampled(models, shape, sizes, self._total_of, sums_wells)
        self._strata = models[0].strata
        self._has_lists = is_listed(self._strata, draws[0].labels)
        count = self._strata.num_functions or draws[0].labels.shape[1]
        most = _MOST_LISTS if self._has_lists else _MOST_STATES
        self._batch = min(max(_MOST_LABELS // max(count, 1), 8), most)
        rng = np.random.default_rng(0)
        self._typical = [
            _choose(each, rng.integers(len(each.labels), size=self._batch)) for each in draws
        ]
        # Half of the origins are typical, and the others stand for as many strata as they can.
        typical, distinct = _join(self._typical), _join([_distinct(each) for each in draws])
        halves = [
            _choose(each, np.resize(rng.permutation(len(each.labels)), self._batch))
            for each in (typical, distinct)
        ]
        self._origins = _join(halves)
        self._densities = [self._batched(Partial(log_f, model)) for model in models]
        self._at_origins = self._log_mixture(self._origins)
        self._probes = {NEW_STRATA: self._neighbours(rng)}
        if has_positions:
            self._probes[_PAST_AN_EDGE] = self._past_edges(rng)

    @np.errstate(invalid="ignore")
    def faults(self, model: Model) -> Faults:
        """The reasons to refuse `model`, whose parameters may be traced."""
        density = self._batched(Partial(self._log_f, model))
        at_origins = density(self._origins)
        heaviest = (at_origins - self._at_origins.astype(at_origins.dtype)).max()
        at_origins = _namespace(at_origins).where(
            at_origins > -jnp.inf, at_origins, at_origins.max()
        )
        faults = model.structure.uncovered(model, self._sampled)
        for message, (states, origins, log_mixture, floors) in self._probes.items():
            if len(origins):
                found = density(states)
                is_heavy = found - log_mixture.astype(found.dtype) > heaviest + _OUTWEIGHS
                matters = found - at_origins[origins] > floors.astype(found.dtype)
                faults[message] = faults.get(message, False) | (is_heavy & matters).any()
        if self._models[0].recentre is not None:
            faults[_NOT_INVARIANT] = self._is_shifted(density)
        return faults

    def _batched(self, function: Callable[[Array, Array], PyTree]) -> Callable[[State], Array]:
        """`function` for any number of states, as one compiled program."""
        x, labels = self._origins
        fingerprinted = fingerprint(function, as_array(x[0]), as_array(labels[0], np.int32))

        def apply(states: State) -> Array:
            count = len(states.labels)
            # A traced program would hold a copy of the search for neighbours for each batch.
            size = count if self._has_lists and is_traced(function) else self._batch
            batches = np.resize(np.arange(count), (-(-count // size), size))
            found = [_map(fingerprinted, self._has_lists, _choose(states, b)) for b in batches]
            return _namespace(found).concatenate(found)[:count]

        return apply

    def _log_mixture(self, states: State) -> np.ndarray:
        terms = np.array([density(states) for density in self._densities], float)
        return np.logaddexp.reduce(
            np.where(terms < np.inf, terms, -np.inf) + self._offsets[:, None]
        )

    def _neighbours(self, rng: np.random.Generator) -> _Probes:
        """Probes one jump from the visited strata: all, or a sample if there are thousands."""
        strata, (x, labels) = self._models[0].strata, self._origins
        firsts = _first_of_each(labels)
        num_jumps = jax.eval_shape(
            lambda a: strata.neighbours(dense(strata, a)), labels[0]
        ).gains.size
        total, count = len(firsts) * num_jumps, 16 * self._batch * bool(num_jumps)
        pairs = np.arange(total) if total <= count else rng.choice(total, count, replace=False)
        origins, jumps = firsts[pairs // max(num_jumps, 1)], pairs % max(num_jumps, 1)
        if not total:
            return _Probes(_choose(self._origins, origins), origins, np.zeros(0), np.zeros(0))
        jump = _jump_in_lists if self._has_lists else _jump
        states = State(x[origins], jax.device_get(jump(strata, labels[origins], jumps)))
        log_mixture = self._log_mixture(states)
        # Where the runs have weight 0, any weight counts: a stickiness has units, so none is small.
        return _Probes(
            states, origins, log_mixture, np.where(log_mixture > -np.inf, _APPRECIABLE, -np.inf)
        )

    def _past_edges(self, rng: np.random.Generator) -> _Probes:
        """Probes past hard edges, found along lines from the draws where the density drops."""
        x, labels = _choose(self._origins, np.arange(self._batch))
        flat, lines = x.reshape(len(x), -1), np.arange(len(x))
        directions = flat[rng.permutation(lines)] - flat
        # Every other line moves one variable, since a long line in many meets an edge at once.
        directions[::2] *= (
            np.arange(flat.shape[1]) == rng.integers(flat.shape[1], size=(len(x), 1))[::2]
        )
        directions *= rng.uniform(1, 2, (len(x), 1)) * rng.choice([-1, 1], (len(x), 1))

        def along(distances: np.ndarray) -> State:
            points = flat + distances[:, None] * directions
            return State(points.reshape(x.shape).astype(x.dtype), labels)

        def fall(distances: np.ndarray) -> np.ndarray:
            return self._log_mixture(along(distances)) - self._at_origins[lines]

        grid = np.append(0, _DISTANCES)[:, None] * np.ones(len(x))
        falls = np.array([fall(row) for row in grid])
        first = (falls < _UNREACHED).argmax(axis=0)
        inner, outer = grid[np.maximum(first - 1, 0), lines], grid[first, lines]
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            is_out = fall(middle) < _UNREACHED
            inner, outer = np.where(is_out, inner, middle), np.where(is_out, middle, outer)
        is_cliff = fall(outer) < fall(inner) - _CLIFF
        # The points further out count too, since the new support need not adjoin the old.
        is_beyond = np.vstack([is_cliff, (falls == -np.inf) | ((falls < _UNREACHED) & is_cliff)])
        found = np.flatnonzero(is_beyond)
        states = _join(
            [
                _choose(along(row), np.flatnonzero(chosen))
                for row, chosen in zip([outer, *grid], is_beyond, strict=True)
            ]
        )
        if not len(found):
            return _Probes(states, found, np.zeros(0), np.zeros(0))
        kept = np.arange(len(found))
        if not wells(self._strata).all():  # wells bind nothing, and are too many to evaluate
            kept = np.flatnonzero(self._batched(Partial(_is_inside, self._models[0]))(states))
        log_mixture = self._log_mixture(states)[kept]
        floors = np.full(len(kept), float(_APPRECIABLE))
        return _Probes(_choose(states, kept), found[kept] % len(x), log_mixture, floors)

    def _is_shifted(self, density: Callable[[State], Array]) -> Array:
        """Whether the runs' `recentre` changes `density` by more than it rounds their own."""
        x, labels = _choose(self._origins, np.arange(8))
        far = x + 9 * np.abs(x).max()
        centred = self._batched(Partial(_recentred, self._models[0]))(State(far, labels))
        states = State(far, labels), State(centred, labels)
        new, old = (f(states[0]) - f(states[1]) for f in (density, self._densities[0]))
        return (abs(new) > 0.01 + 10 * abs(old)).sum(dtype=np.int32) > len(x) // 2

    def _total_of(self, count: Callable[[Array, Array], Array]) -> tuple[Array, int]:
        found = list(map(self._batched(count), self._typical))
        return _namespace(found).stack(found).sum(1), self._batch


def different_space(first: Model, model: Model, positions: Float[Array, "states ..."]) -> Faults:
    """The errors for models that differ in more than their density.

    Functions are compared away from the draws, where the equalities are not all zero.
    """
    stand_ins, faults = first.structure.compare(first, model)
    ours, theirs = (
        _values_off(fingerprint(Partial(values, m), positions[0]), positions) for m in stand_ins
    )
    count = ours.shape[-1]
    settings = [
        (
            m.measure,
            m.strata.label_runs(count) if isinstance(m.strata, Rules) else m.strata,
            q.shape,
        )
        for m, q in zip(stand_ins, (ours, theirs), strict=True)
    ]
    differs = faults.pop(DIFFERENT_SPACE, False)
    if settings[0] != settings[1] or (not is_traced(differs) and differs):
        return {DIFFERENT_SPACE: np.True_}  # type: ignore[dict-item]
    # An equality may be nothing but rounding, as in a polytope's coordinates, so it has no scale.
    is_own = stand_ins[0] is first
    has_scale = (first.strata.choices(count) != EQUALITY).any(axis=0) if is_own else np.False_
    return {DIFFERENT_SPACE: _differ(ours, theirs, has_scale) | differs} | faults


@jit
def _differ(ours: Array, theirs: Array, has_scale: Array) -> Array:
    each = jnp.nanmax(jnp.abs(ours), axis=1, initial=0, keepdims=True)
    largest = jnp.where(has_scale.reshape(1, 1, -1), each, each.max(2, initial=0, keepdims=True))
    is_close = jnp.abs(theirs - ours) <= 100 * jnp.finfo(ours.dtype).eps * largest
    return ~(is_close | (theirs == ours) | (jnp.isnan(theirs) & jnp.isnan(ours))).all()


def _recentred(model: Model, x: Array, labels: Array) -> Array:
    return recentred(model, x)


def _is_inside(model: Model, x: Array, labels: Array) -> Array:
    is_bound = binding(model.strata, dense(model.strata, labels)) == INEQUALITY
    return ((values(model, x) > 0) | ~is_bound).all()


@jit
def _map(function: Callable[[Array, Array], Array], is_large: bool, states: State) -> Array:
    x, labels = states.position, states.labels.astype(jnp.int32)
    if is_large:
        return jax.lax.map(lambda state: function(*state), (x, labels))
    return jax.vmap(function)(x, labels)


@jit
def _values_off(function: Callable[[Array], Array], positions: Array) -> Array:
    return jax.vmap(jax.vmap(function))(jnp.stack([1.01 * positions, 2.7 * positions]))


@jit
def _jump(strata: Strata, labels: Array, jumps: Array) -> Array:
    def one(labels: Array, jump: Array) -> Array:
        gains, loses = strata.neighbours(labels.astype(jnp.int32))
        chosen = (gains | loses) & (jnp.arange(gains.size, dtype=jump.dtype) == jump)
        return strata.destination(labels.astype(jnp.int32), chosen).astype(jnp.int8)

    return jax.lax.map(lambda each: one(*each), (labels, jumps))


def _jump_in_lists(strata: Strata, lists: EitherArray, jumps: np.ndarray) -> np.ndarray:
    """The lists of equalities, each with its function in `jumps` removed, or added if absent."""
    on, off = strata.choices(strata.num_functions or 0)[:, jumps]
    rows, lists = np.arange(len(lists)), np.sort(lists)
    is_there = lists == jumps[:, None]
    place = np.where(is_there.any(axis=1), is_there.argmax(axis=1), -1)
    old = lists[rows, place]
    lists[rows, place] = np.select([on == off, old == jumps, old == NONE], [old, NONE, jumps], old)
    return lists


def _namespace(arrays: PyTree) -> ModuleType:
    """NumPy unless `arrays` are traced, since JAX compiles each operation for each shape."""
    return jnp if is_traced(arrays) else np


def _choose(states: State, indices: np.ndarray) -> State:
    return State(states.position[indices], states.labels[indices])


def _join(states: Sequence[State]) -> State:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *states)


def _distinct(draws: State) -> State:
    """One draw from each visited stratum, among as many draws as fit in memory."""
    stride = -(-draws.labels.size // (8 * _MOST_LABELS)) or 1
    return _choose(draws, stride * _first_of_each(draws.labels[::stride]))


def _first_of_each(labels: EitherArray) -> np.ndarray:
    """The number of the first row of each stratum."""
    rows = np.ascontiguousarray(np.pad(labels, ((0, 0), (0, 1))))
    return np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1]
