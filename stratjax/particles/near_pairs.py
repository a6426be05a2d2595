"""Sums and lists over the pairs of a large system that are within range of each other."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.label_lists import NONE, compact
from stratjax.particles.interaction import Coupling
from stratjax.particles.neighbours import Candidates, fold_pairs
from stratjax.particles.terms import Terms

T = TypeVar("T")


class NearPairs(NamedTuple):
    """Some slots for each sphere. Over a whole fold, each untied pair is in one of them."""

    is_pair: Array
    functions: Array
    pair: Coupling
    squares: Array  # of the distances
    gaps: Array


def fold_near_pairs(
    terms: Terms, x: Array, update: Callable[[T, NearPairs], T], total: T, slack: float = 1.01
) -> T:
    assert terms.pairs is not None
    pairs, own = terms.pairs, jnp.arange(len(x), dtype=jnp.int32)[:, None]

    def visit(total: T, found: Candidates) -> T:
        functions, _, is_tied = terms.between(own, found.others)
        is_pair = found.is_near & (own < found.others) & ~is_tied
        pair = pairs.couple(own, found.others, x.dtype)
        gaps = pairs.interaction.gap(found.squares, pair.contact)
        return update(total, NearPairs(is_pair, functions, pair, found.squares, gaps))

    reach = (slack * terms.pair_reach).astype(x.dtype)
    return fold_pairs(terms.periods, x, reach, visit, total)


def list_near_pairs(
    terms: Terms, x: Array, is_wanted: Callable[[NearPairs], Array], length: int
) -> tuple[Array, Array]:
    """The functions of the pairs that are wanted, and whether `length` entries hold them all."""

    def extend(total: tuple[Array, Array], near: NearPairs) -> tuple[Array, Array]:
        (functions, count), marks = total, (near.is_pair & is_wanted(near)).ravel()
        places = jnp.where(marks, count + jnp.cumsum(marks, dtype=jnp.int32) - 1, length)
        functions = functions.at[places].set(near.functions.ravel(), mode="drop")
        return functions, count + marks.sum(dtype=jnp.int32)

    blank = jnp.full(length, NONE, jnp.int32), jnp.int32(0)
    functions, count = fold_near_pairs(terms, x, extend, blank)
    return functions, count <= length


def with_ties_and_walls(
    terms: Terms, pairs: Array, is_pair: Array, on_walls: Array, length: int
) -> tuple[Array, Array]:
    """A whole state's list of equalities, and whether `length` entries hold it."""
    ties, walls = terms.ties.functions, terms.walls.functions
    functions = jnp.concatenate([jnp.asarray(ties), jnp.asarray(walls).ravel(), pairs.ravel()])
    is_kept = jnp.concatenate([np.ones(len(ties), bool), on_walls.ravel(), is_pair.ravel()])
    return compact(functions, is_kept, length)
