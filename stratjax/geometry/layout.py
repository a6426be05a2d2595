"""How a model's gradients are stored, what that costs, and how chains are batched for it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.interface import Function, Gradients
from stratjax.geometry.metric import Metric
from stratjax.geometry.pace import Pace
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Backend, Traits
from stratjax.tracing.lanes import alone, map_lanes

# Enough chains to fill a CPU's vector loops, and few enough to stay in its cache.
CPU_BLOCK = 64
# With more rows a block's matrices leave the cache, and chains are faster one at a time.
MOST_ROWS_IN_LANES = 24
# A lane is one chain's place in a CPU's vectors. In a block that is less full than this, the unused
# lanes would cost more than whole vectors save.
_LEAST_FILL = 0.43
# Up to this many chains, skipping work gains more than vectorising does.
_FEW_CHAINS = 2


@dataclass(frozen=True)
class Layout(abc.ABC):
    """A static part of a compiled program. Subclasses are registered with `register_static`."""

    rows: Rows
    traits: Traits
    num_slots: int  # the most functions that a matrix holds at once

    # Whether a move can be confined to one stretch of the variables. See `focus`.
    has_band: ClassVar[bool] = False
    # Among the layouts of one kernel's parts, one of the highest priority batches the chains.
    batching_priority: ClassVar[int] = 1
    # Whether convergence is judged by sums over many alike parts. See `Watcher`.
    sums_parts: ClassVar[bool] = False
    # Whether to warn of coarse floats, which bias moves that subtract whole densities or project.
    needs_fine_floats: ClassVar[bool] = True

    @property
    def backend(self) -> Backend:
        return self.traits.backend

    def gradients(self, function: Function, point: Array) -> Gradients:
        """The values and gradients at `point`, for kernels that move all variables at once."""
        raise NotImplementedError

    @abc.abstractmethod
    def working_bytes(self, itemsize: int) -> int:
        """The memory that a step of one chain needs at its peak."""

    def focus(self, switched: Array, uniform: Array) -> Array:
        """A step's scale for each variable, 1 near the switched function. Only a band has one."""
        raise NotImplementedError

    @property
    def num_labels(self) -> int:
        """The length of a state's labels. If it is less than the functions, they are a list."""
        return self.rows.num_functions

    def with_labels(self, count: int) -> Self:
        """A copy whose labels are a list of `count` entries, or dense if that is no shorter."""
        return self

    @property
    def matrix_work(self) -> int:
        """The cost of a step's matrices, in updates of one variable."""
        return 0

    @property
    def pace(self) -> Pace:
        return Pace(1000 + 20 * self.traits.num_variables)

    def origin_of_periods(self, first_step: int) -> int:
        """The step from which `anneal` counts the periods of `Every`, at each of its stages."""
        return first_step

    @property
    def free_axes(self) -> tuple[bool, ...] | None:
        """The axes along which the system can drift, or None if the model is to be probed."""
        return None

    @property
    def widest_block(self) -> int:
        return CPU_BLOCK

    def is_sparse(self, metric: Metric | None) -> bool:
        """Whether each function has a formula in a few of the variables that a kernel moves."""
        return self.traits.indices is not None and (metric is None or not metric.is_dense)

    def runs_alone(self, num_chains: int, metric: Metric | None = None) -> bool:
        """Whether chains run one at a time, so that each pays only for its active functions."""
        if not self.backend.has_lanes:
            return False
        if self.is_sparse(metric):
            return len(self.rows) > MOST_ROWS_IN_LANES or num_chains < _LEAST_FILL * CPU_BLOCK
        return num_chains <= _FEW_CHAINS

    def lane_width(self, num_chains: int) -> int:
        return self.widest_block if num_chains >= _LEAST_FILL * self.widest_block else num_chains

    def block_size(self, num_chains: int) -> int:
        """The chains that one core of a CPU advances in one call."""
        if self.runs_alone(num_chains):
            return equal_blocks(num_chains, CPU_BLOCK)
        return self.lane_width(num_chains)

    def map_chains(
        self, function: Callable[[Self, PyTree], PyTree], chains: PyTree, metric: Metric | None
    ) -> PyTree:
        """`function(layout, one)` for each entry along the leading axis of `chains`."""
        if not self.backend.has_lanes:
            return jax.vmap(lambda one: function(self, one))(chains)
        if self.runs_alone(len(jax.tree.leaves(chains)[0]), metric):
            return lax.map(lambda one: self.run_alone(function, one), chains)
        return map_lanes(lambda one: function(self, one))(chains)

    def run_alone(self, function: Callable[[Self, PyTree], PyTree], one: PyTree) -> PyTree:
        """`function(layout, one)` for a single chain, which can skip work that would be wasted."""
        return alone(lambda one: function(self.serial(), one))(one)

    def serial(self) -> Self:
        """The same layout, for a program that runs one chain at a time on a CPU."""
        traits = self.traits._replace(backend=self.backend._replace(is_serial=True))
        return replace(self, traits=traits)


def equal_blocks(num_chains: int, most: int) -> int:
    """The size that splits the chains evenly into two or more blocks, so two cores have work."""
    return -(-num_chains // max(-(-num_chains // most), 2))
