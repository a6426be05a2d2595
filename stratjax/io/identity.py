"""Plain values that say which run a checkpoint belongs to."""

import hashlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.analysis.metadata import Metadata
from stratjax.io.folder import describe_packing
from stratjax.kernels.storage import store
from stratjax.model.arguments import Json, as_array
from stratjax.model.coordinates import packing_of
from stratjax.model.label_lists import NONE, is_listed
from stratjax.model.model import (
    Model,
    Quantity,
    function_name,
    log_weight,
    position_shape,
    recentred,
    values,
)
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.model.structure import Structure
from stratjax.running.plan import Plan

_PROBE_SPREADS = (0.0, 0.0, 0.01, 0.1, 0.1, 0.3, 1.0, 3.0)
_MOST_SWITCHES = 5000
_MOST_STATES = 32
_MOST_NAMES = 100_000


class Response(NamedTuple):
    """What one function returns at the probes, and how coarsely that is rounded."""

    values: np.ndarray
    size: float = 0  # of any larger numbers whose differences the values are
    has_noise: bool = False  # whether some values may be rounding alone

    def matches(self, stored: np.ndarray) -> bool:
        """Whether `stored` equals the values but for the rounding of another machine."""
        found = self.values
        if stored.shape != found.shape:
            return False
        if self.has_noise:
            stored, found = _without_noise(stored), _without_noise(found)
        finite = np.abs(np.where(np.isfinite(stored), stored, 0))
        typical = np.quantile(finite, 0.75, axis=0) if len(finite) else 0
        slack = 64 * np.finfo(stored.dtype).eps * (finite + typical + self.size)
        return bool(np.isclose(stored, found, rtol=0, atol=slack, equal_nan=True).all())


def settings_of(plan: Plan, keeps_draws: bool) -> dict[str, Json]:
    """What must be equal for a call to go on with a stored run."""
    model = plan.kernel.model
    if is_listed(model.strata, plan.start.labels):
        choices = repr((model.strata.runs, plan.layout.num_labels)).encode()  # type: ignore[union-attr]
    else:
        choices = model.strata.choices(plan.start.labels.shape[1]).astype(np.int8).tobytes()
    digest = hashlib.sha256(choices).hexdigest()[:16]
    position = position_shape(model, plan.first_state.position)
    return {
        "key": np.asarray(jax.random.key_data(plan.key)).tolist(),
        "num_chains": plan.num_chains,
        "num_warmup": plan.num_warmup,
        "thin": plan.thin,
        "target_ess": plan.target_ess,
        "keep_draws": keeps_draws,
        "observe": plan.observe is not None,
        "dtype": str(plan.start.position.dtype),
        "position shape": list(plan.start.position.shape[1:]),
        "position tree": describe_packing(packing_of(position)),
        "measure": model.measure,
        "max_equalities": model.max_equalities,
        "strata": f"{type(model.strata).__name__} {digest}",
        "kernel": "tuned" if plan.tunes else store(plan.kernel),
    }


def probe_points(plan: Plan) -> dict[str, np.ndarray]:
    """Fixed points around the start, the *probes*, at which one model is told from another."""
    position, labels = jax.device_get(plan.first_state)
    rng, count = np.random.default_rng(0), len(_PROBE_SPREADS)
    spreads = np.reshape(_PROBE_SPREADS, (count, *[1] * position.ndim))
    noise = rng.normal(size=(count, *position.shape)) * (np.abs(position).max() or 1)
    positions = (position + spreads * noise).astype(position.dtype)
    if is_listed(plan.kernel.model.strata, labels):
        lists = rng.integers(plan.layout.rows.num_functions, size=(count, labels.size))
        lists[0], lists[1] = labels, NONE
        return {"positions": positions, "labels": lists.astype(np.int32)}
    choices = plan.kernel.model.strata.choices(labels.size)
    rows = rng.integers(len(choices), size=(count, labels.size))
    if plan.kernel.model.strata.num_rows > 1:
        rows = np.broadcast_to(np.arange(count)[:, None] % len(choices), rows.shape)
    mixed = np.take_along_axis(choices, rows, axis=0)
    return {
        "positions": positions,
        "labels": np.concatenate([[labels], choices[:1], mixed[2:]]).astype(np.int32),
    }


def responses(
    plan: Plan, positions: np.ndarray, labels: np.ndarray, sweeps: bool = False
) -> dict[str, Response]:
    """What the user's functions return at the probe points.

    Unlike a hash of their code, this survives new releases of Python and JAX. `sweeps` says
    whether the run began with local moves.
    """
    model = plan.kernel.model
    if is_listed(model.strata, labels):
        # There are too many functions to evaluate, so their parameters are compared instead.
        found = _respond_to_lists(model, plan.observe, positions, labels)
        leaves = jax.tree.leaves(model.constraints, lambda node: isinstance(node, Structure))
        entries = [np.ravel(leaf) for leaf in leaves if not isinstance(leaf, Structure)]
        found["constraints"] = as_array(np.concatenate(entries), positions.dtype)
    else:
        is_vast = sweeps and labels.shape[1] > _MOST_SWITCHES
        found = _respond(model, plan.observe, is_vast, positions, labels)
    arrays = {"start": np.ravel(plan.start.position)} | jax.device_get(found)
    # Recentring is probed far from the origin, and its result keeps the rounding of that place.
    sizes = {"recentre": 10 * np.abs(positions).max()}
    # An equality that the coordinates keep by design, as a polytope's do, is only rounding.
    noisy = () if model.coordinates.keeps_entries else ("constraints",)
    return {name: Response(a, sizes.get(name, 0), name in noisy) for name, a in arrays.items()}


