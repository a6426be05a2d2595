"""Turns the data that a function closes over into arguments, so that new data need no compiling.

The function runs once on its real data, so it may prepare them with NumPy, in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.tracing import compat
from stratjax.tracing.walk import Operand, needed, walk

# These constants stay in the program, since XLA simplifies the operations that take them.
_PLAIN = (0, 0.5, 1, 2, np.inf)


@dataclass(frozen=True, eq=False)
class _Source:
    function: Callable[..., PyTree]
    program: compat.Program | None = None
    takes: PyTree = None
    returns: PyTree = None

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the function alone, since a traced program cannot be pickled."""
        return _Source, (self.function,)


class Lifted(eqx.Module):
    """`function` as a pytree whose leaves are its data, traced for arguments like `args`."""

    arrays: list[Array]
    source: _Source

    def __init__(self, function: Callable[..., PyTree], *args: PyTree):
        # A GPU's default precision, TF32, keeps only three digits.
        with jax.default_matmul_precision("highest"):
            traced, result = compat.trace(function, *args)
        eqns, known = needed(traced), compat.constants(traced)
        atoms = [*traced.outvars, *(atom for eqn in eqns for atom in eqn.invars)]
        used = {atom for atom in atoms if isinstance(atom, compat.Var)}
        kept = {var: each for var, each in zip(traced.constvars, known, strict=True) if var in used}
        program = compat.without_constants(traced).replace(  # type: ignore[call-arg]
            eqns=eqns, invars=[*kept, *traced.invars]
        )
        literals = [atom for eqn in eqns for atom in eqn.invars if isinstance(atom, compat.Literal)]
        literals += [atom for atom in traced.outvars if isinstance(atom, compat.Literal)]
        numbers = [np.asarray(atom.val, compat.aval(atom).dtype) for atom in literals]
        self.arrays = jax.device_put([*filter(_is_datum, numbers), *kept.values()])
        self.source = _Source(function, program, _types(args), jax.tree.structure(result))

    def __hash__(self) -> int:
        """A hash that ignores the arrays, since `jax.jit` hashes the function that it is given."""
        return hash(self.source)

    def __call__(self, *args: PyTree) -> PyTree:
        source, args = self.source, jax.tree.map(jnp.asarray, args)
        if source.program is None or _types(args) != source.takes:
            with jax.default_matmul_precision("highest"):
                return source.function(*args)
        inputs = [*self.arrays, *jax.tree.leaves(args)]
        count = len(inputs) - len(source.program.invars)
        numbers = iter(inputs[:count])

        def constant(value: Operand) -> Operand:
            return next(numbers) if _is_datum(value) else value

        outputs = walk(source.program, inputs[count:], constant, lambda e, x: compat.bind(e, *x))
        return jax.tree.unflatten(source.returns, map(jnp.asarray, outputs))


def _is_datum(value: Operand) -> bool:
    return value.dtype.kind == "f" and not np.isin(np.abs(value), _PLAIN).all()


def _types(args: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), args)
