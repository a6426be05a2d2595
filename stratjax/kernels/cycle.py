"""Several kernels in turn."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.geometry.space import Space
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.random_walk import RandomWalk
from stratjax.kernels.state import Info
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
        self.model, self.layout = kernels[0].model, None
        self.parts = tuple(kernel.replace(model=None) for kernel in kernels)

    @classmethod
    def blank(cls, model: Model, **static: Any) -> Self:
        return cls(RandomWalk(model))

    @property
    def length(self) -> Array:
        return jnp.stack([part.length for part in self.parts]).min()

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        state, infos = State(point, labels), []
        for part, its_key in zip(self.parts, jax.random.split(key, len(self.parts)), strict=True):
            kernel = part.replace(model=self.model)
            state, info = kernel.transition(its_key, space, state.position.ravel(), state.labels)
            infos.append(info)
        return state, jax.tree.map(lambda *fields: jnp.stack(fields), *infos)


def _check(kernels: Sequence[Kernel]) -> None:
    if not kernels or any(not isinstance(k, Kernel) or isinstance(k, Cycle) for k in kernels):
        raise ValueError("Cycle needs one or more kernels, none of them a Cycle.")
    if any(kernel.model is not kernels[0].model for kernel in kernels):
        raise ValueError("Cycle's kernels have different models. Build all from one.")
