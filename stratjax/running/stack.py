"""Advances several models by the same steps: as a batch axis, or through one block's program."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, Result, advance_block
from stratjax.running.devices import advance_all, block_size, count_cores, map_in_threads
from stratjax.running.memory import chains_that_fit
from stratjax.running.plan import Plan

T = TypeVar("T")
Advance = Callable[[Chunk, Sequence[State]], list[Result]]


class _Stack(Job):
    """The jobs of several models as one. The model axis comes after those of chain and draw."""

    is_shared: tuple[bool, ...] = eqx.field(static=True, kw_only=True)  # for the kernel's leaves

    def advance(self, chunk: Chunk, chains: Array, states: State) -> Result:
        leaves, structure = jax.tree.flatten(self.kernel)
        # `observe` maps points to positions by one model's coordinates, so it is batched too.
        arrays, rest = eqx.partition(self.observe, eqx.is_array)

        def one_model(own: list[Array | None], arrays: PyTree, key: Array, states: State) -> Result:
            merged = [a if b is None else b for a, b in zip(leaves, own, strict=True)]
            kernel, observe = jax.tree.unflatten(structure, merged), eqx.combine(arrays, rest)
            job = dataclasses.replace(self, kernel=kernel, observe=observe, key=key)
            return advance_block(job, chunk, chains, states)

        own = [None if shared else a for a, shared in zip(leaves, self.is_shared, strict=True)]
        return jax.vmap(one_model, (0, 0, 0, 1), (1, 1, 2))(own, arrays, self.key, states)


def is_stacked(plans: Sequence[Plan]) -> bool:
    """Whether the models form a batch axis. Under `map_lanes`, one already fills the vectors."""
    return len(plans) > 1 and not plans[0].layout.backend.has_lanes


def stack(trees: Sequence[T]) -> T:
    """The trees as one, with a new leading axis on each array. Other leaves come from the first."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    leaves = [jnp.stack(each) if eqx.is_array(each[0]) else each[0] for each in columns]
    return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves)


def jobs_of(plans: Sequence[Plan]) -> list[Job]:
    jobs = [plan.job() for plan in plans]
    if not is_stacked(plans):
        return jobs
    # A stack's buffer of draws is no larger than that of one run.
    return [dataclasses.replace(job, capacity=-(-job.capacity // len(jobs))) for job in jobs]


def share_counts(kernels: Sequence[Kernel]) -> list[Kernel]:
    """Give kernels of one kind their longest loops and periods, so that they share one program."""
    shared = list(kernels)
    for group in _group([_signature(kernel) for kernel in kernels]):
        longest = np.max([_counts(kernels[k]) for k in group], axis=0)
        for k in group:
            shared[k] = _with_counts(kernels[k], longest)
    return shared


def side_by_side(plans: Sequence[Plan], jobs: Sequence[Job]) -> Advance:
    """`advance_all` for the job of each plan."""
    plan = plans[0]
    if not is_stacked(plans):
        return lambda chunk, states: map_in_threads(
            lambda k: advance_all(jobs[k], chunk, states[k], plan.devices),
            range(len(jobs)),
            runs_at_once(plan),
        )
    most = _most_in_a_stack(plan)
    programs = [(_signature(job.kernel), tuple(_counts(job.kernel))) for job in jobs]
    batches = [
        batch.tolist()
        for group in _group(programs)
        for batch in np.array_split(group, -(-len(group) // most))
    ]
    stacks = [_stack_jobs([jobs[k] for k in batch]) for batch in batches]

    def advance(chunk: Chunk, states: Sequence[State]) -> list[Result]:
        results: dict[int, Result] = {}
        for batch, job in zip(batches, stacks, strict=True):
            together = jax.tree.map(lambda *a: np.stack(a, 1), *(states[k] for k in batch))
            found = advance_all(job, chunk, together, plan.devices)
            results |= {k: _pick(found, place) for place, k in enumerate(batch)}
        return [results[k] for k in range(len(jobs))]

    return advance


def runs_at_once(plan: Plan) -> int:
    """How many runs like this it takes for their blocks to fill a CPU's cores."""
    if len(plan.devices) > 1 or not plan.layout.backend.has_lanes:
        return 1
    blocks = -(-plan.num_chains // block_size(plan.num_chains, plan.devices, plan.layout))
    return max(count_cores() // blocks, 1)


def _most_in_a_stack(plan: Plan) -> int:
    layout = plan.layout
    block = block_size(plan.num_chains, plan.devices, layout)
    return max(chains_that_fit(plan.devices, layout) // block, 1)


def _stack_jobs(jobs: Sequence[Job]) -> _Stack:
    first = jobs[0]
    leaves, structure = jax.tree.flatten(first.kernel)
    # Loop counts and periods stay unbatched, or every chain would take both sides of each branch.
    is_shared = tuple(
        is_count or not eqx.is_array(leaf)
        for leaf, is_count in zip(leaves, _are_counts(first.kernel), strict=True)
    )
    stacked = jax.tree.leaves(stack([job.kernel for job in jobs]))
    merged = [a if shared else b for a, b, shared in zip(leaves, stacked, is_shared, strict=True)]
    fields = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
    fields |= {"kernel": jax.tree.unflatten(structure, merged), "key": stack([j.key for j in jobs])}
    fields["observe"] = stack([job.observe for job in jobs])
    return _Stack(**fields, is_shared=is_shared)


def _pick(result: Result, place: int) -> Result:
    state, tally = jax.tree.map(lambda leaf: leaf[:, place], result[:2])
    return state, tally, jax.tree.map(lambda leaf: leaf[:, :, place], result[2])


def _group(keys: Sequence[Hashable]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for number, key in enumerate(keys):
        groups.setdefault(key, []).append(number)
    return list(groups.values())


def _signature(kernel: Kernel) -> Hashable:
    """All that a program depends on, but for the counts and the model."""
    leaves, structure = jax.tree.flatten(kernel.replace(model=None))
    return structure, tuple(np.shape(a) if eqx.is_array(a) else a for a in leaves)


def _are_counts(kernel: Kernel) -> list[bool]:
    """For each leaf: whether it bounds a loop, or says at which steps a branch is taken."""
    period, model = map(jax.tree_util.GetAttrKey, ("period", "model"))
    return [
        path[0] != model and (isinstance(leaf, int) or path[-1] == period)
        for path, leaf in jax.tree.leaves_with_path(kernel.with_static_counts())
    ]


def _counts(kernel: Kernel) -> list[int]:
    pairs = zip(jax.tree.leaves(kernel), _are_counts(kernel), strict=True)
    return [int(leaf) for leaf, is_count in pairs if is_count]


def _with_counts(kernel: Kernel, counts: np.ndarray) -> Kernel:
    leaves, structure = jax.tree.flatten(kernel)
    for place, count in zip(np.flatnonzero(_are_counts(kernel)), counts, strict=True):
        leaves[place] = np.asarray(count, leaves[place].dtype)
    return jax.tree.unflatten(structure, leaves)
