"""Moves a population of any size with the program that runs a block of chains."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.tally import Tally
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, Result, advance_block, make_chunk
from stratjax.running.devices import advance_all
from stratjax.running.plan import Plan
from stratjax.running.validity import check_states

# From this many particles on, it pays to compile a program that advances several blocks in a call.
_MANY_PARTICLES = 4096


class Moved(NamedTuple):
    states: State
    log_likelihoods: np.ndarray
    tally: PyTree[Tally]  # with a leading axis over particles, or over groups of adjacent ones


class _Blocks(Job):
    """A job that advances several blocks in one call. States have leading axes (chain, block)."""

    def advance(self, chunk: Chunk, chains: Array, states: State) -> Result:
        count = states.position.shape[1]

        def one_block(own: tuple[Array, State]) -> Result:
            return advance_block(self, chunk, chains * count + own[0], own[1])

        blocks = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), states)
        new, tally, draws = lax.map(one_block, (jnp.arange(count, dtype=jnp.int32), blocks))
        return (
            jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), new),
            jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), tally),
            (jnp.moveaxis(draws[0], 0, 2), None),
        )


class Mover:
    """Moves particles, and counts the steps so that no two calls share a random number."""

    def __init__(self, plan: Plan, first_step: int):
        self.plan, self._job, self.step = plan, plan.job(), first_step

    def move(self, kernel: Kernel, states: State, num_steps: int) -> Moved:
        plan, count = self.plan, len(states.position)
        job, layout = dataclasses.replace(self._job, kernel=kernel), plan.layout
        chunk = make_chunk(self.step, 1, num_steps, layout.origin_of_periods(self.step))
        self.step += num_steps
        blocks = layout.pace.blocks_in_a_call
        if layout.backend.is_cpu and count >= _MANY_PARTICLES and blocks > 1:
            rows = -(-count // blocks)
            # Spare places repeat the first particles, and are dropped.
            given = jax.tree.map(lambda a: np.resize(a, (rows, blocks, *a.shape[1:])), states)
            job = _Blocks(kernel, job.observe, job.key, 1)
            new, tally, (found, _) = advance_all(job, chunk, given, plan.devices)
            lead = rows * blocks
            new = jax.tree.map(lambda leaf: leaf.reshape(lead, *leaf.shape[2:])[:count], new)
        else:
            # On a CPU, keep the warm-up's block size, since another would be compiled anew.
            sized_for = plan.num_chains if layout.backend.is_cpu else None
            new, tally, (found, _) = advance_all(job, chunk, states, plan.devices, sized_for)
        return Moved(new, found.ravel()[:count].astype(float), tally)

    def check(self, kernel: Kernel, states: State) -> None:
        """Raise if the model rules out any of an evenly spaced sample of the states."""
        chosen = np.linspace(0, len(states.position) - 1, self.plan.num_chains).astype(int)
        check_states(kernel, take(states, chosen), self.step)


def take(states: State, index: np.ndarray) -> State:
    return jax.tree.map(lambda leaf: np.take(leaf, index, axis=0), states)
