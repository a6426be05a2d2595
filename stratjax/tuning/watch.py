"""The quantities whose mixing stands for that of the whole run."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from stratjax.kernels.kernel import Kernel
from stratjax.model.labels import EQUALITY
from stratjax.model.model import log_weight
from stratjax.model.parameters import jit
from stratjax.series.memory import Series
from stratjax.tuning.symmetry import Symmetry, planes, shift_masks, without_drift

_MOST_CHAINS = 512
_MOST_ENTRIES = 200
_BATCH = 512  # one shape, and so one compilation
_MOST_LABELS = 2**22  # in a batch


def chain_stride(num_chains: int) -> int:
    """Every so many chains are watched."""
    return -(-num_chains // _MOST_CHAINS)


def watch(
    labels: np.ndarray,
    positions: np.ndarray | None,
    symmetry: Symmetry,
    kernel: Kernel,
    observed: Any = None,
) -> Series:
    """From whichever of these there are, with leading axes (chain, snapshot)."""
    held, model = labels == EQUALITY, kernel.model
    series = {"the number of equalities": held.sum(axis=-1), "a label": held}
    if kernel.is_local:  # where nobody waits for each pair to meet
        del series["a label"]
    if positions is not None:
        found = (_collective if kernel.is_local else _coordinates)(
            positions.astype(float), symmetry
        )
        series |= {name: each.astype(positions.dtype) for name, each in found.items()}
        if model is not None and model.log_density is not None:
            series["the log density"] = apply(eqx.Partial(log_weight, model), positions, labels)
    if leaves := jax.tree.leaves(observed):
        series["an observed value"] = np.concatenate(
            [_varying(_entries(leaf)) for leaf in leaves], axis=2
        )
    return {name: _varying(_entries(each)) for name, each in series.items()}


def apply(function: Callable[..., Any], positions: np.ndarray, labels: np.ndarray) -> Any:
    """`function(x, labels)` at each snapshot."""
    lead, count = labels.shape[:2], math.prod(labels.shape[:2])
    flat = (
        positions.reshape(count, *positions.shape[2:]),
        labels.reshape(count, labels.shape[2]),
    )
    size = min(_BATCH, max(_MOST_LABELS // max(labels.shape[2], 1), 1))
    batches = np.resize(np.arange(count), (-(-count // size), size))
    with jax.enable_x64(jax.enable_x64.value or positions.dtype == np.float64):
        each = [
            _apply(function, flat[0][batch], flat[1][batch].astype(np.int32)) for batch in batches
        ]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count].reshape(*lead, *parts[0].shape[1:]), *each
    )


@jit
def _apply(function: Callable[..., Any], positions: ArrayLike, labels: ArrayLike) -> Any:
    return lax.map(lambda one: jax.tree.map(jnp.asarray, function(*one)), (positions, labels))


def _coordinates(positions: np.ndarray, symmetry: Symmetry) -> Series:
    shape, flat = positions.shape[2:], positions.reshape(*positions.shape[:2], -1)
    shifts, turns = (np.asarray(flags, bool) for flags in symmetry)
    if not planes(shape) or not (shifts.any() or turns.any()):
        return {"a coordinate": without_drift(flat, shape, symmetry)}
    # Particles: the axes that nothing shifts or turns, and distances.
    is_loose = shift_masks(shape)[shifts].any(axis=0)[: shape[1]]
    is_loose[np.array(planes(shape))[turns].ravel()] = True
    arms = ((positions - positions.mean(axis=2, keepdims=True)) ** 2).sum(axis=3)
    return {
        "a coordinate": positions[..., ~is_loose],
        "the size": arms.mean(axis=2),
        "a distance from the centre": arms,
    }


def _collective(positions: np.ndarray, symmetry: Symmetry) -> Series:
    """A fluid is mixed long before each of its spheres has been everywhere."""
    is_fixed = ~np.asarray(symmetry.shifts, bool)[: positions.shape[3]]
    spreads = positions.var(axis=2)
    return {
        "the centre of mass": positions.mean(axis=2)[..., is_fixed],
        "the size": spreads.sum(axis=2),
        "the size along an axis": spreads[..., is_fixed],
    }


def _varying(draws: np.ndarray) -> np.ndarray:
    """Without the entries that change by rounding alone, which ranks would magnify."""
    if draws.dtype.kind != "f":
        return draws
    eps = np.finfo(draws.dtype).eps
    with np.errstate(invalid="ignore"):
        return draws[..., np.ptp(draws, axis=(0, 1)) > 300 * eps * np.abs(draws).max(axis=(0, 1))]


def _entries(draws: np.ndarray) -> np.ndarray:
    draws = np.asarray(draws).reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    return draws[..., :: max(-(-draws.shape[2] // _MOST_ENTRIES), 1)]
