"""Every lane rule and sparsity rule, held against JAX on random programs."""

import functools

import jax
import numpy as np
import programs
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from stratjax.tracing.lane_rules import CPU_RULES
from stratjax.tracing.lanes import alone, map_lanes, strictly
from stratjax.tracing.slopes import push
from stratjax.tracing.sparsity import dependencies
from stratjax.tracing.sparsity_rules import RULES
from stratjax.tracing.walk import all_equations

pytestmark = pytest.mark.usefixtures("unoptimised", "strict_promotion")

SIZE = 40
SEEDS = st.integers(0, 2**32)
EFFORTS = [pytest.param(1, id="quick"), pytest.param(2, id="long", marks=pytest.mark.long)]
LOOPS = ("cond", "scan", "while")
# JAX has no derivative for the first, and those of the others are slow to compile.
CHAINED = sorted(set(programs.STRUCTURED) - {"scatter-mul", "cumprod", "reduce_prod"})


def examples(count):
    return settings(
        max_examples=count, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
    )


def points_for(seed):
    """A point, and then that point with each variable changed in turn."""
    first, other = np.random.default_rng(seed).normal(size=(2, SIZE))
    return np.vstack([first, np.where(np.eye(SIZE, dtype=bool), other, first)])


def assert_same(found, expected, tolerance=None):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    found, expected = np.asarray(found), np.asarray(expected)
    if expected.dtype.kind != "f":
        return np.testing.assert_array_equal(found, expected)
    tolerance = tolerance or 1000 * np.finfo(expected.dtype).eps
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def assert_covers(pattern, values):
    """An output that changes with a variable is marked as depending on it."""
    is_changed = ~np.isclose(values[1:], values[0], rtol=1e-5, atol=1e-5, equal_nan=True)
    assert not (is_changed.T & ~pattern).any()


def hold_against_jax(names, seed):
    function, points = functools.partial(programs.side_by_side, names, seed), points_for(seed)
    note(str(jax.make_jaxpr(function)(points[0])))
    expected = jax.jit(jax.vmap(function))(points)
    with strictly():
        found, one = jax.jit(lambda x: (map_lanes(function)(x), alone(function)(x[0])))(points)
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)
    for pair in zip(one, expected, strict=True):
        assert_same(pair[0], pair[1][0])
    values = np.hstack([np.asarray(e, float).reshape(len(e), e[0].size) for e in expected])
    pattern = dependencies(lambda x: programs.as_vector(function(x)), points[0])
    assert_covers(pattern.toarray(), values)


def test_every_rule_has_a_generator_that_reaches_it():
    def reaches(name, seed):
        traced = jax.make_jaxpr(lambda x: programs.side_by_side([name], seed, x))(np.ones(SIZE))
        return any(eqn.primitive.name == name for eqn in all_equations(traced))

    for name in {*CPU_RULES, *RULES, *LOOPS}:
        assert any(reaches(name, seed) for seed in range(20)), name


@pytest.mark.parametrize("effort", EFFORTS)
def test_entrywise_operations(effort):
    @examples(effort)
    @given(SEEDS)
    def check(seed):
        hold_against_jax(list(programs.ENTRYWISE), seed)

    check()


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("name", programs.STRUCTURED)
def test_other_operations(name, effort):
    has_many_modes = name in ("gather", "dot_general", "dynamic_slice", "dynamic_update_slice")
    shares_its_rule = name.startswith(("scatter-", "cum", "reduce_")) and "sum" not in name

    @examples(effort * (2 if has_many_modes else 1))
    @given(SEEDS)
    def check(seed):
        hold_against_jax([name] * (2 if shares_its_rule else 5), [seed, *name.encode()])

    check()


@pytest.mark.parametrize("effort", EFFORTS)
def test_operations_in_a_row_and_their_jacobian(effort):
    @examples(2 * effort)
    @given(SEEDS)
    def check(seed):
        names = np.random.default_rng(seed).choice(CHAINED, 3).tolist()
        function, points = functools.partial(programs.in_a_row, names, seed), points_for(seed)
        note(str(jax.make_jaxpr(function)(points[0])))
        expected = jax.jit(jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x))))(points)
        with strictly():
            rewritten = map_lanes(lambda x: (function(x), push(function, x, np.eye(SIZE))))
            found = jax.jit(rewritten)(points)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance=1e-4)  # some steps are in float32
        pattern = dependencies(function, points[0]).toarray()
        assert not (np.nan_to_num(expected[1]).any(axis=0) & ~pattern).any()
        assert_covers(pattern, np.asarray(expected[0]))

    check()
