"""Labels as a list of the functions that are equalities, for models in which few of them are.

Inside the library a list is a plain array of function numbers, padded with `NONE`. It is told
from dense labels by being shorter. Only `Rules` allow lists, since they fix every other label.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int, PyTree

from stratjax.model.arguments import EitherArray, array_module, is_traced
from stratjax.model.bits import WORD, as_words, set_bits
from stratjax.model.labels import EQUALITY
from stratjax.model.strata import Rules, Strata
from stratjax.tracing.compat import trace
from stratjax.tracing.walk import all_equations

NONE = np.iinfo(np.int32).max
# A user gets the labels of one state as a plain array, up to this many.
MOST_DENSE = 2**17
_MOST_IN_ALL = 2**28  # and those of many states, up to this many together

Labels: TypeAlias = EitherArray  # dense or as lists, on the last axis


def is_listed(strata: Strata | None, labels: Labels) -> bool:
    return strata is not None and labels.shape[-1] < (strata.num_functions or 0)


def dense(strata: Strata | None, labels: Labels) -> Array:
    """One state's label for each function, from labels in either form."""
    if not is_listed(strata, labels):
        return jnp.asarray(labels, jnp.int32)
    assert isinstance(strata, Rules)
    off = jnp.concatenate([jnp.full(n, label, jnp.int32) for (_, label), n in strata.label_runs()])
    return off.at[labels].set(EQUALITY, mode="drop")


def listed(strata: Strata, labels: Labels, length: int) -> tuple[Array, Array]:
    """One state's list, from labels in either form, and whether `length` entries hold it all."""
    if is_listed(strata, labels) and labels.shape[-1] == length:
        return jnp.asarray(labels), jnp.asarray(True)
    if is_listed(strata, labels) or not labels.size:
        return compact(jnp.asarray(labels), labels != NONE, length)
    places, count = marked(labels == EQUALITY, length)
    return jnp.where(np.arange(length, dtype=np.int32) < count, places, NONE), count <= length


def in_form_of(strata: Strata, like: Labels, functions: Array) -> Array:
    """The list `functions` as labels in the form of `like`: a list, or one for each function."""
    if is_listed(strata, like):
        return listed(strata, functions, like.shape[-1])[0]
    off = jnp.asarray(strata.choices(like.shape[-1])[1])
    return off.at[functions].set(EQUALITY, mode="drop")


def compact(functions: Array, is_kept: Array, length: int) -> tuple[Array, Array]:
    """The list of the `functions` that are kept, and whether `length` entries hold them all."""
    if not functions.size:
        return jnp.full(length, NONE, jnp.int32), jnp.asarray(True)
    places, count = marked(is_kept.ravel(), length)
    is_used = np.arange(length, dtype=np.int32) < count
    return jnp.where(is_used, functions.ravel()[places], NONE), count <= length


def marked(marks: Array, most: int) -> tuple[Array, Array]:
    """The indices of the first `most` true entries, and their total. `jnp.nonzero` is slower."""
    words = as_words(jnp.pad(marks, (0, -marks.size % WORD)).reshape(1, -1, WORD))
    (word,), (bit,), (count,) = set_bits(words, most)
    return jnp.minimum(word * WORD + bit, marks.size - 1), count


def count_equalities(strata: Strata | None, labels: Labels) -> EitherArray:
    return ((labels != NONE) if is_listed(strata, labels) else (labels == EQUALITY)).sum(axis=-1)


def equalities(strata: Strata | None, labels: np.ndarray) -> np.ndarray:
    """The numbers of one state's equalities, in order, on the host."""
    if is_listed(strata, labels):
        return np.sort(labels[labels != NONE])
    return np.flatnonzero(labels == EQUALITY)


def compactly(strata: Strata, labels: Labels) -> Labels:
    """The labels in the smallest dtype that holds them, for storage."""
    return labels if is_listed(strata, labels) else labels.astype(np.int8)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["equalities"], meta_fields=["strata"]
)
@dataclass(frozen=True, eq=False)
class LabelList:
    """Stands for an array of labels that is too large to hold, and expands on demand.

    Attributes:
        equalities: On the last axis, the numbers of the functions that are equalities.
    """

    equalities: Int[Array | np.ndarray, "*batch entries"]
    strata: Rules

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.equalities.shape[:-1], self.strata.num_functions or 0)

    @property
    def ndim(self) -> int:
        return self.equalities.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        off, counts = zip(*((pair[1], n) for pair, n in self.strata.label_runs()), strict=True)
        result = np.empty(self.shape, dtype or np.int8)
        result[...] = np.repeat(np.array(off, np.int8), counts)
        for index in np.ndindex(self.shape[:-1]):
            functions = np.asarray(self.equalities[index])
            result[index][functions[functions != NONE]] = EQUALITY
        return result

    def __getitem__(self, index: PyTree) -> "LabelList | np.ndarray":
        if self.ndim > 1 and isinstance(index, int | np.integer | slice):
            return LabelList(self.equalities[index], self.strata)
        return np.asarray(self)[index]

    def __eq__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) == np.asarray(other)

    def __ne__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) != np.asarray(other)


def for_user(strata: Strata | None, labels: Labels) -> Labels:
    """Labels as a user sees them: a plain array if that is small, and otherwise a `LabelList`."""
    if not is_listed(strata, labels):
        return labels
    assert isinstance(strata, Rules)
    view = LabelList(labels, strata)
    if view.shape[-1] > MOST_DENSE or math.prod(view.shape) > _MOST_IN_ALL:
        return view
    if is_traced(labels):
        return jnp.vectorize(functools.partial(dense, strata), signature="(a)->(b)")(labels)
    return np.asarray(view, np.int32)


def takes_lists(function: Callable[..., PyTree], x: PyTree, view: LabelList) -> bool:
    """Whether `function(x, labels)` can be traced with a list in the place of its labels.

    One that only hands them to `system.count` or `system.clusters` can. One that reads them as
    an array cannot, and what a host callback would do with them is unknown.
    """
    try:
        program, result = trace(function, x, view)
    except Exception:
        return False
    nodes = jax.tree.leaves(result, lambda node: isinstance(node, LabelList))
    calls_out = any("callback" in eqn.primitive.name for eqn in all_equations(program))
    return not calls_out and not any(isinstance(node, LabelList) for node in nodes)


def call_on(
    function: Callable[..., PyTree], strata: Strata | None, x: PyTree, labels: Labels
) -> PyTree:
    """A user's `function(x, labels)` for one state, whose list is expanded only if it must be."""
    view = LabelList(labels, cast(Rules, strata))
    if is_listed(strata, labels) and takes_lists(function, x, view):
        return function(x, view)
    return function(x, dense(strata, labels))


def padded(functions: Labels, length: int) -> Labels:
    """Lists of functions, padded with `NONE` to `length` entries on their last axis."""
    widths = [(0, 0)] * (functions.ndim - 1) + [(0, length - functions.shape[-1])]
    return array_module(functions).pad(functions, widths, constant_values=NONE)


def is_among(ordered: Array, functions: Labels) -> Array:
    """Which `functions` are in a sorted list."""
    places = jnp.searchsorted(ordered, functions, method="scan_unrolled")
    return ordered.at[places].get(mode="clip") == functions
