"""The layout of patchy spheres, and how their start is read and checked."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_static

from stratjax.model.label_lists import compact, in_form_of, listed
from stratjax.model.model import Model, recentred
from stratjax.model.state import State
from stratjax.particles.layout import LocalLayout, local_layout
from stratjax.particles.local_start import touching_functions
from stratjax.particles.patches.functions import parts_of
from stratjax.start.backend import Platform
from stratjax.start.examine import UNKNOWN, Findings, examine


@register_static
@dataclasses.dataclass(frozen=True)
class PatchyLayout(LocalLayout):
    """That of many spheres, however few there are."""


def patchy_layout(model: Model, point: Array, platform: Platform) -> PatchyLayout:
    plain = local_layout(parts_of(model)[0], point[:, :-4], platform)
    return PatchyLayout(**{f.name: getattr(plain, f.name) for f in dataclasses.fields(plain)})


@examine.register
def _examine(layout: PatchyLayout, model: Model, position: Array, labels: Array) -> Findings:
    """A pair that touches is read as bonded only if its patches face each other."""
    (plain, blueprint, density), as_user = parts_of(model), model.coordinates.to_user
    position, length = recentred(model, position), blueprint.most_equalities
    centres, turns = position[:, :-4], position[:, -4:]
    touching = touching_functions(blueprint.contacts(plain), centres, jnp.asarray(False), length)
    factors, is_pair = density.factors(as_user(position), touching)
    read = compact(touching, is_pair & (factors > 0), length)[0]
    functions = jnp.where(labels[0] == UNKNOWN, read, listed(model.strata, labels, length)[0])
    given = in_form_of(model.strata, labels, functions)
    found = examine.dispatch(LocalLayout)(layout, plain, centres, given)
    sizes = jnp.sqrt(jnp.sum(turns**2, axis=1, keepdims=True))
    is_unit = jnp.abs(sizes - 1) < 4 * float(jnp.finfo(sizes.dtype).eps)
    point = jnp.hstack([found.state.position, jnp.where(is_unit, turns, turns / sizes)])
    log_weight = found.log_weight + density.log_factors(as_user(point), functions)
    return found._replace(
        state=State(point, found.state.labels),
        log_weight=jnp.where(jnp.isfinite(point).all(), log_weight, jnp.nan),
        scales=jnp.ones(point.size, point.dtype),
    )
