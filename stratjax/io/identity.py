"""Plain values that say which run a checkpoint belongs to, and rebuild its kernel."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.io.folder import describe_packing
from stratjax.model.model import Model, log_weight, values
from stratjax.model.parameters import jit_once
from stratjax.running.block import Observe
from stratjax.running.plan import Plan

_PROBE_SPREADS = (0.0, 0.0, 0.01, 0.1, 0.1, 0.3, 1.0, 3.0)
_MOST_SWITCHES = 5000


def settings_of(plan: Plan, keeps_draws: bool) -> dict[str, Any]:
    """What must be equal for a call to go on with a stored run."""
    model = plan.kernel.model
    choices = model.strata.choices(plan.start.labels.shape[1]).astype(np.int8)
    digest = hashlib.sha256(choices.tobytes()).hexdigest()[:16]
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
        "position tree": plan.packing and describe_packing(plan.packing),
        "measure": model.measure,
        "max_equalities": model.max_equalities,
        "strata": f"{type(model.strata).__name__} {digest}",
        "kernel": "tuned" if plan.tunes else plan.kernel.stored(),
    }


def probe_points(plan: Plan) -> dict[str, np.ndarray]:
    """Fixed points around the start, at which a model is told from another."""
    position, labels = jax.device_get(plan.first_state)
    rng, count = np.random.default_rng(0), len(_PROBE_SPREADS)
    spreads = np.reshape(_PROBE_SPREADS, (count, *[1] * position.ndim))
    noise = rng.normal(size=(count, *position.shape)) * (np.abs(position).max() or 1)
    choices = plan.kernel.model.strata.choices(labels.size)
    rows = rng.integers(len(choices), size=(count, labels.size))
    if plan.kernel.model.strata.num_rows > 1:
        rows = np.broadcast_to(np.arange(count)[:, None] % len(choices), rows.shape)
    mixed = np.take_along_axis(choices, rows, axis=0)
    return {
        "positions": (position + spreads * noise).astype(position.dtype),
        "labels": np.concatenate([[labels], choices[:1], mixed[2:]]).astype(np.int32),
    }


def responses(plan: Plan, positions: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """What the user's functions return at the probe points.

    Unlike a hash of their code, this survives new releases of Python and JAX.
    """
    is_fluid = plan.kernel.is_local and labels.shape[1] > _MOST_SWITCHES
    found = _respond(plan.kernel.model, plan.observe, is_fluid, positions, labels)
    return {"start": np.ravel(plan.start.position)} | jax.device_get(found)


@jit_once
def _respond(
    model: Model, observe: Observe | None, is_fluid: bool, positions: Any, labels: Any
) -> dict[str, Array]:
    def respond(x: Array, labels: Array) -> dict[str, Array]:
        observed = jax.tree.leaves(observe(x, labels)) if observe else []
        return {
            "constraints": values(model, x),
            "log_density": log_weight(model, x, labels),
            "recentre": model.recentre(x + 9 * jnp.abs(x).max()) if model.recentre else x,
            "observe": jnp.concatenate(
                [jnp.ravel(jnp.asarray(v, x.dtype)) for v in [0, *observed]]
            ),
        }

    # Every row of a Table, or every single switch, so that each weight shows by itself.
    choices, numbers = model.strata.choices(labels.shape[1]), np.arange(labels.shape[1])

    def other(number: Array) -> Array:
        if model.strata.num_rows > 1:
            return jnp.asarray(choices)[number]
        return jnp.where(numbers == number, choices.sum(axis=0) - labels[0], labels[0])

    tried = np.arange(len(choices)) if model.strata.num_rows > 1 else numbers
    # A fluid has too many. There the probes' random labels must show a changed weight.
    tried = tried[:: len(tried) // 64 if is_fluid else 1]
    weights = jax.lax.map(
        lambda number: log_weight(model, positions[0], other(number).astype(jnp.int32)), tried
    )
    return jax.vmap(respond)(positions, labels) | {"log_density of other strata": weights}


def agree(stored: np.ndarray, found: np.ndarray) -> bool:
    """Equal but for the rounding of another machine."""
    if stored.shape != found.shape:
        return False
    finite = np.abs(np.where(np.isfinite(stored), stored, 0))
    typical = np.quantile(finite, 0.75, axis=0) if len(finite) else 0
    slack = 64 * np.finfo(stored.dtype).eps * (finite + typical)
    return bool(np.isclose(stored, found, rtol=0, atol=slack, equal_nan=True).all())
