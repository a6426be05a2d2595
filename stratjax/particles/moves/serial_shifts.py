"""Sweeps in which one sphere or body after another shifts or turns, among all other spheres."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import first_cause
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import has_wells
from stratjax.particles.functions import Topology
from stratjax.particles.moves import all_pairs
from stratjax.particles.moves.body_shifts import BodyShifts, bodies_of_size, change_alone
from stratjax.particles.moves.local_kernel import Swept, may_move, mirrored
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.outcomes import outcome
from stratjax.particles.terms import Terms


@register("SerialShifts")
class SerialShifts(BodyShifts):
    """The moves of `BodyShifts` with no anchors and no lists, for a small system on a CPU.

    `radius` only limits the tuned lengths. The labels of wells are summed out, which ignores any
    `Valence` on them.
    """

    def __init__(self, model: Model, size: int, radius: Scalar, num_spheres: int):
        super().__init__(model, size, radius, capacity=num_spheres)

    def needs_verdict(self, topology: Topology) -> bool:
        return topology.has_global_terms or (topology.has_valence and has_wells(self.model.strata))

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        for_order, for_moves, for_labels = jax.random.split(key, 3)
        table = bodies_of_size(terms, self.size)
        spheres, margin = jnp.asarray(table.ravel()), tolerance(x / 8, self.length)
        is_held = terms.held_axes(functions)[spheres]
        is_due = None if is_due is None else is_due[terms.bodies.firsts]
        is_live = (may_move(terms, is_due) & _is_loose(terms, functions))[table].all(axis=1)
        order = mirrored(for_order, jnp.arange(len(table), dtype=jnp.int32), is_due)

        def one_sweep(number: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
            # A body moves once in a sweep, so all of its proposal is known at the sweep's start.
            (x, tally), shape = carry, (3 + 2 * carry[0].shape[1], len(table))
            noise = uniforms(jax.random.fold_in(for_moves, number), shape, x.dtype)
            end = x[spheres] + self._steps(terms, x[spheres], is_held, noise)
            alone, is_inside = change_alone(terms, spheres, x[spheres], end, margin)
            is_inside = is_inside.reshape(table.shape).all(axis=1)
            threshold = jnp.log(noise[0]) - alone.reshape(table.shape).sum(axis=1)
            threshold = jnp.where(is_live & is_inside, threshold, jnp.inf)
            y = _accept_each(terms, table, order, x, x.at[spheres].set(end), threshold, margin)
            has_stayed = (y == x).all(axis=1)[table].all(axis=1)
            cause = first_cause([(Cause.INEQUALITY, ~is_inside), (Cause.METROPOLIS, has_stayed)])
            return y, tally.merge(self._tally(outcome(is_live, Move.SAME.value, cause), noise[2]))

        start = x, self.empty_tally(State(x, functions))
        y, tally = lax.fori_loop(0, self.num_sweeps, one_sweep, start)
        swept = Swept(y, functions, tally)
        return (
            swept if terms.well is None else all_pairs.relabelled(for_labels, terms, swept, is_due)
        )

    def move_name(self, move: Move) -> str:
        return "Shift" if move == Move.SAME and self.size == 1 else super().move_name(move)


def _is_loose(terms: Terms, functions: Array) -> Array:
    """Marks the spheres that no tie or sticky contact holds."""
    pairs, is_pair = terms.bonded_pairs(functions)
    is_contact = is_pair & (terms.well is None)
    return jnp.asarray(terms.is_untied).at[pairs].min(~is_contact[:, None])


def _accept_each(
    terms: Terms,
    table: np.ndarray,
    order: Array,
    x: Array,
    y: Array,
    threshold: Array,
    margin: Array,
) -> Array:
    """The centres after a Metropolis test of each body's move from `x` to `y`.

    A move is accepted if the log factors of the body's pairs rise by more than its `threshold`.
    """
    bodies = np.full(len(x), -1, np.int32)
    bodies[table] = np.arange(len(table))[:, None]
    is_present, ends = True if terms.is_present is None else terms.is_present, y.T

    def move(columns: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        body, spheres, start, end, threshold = item
        pair = all_pairs.with_everyone(terms, spheres, x.dtype)

        def log_pairs(places: Array) -> Array:
            arms = all_pairs.arms_to_everyone(terms, columns, places)
            return all_pairs.log_pairs(terms, pair, arms, margin)

        change = log_pairs(end) - (0 if terms.interaction.is_bare_contact else log_pairs(start))
        is_accepted = all_pairs.total(change, ((bodies != body) & is_present)[None]) > threshold
        return jnp.where((is_accepted & (bodies == body))[None], ends, columns), None

    spheres = jnp.asarray(table)[order]
    return lax.scan(move, x.T, (order, spheres, x[spheres], y[spheres], threshold[order]))[0].T
