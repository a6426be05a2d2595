"""Shifts and turns that leave a model unchanged.

A free body drifts and tumbles for ever, however well its shape mixes. Neither the
metric nor the diagnostics should take that for slowness.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.projection import largest
from stratjax.model.arguments import EitherArray, is_traced
from stratjax.model.model import Model, log_weight, values
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.start.problem import Problem

_SHORT = 8


class Symmetry(NamedTuple):
    """One flag for each of `shift_masks`, and one for each of `planes`."""

    shifts: EitherArray
    turns: EitherArray


def shift_masks(shape: tuple[int, ...]) -> np.ndarray:
    """Masks of the variables that a shift along one axis might move together, one to a row.

    A flat vector may hold points of 1 to 3 axes. In a short one, each variable is tried alone too,
    which finds the axis of a cylinder.
    """
    numbers = np.arange(math.prod(shape))
    widths = [w for w in {1, 2, 3} if numbers.size % w == 0 and numbers.size > w]
    if len(shape) > 1 and shape[-1] <= 3:
        widths = [shape[-1]]
    masks = [numbers % width == axis for width in widths for axis in range(width)]
    masks += (
        [numbers == each for each in numbers] if len(shape) < 2 and numbers.size <= _SHORT else []
    )
    return np.array(masks, bool).reshape(-1, numbers.size)


def planes(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    are_points = len(shape) == 2 and shape[0] > 1 and shape[1] <= 3
    return list(itertools.combinations(range(shape[1]), 2)) if are_points else []


def symmetry_of(problem: Problem, state: State) -> Symmetry:
    if problem.layout.free_axes is not None:
        axes = np.array(problem.layout.free_axes, bool)
        return Symmetry(axes, np.zeros(len(planes((2, len(axes)))), bool))
    found = _find_symmetry(problem.model, state)
    return found if is_traced(found) else jax.device_get(found)


@jit_once
def _find_symmetry(model: Model, state: State) -> Symmetry:
    x, eps = state.position, float(jnp.finfo(state.position.dtype).eps)
    size = jnp.where(largest(x) > 0, largest(x), 1)
    masks = shift_masks(x.shape).reshape(-1, *x.shape).astype(x.dtype)
    # Functions are compared off the stratum too, where they are not all zero.
    ripple = np.sin(1.0 + np.arange(x.size)).reshape(x.shape).astype(x.dtype)
    starts = jnp.stack([x, x + 0.05 * size * ripple])[:, None]
    shifted = [starts + distance * size * masks[None] for distance in (0.37, eps**-0.2)]
    turned = [_turn(starts, plane, about) for about in (0, 1) for plane in planes(x.shape)]

    def describe(point: Array) -> Array:
        return jnp.append(values(model, point), log_weight(model, point, state.labels))

    # One at a time: a batch of the density's LAPACK calls can deadlock.
    points = jnp.concatenate([starts, *shifted, *turned], axis=1)
    found = jax.lax.map(describe, points.reshape(-1, *x.shape)).reshape(*points.shape[:2], -1)
    before, after = found[:, :1], found[:, 1:]
    scale = jnp.nan_to_num(jnp.abs(before[1:] - before[:1]), posinf=0)
    slack = 10 * eps**0.5 * (scale + 0.01 * jnp.median(scale)) + 64 * eps * jnp.abs(before)
    is_same = ((jnp.abs(after - before) <= slack) | ~jnp.isfinite(before)).all(axis=(0, 2))
    shifts, turns = jnp.split(is_same, [2 * len(masks)])
    # An angle wraps around, so a shift of it is no drift.
    far = x[None] + 100 * masks
    is_straight = (jax.vmap(lambda point: model.coordinates.wrapped(point))(far) == far).all(
        axis=tuple(range(1, far.ndim))
    )
    return Symmetry(
        shifts.reshape(2, -1).all(axis=0) & is_straight, turns.reshape(2, -1).any(axis=0)
    )


def _turn(positions: Array, plane: tuple[int, int], about_first: int) -> Array:
    rotation = np.eye(positions.shape[-1], dtype=positions.dtype)
    rotation[np.ix_(plane, plane)] = [[0.8, -0.6], [0.6, 0.8]]
    centre = about_first * positions[..., :1, :]
    return centre + jnp.matmul(positions - centre, rotation, precision="highest")


def without_drift(
    positions: EitherArray, shape: tuple[int, ...], symmetry: Symmetry
) -> EitherArray:
    """Flat positions, less their mean along each axis on which they can drift."""
    for index, mask in enumerate(shift_masks(shape)):
        marks = np.expand_dims(mask, tuple(range(positions.ndim - 1))).astype(positions.dtype)
        mean = (positions * marks).sum(axis=-1, keepdims=True) / int(mask.sum())
        positions = positions - mean * marks * symmetry.shifts[index].astype(positions.dtype)
    return positions
