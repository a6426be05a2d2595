"""Finds a valid start for a system of spheres."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.model.arguments import is_traced
from stratjax.model.contacts import contacts_of
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, values
from stratjax.model.strata import wells
from stratjax.particles.spheres import Spheres, Term
from stratjax.start.problem import make_start

_ATTEMPTS = 20
_LOOSE_LABELS = {"equality": EQUALITY, "two-sided": FREE}


def start_labels(spheres: Spheres, terms: list[Term], must_join: bool) -> np.ndarray:
    """As few equalities as possible: the fixed ones, and a tree if one is needed."""
    kinds = [kind for term in terms for kind in term.kinds]
    labels = np.array([_LOOSE_LABELS.get(kind, INEQUALITY) for kind in kinds], np.int32)
    if not must_join:
        return labels
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    offsets = np.cumsum([0] + [len(term.names) for term in terms])
    links = [
        (labels[index] != EQUALITY, pair[1] - pair[0], index, pair)
        for term, offset in zip(terms, offsets, strict=False)
        for index, (pair, can_form) in enumerate(
            zip(term.pairs, term.can_form, strict=True), offset
        )
        if can_form
    ]
    clusters = DisjointSet(range(spheres.count))
    for *_, index, pair in sorted(links):
        if clusters.merge(*pair):
            labels[index] = EQUALITY
    if clusters.n_subsets > 1:
        raise ValueError(
            f"No bonds can join the groups of spheres {clusters.subsets()}, so they cannot "
            "stay Connected. Give some pair between them a stickiness above 0."
        )
    return labels


def find_start(model: Model, spheres: Spheres, labels: np.ndarray, box: Array | None) -> Array:
    """A simple chain if that is valid, and otherwise the end of a relaxation from it.

    Under `jit` or `vmap` only the chain is tried.
    """
    model, radii, box = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf,
        (model, spheres.radii, box),
    )
    guess, is_valid = _guess(model, radii, spheres.dimension, labels)
    if is_traced(is_valid) or is_valid:
        return guess
    contacts = contacts_of(model, guess.shape)
    has_wells = contacts is not None and contacts.well is not None
    size = float(contacts.diameter / 2 if contacts and has_wells else radii.mean())
    rng, failure = np.random.default_rng(0), None
    for attempt in range(_ATTEMPTS):
        noisy = np.asarray(guess) + size * (0.3 + attempt) * rng.normal(size=guess.shape)
        if box is not None and (attempt % 2 or not (labels == EQUALITY).any()):
            noisy = np.asarray(box) * rng.uniform(size=guess.shape)
        # Ever smaller gaps are asked of the inequalities, in case space is tight.
        relaxed = _relax(model, noisy, labels, size, margin=0.2 * 0.7**attempt)
        try:
            return make_start(model, jnp.asarray(relaxed, guess.dtype), labels).position
        except ValueError as error:
            failure = error
    raise ValueError(
        f"No valid start was found, so the blocks may contradict each other. If they do "
        f"not, pass position= to build. The last attempt: {failure}"
    )


def _gaps(model: Model, x: Array) -> Array:
    """The functions' values, but measured from the bottom of a well."""
    contacts = contacts_of(model, x.shape)
    if contacts is None or contacts.well is None:
        return values(model, x)
    return values(model, x) - jnp.where(wells(model.strata), contacts.well.centre, 0)


@eqx.filter_jit
def _guess(model: Model, radii: Array, dimension: int, labels: np.ndarray) -> tuple[Array, Array]:
    """A chain of touching spheres, and whether it is valid.

    A random coil is tried first: a long chain that starts stretched takes ages to relax.
    """

    def chain(angles: np.ndarray) -> tuple[Array, Array]:
        directions = np.zeros((len(angles), max(dimension, 2)))
        directions[:, :2] = np.column_stack([np.cos(angles), np.sin(angles)])
        directions = directions[:, :dimension]
        # Only the first link rises, which keeps the chain close above a flat wall.
        directions[:1, -1] = 0.7
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        links = (radii[1:] + radii[:-1])[:, None] * directions.astype(radii.dtype)
        x = jnp.concatenate([jnp.zeros((1, dimension), radii.dtype), jnp.cumsum(links, axis=0)])
        gaps = _gaps(model, x) / radii.mean()
        is_loose = (labels == FREE) | (gaps > 1e-2)
        return x, jnp.where(labels == EQUALITY, jnp.abs(gaps) < 1e-3, is_loose).all()

    coil, coil_fits = chain(np.random.default_rng(0).uniform(0, 2 * np.pi, len(radii) - 1))
    zigzag, zigzag_fits = chain(np.where(np.arange(len(radii) - 1) % 2, -0.6, 0.6))
    return jnp.where(coil_fits, coil, zigzag), coil_fits | zigzag_fits


@eqx.filter_jit
@eqx.filter_value_and_grad
def _strain(x: Array, model: Model, labels: np.ndarray, size: Any, margin: Any) -> Array:
    gaps = _gaps(model, x * size) / size
    overlaps = jnp.where(labels == INEQUALITY, jnp.minimum(gaps - margin, 0), 0)
    return jnp.sum(jnp.where(labels == EQUALITY, gaps, overlaps) ** 2)


def _relax(
    model: Model, x: np.ndarray, labels: np.ndarray, size: float, margin: float
) -> np.ndarray:
    from scipy.optimize import minimize  # slow to import

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        strain, slope = _strain(
            jnp.asarray(flat.reshape(x.shape)), model, labels, np.asarray(size), np.asarray(margin)
        )
        return float(strain), np.nan_to_num(np.asarray(slope, float)).ravel()

    result = minimize(objective, x.ravel() / size, jac=True, method="L-BFGS-B", tol=1e-14)
    return result.x.reshape(x.shape) * size
