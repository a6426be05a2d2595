"""Geometry in linear time, for functions that overlap only their neighbours in a list.

Variables that no function shares get the same colour, and one derivative along each
colour then gives the whole Jacobian: `units[i, c]` is row i's entry for its one
variable of colour c.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static
from scipy import sparse

from stratjax.geometry.band_solver import Factor, factorise
from stratjax.geometry.interface import (
    Chart,
    Frame,
    Function,
    Gradients,
    normalise,
    pick,
    reciprocal,
)
from stratjax.geometry.layout import CPU_BLOCK, Layout
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Traits

# A move is confined to about this many half-widths of the band on each side. See `focus`.
_FOCUS = 3
# A long band needs narrower blocks of chains to stay in a CPU's cache.
_NARROWEST_BLOCK, _MOST_VARIABLES_IN_A_BLOCK = 16, 40_000
_ENTRIES_IN_A_PASS = 32


@register_static
@dataclass(frozen=True)
class BandedLayout(Layout):
    width: int
    fingerprint: bytes  # stands for the arrays below when layouts are compared
    colours: np.ndarray = field(compare=False)  # (variables,)
    variables: np.ndarray = field(compare=False)  # (rows, colours); -1 for none
    entries: np.ndarray = field(compare=False)  # (uses, variables); -1 for none

    has_band: ClassVar[bool] = True

    def working_bytes(self, itemsize: int) -> int:
        functions, variables = self.rows.num_functions, self.traits.num_variables
        return itemsize * (6 * functions * self.variables.shape[1] + 64 * (functions + variables))

    @property
    def unroll(self) -> int:
        """The rows in one pass of a solve's loop: many on a GPU, where a pass costs launches."""
        return 1 if self.backend.is_cpu else max(_ENTRIES_IN_A_PASS // max(self.width, 2), 1)

    @property
    def widest_block(self) -> int:
        block = CPU_BLOCK
        while block > _NARROWEST_BLOCK and block * self.colours.size > _MOST_VARIABLES_IN_A_BLOCK:
            block //= 2
        return block

    def focus(self, switched: Array, uniform: Array) -> Array:
        """A step's scale for each variable, which peaks at the switched function or a random one.

        A step in all N variables must shrink like 1/N, or one of the N inequalities breaks.
        A step in the variables x / scales moves a few neighbours fully and the rest barely.
        It is exact as long as a move and its reverse share the scales.
        """
        rows = jnp.arange(len(self.rows), dtype=uniform.dtype)
        anywhere = uniform * len(self.rows) - 0.5
        centre = jnp.where(switched.any(), pick(self.rows.take(switched), rows), anywhere)
        # The mean row in which each variable appears; NaN if it is in none.
        uses = np.ma.masked_array(self.entries // self.variables.shape[1], self.entries < 0)
        places = uses.mean(axis=0).filled(np.nan).astype(uniform.dtype)
        offsets = (np.nan_to_num(places) - centre) / (_FOCUS * max(self.width, 1))
        # With this floor, all the distant variables together move like one near one.
        profile = jnp.maximum(1 / (1 + offsets**2), min(1.0, 4 / len(self.rows)))
        return jnp.where(np.isnan(places), 1, profile)

    def jacobian(self, function: Function, point: Array) -> Array:
        seeds = self.colours[:, None] == np.arange(self.variables.shape[1])
        slopes = self.traits.backend.push(function, point, jnp.asarray(seeds, point.dtype))
        return self.rows.take(slopes)

    def gradients(self, function: Function, point: Array) -> "BandedGradients":
        norms, units = normalise(self.jacobian(function, point))
        return BandedGradients(point, function(point), self.rows.spread(norms), units, self)

    def times(self, jacobian: Array, vector: Array) -> Array:
        """The product J v. An entry with no variable is zero, so it may read any entry of v."""
        return jnp.sum(jacobian * vector[np.maximum(self.variables, 0)], axis=1)

    def transposed_times(self, jacobian: Array, weights: Array) -> Array:
        """The product Jᵀ a, by gathers, which are faster than a scatter."""
        entries = np.maximum(self.entries, 0)
        terms = jacobian.ravel()[entries] * weights[entries // self.variables.shape[1]]
        return jnp.sum(jnp.where(self.entries >= 0, terms, 0), axis=0)

    def product(self, left: Array, right: Array) -> Array:
        """The band of `left @ right.T`, for two Jacobians."""
        size, margins = len(self.rows), ((self.width, self.width), (0, 0))
        padded = jnp.pad(right, margins)
        theirs = np.pad(self.variables, margins, constant_values=-1)
        diagonals = []
        for start in range(2 * self.width + 1):
            is_shared = self.variables == theirs[start : start + size]
            terms = left * padded[start : start + size]
            diagonals.append(jnp.sum(jnp.where(is_shared, terms, 0), axis=1))
        return jnp.stack(diagonals, axis=1)

    def pad(self, band: Array, active: Array) -> Array:
        """Put rows of the identity in the place of inactive rows."""
        is_diagonal = np.arange(band.shape[1]) == self.width
        return jnp.where(active[:, None], band, is_diagonal.astype(band.dtype)[None])


def banded_layout(
    pattern: sparse.csr_array, rows: Rows, width: int, traits: Traits
) -> BandedLayout:
    """Colour the variables and build the layout. `pattern` marks the variables of each row."""
    conflicts = (pattern.T @ pattern).tocsr()
    colours = np.full(pattern.shape[1], -1, np.int32)
    # In order of first use, a band needs no more colours than fit in one window.
    for variable in dict.fromkeys(pattern.indices.tolist()):
        start, stop = conflicts.indptr[variable : variable + 2]
        taken = set(colours[conflicts.indices[start:stop]].tolist())
        colours[variable] = min(set(range(len(taken) + 1)) - taken)
    variables = np.full((len(rows), max(colours.max(), 0) + 1), -1, np.int32)
    uses = np.zeros(pattern.shape[1], int)
    entries = np.full((2 * width + 1, pattern.shape[1]), -1, np.int32)
    for row, variable in zip(*pattern.nonzero(), strict=True):
        variables[row, colours[variable]] = variable
        entries[uses[variable], variable] = row * variables.shape[1] + colours[variable]
        uses[variable] += 1
    return BandedLayout(
        rows,
        traits,
        len(rows),
        width,
        variables.tobytes(),
        colours,
        variables,
        entries[: uses.max()],
    )


class BandedGradients(Gradients):
    units: Array  # (rows, colours)
    layout: BandedLayout = eqx.field(static=True)

    def slopes(self, vector: Array) -> Array:
        return self.layout.rows.spread(self.layout.times(self.units, vector))

    def combine(self, weights: Array) -> Array:
        weights = self.layout.rows.take(weights)
        return self.layout.transposed_times(self.units, weights)

    def stretch(self, scales: Array) -> "BandedGradients":
        """The gradients with respect to the variables `point / scales`."""
        layout = self.layout
        norms, units = normalise(self.units * scales[np.maximum(layout.variables, 0)])
        norms = self.norms * layout.rows.spread(norms)
        return BandedGradients(self.point, self.values, norms, units, layout)

    def frame(self, function: Function, active: Array) -> "BandedFrame":
        layout = self.layout
        gram = layout.product(self.units, self.units)
        factor = factorise(layout.pad(gram, layout.rows.take(active)), layout.unroll)
        pivots = layout.rows.spread(1 / factor.inverse_pivots, 1)
        return BandedFrame(self, active, pivots, gram, factor, layout)

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        rows = self.layout.rows
        return BandedChart(
            self.units,
            rows.take(equations),
            None if swap is None else (rows.take(swap[0]), swap[1]),
            self.layout,
        )


class BandedFrame(Frame):
    gram: Array
    factor: Factor
    layout: BandedLayout = eqx.field(static=True)

    def solve(self, right: Array) -> Array:
        rows = self.layout.rows
        right = rows.take(jnp.where(self.active, right, 0))
        return rows.spread(self.factor.solve(right, self.layout.unroll))

    def tangent_shares(self, wanted: Array | None = None) -> Array:
        # Adding t times its Gram row to an inactive row multiplies the determinant by
        # 1 + t·share, so one reverse pass gives every share in linear time.
        return self.layout.rows.spread(jnp.sum(self._log_det_slopes() * self.gram, axis=1))

    def inverse_diagonal(self) -> Array:
        return self.layout.rows.spread(self._log_det_slopes()[:, self.layout.width], 1)

    def _log_det_slopes(self) -> Array:
        padded = self.layout.pad(self.gram, self.layout.rows.take(self.active))
        return jax.grad(lambda band: -jnp.log(factorise(band).inverse_pivots).sum())(padded)

    def volume_slope(self, function: Function) -> Array:
        gradients, layout = self.gradients, self.layout
        assert isinstance(gradients, BandedGradients)

        def log_volume(units: Array) -> Array:
            gram = layout.pad(layout.product(units, units), layout.rows.take(self.active))
            return -jnp.log(factorise(gram, layout.unroll).inverse_pivots).sum() / 2

        scales = layout.rows.take(jnp.where(self.active, reciprocal(gradients.norms), 0))
        duals = jax.grad(log_volume)(gradients.units) * scales[:, None]
        return jax.vjp(lambda x: layout.jacobian(function, x), gradients.point)[1](duals)[0]


class BandedChart(Chart):
    units: Array
    equations: Array
    swap: tuple[Array, Array] | None
    layout: BandedLayout = eqx.field(static=True)

    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        layout = self.layout
        jacobian = layout.jacobian(function, point)
        in_band = self.equations if self.swap is None else self.equations & ~self.swap[0]
        factor = factorise(layout.pad(layout.product(jacobian, self.units), in_band), layout.unroll)

        def normal_step(right: Array) -> Array:
            weights = factor.solve(jnp.where(in_band, right, 0), layout.unroll)
            return layout.transposed_times(self.units, weights)

        if self.swap is None:
            return lambda change: normal_step(layout.rows.take(change))
        # The direction that replaces one gradient is dense and does not fit in the band. So the
        # band is solved first, and this direction is then eliminated as one bordering column.
        swapped, direction = self.swap
        glide = direction - normal_step(layout.times(jacobian, direction))
        rate = pick(swapped, layout.times(jacobian, glide))
        glide = jnp.where(swapped.any(), glide / rate, 0)

        def correct(change: Array) -> Array:
            change = layout.rows.take(change)
            step = normal_step(change)
            return step + glide * pick(swapped, change - layout.times(jacobian, step))

        return correct
