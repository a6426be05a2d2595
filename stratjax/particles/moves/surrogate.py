"""Local moves for a model that has a global term, such as an `Energy` or an umbrella.

A block of local moves is made under the local terms alone, and is then accepted or rejected whole
by the change of the rest of the density. This is the surrogate transition of Liu (2001), which is
exact because each block is reversible under the local terms. Only a random share of the spheres
takes part in a block, so that enough blocks are accepted however strong the global term is.

An umbrella on the number of bonds holds the chain where the local terms alone would push it away,
and then most blocks would fail. So the local terms borrow a constant factor for each bond, the
*tilt*, which the block's Metropolis test takes out again.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel, info_of_change
from stratjax.kernels.compose import Composite
from stratjax.kernels.info import Cause, Info, Move, StepCount
from stratjax.kernels.proposal import first_cause, loses_draw
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.kernels.trajectory import loop_bound
from stratjax.model.arguments import Scalar
from stratjax.model.label_lists import in_form_of
from stratjax.model.state import State
from stratjax.particles.list_density import log_global
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

# A block costs the same however many spheres take part, and this rate keeps the most moves.
_ACCEPTANCE = 0.35
_MOST_REPEATS = 4  # blocks in the place of each pass of the kernel
_LARGEST_TILT = 0.3  # the change in one window of warm-up


class _Regression(NamedTuple):
    """Sums over blocks, from which the slope of the global term in the number of bonds follows."""

    products: Array  # the change in the global term times that in the number of bonds
    squares: Array  # of the change in the number of bonds


@register("Surrogate")
class Surrogate(Composite):
    """Blocks of a local kernel's moves, each corrected for the global terms.

    Attributes:
        share: The chance that a sphere takes part in a block.
        log_tilt: What the local moves add to the log weight of every bond.
        num_blocks: The blocks in a step.
        num_passes: The passes that the kernel would have made in a step by itself.
    """

    share: Scalar
    log_tilt: Scalar
    num_blocks: Scalar
    num_passes: int = eqx.field(static=True)

    def __init__(self, kernel: LocalKernel):
        single, self.num_passes = kernel.one_pass()
        super().__init__(single)
        self.share, self.log_tilt, self.num_blocks = 0.25, 0.0, self.num_passes

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: PyTree[Tally]
    ) -> tuple[State, PyTree[Tally]]:
        model, dtype, (kernel,) = self.model, state.position.dtype, self.members()
        assert isinstance(kernel, LocalKernel)
        topology, start = kernel.listed(state)
        terms, tilt = topology.terms(model), jnp.asarray(self.log_tilt, dtype)

        def weigh(state: State) -> Array:
            """The log of the global terms, and the number of bonds."""
            with jax.default_matmul_precision("highest"):
                position = model.coordinates.to_user(state.position)
                log_f = log_global(topology, model, position, state.labels).astype(dtype)
            return jnp.stack([log_f, terms.bonded_pairs(state.labels)[1].sum(dtype=dtype)])

        def block(number: Array, carry: PyTree) -> PyTree:
            (old, before), (of_moves, of_blocks) = carry
            for_moves, for_share = jax.random.split(jax.random.fold_in(key, number))
            uniforms = jax.random.uniform(for_share, (len(old.position) + 1,), dtype)
            is_due = uniforms[1:] < self.share
            new, found = kernel.under(terms.tilted(tilt), for_moves, old, is_due)
            after = weigh(new)
            change, more_bonds = after - before
            cause = first_cause(
                [
                    (Cause.NAN, ~(after[0] < jnp.inf)),
                    (Cause.METROPOLIS, loses_draw(uniforms[0], change - tilt * more_bonds)),
                ]
            )
            is_accepted = cause == Cause.ACCEPTED.value
            kept = jax.tree.map(lambda *a: jnp.where(is_accepted, *a), (new, after), (old, before))
            sums = jnp.where(jnp.isfinite(change), more_bonds * jnp.stack([change, more_bonds]), 0)
            counts = jnp.zeros_like(of_blocks.counts).at[0, Move.SAME, cause].set(1)
            return kept, (of_moves.merge(found), of_blocks.merge(Tally(counts, _Regression(*sums))))

        num_blocks = loop_bound(True, self.num_blocks, 0)
        (new, _), tally = lax.fori_loop(0, num_blocks, block, ((start, weigh(start)), tally))
        return State(new.position, in_form_of(model.strata, state.labels, new.labels)), tally

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.advance(key, state, None, self.empty_tally(state))[0]
        return new, info_of_change(state, new)

    def empty_tally(self, state: State) -> PyTree[Tally]:
        sums = _Regression(*jnp.zeros(2, state.position.dtype))
        return *super().empty_tally(state), Tally.empty(self.model.strata, sums)

    def simple_kernels(self) -> list[Kernel]:
        """The inner kernel, and then this one, whose counts are those of whole blocks."""
        return [*super().simple_kernels(), self]

    def move_name(self, move: Move) -> str:
        return "Block"

    def with_static_counts(self) -> Self:
        return super().with_static_counts().replace(num_blocks=int(self.num_blocks))


@adapt.register
def _adapt(kernel: Surrogate, window: Window) -> Composite:
    xp, count = window.xp, window.states.position.shape[1]
    of_moves, of_blocks = (window._replace(tally=each) for each in window.tally)
    signal = of_blocks.surplus([Move.SAME], [Cause.ACCEPTED], _ACCEPTANCE)
    share = xp.clip(kernel.share * xp.exp(window.rate * signal), 0.5 / count, 1)
    products, squares = of_blocks.tally.statistics
    excess = (products - kernel.log_tilt * squares) / (squares + 4)
    return kernel.with_members([adapt(kernel.members()[0], of_moves)]).replace(
        share=share,
        log_tilt=kernel.log_tilt + window.rate * xp.clip(excess / 2, -_LARGEST_TILT, _LARGEST_TILT),
        num_blocks=kernel.num_passes * xp.round(xp.minimum(1 / share, np.float32(_MOST_REPEATS))),
    )