def outdated(
    version: int,
    stored: Metadata,
    probes: dict[str, np.ndarray],
    found: dict[str, Response],
    plan: Plan,
) -> Iterator[str]:
    """The names of the responses that an older release worked out in another way."""
    # Version 1 moved a start onto any boundary within this distance, whatever the units.
    if version == 1 and np.allclose(probes["start"], found["start"].values, 0, 1e-3):
        yield "start"
    # A large system's start was built in another way, and resuming does not read it.
    if plan.layout.pace.is_sweep and (version <= 2 or not stored.sweeps):
        yield "start"
    has_periods = any(is_periodic for _, is_periodic in (stored.system or {}).get("box") or ())
    # The first releases did not wrap spheres beside a user's function, nor give it the periods.
    if has_periods and "operations" not in probes:
        yield "recentre"
        if probes["constraints"].shape != found["constraints"].values.shape:
            yield "constraints"


def densities(model: Model, states: State) -> np.ndarray:
    """The log density of the first chains' states.

    Unlike random probes, these have the bonds and the variables that carry the weight.
    """
    return np.asarray(_densities(model, State._make(np.asarray(a[:_MOST_STATES]) for a in states)))


@jit_once
def _densities(model: Model, states: State) -> Array:
    states = State(states.position, states.labels.astype(jnp.int32))
    return jax.lax.map(lambda state: log_weight(model, *state), states)


def has_other_densities(stored: np.ndarray, model: Model, states: State) -> bool:
    """Whether the log densities differ from `stored` by more than rounding in a narrow well."""
    slack = np.finfo(stored.dtype).eps ** 0.5
    return not np.allclose(stored, densities(model, states), slack, 100 * slack, equal_nan=True)


def has_other_entries(stored: np.ndarray | None, found: np.ndarray | None) -> bool:
    """Whether the same states, in the user's variables, differ by more than rounding."""
    if stored is None or found is None:
        return False
    slack = np.finfo(stored.dtype).eps ** 0.5
    scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return not np.allclose(stored, found, slack, slack * scale, equal_nan=True)


def has_other_names(stored: Metadata, model: Model) -> bool:
    """Whether the functions, or a polytope's variables, are called otherwise."""
    names = model.names or (function_name(model, k) for k in itertools.count())
    pairs = itertools.islice(zip(stored.names, names, strict=False), _MOST_NAMES)
    variables = (
        (stored.system or {}).get("variables"),
        model.structure.record(model).get("variables"),
    )
    return any(old != new for old, new in (*pairs, variables))


def _observed(observe: Quantity | None, x: Array, labels: Array) -> Array:
    observed = jax.tree.leaves(observe(x, labels)) if observe else []
    return jnp.concatenate([jnp.ravel(jnp.asarray(v, x.dtype)) for v in [0, *observed]])


@jit_once
def _respond_to_lists(
    model: Model, observe: Quantity | None, positions: Array, labels: Array
) -> dict[str, Array]:
    def respond(state: tuple[Array, Array]) -> dict[str, Array]:
        return {"log_density": log_weight(model, *state), "observe": _observed(observe, *state)}

    return jax.lax.map(respond, (positions, labels))


@jit_once
def _respond(
    model: Model, observe: Quantity | None, is_vast: bool, positions: Array, labels: Array
) -> dict[str, Array]:
    def respond(x: Array, labels: Array) -> dict[str, Array]:
        return {
            "constraints": values(model, x),
            "log_density": log_weight(model, x, labels),
            "recentre": recentred(model, x + 9 * jnp.abs(x).max()) if model.recentre else x,
            "observe": _observed(observe, x, labels),
        }

    # Try every row of a Table, or every single switch, so that a change in any one weight shows.
    choices, numbers = model.strata.choices(labels.shape[1]), np.arange(labels.shape[1])

    def other(number: Array) -> Array:
        if model.strata.num_rows > 1:
            return jnp.asarray(choices)[number]
        return jnp.where(numbers == number, choices.sum(axis=0) - labels[0], labels[0])

    tried = np.arange(len(choices)) if model.strata.num_rows > 1 else numbers
    # A large system has too many switches, so about 64 are tried, beside the probes' random labels.
    tried = tried[:: len(tried) // 64 if is_vast else 1]
    weights = jax.lax.map(
        lambda number: log_weight(model, positions[0], other(number).astype(jnp.int32)), tried
    )
    return jax.vmap(respond)(positions, labels) | {"log_density of other strata": weights}


def _without_noise(values: np.ndarray) -> np.ndarray:
    """The values, with 0 for each function that is only rounding at every probe."""
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0, initial=0)
    return np.where(sizes > 64 * np.finfo(values.dtype).eps * sizes.max(initial=0), values, 0)
