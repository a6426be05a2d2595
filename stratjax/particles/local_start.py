"""Reads, projects and checks the states of a large system, looking only at nearby pairs."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.interface import dot
from stratjax.geometry.layout import Layout
from stratjax.geometry.projection import largest, tolerance
from stratjax.model.label_lists import NONE, compact, in_form_of, is_among, is_listed, listed
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, recentred
from stratjax.model.state import State
from stratjax.model.translations import Translations
from stratjax.particles.functions import Topology, built_topology, terms_of
from stratjax.particles.held import turned_with_bodies, with_absent_bodies
from stratjax.particles.interaction import gap
from stratjax.particles.layout import LocalLayout
from stratjax.particles.list_density import escapes_the_terms, log_density_of_list, log_global
from stratjax.particles.near_pairs import NearPairs, list_near_pairs, with_ties_and_walls
from stratjax.particles.poses import centres_of, presence_of
from stratjax.particles.terms import Terms
from stratjax.running.validity import Violation, find_violation, first_violation
from stratjax.start.examine import FAR, UNKNOWN, Findings, examine
from stratjax.start.touching import GAP, OVERLAP, RELATIVE_GAP

_MOST_ITERATIONS = 50
_MOST_TRIED = 2**13  # with more functions, the check of a run tries only nearby pairs
_MOST_NAMED = 16  # overlapping pairs, in an error


@examine.register
def _examine(layout: LocalLayout, model: Model, position: Array, labels: Array) -> Findings:
    """Project and check a start. If labels read from it fail, retry with exact contacts only."""
    topology = built_topology(model)
    is_present, length = presence_of(model.coordinates.to_user(position)), topology.most_equalities
    terms = topology.terms(model).among(is_present)
    given, is_unknown = listed(model.strata, labels, length)[0], (labels[:1] == UNKNOWN).all()
    centred = recentred(model, position)
    # Patches are read from the wrapped centres, since wrapping them later would round their bonds.
    is_far = topology.has_orientations | (largest(position) > FAR * largest(centred))
    x, turns = jnp.split(jnp.where(is_far, centred, position), [topology.shape[1]], axis=1)
    x = with_absent_bodies(terms.shapes, x, is_present)
    turns, flags = jnp.split(turns, [4 * topology.has_orientations], axis=1)
    sizes = jnp.sqrt(jnp.sum(turns**2, axis=1, keepdims=True))
    turns = jnp.where(jnp.abs(sizes - 1) < 4 * float(jnp.finfo(x.dtype).eps), turns, turns / sizes)
    turning = terms.shapes if topology.has_orientations else []
    escapes = topology.is_replaced and escapes_the_terms(model, position)

    def attempt(is_strict: Array) -> Findings:
        # Under a valence all wells are read as loose, which would break up a connected cluster.
        reading = replace(terms, valence=None) if topology.must_join else terms
        read = touching_functions(reading, x, is_strict, length)
        if (patches := topology.density(model).patches) is not None:
            pose = model.coordinates.to_user(jnp.hstack([x, turns, flags]))
            faces = patches.factors(pose, read) > 0
            read = compact(read, (read != NONE) & faces, length)[0]
        functions = jnp.where(is_unknown, read, given)
        found = _project(terms, x, functions)
        y = found.state.position
        point = jnp.hstack([y, turned_with_bodies(turning, y, turns), flags])
        log_f = log_density_of_list(topology, model, model.coordinates.to_user(point), functions)
        return found._replace(
            state=State(point, in_form_of(model.strata, np.empty(layout.num_labels), functions)),
            log_weight=jnp.where(jnp.isfinite(position).all() & ~jnp.bool(escapes), log_f, jnp.nan),
            is_symmetric=_ignores_shifts(topology, model, State(point, functions), log_f),
            scales=jnp.ones(point.size, point.dtype),
        )

    def again(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        number, first = carry
        found = attempt(number == 1)
        is_kept = (number == 0) | found.is_valid
        kept = jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), found, first)
        return jnp.where(found.is_valid | ~is_unknown, 2, number + 1), kept

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, False))
    return lax.while_loop(lambda carry: carry[0] < 2, again, (jnp.int32(0), blank))[1]


def _ignores_shifts(topology: Topology, model: Model, state: State, log_f: Array) -> Array:
    """Whether a replaced density is the same after a shift that recentring would undo."""
    if not (topology.is_replaced and isinstance(model.recentre, Translations)):
        return jnp.asarray(True)
    point, functions = state
    far = point.at[:, : topology.shape[1]].add(9 * largest(point))
    here, there = (
        log_global(topology, model, model.coordinates.to_user(each), functions)
        for each in (point, point + far - recentred(model, far))
    )
    return ~(jnp.abs(there - here) > 0.01 * (1 + jnp.abs(here) + 0.1 * jnp.abs(log_f)))


def touching_functions(terms: Terms, x: Array, is_strict: Array, length: int) -> Array:
    """The list of equalities that the distances suggest. See `start/touching.py`."""
    rounded, deepest = GAP * jnp.minimum(largest(x), 1), OVERLAP * largest(x)

    def touches(gaps: Array, contact: Array, kappa: Array) -> Array:
        most = jnp.maximum(RELATIVE_GAP * contact, rounded) + tolerance(x, 0 * rounded)
        return (kappa > 0) & ((gaps == 0) | (~is_strict & (-deepest <= gaps) & (gaps <= most)))

    def is_bonded(near: NearPairs) -> Array:
        if terms.well is None:
            return touches(near.gaps, near.pair.contact, near.pair.kappa)
        # Under a valence, start every pair loose: the likelier labels might exceed the limits.
        return jnp.greater(*terms.interaction.log_parts(near.pair, near.gaps)) & (not terms.valence)

    walls, pairs = terms.walls, jnp.zeros(0, jnp.int32)
    on_walls = touches(walls.gaps(x), 0 * rounded, walls.kappa) | walls.is_tethered
    if terms.pairs is not None:
        pairs = list_near_pairs(terms, x, is_bonded, length)[0]
    return with_ties_and_walls(terms, pairs, pairs != NONE, on_walls, length)[0]


def _held_functions(
    terms: Terms, functions: Array
) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
    """The functions of the ties, the listed pairs, the walls, and bodies and fixed spheres.

    Returns their numbers, masks of the equalities and inequalities, and a function for their gaps.
    """
    ties, walls, on_walls = terms.ties, terms.walls, terms.on_walls(functions).ravel()
    pairs, is_pair = terms.bonded_pairs(functions)
    has_cores = terms.pairs is not None and terms.well is None
    radii = terms.pairs.radii if has_cores else jnp.ones(terms.num_spheres)  # type: ignore[union-attr]
    spheres = jnp.concatenate([jnp.asarray(ties.spheres), pairs])
    contact = jnp.concatenate([ties.lengths, radii[pairs].sum(axis=1)])

    held = terms.permanent[len(ties.spheres) :]

    def gaps(x: Array) -> Array:
        of_pairs = gap(jnp.sum(terms.apart(x, spheres) ** 2, axis=1), contact.astype(x.dtype))
        return jnp.concatenate(
            [of_pairs, walls.gaps(x).ravel(), *(part(x) for part, _ in terms.held)]
        )

    return (
        jnp.concatenate([ties.functions, functions, walls.functions.ravel(), held]),
        jnp.concatenate(
            [np.ones(len(ties.spheres), bool), is_pair & has_cores, on_walls, held >= 0]
        ),
        jnp.concatenate([np.zeros(len(spheres), bool), ~on_walls, held < 0]),
        gaps,
    )


@find_violation.register
def _find_violation(layout: LocalLayout, model: Model, state: State, distance: Array) -> Violation:
    """Find a function that contradicts its label. Among many pairs, only neighbours are tried."""
    if layout.rows.num_functions <= _MOST_TRIED or not is_listed(model.strata, state.labels):
        return find_violation.dispatch(Layout)(layout, model, state, distance)
    terms, position = terms_of(model), model.coordinates.to_user(state.position)
    assert terms is not None
    terms, x = terms.among(presence_of(position)), centres_of(position)
    numbers, is_equality, is_inequality, gaps = _held_functions(terms, state.labels)
    overlaps, depths = _overlaps(terms, x, state.labels, -distance)
    is_bound = jnp.append(is_inequality, overlaps != NONE)
    labels = jnp.where(is_bound, INEQUALITY, FREE)
    labels = jnp.where(jnp.pad(is_equality, (0, len(depths))), EQUALITY, labels)
    # A gap is a distance, and both spheres of a pair may be off.
    found = jnp.append(gaps(x), depths)
    return first_violation(jnp.append(numbers, overlaps), labels, found, 2 * distance)


def _project(terms: Terms, x: Array, functions: Array) -> Findings:
    """Project x onto its equalities. The findings cover `_held_functions`, and a few overlaps."""
    numbers, active, is_loose, gaps = _held_functions(terms, functions)

    def fit(x: Array, aim: Array) -> tuple[Array, Array]:
        slopes = jax.linearize(lambda x: jnp.where(active, gaps(x), 0), x)[1]
        return _least_squares(slopes, jnp.where(active, aim, 0), x)

    # The first pass fits random values, which it can miss only where gradients are dependent.
    noise = jax.random.normal(jax.random.key(0), active.shape, x.dtype)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, is_dependent = carry
        step, miss = fit(x, jnp.where(count == 0, noise, gaps(x)))
        is_related = jnp.abs(miss) > float(jnp.finfo(x.dtype).eps) ** 0.25
        is_dependent = jnp.where(count == 0, is_related, is_dependent)
        return count + 1, jnp.where(count == 0, x, x - step), is_dependent

    def is_rough(carry: tuple[Array, Array, Array]) -> Array:
        count, x, is_dependent = carry
        misses = active & (jnp.abs(gaps(x)) > tolerance(x, jnp.zeros((), x.dtype)))
        return (count == 0) | (misses.any() & ~is_dependent.any() & (count < _MOST_ITERATIONS))

    _, y, is_dependent = lax.while_loop(
        is_rough, improve, (jnp.int32(0), x, jnp.zeros_like(active))
    )
    is_unsolved = active & ~(jnp.abs(gaps(y)) <= tolerance(y, jnp.minimum(largest(x), 1)))
    overlaps, depths = _overlaps(terms, y, functions, 0.0)
    none = jnp.zeros(len(overlaps), bool)
    is_violated = is_loose & ~(gaps(y) > 0)
    return Findings(
        State(y, functions),
        jnp.concatenate([jnp.where(is_violated, gaps(y), gaps(x)), depths]),
        jnp.concatenate([is_unsolved, none]),
        jnp.concatenate([is_violated, overlaps != NONE]),
        jnp.concatenate([is_dependent, none]),
        jnp.zeros((), x.dtype),
        jnp.asarray(True),
        jnp.zeros(len(active) + len(none), bool),
        jnp.ones(x.size, x.dtype),
        jnp.concatenate([numbers, overlaps]),
    )


def _overlaps(
    terms: Terms, x: Array, functions: Array, least: Array | float
) -> tuple[Array, Array]:
    """A few of the loose pairs whose cores have a gap of `least` or less, and their gaps."""
    if terms.pairs is None or terms.well is not None:
        return jnp.zeros(0, jnp.int32), jnp.zeros(0, x.dtype)
    ordered = jnp.sort(functions)
    overlaps = list_near_pairs(
        terms,
        x,
        lambda near: ~(near.gaps > least) & ~is_among(ordered, near.functions),
        _MOST_NAMED,
    )[0]
    pairs = terms.bonded_pairs(overlaps)[0]
    contact = terms.pairs.radii[pairs].sum(axis=1).astype(x.dtype)
    return overlaps, gap(jnp.sum(terms.apart(x, pairs) ** 2, axis=1), contact)


def _least_squares(
    linear: Callable[[Array], Array], aim: Array, like: Array
) -> tuple[Array, Array]:
    """The shortest vector that `linear` maps closest to `aim`, and the residual, by CG."""
    transpose = jax.linear_transpose(linear, like)
    first = transpose(aim)[0]
    goal = float(30 * jnp.finfo(aim.dtype).eps) ** 2 * dot(aim, aim)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, found, miss, direction, square = carry
        image = linear(direction)
        length = square / dot(image, image)
        miss -= length * image
        slope = transpose(miss)[0]
        new = jnp.sum(slope**2)
        return count + 1, found + length * direction, miss, slope + new / square * direction, new

    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(like), aim, first, jnp.sum(first**2))
    return lax.while_loop(lambda c: (c[4] > goal) & (c[0] < 20 * like.size), improve, start)[1:3]  # type: ignore[return-value]
