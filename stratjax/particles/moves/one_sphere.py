"""One sphere's move among its frozen neighbours: the surfaces, the slide, and its acceptance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stratjax.kernels.info import Cause
from stratjax.kernels.proposal import as_normals, first_cause, loses_draw
from stratjax.particles.energies import OneBodyEnergy, log_one_body
from stratjax.particles.interaction import Interaction
from stratjax.particles.moves.anchors import Site
from stratjax.particles.moves.outcomes import kind_of_move, outcome
from stratjax.particles.moves.slide import Choice, Surfaces, choose_bonds, dot, slide
from stratjax.particles.periodic import nearest_image, squared
from stratjax.particles.terms import Heights, log_bending, wall_heights

NUM_UNIFORMS = 7  # and one more for each axis
# A bond may be off by so many tolerances, as rigid moves add to its rounding errors.
_SLACK = 100


class SlideSetting(NamedTuple):
    """What all spheres share. See `Slides`."""

    periods: Array | None
    heights: tuple[Heights, ...]
    fields: tuple[OneBodyEnergy, ...]
    interaction: Interaction | None
    radius: Array
    window: Array
    is_flat: tuple[bool, ...]  # of each wall
    capacity: int
    holds_pairs: bool


class Neighbourhood(NamedTuple):
    """A sphere's place, neighbours and bonds, which change from one sweep to the next."""

    start: Float[Array, " axes"]
    centres: tuple[Float[Array, " neighbours+ties"], ...]  # along each axis
    is_bond: Bool[Array, " slots"]
    chain: Float[Array, "5 axes"] | None  # with the sphere in the middle


def move_sphere(
    setting: SlideSetting, item: tuple[Site, Neighbourhood, Array]
) -> tuple[Array, Array, Array]:
    """The sphere's new place, the slots of the bonds that it broke and made, and the outcome."""
    site, (start, centres, is_bond, chain), uniforms = item
    dimension, capacity, interaction = len(start), setting.capacity, setting.interaction
    well = interaction and interaction.well
    normals = as_normals(uniforms[: dimension + 1])
    for_choice, for_verdict, for_slide = uniforms[-6], uniforms[-5], uniforms[-4:]
    # Neighbours in slots before `first` enter the Metropolis test, but do not stop the slide.
    first = 0 if setting.holds_pairs else capacity
    is_other, kappa, contact = site.others[first:] >= 0, site.kappa[first:], site.contact[first:]
    choice = choose_bonds(
        jnp.append(is_bond[first:], False), jnp.append(kappa > 0, False), dimension, for_choice
    )

    def arms_from(point: Array) -> Array:
        return nearest_image(setting.periods, (jnp.stack(centres) - point[:, None]).T).T

    def squares_from(point: Array) -> Array:
        return dot(*[arms_from(point)] * 2)

    def wall_gaps(point: Array) -> Array:
        return wall_heights(setting.heights, point[None])[:, 0] - site.standoffs

    if interaction is not None and well is not None and setting.holds_pairs:
        contact, kappa = _in_wells(
            interaction, site, is_bond[:capacity], squares_from(start), choice, normals[-1]
        )
    # Images are those nearest to the anchor, so that they do not change along the curve.
    inward, radius, is_flat = site.anchor - start, setting.radius, np.array(setting.is_flat, bool)
    arms, curvatures = arms_from(site.anchor)[:, first:] + inward[:, None], 1 / contact
    spheres = Surfaces(
        jnp.where(is_other, (dot(arms, arms) - contact**2) * curvatures / 2, jnp.inf),
        -arms * curvatures[None],
        curvatures,
        kappa[: len(contact)],
    )
    walls = Surfaces(
        jnp.where(is_flat, wall_gaps(start), jnp.inf),
        jax.jacfwd(wall_gaps)(start).T,
        jnp.zeros_like(site.standoffs),
        kappa[len(contact) :],
    )
    ball = Surfaces(
        (radius**2 - dot(inward, inward)) / (2 * radius), inward / radius, -1 / radius, 0 * radius
    )
    surfaces = jax.tree.map(
        lambda *a: jnp.concatenate([*a[:2], a[2][..., None]], -1), spheres, walls, ball
    )
    landing = slide(surfaces, choice, setting.window, normals[:-1], for_slide)
    end, slots = start + landing.step, np.arange(-first, len(is_bond) - first, dtype=np.int32)
    is_new_bond = (slots >= 0) & (
        (is_bond & (slots != choice.released)) | (slots == landing.bonded)
    )

    # The end is checked against the nearest images, and the start against the anchor's.
    squares, heights, slack = squares_from(end), surfaces.heights[:-1], _SLACK * site.tolerance
    gaps = jnp.append((squares[first:] - contact**2) * curvatures / 2, wall_gaps(end))
    is_core = jnp.append(is_other, np.ones(len(is_flat), bool))
    is_core &= np.arange(first, len(is_bond)) >= (0 if well is None else capacity)
    is_broken = jnp.where(is_new_bond[first:], ~(jnp.abs(gaps) < slack), is_core & ~(gaps > 0))
    is_close = (is_core & ~is_new_bond[first:] & ~(gaps > site.margin)).any()
    is_broken |= jnp.where(is_bond[first:], jnp.abs(heights) > slack, ~is_core & (heights < 0))

    before = _log_factors(setting, site, chain, start, arms_from(start), is_bond)
    after = _log_factors(setting, site, chain, end, arms_from(end), is_new_bond)
    changes = ((new - old).sum() for old, new in zip(before, after, strict=True))
    log_ratio = sum(changes, jnp.zeros((), start.dtype))

    # A slide that ends within rounding of a core is tallied as singular, for a warning.
    is_bonding = landing.bonded >= 0
    is_lost = ~landing.has_moved | loses_draw(for_verdict, log_ratio)
    cause = first_cause(
        [
            (Cause.INEQUALITY, landing.has_moved & (is_broken.any() | (is_close & is_bonding))),
            (Cause.SINGULAR, landing.has_moved & is_close),
            (Cause.METROPOLIS, is_lost),
        ]
    )
    kind = kind_of_move(choice.released >= 0, landing.has_moved & is_bonding)
    is_tried = site.is_live & choice.can_move
    is_accepted = is_tried & (cause == Cause.ACCEPTED.value)
    switched = jnp.stack([choice.released, landing.bonded])
    is_change = is_accepted & (switched >= 0) & (choice.released != landing.bonded)
    return (
        jnp.where(is_accepted, end, start),
        jnp.where(is_change, first + switched, -1),
        outcome(is_tried, kind, cause),
    )


