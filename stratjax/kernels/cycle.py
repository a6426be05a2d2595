"""Several kernels in turn."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.kernels.kernel import Kernel
from stratjax.kernels.random_walk import RandomWalk
from stratjax.kernels.state import Info
from stratjax.kernels.tally import Tally
from stratjax.model.model import Model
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

    def advance(self, key: Array, state: State, beat: Array, tally: Tally) -> tuple[State, Tally]:
        for kernel, its_key in self._in_turn(key):
            state, tally = kernel.advance(its_key, state, beat, tally)
        return state, tally

    def _in_turn(self, key: Array) -> Iterator[tuple[Kernel, Array]]:
        for part, its_key in zip(self.parts, jax.random.split(key, len(self.parts)), strict=True):
            yield part.replace(model=self.model, layout=self.layout), its_key


def _check(kernels: Sequence[Kernel]) -> None:
    if not kernels or any(not isinstance(k, Kernel) or isinstance(k, Cycle) for k in kernels):
        raise ValueError("Cycle needs one or more kernels, none of them a Cycle.")
    if any(kernel.model is not kernels[0].model for kernel in kernels):
        raise ValueError("Cycle's kernels have different models. Build all from one.")
