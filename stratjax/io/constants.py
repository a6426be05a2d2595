"""The numbers that a model's functions hold, in a form that tells one model's from another's.

The probes of `identity.py` miss a small change in one of many observations, and these numbers show
it. But a new release may trace the same model into another program. All numbers are therefore
compared only if the operations are the same, and otherwise only the density's arrays of data are.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import stratjax
from stratjax.model.model import position_shape
from stratjax.running.plan import Plan
from stratjax.tracing import compat
from stratjax.tracing.walk import needed

# A longer array is kept as this many weighted sums. Unlike a hash, they allow for rounding.
_MOST_SUMS = 256
# A shorter array is not taken for the user's data, since it may be one of the library's tables.
_FEWEST_DATA = 8
_ROUNDINGS = 64


class _Sketch(NamedTuple):
    """A short summary of an array, which can be compared up to rounding."""

    size: int
    is_data: bool
    sums: np.ndarray
    slack: np.ndarray  # how far rounding on another machine could move each sum

    def matches(self, sums: np.ndarray) -> bool:
        return sums.shape == self.sums.shape and bool((abs(sums - self.sums) <= self.slack).all())


def stored_constants(plan: Plan) -> dict[str, np.ndarray]:
    """The entries that a new checkpoint keeps beside its probes."""
    operations, sketches = _read(plan)
    counts = [(each.size, each.is_data, len(each.sums)) for each in sketches]
    return {
        "operations": np.array(operations),
        "constant_counts": np.array(counts, np.int64),
        "constant_sums": np.concatenate([each.sums for each in sketches]),
    }


def has_other_constants(stored: Mapping[str, np.ndarray], plan: Plan) -> bool:
    """Whether the plan's model holds other numbers than the one that `stored` came from."""
    if "operations" not in stored:  # the first releases kept none
        return False
    operations, new = _read(plan)
    sizes, are_data, lengths = stored["constant_counts"].T
    old = np.split(stored["constant_sums"], np.cumsum(lengths)[:-1])
    if operations == str(stored["operations"]):
        return not all(map(_Sketch.matches, new, old))
    # An array of data has changed if it is gone, and a new one of its size is there.
    gone = {
        size
        for size, is_data, sums in zip(sizes, are_data, old, strict=True)
        if is_data and not any(each.matches(sums) for each in new)
    }
    return any(
        each.is_data and each.size in gone and not any(map(each.matches, old)) for each in new
    )


def _read(plan: Plan) -> tuple[str, list[_Sketch]]:
    """A digest of the operations, and a sketch of all scalars and then of each array."""
    model, state = plan.kernel.model, plan.first_state
    x = position_shape(model, state.position)
    labels = jax.ShapeDtypeStruct((plan.layout.rows.num_functions,), np.int32)
    # The arrays of built spheres are laid out by the library, and not by the user.
    holds_data = "radii" not in model.structure.record(model)
    functions: list[tuple[Callable[..., PyTree] | None, tuple[PyTree, ...], bool]] = [
        (model.constraints, (x,), False),
        (model.log_density, (x, labels), holds_data),
        (plan.observe, tuple(state), False),
    ]
    eps = float(np.finfo(state.position.dtype).eps)
    steps, scalars, sketches = [stratjax.__version__, jax.__version__], [], []
    for function, args, is_data in functions:
        for found in _contents(compat.trace(function, *args)[0]) if function else ():
            steps.append(found if isinstance(found, str) else str(found.shape))
            if isinstance(found, np.ndarray) and found.size == 1:
                scalars.append(found.item())
            elif isinstance(found, np.ndarray) and found.size:
                sketches.append(_sketch(found, is_data and found.size >= _FEWEST_DATA, eps))
    # Sorted, since the terms of a sum may come in any order.
    ordered = np.sort(_real(np.array(scalars)))
    first = _Sketch(len(ordered), False, ordered, _ROUNDINGS * eps * abs(ordered))
    return hashlib.sha256(" ".join(steps).encode()).hexdigest(), [first, *sketches]


def _contents(program: compat.Program) -> Iterator[str | np.ndarray]:
    """The name of each operation that the result needs, and each constant that those read."""
    unread = dict(zip(program.constvars, compat.constants(program), strict=False))
    for eqn in needed(program):
        yield compat.name_of(eqn)
        for atom in eqn.invars:
            value = atom.val if isinstance(atom, compat.Literal) else unread.pop(atom, None)
            if value is not None and not isinstance(value, jax.Ref):
                is_key = jax.dtypes.issubdtype(compat.aval(atom).dtype, jax.dtypes.prng_key)
                yield np.asarray(jax.random.key_data(value) if is_key else value)
        for inner in compat.inner_programs(eqn):
            yield from _contents(inner)


def _sketch(array: np.ndarray, is_data: bool, eps: float) -> _Sketch:
    eps = max(eps, float(np.finfo(np.float32).eps)) if array.dtype == np.float32 else eps
    if array.size <= _MOST_SUMS:
        sums = _real(array.ravel())
        sizes = abs(sums)
    else:
        blocks = np.array_split(array.ravel(), _MOST_SUMS)
        # Unequal weights show a change of order within a block.
        weights = 2 + np.sin(np.arange(len(blocks[0])) ** 2.0)
        found = [(b @ weights[: len(b)], abs(b).max()) for b in map(_real, blocks)]
        sums, sizes = np.transpose(found) * [[1], [np.linalg.norm(weights)]]
    return _Sketch(array.size, is_data, sums, _ROUNDINGS * eps * (sizes + np.median(sizes)))


def _real(array: np.ndarray) -> np.ndarray:
    """Finite numbers in float64, whose sums cannot overflow."""
    entries = np.real(array).astype(float) + 2 * np.imag(array).astype(float)
    return np.clip(np.nan_to_num(entries, posinf=0, neginf=0), -1e290, 1e290)
