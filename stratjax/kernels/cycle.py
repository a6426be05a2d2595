"""Several kernels in turn."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.kernels.kernel import Kernel
from stratjax.kernels.random_walk import RandomWalk
from stratjax.kernels.state import Beat, Info
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model
from stratjax.model.packing import unwrapped
from stratjax.model.state import State


class Cycle(Kernel):
    """One step of each kernel in turn, such as `Cycle(Hamiltonian(m), LevelSetWalk(m))`.

    Each field of a step's `info` gains a leading axis, with one entry for each kernel.
    """

    # Without their models, so that the parameters are held in one place.
    parts: tuple[Kernel, ...]

    def __init__(self, *kernels: Kernel):
        _check(kernels)
        self.model, self.layout, self.metric = kernels[0].model, None, None
        self.parts = tuple(kernel.replace(model=None) for kernel in kernels)

    @classmethod
    def blank(cls, model: Model, **static: Any) -> Self:
        return cls(RandomWalk(model))

    @property
    def strides(self) -> Array:
        return functools.reduce(jnp.minimum, (part.strides for part in self.parts))

    def with_static_counts(self) -> Self:
        return self.replace(parts=tuple(part.with_static_counts() for part in self.parts))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        infos = []
        for kernel, its_key in self._in_turn(key):
            state, info = kernel.move(its_key, state)
            infos.append(info)
        return state, jax.tree.map(lambda *fields: jnp.stack(fields), *infos)

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        for kernel, its_key in self._in_turn(key):
            state, tally = kernel.advance(its_key, state, beat, tally)
        return state, tally

    def _in_turn(self, key: Array) -> Iterator[tuple[Kernel, Array]]:
        for part, its_key in zip(self.parts, jax.random.split(key, len(self.parts)), strict=True):
            yield part.replace(model=self.model, layout=self.layout), its_key


def _check(kernels: Sequence[Kernel]) -> None:
    if not kernels or any(not isinstance(k, Kernel) or isinstance(k, Cycle) for k in kernels):
        raise ValueError("Cycle needs one or more kernels, none of them a Cycle.")
    if not all(_are_alike(kernel.model, kernels[0].model) for kernel in kernels):
        raise ValueError("Cycle's kernels have different models. Build all from one.")


def _are_alike(first: Model, second: Model) -> bool:
    """A run's kernel holds a copy of the user's model, with the same functions inside."""

    def is_same(a: Any, b: Any) -> bool:
        are_numbers = eqx.is_array_like(a) and eqx.is_array_like(b) and not is_traced((a, b))
        return a is b or (are_numbers and np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-7, 0))

    if first is second or first is None or second is None:
        return first is second
    settings = [(m.strata, m.measure, m.max_equalities, _callees(m)) for m in (first, second)]
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return (
        settings[0] == settings[1] and len(ours) == len(theirs) and all(map(is_same, ours, theirs))
    )


def _callees(model: Model) -> Any:
    functions = (model.constraints, model.log_density, model.recentre)
    return jax.tree.structure([unwrapped(function) for function in functions])
