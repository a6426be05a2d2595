"""Sums and lists over the pairs of a large system that are within range of each other."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from stratjax.model.closures import hoist
from stratjax.model.label_lists import NONE, compact
from stratjax.particles.interaction import Coupling
from stratjax.particles.neighbours import Candidates, fold_pairs
from stratjax.particles.terms import Terms

_Search = tuple[Array | None, Array, Array, Array | None]  # periods, centres, reach and presence

_SLACK = 1.01  # on the reach, so that rounding hides no pair


class NearPairs(NamedTuple):
    """Candidate pairs, with a row for each sphere. A fold meets each nearby untied pair once."""

    is_pair: Array
    functions: Array
    pair: Coupling
    squares: Array  # of the distances
    gaps: Array


def sum_near_pairs(terms: Terms, x: Array, each: Callable[[NearPairs], Array]) -> Array:
    """The sum of `each` over the pairs, with derivatives of every order and in both modes."""

    def partial_sum(found: Candidates) -> Array:
        near = _near_pairs(terms, found)
        return jnp.where(near.is_pair, each(near), 0).sum().astype(x.dtype)

    return _sum_over_slots(hoist(partial_sum, _shapes_of_slots(x)), _search(terms, x))


def _search(terms: Terms, x: Array) -> _Search:
    reach = lax.stop_gradient(_SLACK * terms.pair_reach).astype(x.dtype)
    return terms.periods, x, reach, terms.is_present


def _near_pairs(terms: Terms, found: Candidates) -> NearPairs:
    assert terms.pairs is not None
    own, dtype = jnp.arange(len(found.others), dtype=jnp.int32)[:, None], found.squares.dtype
    functions, _, is_tied = terms.between(own, found.others)
    is_pair = found.is_near & (own < found.others) & ~is_tied
    is_pair = is_pair & ~terms.bodies.are_inside(own, found.others) if terms.bodies else is_pair
    is_pair = is_pair if terms.is_present is None else is_pair & terms.is_present[:, None]
    pair = terms.pairs.couple(own, found.others, dtype)
    # A slot that holds no pair may have a distance of 0, where derivatives are NaN.
    squares = jnp.where(is_pair, found.squares, terms.pair_reach.astype(dtype) ** 2)
    return NearPairs(
        is_pair, functions, pair, squares, terms.interaction.gap(squares, pair.contact)
    )


def _shapes_of_slots(x: Array) -> Candidates:
    shape = len(x), 3 ** x.shape[1]
    return Candidates(*(jax.ShapeDtypeStruct(shape, kind) for kind in (jnp.int32, bool, x.dtype)))  # type: ignore[arg-type]


def _plain_sum(function: Callable[[Candidates], Array], search: _Search) -> Array:
    result = jax.eval_shape(lambda found: function(found), _shapes_of_slots(search[1]))
    zero = jnp.zeros(result.shape, result.dtype)
    return fold_pairs(*search[:3], lambda total, found: total + function(found), zero, search[3])


_sum_over_slots = eqx.filter_custom_jvp(_plain_sum)


@_sum_over_slots.def_jvp
def _sum_slopes(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The sum's JVP, as a sum of gradients: reverse mode cannot pass a loop of unknown length."""
    function, search = primals
    if jax.tree.leaves(tangents[1]):  # the spheres move, which only forward mode follows
        return eqx.filter_jvp(_plain_sum, primals, tangents)
    is_varied = jax.tree.map(lambda _, rate: rate is not None, function, tangents[0])
    slopes = _sum_over_slots(eqx.Partial(_slopes, *eqx.partition(function, is_varied)), search)
    total = _sum_over_slots(function, search)
    rate = jnp.matmul(slopes, ravel_pytree(tangents[0])[0], precision="highest")
    return total, rate.astype(total.dtype)


def _slopes(varied: PyTree, rest: PyTree, found: Candidates) -> Array:
    theta, rebuild = ravel_pytree(varied)
    return jax.jacrev(lambda t: eqx.combine(rebuild(t), rest)(found))(theta)


def list_near_pairs(
    terms: Terms, x: Array, is_wanted: Callable[[NearPairs], Array], length: int
) -> tuple[Array, Array]:
    """The functions of the pairs that are wanted, and whether `length` entries hold them all."""

    def extend(total: tuple[Array, Array], found: Candidates) -> tuple[Array, Array]:
        near = _near_pairs(terms, found)
        (functions, count), marks = total, (near.is_pair & is_wanted(near)).ravel()
        places = jnp.where(marks, count + jnp.cumsum(marks, dtype=jnp.int32) - 1, length)
        functions = functions.at[places].set(near.functions.ravel(), mode="drop")
        return functions, count + marks.sum(dtype=jnp.int32)

    blank = jnp.full(length, NONE, jnp.int32), jnp.int32(0)
    functions, count = fold_pairs(
        *_search(terms, x)[:3], extend, blank, terms.is_present, at_once=terms.has_fixed_loops
    )
    return functions, count <= length


def with_ties_and_walls(
    terms: Terms, pairs: Array, is_pair: Array, on_walls: Array, length: int
) -> tuple[Array, Array]:
    """A whole state's list of equalities, and whether `length` entries hold it."""
    ties, walls = terms.permanent, terms.walls.functions
    functions = jnp.concatenate([jnp.asarray(ties), jnp.asarray(walls).ravel(), pairs.ravel()])
    is_kept = jnp.concatenate([np.ones(len(ties), bool), on_walls.ravel(), is_pair.ravel()])
    return compact(functions, is_kept, length)
