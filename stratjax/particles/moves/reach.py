"""When moves of single spheres fall short, so that regions of several must move too.

A sphere slides only while it has at most d bonds in d dimensions. So a state can be reached
just if its sticky bonds can be peeled off, one such sphere after another. What cannot is a
*core*, such as the octahedron, in which every sphere has more than d bonds.
"""

import collections

import numpy as np
from scipy import sparse

from stratjax.model.label_lists import equalities
from stratjax.model.model import Model
from stratjax.model.names import Names
from stratjax.particles.functions import Blueprint

# Of the spheres: so many in missing cores would shift the contacts by a few parts in a thousand.
_MOST_MISSING = 0.01
# The octahedron is 1/18 as likely as the chain of three tetrahedra, which slides do reach.
_SPHERES_IN_OCTAHEDRA = 6 / 18
_MOST_LOCKED = 0.5
_CHAINS_EXAMINED = 32


def can_be_held(model: Model, blueprint: Blueprint) -> bool:
    """Whether a tie or a wall can hold a sphere."""
    walls = blueprint.blocks(model, "walls")
    return "ties" in blueprint.roles or any(factor or wall.tethered for wall, factor, _ in walls)


def has_fixed_cores(model: Model, blueprint: Blueprint) -> bool:
    """Whether ties or walls make small cores, or hold spheres that no slide can move."""
    walls, interaction = blueprint.blocks(model, "walls"), blueprint.interaction(model)
    if any(not wall.is_flat and (factor or wall.tethered) for wall, factor, _ in walls):
        return True
    ends = [
        end for gaps, _, _ in blueprint.blocks(model, "ties") for pair in gaps.pairs for end in pair
    ]
    ends += [sphere for wall, _, _ in walls for sphere in wall.tethered]
    most = max(collections.Counter(ends).values(), default=0)
    assert interaction is not None
    return most >= (
        1 if interaction.well is None and interaction.kappa is not None else blueprint.shape[1]
    )


def misses_cores(model: Model, blueprint: Blueprint, labels: np.ndarray) -> bool:
    """Whether the chains' bonds hold a core, or suggest that cores would matter."""
    interaction, (count, dimension) = blueprint.interaction(model), blueprint.shape
    if interaction is None or interaction.well is not None or dimension == 1:
        return False
    graphs = [_bond_graph(model, blueprint, each) for each in labels[:_CHAINS_EXAMINED]]
    locked = np.mean([graph.sum(axis=1)[:count] > dimension for graph in graphs])
    is_common = (
        dimension == 3 and np.mean(list(map(_spheres_in_octahedra, graphs))) > _MOST_MISSING * count
    )
    has_core = any(_has_core(graph, count, dimension) for graph in graphs)
    return bool(has_core or locked > _MOST_LOCKED or is_common)


def _spheres_in_octahedra(graph: sparse.csr_array) -> float:
    """As many as would be there. Three tetrahedra share a bond with four common neighbours."""
    return _SPHERES_IN_OCTAHEDRA * ((graph @ graph * graph).data >= 4).sum() / 2


def _bond_graph(model: Model, blueprint: Blueprint, labels: np.ndarray) -> sparse.csr_array:
    """Each wall is a vertex, after the spheres."""
    functions, count = equalities(model.strata, labels), blueprint.shape[0]
    pairs = Names.of(model.names or ()).pairs("bond", functions)
    edges, size = [pairs[pairs[:, 0] >= 0]], count
    for _, _, numbers in blueprint.blocks(model, "walls"):
        own = functions[(functions >= numbers.start) & (functions < numbers.stop)] - numbers.start
        edges.append(np.column_stack([own % count, size + own // count]))
        size += len(numbers) // count
    ends = np.concatenate(edges).T.astype(np.int32)
    graph = sparse.csr_array((np.ones(ends.shape[1], np.int32), ends), (size, size))
    return graph + graph.T


def _has_core(graph: sparse.csr_array, count: int, dimension: int) -> bool:
    is_wall = np.arange(graph.shape[0]) >= count
    is_left = np.ones_like(is_wall)
    while ((remains := is_wall | (is_left & (graph @ is_left > dimension))) != is_left).any():
        is_left = remains
    return bool(is_left[:count].any())