def _in_wells(
    interaction: Interaction,
    site: Site,
    is_bond: Array,
    squares: Array,
    choice: Choice,
    normal: Array,
) -> tuple[Array, Array]:
    """The contact distances and stickinesses that let one slide treat wells as sticky contacts.

    A bond keeps its length, and `Interaction.as_contacts` gives that of a new one.
    """
    well, count = interaction.well, len(is_bond)
    assert well is not None
    distances, pair = jnp.sqrt(squares[:count]), site.neighbours(count)
    is_released = (choice.released >= 0) & (choice.released < count)
    released = (distances - pair.contact).at[choice.released].get(mode="clip")
    gap, weights = interaction.as_contacts(pair, jnp.where(is_released, released, jnp.nan), normal)
    least = 1e-3 * well.width.astype(normal.dtype)
    lengths = jnp.where(is_bond, distances, jnp.maximum(pair.contact + gap, least))
    return jnp.append(lengths, site.contact[count:]), jnp.append(weights, site.kappa[count:])


def _log_factors(
    setting: SlideSetting,
    site: Site,
    chain: Array | None,
    point: Array,
    arms: Array,
    is_bond: Array,
) -> list[Array]:
    """The logs of all of a sphere's factors at a point, but for those that the slide weighs."""
    found, interaction, count = [], setting.interaction, setting.capacity
    if setting.fields:
        found.append(log_one_body(setting.fields, point[None], site.sphere[None]))
    if chain is not None and site.stiffness is not None:
        links = jnp.diff(jnp.concatenate([chain[:2], point[None], chain[3:]]), axis=0)
        joints = log_bending(site.stiffness, nearest_image(setting.periods, links))
        found.append(jnp.where(site.stiffness != 0, joints, 0))
    if interaction is None or interaction.is_bare_contact:
        return found
    pair, apart = site.neighbours(count), list(arms[:, :count])
    if setting.holds_pairs:
        squares = squared(apart)
        bonded = interaction.log_tails(pair, squares) + interaction.log_facing(pair, apart)
        loose = interaction.log_loose(pair, squares, jnp.asarray(-jnp.inf))
        each = jnp.where(is_bond[:count], bonded, loose)
    else:
        each = interaction.log_factor(pair, apart)
    return [*found, jnp.where(pair.other >= 0, each, 0)]
