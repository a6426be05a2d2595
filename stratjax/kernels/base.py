"""What a Markov kernel is: a model and a step. All else that a run asks of one has a default."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.info import Cause, Info, Move, StepCount, describe_move
from stratjax.kernels.tally import Counts, Tally
from stratjax.model.arguments import EitherArray, as_array, is_traced, replaced
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.start.backend import Platform
from stratjax.start.problem import general_layout, make_start

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws


class Jittable:
    """A method that `jax.jit` can hash, and that takes BlackJAX's `rng_key` for its key.

    Equinox's own bound methods would hash the kernel's arrays.
    """

    def __init__(self, function: Callable[..., PyTree]):
        @functools.wraps(function)
        def call(kernel: object, *args: PyTree, **named: PyTree) -> PyTree:
            keys = [named.pop("rng_key")] if "rng_key" in named and not args else []
            return function(kernel, *keys, *args, **named)

        self.function = call if function.__name__ == "step" else function

    def __get__(self, kernel: object, owner: type | None = None) -> Callable[..., PyTree]:
        if kernel is None:
            return self.function
        method = Partial(self.function, kernel)
        method.__doc__ = self.function.__doc__
        return method


class Kernel(eqx.Module):
    """The base of a Markov kernel. Add fields for your settings, and write `step`.

    Nothing more is needed for `sample`, `Cycle` and checkpoints. A kernel runs as it is
    given, and it is yours to make sure that it leaves `model`'s distribution unchanged.
    `metropolis` does that for any proposal.

    Attributes:
        model: The target, which is the constructor's first argument.

    Example:
        ```python
        class Flip(sj.Kernel):
            def step(self, key, state):
                flipped = sj.State(-state.position, state.labels)
                return sj.metropolis(key, self.model, state, flipped)
        ```
    """

    model: Model
    # Set by the runner, which can see index arrays that `jit` would hide from `step`.
    layout: Layout | None = eqx.field(default=None, kw_only=True)

    def __init_subclass__(cls, **options: PyTree):
        super().__init_subclass__(**options)
        if callable(step := vars(cls).get("step")):
            cls.step = Jittable(step)  # type: ignore[method-assign,assignment]

    def __check_init__(self) -> None:
        # A field that `__init__` leaves at its default would make another kind of pytree.
        for field in dataclasses.fields(self):
            vars(self).setdefault(field.name, field.default)
        if not isinstance(self.model, Model):
            raise ValueError(f"model is {self.model!r}. Pass Model(constraints).")

    @Jittable
    def init(
        self,
        position: PyTree,
        key: Array | None = None,
        *,
        labels: ArrayLike | None = None,
        rng_key: Array | None = None,
    ) -> State:
        """One chain's state, projected onto its stratum.

        Args:
            position: The start, as an array or a pytree.
            key: Unused. It is there for BlackJAX's protocol.
            labels: One for each function. By default they are read off the position.
            rng_key: BlackJAX's name for `key`.

        Returns:
            A `State`. A bad start raises an error, or under `jit` or `vmap` becomes NaN.

        Example:
            `state = kernel.init(jnp.array([1.0, 0.0]))`
        """
        return make_start(self.model_for_starts(), position, labels)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step of one chain: a pure function, for `jit`, `vmap` and `scan`.

        Args:
            key: A JAX random key.
            state: From `init` or from the last step.

        Returns:
            The new state, and an `info` with the fields `is_accepted`, `move`, `cause`,
            `log_ratio` and `proposal`. A kernel of your own may give None for the `info`.

        Example:
            `state, info = kernel.step(jax.random.key(0), state)`
        """
        raise ValueError(f"{type(self).__name__} has no step. Write step(self, key, state).")

    # The methods below are called by `running/`. Their states are in the sampler's coordinates.

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        """`step`, in the sampler's coordinates."""
        coordinates = self.model.coordinates
        result = self.step(key, State(coordinates.to_user(state.position), state.labels))
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[0], State):
            raise ValueError(
                f"{type(self).__name__}.step must return (state, info), as metropolis does. "
                "The info may be None."
            )

        def as_ours(theirs: State) -> State:
            point = coordinates.from_user(theirs.position).astype(state.position.dtype)
            return State(point, jnp.asarray(theirs.labels, state.labels.dtype))

        new, info = as_ours(result[0]), result[1]
        if isinstance(info, Info):
            return new, info._replace(proposal=as_ours(info.proposal))
        return new, info_of_change(state, new)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: PyTree[Tally]
    ) -> tuple[State, PyTree[Tally]]:
        """Take a step of a run, and add it to `tally`. With no `count`, periodic moves all run."""
        state, info = self.move(key, state)
        return state, tally.add(self.model.strata, info)

    def empty_tally(self, state: State) -> PyTree[Tally]:
        """One `Tally` for each of `simple_kernels`."""
        return Tally.empty(self.model.strata)

    def simple_kernels(self) -> Sequence["Kernel"]:
        """The kernels that this one is composed of, at any depth, or else just itself."""
        return [self]

    def laid_out(self, point: Array, platform: Platform) -> Self:
        """A copy with the layout that the kernel needs for points like this one."""
        return self.replace(layout=general_layout(self.model, point, platform))

    def map_chains(self, function: Callable[[Self, PyTree], PyTree], chains: PyTree) -> PyTree:
        """`function(kernel, one)` for each entry along the leading axis of `chains`."""
        return jax.vmap(functools.partial(function, self))(chains)

    def model_for_starts(self) -> Model:
        """The model on which a start is projected and recentred."""
        return self.model

    def step_sizes(self) -> Array | None:
        """The size of a move in each variable or in all, if that is known."""
        return None

    def step_duration(self) -> float | None:
        """The time that a step takes, for a kernel whose chains are paths."""
        return None

    def longest_period(self) -> int:
        """The steps from one of the kernel's rare, costly moves to the next."""
        return 1

    def is_basic_walk(self) -> bool:
        """Whether this is the cheap, local walk that warm-up may replace by a stronger kernel."""
        return False

    def move_name(self, move: Move) -> str:
        """The name of one of this kernel's moves in a run's summary."""
        return type(self).__name__ + ("" if move == Move.SAME else f" {move.name.title()}")

    def proposals(self, counts: Counts) -> Counts:
        """The kernel's `counts`, without any that stand for a move that was skipped."""
        return counts

    def warnings_from(self, counts: np.ndarray) -> Iterator[str]:
        """Warnings for the summary, from this kernel's counts by move and cause."""
        yield from ()

    def omissions(self, counts: np.ndarray, run: "Draws") -> Iterator[str]:
        """Warnings that part of the target was out of reach or rounded, for every estimate."""
        return (text for text, applies in self.counted_omissions(counts).items() if applies)

    def counted_omissions(self, counts: Counts) -> dict[str, EitherArray]:
        """The omissions that need no draws, each with whether it applies, in traceable form."""
        return {}

    def with_static_counts(self) -> Self:
        """A copy whose loops have Python integers for bounds, as a GPU wants them."""
        return self

    def with_dtype(self, dtype: DTypeLike) -> Self:
        """A copy in which the kernel's float arrays, but not the model's, have this dtype."""
        return self.map_settings(lambda a: as_array(a, dtype) if eqx.is_inexact_array(a) else a)

    def map_settings(self, function: Callable[[PyTree], PyTree]) -> Self:
        return jax.tree.map(function, self.replace(model=None)).replace(model=self.model)

    def replace(self, **fields: object) -> Self:
        """A copy with other values in some fields, which are not checked.

        Args:
            **fields: New values by name, such as `model=other`.

        Returns:
            A kernel of the same class.

        Example:
            `run.kernel.replace(model=other)` keeps the tuned settings.
        """
        return replaced(self, **fields)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_show(value)}" for name, value in settings_of(self).items())
        return f"{type(self).__name__}({shown})"


def settings_of(kernel: Kernel) -> dict[str, PyTree]:
    names = [f.name for f in dataclasses.fields(kernel) if f.name not in ("model", "layout")]
    return {name: getattr(kernel, name) for name in names if getattr(kernel, name) is not None}


def info_of_change(old: State, new: State) -> Info:
    """The `Info` of a step that is not one proposal, which counts as accepted if it has moved."""
    has_moved = (old.position != new.position).any() | (old.labels != new.labels).any()
    cause = jnp.where(has_moved, Cause.ACCEPTED.value, Cause.METROPOLIS.value).astype(jnp.int32)
    move, log_ratio = describe_move(old.labels, new.labels)[0], jnp.zeros((), new.position.dtype)
    return Info(has_moved, move, cause, log_ratio, old.labels, new)


def _show(setting: PyTree) -> str:
    if not eqx.is_array_like(setting) or is_traced(setting):
        return repr(setting)
    style = {"float_kind": "{:.4g}".format}
    return np.array2string(np.asarray(setting), 10**6, separator=", ", threshold=8, formatter=style)  # type: ignore[arg-type]
