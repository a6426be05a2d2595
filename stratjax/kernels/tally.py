"""Counts of a kernel's proposals and their outcomes, for the summary and for tuning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree, Shaped

from stratjax.kernels.info import Cause, Info, Move
from stratjax.model.arguments import array_module
from stratjax.model.strata import Strata

Counts = Shaped[Array | np.ndarray, "*batch moves causes"]


class Tally(NamedTuple):
    """Sums over one kernel's steps."""

    counts: Array  # (rows of a Table or 1, moves, causes)
    statistics: PyTree = None  # any other sums that the kernel declares

    @classmethod
    def empty(cls, strata: Strata, statistics: PyTree = None) -> "Tally":
        return cls(jnp.zeros((strata.num_rows, len(Move), len(Cause)), jnp.int32), statistics)

    def add(self, strata: Strata, info: Info, statistics: PyTree = None) -> "Tally":
        cell = (strata.row(info.origin) * len(Move) + info.move) * len(Cause) + info.cause
        cells = np.arange(self.counts.size, dtype=np.int32).reshape(self.counts.shape)
        return self.merge(Tally((cells == cell).astype(jnp.int32), statistics))

    def merge(self, other: "Tally") -> "Tally":
        return jax.tree.map(lambda total, more: total + more.astype(total.dtype), self, other)


def tallies_in(tree: PyTree[Tally]) -> list[Tally]:
    """The tallies in `tree`, one for each of `Kernel.simple_kernels`, in that order."""
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Tally))


def counts_by_kernel(tree: PyTree[Tally]) -> Shaped[Array, "*batch kernels rows moves causes"]:
    counts = [tally.counts for tally in tallies_in(tree)]
    return array_module(counts[0]).stack(counts, axis=-4)
