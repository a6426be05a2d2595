"""Kernels that are made of others."""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Info, StepCount
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Json, Scalar, as_array, is_traced, replaced
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.start.backend import Platform


class Composite(BuiltinKernel):
    """One step of each part in turn. Each part keeps its own tally.

    The parts hold no model, so that parameters are in one place. They take the composite's
    metric if it has one, and its layout unless they need another.
    """

    parts: tuple[Kernel, ...]

    takes_wells: ClassVar[bool] = True

    def __init__(self, *kernels: Kernel):
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise ValueError(f"{type(self).__name__} needs one or more kernels.")
        if not all(_are_alike(kernel.model, kernels[0].model) for kernel in kernels):
            raise ValueError(
                f"{type(self).__name__}'s kernels have different models. Build all from one."
            )
        self.model = kernels[0].model
        self.parts = tuple(kernel.replace(model=None, layout=None) for kernel in kernels)

    def members(self) -> list[Kernel]:
        """The parts, each given the model, layout and metric that it needs to run."""
        return list(map(self._ready, self.parts))

    def _ready(self, part: Kernel) -> Kernel:
        layout = part.layout or self.layout
        if layout and self.layout and self.layout.backend.is_serial:
            layout = layout.serial()
        shared = {} if self.metric is None else {"metric": self.metric}
        return part.replace(model=self.model, layout=layout, **shared)

    def with_members(self, members: Sequence[Kernel]) -> Self:
        """The inverse of `members`."""
        shared = {} if self.metric is None else {"metric": None}
        parts = (
            m.replace(model=None, layout=None if m.layout == self.layout else m.layout, **shared)
            for m in members
        )
        return self.replace(parts=tuple(parts))

    def keys(self, key: Array) -> Sequence[Array]:
        return list(jax.random.split(key, len(self.parts)))

    def moves(self, key: Array, state: State) -> tuple[State, list[Info]]:
        infos = []
        for member, its_key in zip(self.members(), self.keys(key), strict=True):
            state, info = member.move(its_key, state)
            infos.append(info)
        return state, infos

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: PyTree[Tally]
    ) -> tuple[State, PyTree[Tally]]:
        tallies = []
        for member, its_key, its_tally in zip(self.members(), self.keys(key), tally, strict=True):
            state, its_tally = member.advance(its_key, state, count, its_tally)
            tallies.append(its_tally)
        return state, tuple(tallies)

    def empty_tally(self, state: State) -> PyTree[Tally]:
        return tuple(member.empty_tally(state) for member in self.members())

    def simple_kernels(self) -> Sequence[Kernel]:
        return [simple for member in self.members() for simple in member.simple_kernels()]

    def laid_out(self, point: Array, platform: Platform) -> Self:
        """A copy with each part laid out. The part that needs most memory decides the batching."""
        members = [member.laid_out(point, platform) for member in self.members()]
        layouts = [member.layout for member in members if member.layout]
        largest = max(layouts, key=lambda each: (each.batching_priority, each.working_bytes(1)))
        return self.replace(layout=largest).with_members(members)

    def step_sizes(self) -> Array | None:
        sizes = [size for member in self.members() if (size := member.step_sizes()) is not None]
        return functools.reduce(jnp.minimum, sizes) if sizes else None

    def longest_period(self) -> int:
        return max(part.longest_period() for part in self.parts)

    def with_static_counts(self) -> Self:
        return self.replace(parts=tuple(part.with_static_counts() for part in self.parts))

    def with_dtype(self, dtype: DTypeLike) -> Self:
        own = jax.tree.map(lambda a: as_array(a, dtype), replaced(self, model=None, parts=()))
        parts = tuple(part.with_dtype(dtype) for part in self.parts)
        return replaced(own, model=self.model, parts=parts)


@register("Cycle")
class Cycle(Composite):
    """A kernel that takes one step of each of its kernels in turn.

    Every field of a step's `info` gains a leading axis, with one entry for each kernel. A `Cycle`
    within a `Cycle` counts as its kernels.

    Args:
        *kernels: One or more kernels of the same model.

    Example:
        `sj.Cycle(sj.Hamiltonian(model), sj.LevelSetWalk(model))`
    """

    def __init__(self, *kernels: Kernel):
        nested = (each.members() if isinstance(each, Cycle) else [each] for each in kernels)
        super().__init__(*(kernel for group in nested for kernel in group))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        state, infos = self.moves(key, state)
        return state, jax.tree.map(lambda *fields: jnp.stack(fields), *infos)


