"""One sphere's move in closed form: hit-and-run with atoms, along a line or a circle.

A sphere that keeps some bonds to fixed neighbours or walls can slide along a geodesic of the
set that those bonds leave it. Along that curve the target is uniform on the free interval,
and has an atom at each end that touches something sticky. So the move is a Gibbs step among
three outcomes, with no projection. docs/method.md derives the weights.

Everything that the sphere can touch is a surface q(y) = h + n·y + k |y|² / 2 = 0, for a
displacement y. A neighbour has the curvature k = 1 / contact distance, and a wall has k = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

# The height given to a surface that is touched. With 0, its root would be neither ahead nor behind.
_TINY = 1e-30
# A window of arc is at most so many radii long, and so never reaches the antipode.
_LONGEST_ARC = 3.0


class Surfaces(NamedTuple):
    heights: Float[Array, " slots"]  # infinite for an empty slot
    normals: Float[Array, "axes slots"]
    curvatures: Float[Array, " slots"]
    kappa: Float[Array, " slots"]  # 0 for one that cannot form a bond, or cannot break it

    def at(self, slot: Array) -> "Surfaces":
        return jax.tree.map(lambda a: jnp.take(a, slot, axis=-1, mode="clip"), self)


class Choice(NamedTuple):
    """Which of its bonds a sphere keeps. A slot of -1 stands for none."""

    released: Int[Array, ""]
    kept: tuple[Int[Array, ""], ...]  # one fewer than the axes
    num_breakable: Int[Array, ""]  # among those that are kept
    can_move: Bool[Array, ""]


class SlideEnd(NamedTuple):
    step: Float[Array, " axes"]
    bonded: Int[Array, ""]  # the slot of the surface that it ends on, or -1
    has_moved: Bool[Array, ""]


def dot(left: Array, right: Array) -> Array:
    """The dot product over the first axis, unrolled so that a CPU vectorises the others."""
    return sum((left[axis] * right[axis] for axis in range(1, len(left))), left[0] * right[0])


def choose_bonds(is_bond: Array, is_breakable: Array, dimension: int, uniform: Array) -> Choice:
    """Choose evenly among releasing each bond and releasing none, if that leaves room to move."""
    count, slots, found = len(is_bond), np.arange(len(is_bond), dtype=np.int32), [jnp.int32(-1)]
    for _ in range(dimension + 1):
        found.append(jnp.where(is_bond & (slots > found[-1]), slots, count).min())
    bonds = jnp.stack(found[1:-1])
    can_break = (bonds < count) & is_breakable.at[bonds].get(mode="clip")
    ranks = [can_break[:n].sum(dtype=jnp.int32) for n in range(dimension + 1)]
    num_choices = ranks[-1] + (bonds[-1] == count).astype(jnp.int32)
    pick = jnp.floor(uniform * num_choices.astype(uniform.dtype)).astype(jnp.int32)
    is_released = can_break & (jnp.stack(ranks[:-1]) == pick)
    kept = [
        jnp.where(is_released[: n + 1].any(), bonds[n + 1], bonds[n]) for n in range(dimension - 1)
    ]
    return Choice(
        jnp.where(is_released, bonds, -1).max(),
        tuple(jnp.where(slot < count, slot, -1) for slot in kept),
        ranks[-1] - is_released.any().astype(jnp.int32),
        (found[-1] == count) & (num_choices > 0),
    )


def slide(
    surfaces: Surfaces, choice: Choice, window: Array, noise: Array, uniforms: Float[Array, " 4"]
) -> SlideEnd:
    """A Gibbs step along a random curve, within a random window of arc length."""
    for_window, for_pick, for_verdict, for_place = uniforms
    tangent, bend, repair, is_regular = _curve(surfaces, choice.kept, noise)
    slots = np.arange(len(surfaces.heights), dtype=np.int32)
    is_kept = sum((slots == slot for slot in choice.kept), jnp.zeros(len(slots), bool))
    heights = jnp.where(slots == choice.released, _TINY, jnp.maximum(surfaces.heights, _TINY))
    surfaces = surfaces._replace(heights=jnp.where(is_kept, jnp.inf, heights))

    # The curve is y(t) = (t tangent + t² bend / 2) / (1 + t² |bend|² / 4), with t = 2R tan(s/2R).
    half_bend = jnp.maximum(jnp.sqrt(dot(bend, bend)) / 2, _TINY**0.5)
    ahead, behind, _ = _inverse_roots(surfaces, tangent[:, None], bend[:, None])
    ends = jnp.stack([jnp.argmin(behind), jnp.argmax(ahead)]).astype(jnp.int32)
    at_ends = surfaces.at(ends)
    ahead, behind, slopes = _inverse_roots(at_ends, tangent[:, None], bend[:, None])
    inverses = jnp.stack([-behind[0], ahead[1]])
    arcs = jnp.arctan(half_bend / jnp.abs(inverses)) / half_bend
    limits = jnp.minimum(window, _LONGEST_ARC / (2 * half_bend)) * jnp.stack(
        [for_window, 1 - for_window]
    )
    touches, arcs = arcs < limits, jnp.minimum(arcs, limits)

    # Weight each outcome by the chance that the reverse move picks these bonds again.
    choices = (choice.num_breakable + 1).astype(arcs.dtype)
    is_last = choice.kept[-1] >= 0 if choice.kept else True
    atoms = jnp.where(
        touches, at_ends.kappa / (slopes * jnp.where(is_last, choices, choices + 1)), 0
    )
    weights = jnp.append(atoms, (arcs[0] + arcs[1]) / choices)
    old = jnp.where(choice.released < 0, 2, jnp.where(inverses[0] > inverses[1], 0, 1))
    new = _metropolised_gibbs(weights, old, for_pick, for_verdict)

    arc = jnp.where(
        new == 0, -arcs[0], jnp.where(new == 1, arcs[1], for_place * (arcs[0] + arcs[1]) - arcs[0])
    )
    t = jnp.tan(arc * half_bend) / half_bend
    step = (t * tangent + t**2 / 2 * bend) / (1 + (t * half_bend) ** 2) + repair
    bonded = jnp.where(new == 2, -1, jnp.where(new == 0, ends[0], ends[1]))
    return SlideEnd(step, bonded, is_regular & ((new != old) | (new == 2)))


def _curve(surfaces: Surfaces, kept: tuple[Array, ...], noise: Array) -> tuple[Array, ...]:
    """A random geodesic that keeps these bonds: its unit tangent and its curvature vector.

    The other results are the step that undoes the bonds' rounding errors, and whether they are
    independent.
    """
    basis: list[Array] = []
    bend, repair, is_regular = jnp.zeros_like(noise), jnp.zeros_like(noise), jnp.asarray(True)
    for slot in kept:
        height, normal, curvature, _ = surfaces.at(slot)
        rest = normal - sum(unit * dot(unit, normal) for unit in basis)
        square = dot(rest, rest)
        is_regular &= (slot < 0) | (square > float(jnp.finfo(noise.dtype).eps) ** 0.5)
        dual = jnp.where(slot < 0, 0, rest / square)
        bend -= dual * (curvature + dot(normal, bend))
        repair -= dual * jnp.where(slot < 0, 0, height + dot(normal, repair))
        basis.append(dual * jnp.sqrt(square))
        noise -= basis[-1] * dot(basis[-1], noise)
    for unit in basis:  # a second pass, for noise that was nearly normal
        noise -= unit * dot(unit, noise)
    return noise * jax.lax.rsqrt(dot(noise, noise)), bend, repair, is_regular


def _inverse_roots(surfaces: Surfaces, tangent: Array, bend: Array) -> tuple[Array, Array, Array]:
    """1 / t where the curve first meets each surface ahead and behind, or 0; and |dq/ds| there."""
    heights, normals, curvatures, _ = surfaces
    second = (curvatures + dot(normals, bend)) / 2 + heights * dot(bend, bend) / 4
    first = dot(normals, tangent)
    slopes = jnp.sqrt(first**2 - 4 * second * heights)
    # This form of the roots avoids cancellation.
    larger = -(first + jnp.where(first < 0, -slopes, slopes)) / 2
    is_met = (slopes > 0) & (slopes < jnp.inf)  # and not parallel to the curve
    one, other = (jnp.where(is_met, each, 0) for each in (second / larger, larger / heights))
    return jnp.maximum(jnp.maximum(one, other), 0), jnp.minimum(jnp.minimum(one, other), 0), slopes


def _metropolised_gibbs(weights: Float[Array, " 3"], old: Array, *uniforms: Array) -> Array:
    """The next outcome, by Liu (1996): proposing one of the other two stays put less than Gibbs."""
    first, second = jnp.where(old == 0, 1, 0), jnp.where(old == 2, 1, 2)

    def weight(outcome: Array) -> Array:
        return jnp.where(outcome == 0, weights[0], jnp.where(outcome == 1, weights[1], weights[2]))

    others = weight(first) + weight(second)
    new = jnp.where(uniforms[0] * others < weight(first), first, second)
    return jnp.where(uniforms[1] * (weight(old) + weight(3 - old - new)) < others, new, old)
