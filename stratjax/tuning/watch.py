"""The quantities whose mixing stands for that of the whole run."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.model.arguments import EitherArray, Json, array_module
from stratjax.model.coordinates import flatten
from stratjax.model.label_lists import count_equalities
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.model.strata import Strata
from stratjax.series.autocorrelation import Series, usual_value
from stratjax.tuning.symmetry import Symmetry, planes, shift_masks, without_drift

_MOST_CHAINS = 512
_MOST_ENTRIES, _MOST_TRACED_ENTRIES = 200, 16  # of each kind of quantity
_IN_A_CELL = 4  # points, on average
_ACTIVE = 0.05  # the share of draws in which an entry leaves its usual value
_BATCH = 512  # one shape, and so one compilation
_MOST_LABELS = 2**22  # in a batch


def chain_stride(num_chains: int) -> int:
    """The stride between the chains that are watched, which limits their number."""
    return -(-num_chains // _MOST_CHAINS)


def can_wander(kernel: Kernel, symmetry: Symmetry) -> bool:
    """Whether positions never settle: paths are not recentred, nor wrapped into a box."""
    return kernel.step_duration() is not None and bool(np.any(symmetry.shifts))


class Watcher(NamedTuple):
    """Picks the watched quantities, for warm-up, for a finished run and for a traced one alike.

    Attributes:
        symmetry: The shifts and turns that never settle, and so are left out.
        strata: Needed if the labels may be lists.
        sums_parts: Whether only sums over many alike parts are watched. A fluid has mixed long
            before each sphere has been everywhere. The first array of such a position has a row
            for each part.
        box: Each axis's length, and whether it is periodic.
    """

    symmetry: Symmetry
    strata: Strata | None
    sums_parts: bool
    box: Json = None

    def quantities(self, labels: EitherArray, positions: PyTree, log_density: PyTree) -> Series:
        """Arrays with the leading axes (chain, snapshot), from whichever arguments are given."""
        found = {"the number of equalities": count_equalities(self.strata, labels)}
        if not self.sums_parts:
            found["a label"] = labels == EQUALITY
        if positions is not None:
            points = jax.tree.leaves(positions)[0] if self.sums_parts else flatten(positions, 2)
            x = points.astype(float) if isinstance(points, np.ndarray) else points
            places = self._collective(x) if self.sums_parts else self._coordinates(x)
            found |= {name: each.astype(points.dtype) for name, each in places.items()}
        return found if log_density is None else found | {"the log density": log_density}

    def series(
        self, labels: np.ndarray, positions: PyTree, observed: PyTree, log_density: PyTree
    ) -> Series:
        """A sample of the entries of `quantities` and `observed` that vary, on the host."""
        found = self.quantities(labels, positions, log_density)
        if leaves := jax.tree.leaves(observed):
            each = [_varying(_entries(leaf)) for leaf in leaves]
            found["an observed value"] = np.concatenate(each, axis=2)
        return {name: _varying(_entries(each)) for name, each in found.items()}

    def _coordinates(self, positions: np.ndarray) -> Series:
        """The watched coordinates. The others become 0, since a traced program cannot drop them."""
        xp, shape = array_module(positions), positions.shape[2:]
        if not planes(shape):
            flat = positions.reshape(*positions.shape[:2], -1)
            return {"a coordinate": without_drift(flat, shape, self.symmetry)}
        # For an array of points, watch the axes that no symmetry moves, and distances from the
        # centre.
        turned = [np.isin(range(shape[1]), plane) for plane in planes(shape)]
        moved = np.concatenate([shift_masks(shape)[:, : shape[1]], turned])
        is_loose = (moved & xp.concatenate(self.symmetry)[:, None]).any(axis=0)
        arms = ((positions - positions.mean(axis=2, keepdims=True)) ** 2).sum(axis=3)
        arms = xp.where(is_loose.any(), arms, 0)
        return {
            "a coordinate": xp.where(is_loose[None, None, None], 0, positions),
            "the size": arms.mean(axis=2),
            "a distance from the centre": arms,
        }

    def _collective(self, positions: np.ndarray) -> Series:
        is_fixed = ~np.asarray(self.symmetry.shifts, bool)[: positions.shape[3]]
        lengths, is_periodic = np.array(self.box or [(0, False)] * len(is_fixed), float).T
        spreads = positions.var(axis=2)
        series = {
            "the centre of mass": positions.mean(axis=2)[..., is_fixed],
            "the size": spreads[..., is_periodic == 0].sum(axis=2),
            "the size along an axis": spreads[..., is_fixed],
        }
        # Along a periodic axis, a size would only tell where the box happens to cut the system.
        if is_periodic.any():
            series["the evenness of the density"] = _clumping(positions, lengths)
        return series


def traced_row(kernel: Kernel, symmetry: Symmetry, states: State, observed: PyTree) -> Array:
    """A fixed sample of the watched entries and of `observed`, with a row for each watched chain.

    Unlike `Watcher.series`, a traced program cannot pick the entries that vary.
    """
    assert kernel.layout is not None
    stride, model = chain_stride(len(states.position)), kernel.model
    (x, labels), observed = jax.tree.map(lambda a: a[::stride], (states, observed))
    # One chain at a time: a batch of the density's LAPACK calls can deadlock.
    log_f = lax.map(lambda state: log_weight(model, *state), (x, labels))
    watcher = Watcher(symmetry, model.strata, kernel.layout.sums_parts)
    # Paths of dynamics are not recentred, so their spread may grow for ever and is not watched.
    is_adrift = jnp.any(symmetry.shifts) & (kernel.model_for_starts() is not model)
    # A fluid's positions are not watched: summarising them needs the box, which is traced here.
    points = None if watcher.sums_parts else jnp.where(is_adrift, 0, x)[:, None]
    quantities = [*observed, *watcher.quantities(labels[:, None], points, log_f).values()]
    columns = [each.reshape(len(x), each.size // len(x)).astype(x.dtype) for each in quantities]
    return jnp.hstack([each[:, :: _traced_stride(each.shape[1])] for each in columns])


def _traced_stride(num_entries: int) -> int:
    """A stride that is coprime to 2 and 3, or it would pick only one axis of 2D or 3D points."""
    least = max(-(-num_entries // _MOST_TRACED_ENTRIES), 1)
    return next(k for k in itertools.count(least) if math.gcd(k, 6) == 1)


def log_densities(model: Model | None, points: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    if model is None or model.log_density is None:
        return None
    return apply(eqx.Partial(log_weight, model), points, labels)


def apply(function: Callable[..., PyTree], positions: np.ndarray, labels: np.ndarray) -> PyTree:
    """`function(x, labels)` at each snapshot."""
    lead, count = labels.shape[:2], math.prod(labels.shape[:2])
    flat = (
        positions.reshape(count, *positions.shape[2:]),
        labels.reshape(count, labels.shape[2]),
    )
    size = min(_BATCH, max(_MOST_LABELS // (labels.shape[2] + flat[0][0].size), 1))
    batches = np.resize(np.arange(count), (-(-count // size), size))
    with jax.enable_x64(jax.enable_x64.value or positions.dtype == np.float64):
        each = [
            _apply(function, flat[0][batch], flat[1][batch].astype(np.int32)) for batch in batches
        ]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count].reshape(*lead, *parts[0].shape[1:]), *each
    )


@jit
def _apply(function: Callable[..., PyTree], positions: ArrayLike, labels: ArrayLike) -> PyTree:
    return lax.map(lambda one: jax.tree.map(jnp.asarray, function(*one)), (positions, labels))


def _clumping(positions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The mean square of the counts in small cells. It grows for as long as droplets do."""
    (*lead, count, dimension), frames = positions.shape, positions.reshape(-1, *positions.shape[2:])
    side = (_IN_A_CELL * lengths.prod() / count) ** (1 / dimension)
    shape = np.maximum(np.round(lengths / side), 1).astype(int)
    cells = np.ravel_multi_index(
        tuple(np.floor(frames / lengths * shape).astype(int).T), shape, "wrap"
    ).T
    return np.reshape([np.square(np.bincount(each)).sum() / count for each in cells], lead)


def varies(high: EitherArray, low: EitherArray) -> EitherArray:
    """Whether entries with these extremes change by more than rounding, and are finite."""
    size = array_module(high).maximum(high, -low)
    return high - low > 300 * np.finfo(high.dtype).eps * size


@np.errstate(invalid="ignore")
def _varying(draws: np.ndarray) -> np.ndarray:
    """`draws` without the entries that change by rounding alone, which ranks would magnify."""
    if draws.dtype.kind != "f":
        return draws
    return draws[..., varies(draws.max(axis=(0, 1)), draws.min(axis=(0, 1)))]


def _entries(draws: np.ndarray) -> np.ndarray:
    draws = np.asarray(draws).reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    if draws.shape[2] > _MOST_ENTRIES:
        # A stride over all would miss the few that change, among thousands that stay at 0.
        activity = (draws != usual_value(draws)[None, None]).mean(axis=(0, 1))
        count = max(np.sum(activity > _ACTIVE), _MOST_ENTRIES)
        draws = draws[..., np.sort(np.argsort(-activity, kind="stable")[:count])]
    return draws[..., :: max(-(-draws.shape[2] // _MOST_ENTRIES), 1)]