@register("Every")
class Every(Composite):
    """A kernel that moves at every `period`-th step of a run, and at each call of `step`.

    Warm-up tunes the period if `is_tuned`.
    """

    period: Scalar
    is_tuned: bool = eqx.field(static=True)

    def __init__(self, period: Scalar, kernel: Kernel, *, is_tuned: bool = False):
        super().__init__(kernel)
        self.period, self.is_tuned = period, is_tuned

    def keys(self, key: Array) -> Sequence[Array]:
        return [key]

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        return self.members()[0].move(key, state)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: PyTree[Tally]
    ) -> tuple[State, PyTree[Tally]]:
        def go(state: State, tally: PyTree[Tally]) -> tuple[State, PyTree[Tally]]:
            return Composite.advance(self, key, state, None, tally)

        if count is None:
            return go(state, tally)
        return lax.cond(count.is_due(self.period), go, lambda *kept: kept, state, tally)

    def longest_period(self) -> int:
        return int(self.period) if self.is_tuned else 1


class Walk(Composite):
    """A default kernel: a walk between strata, and the moves that help it.

    To a user it is a `LevelSetWalk`. It has that walk's settings, and `step` reports on that.
    """

    lead: ClassVar[int] = -1  # the walk's place among the parts

    def __getattr__(self, name: str) -> PyTree:
        """A setting of the walk or of another part, or else the default of a `LevelSetWalk`."""
        if not name.startswith("_") and name != "parts":
            for holder in (self.parts[self.lead], *self.parts, LevelSetWalk(Model(None))):
                if hasattr(holder, name):
                    return getattr(holder, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def replace(self, **fields: object) -> Self:
        walk, parts = self.parts[self.lead], list(self.parts)
        own = self.__dataclass_fields__
        theirs = {name: fields.pop(name) for name in list(fields) if name not in own}
        parts[self.lead] = walk.replace(**theirs)
        return super().replace(**{"parts": tuple(parts)} | fields)

    def keys(self, key: Array) -> Sequence[Array]:
        """A key for each part. The last gets `key` itself, as the walk would if it ran alone."""
        return [*(jax.random.fold_in(key, n) for n in range(len(self.parts) - 1, 0, -1)), key]

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        state, infos = self.moves(key, state)
        return state, infos[self.lead]

    def step_sizes(self) -> Array | None:
        return self.members()[self.lead].step_sizes()


# Equinox's own `register` refuses, though its modules are abstract base classes.
abc.ABCMeta.register(LevelSetWalk, Walk)


def mixed_from_version_2(stored: dict[str, Json]) -> dict[str, Json]:
    """Migrate a `MixedWalk` from version 2, which held the walk's settings at the top level."""
    walk = {name: value for name, value in stored.items() if name not in ("metric", "period")}
    every = {"type": "Every", "parts": [walk.pop("trajectory")], "period": stored["period"]}
    own = {name: stored[name] for name in ("type", "metric") if name in stored}
    return own | {"parts": [every | {"is_tuned": True}, walk | {"type": "LevelSetWalk"}]}


@register("MixedWalk", from_version_2=mixed_from_version_2)
class MixedWalk(Walk):
    """Jumps between strata, with a trajectory within the stratum every so often."""

    def __init__(self, trajectory: Kernel, walk: Kernel):
        Composite.__init__(self, trajectory, walk)


def _are_alike(first: Model, second: Model) -> bool:
    """Whether two models have the same functions and parameters, though one may be a copy."""

    def is_same(a: PyTree, b: PyTree) -> bool:
        are_numbers = eqx.is_array_like(a) and eqx.is_array_like(b) and not is_traced((a, b))
        return a is b or (are_numbers and np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-7, 0))

    if first is second or first is None or second is None:
        return first is second
    (ours, our_form), (theirs, their_form) = (
        jax.tree.flatten((model.constraints, model.log_density, model.recentre, model.strata))
        for model in (first, second)
    )
    settings = [(model.measure, model.max_equalities) for model in (first, second)]
    return our_form == their_form and settings[0] == settings[1] and all(map(is_same, ours, theirs))  # type: ignore[operator]
