"""Which entries of its inputs each entry of an operation's output is made from.

A rule gets each input as an array of the numbers of its entries, counted on through all
the inputs, and a way to evaluate each input that is constant. It returns the links of
each output, or None for a case that it cannot read.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from stratjax.tracing.compat import Equation, aval
from stratjax.tracing.folding import fold
from stratjax.tracing.primitives import (
    CUMULATIVE,
    ELEMENTWISE,
    REDUCTIONS,
    SCATTERS,
    SEARCHES,
)
from stratjax.tracing.walk import Operand

Numbers = list[np.ndarray]
Constant = Callable[[], Operand] | None


class Links(NamedTuple):
    """Output entry `targets[k]` is made from input entry `sources[k]`."""

    targets: np.ndarray
    sources: np.ndarray


Result = list[Links] | None

# Operations that only move entries, and how many leading operands hold the entries.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(["concatenate", "stack", "pad"]),
    **dict.fromkeys(["slice", "squeeze", "reshape", "transpose", "broadcast_in_dim"], 1),
    **dict.fromkeys(["rev", "split", "unstack", "tile", "gather", "dynamic_slice"], 1),
    "dynamic_update_slice": 2,
}


def entry_numbers(eqn: Equation) -> Numbers:
    shapes = [aval(atom) for atom in eqn.invars]
    stops = itertools.accumulate(shape.size for shape in shapes)
    return [
        np.arange(stop - shape.size, stop, dtype=np.int32).reshape(shape.shape)
        for shape, stop in zip(shapes, stops, strict=True)
    ]


def _links(table: np.ndarray, eqn: Equation, output: int = 0) -> Links:
    """The links in `table`, whose leading axes run over the output. -1 stands for no entry."""
    size = aval(eqn.outvars[output]).size
    table = np.reshape(table, (size, table.size // max(size, 1)))
    targets, columns = np.nonzero(table >= 0)
    return Links(targets, table[targets, columns])


def _elementwise(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    return [_links(np.stack(np.broadcast_arrays(*numbers), axis=-1), eqn)]


def _reduction(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    axes = eqn.params["axes"]
    return [_links(np.moveaxis(numbers[0], axes, range(-len(axes), 0)), eqn)]


def _cumulative(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    axis = eqn.params["axis"]
    lines = np.moveaxis(numbers[0], axis, -1)
    is_before = np.tri(lines.shape[-1], dtype=bool)
    table = np.where(is_before.T if eqn.params["reverse"] else is_before, lines[..., None, :], -1)
    return [_links(np.moveaxis(table, -2, axis), eqn)]


def _move(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    name, params = eqn.primitive.name, dict(eqn.params)
    count = MOVES[name] or len(numbers)
    if not all(constants[count:]):
        return None
    if name == "gather":
        params["fill_value"] = -1
    indices = [index() for index in constants[count:] if index]
    moved = fold(eqn.replace(params=params), *numbers[:count], *indices)
    return [_links(np.asarray(table), eqn, output) for output, table in enumerate(moved)]


def _scatter(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    """The links of a scatter. The gather with the same indices says where each update goes."""
    (operand, _, updates), indices = numbers, constants[1]
    if indices is None:
        return None
    axes, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
    windows = (updates.shape[axis] for axis in axes.update_window_dims)
    collapsed = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = [1 if axis in collapsed else next(windows) for axis in range(operand.ndim)]
    mirror = lax.GatherDimensionNumbers(*axes)

    def places(mode: str) -> np.ndarray:
        return np.ravel(lax.gather(operand, indices(), mirror, sizes, mode=mode, fill_value=-1))

    # An index that breaks its promise to be in bounds may be clipped or dropped.
    surely = places("clip" if mode == lax.GatherScatterMode.CLIP else "fill")
    maybe = places("clip") if mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS else surely
    kept = operand.ravel()
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is None:
        kept = np.setdiff1d(kept, surely)
    lands = maybe >= 0
    return [Links(np.append(kept, maybe[lands]), np.append(kept, updates.ravel()[lands]))]


def arrange(eqn: Equation, array: np.ndarray, side: int) -> np.ndarray:
    """A factor of a product, as (batch, left free, right free, contracted)."""
    contracted, batch = eqn.params["dimension_numbers"]
    free = [a for a in range(array.ndim) if a not in (*contracted[side], *batch[side])]
    groups = (batch[side], free, contracted[side])
    sizes = [math.prod(array.shape[a] for a in group) for group in groups]
    array = array.transpose([axis for group in groups for axis in group])
    return np.expand_dims(array.reshape(sizes), 2 - side)


def _product(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    both = np.broadcast_arrays(arrange(eqn, numbers[0], 0), arrange(eqn, numbers[1], 1))
    for side, constant in enumerate(constants):
        if constant is not None:
            is_zero = arrange(eqn, np.asarray(constant()), side) == 0
            return [_links(np.where(is_zero, -1, both[1 - side]), eqn)]
    return [_links(np.concatenate(both, axis=-1), eqn)]


def _convolution(eqn: Equation, numbers: Numbers, constants: list[Constant]) -> Result:
    params = eqn.params
    if params["batch_group_count"] != 1 or numbers[0].size == 0:
        return None
    # These orders put the batch or the output feature first, then the feature, then space.
    signal_order, kernel_order, order = params["dimension_numbers"]
    signal, kernel = numbers[0].transpose(signal_order), numbers[1].transpose(kernel_order)
    shape = aval(eqn.outvars[0]).shape
    grid = np.indices((*shape, *kernel.shape[1:]), sparse=True)
    batch, feature, *centres = (grid[axis] for axis in order)
    channel, *taps = grid[len(shape) :]
    places, is_inside = [], np.array(True)
    for axis, (centre, tap) in enumerate(zip(centres, taps, strict=True)):
        place = centre * params["window_strides"][axis] + tap * params["rhs_dilation"][axis]
        place, gap = np.divmod(place - params["padding"][axis][0], params["lhs_dilation"][axis])
        places.append(np.clip(place, 0, signal.shape[2 + axis] - 1))
        is_inside = is_inside & (gap == 0) & (place == places[-1])
    group = feature // (len(kernel) // params["feature_group_count"])
    both = np.broadcast_arrays(
        signal[batch, group * kernel.shape[1] + channel, *places], kernel[feature, channel, *taps]
    )
    return [_links(np.where(is_inside[..., None], np.stack(both, axis=-1), -1), eqn)]


RULES: dict[str, Callable[[Equation, Numbers, list[Constant]], Result]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REDUCTIONS | SEARCHES, _reduction),
    **dict.fromkeys(CUMULATIVE, _cumulative),
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(SCATTERS, _scatter),
    "dot_general": _product,
    "conv_general_dilated": _convolution,
}
