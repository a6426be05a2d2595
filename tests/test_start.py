"""The checks of a start give one answer, whatever the unit of each variable."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import stratjax as sj

UNITS = [(1, 1), (1e-6, 1e-6), (1e6, 1e6), (1e6, 1), (1, 1e-6), (1e-4, 1e4)]


def parabola(units, x):
    u, v = x / units
    return jnp.array([v - u**2, 2 - v])


def box(sides, x):
    return jnp.concatenate([x, sides - x])


def init(constraints, position, **model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sj.RandomWalk(sj.Model(constraints, **model)).init(position)


@pytest.mark.parametrize("units", np.array(UNITS))
def test_a_start_is_read_alike_in_any_units(units):
    constraints = Partial(parabola, units)
    for outside in ([0.0, 100.0], [1.0, 2.5]):
        with pytest.raises(ValueError, match="violates an inequality"):
            init(constraints, units * outside)
    inside = init(constraints, units * [1.0, 1.5])
    assert inside.labels.tolist() == [2, 2] and np.array_equal(inside.position, units * [1.0, 1.5])
    corner = init(constraints, units * [1.4142, 2.0001])
    assert corner.labels.tolist() == [1, 1]
    np.testing.assert_allclose(corner.position / units, [2**0.5, 2], rtol=1e-7)


@pytest.mark.parametrize("kind", ["one-sided", "inequality"])
@pytest.mark.parametrize("sides", np.array([(1, 1e-4), (1e5, 1e-5), (1e-9, 1e-9)]))
def test_the_centre_of_a_thin_box(kind, sides):
    state = init(Partial(box, sides), sides / 2, strata=sj.Rules(kind))
    assert state.labels.tolist() == [2] * 4 and np.array_equal(state.position, sides / 2)


def test_a_thin_box_far_from_the_origin():
    assert init(lambda x: [x - 1000, 1000.01 - x], [1000.005]).labels.tolist() == [2, 2]


def planes(matrix, x):
    return matrix @ x


def test_rank_does_not_depend_on_the_scale_of_a_variable():
    rules = sj.Rules("equality")
    for scale in (1.0, 1e7, 1e-7):
        matrix = np.array([[1.0, 1, 1], [1, 2, 3]]) * [1 / scale, 1, 1]
        found = init(Partial(planes, matrix), [1.01 * scale, -2, 1], strata=rules).position
        np.testing.assert_allclose(matrix @ found, 0, atol=1e-12)
        copies = matrix[[0, 0, 1]] * [[1], [3], [1]]
        found = init(Partial(planes, copies), [1.01 * scale, -2, 1], strata=rules).position
        np.testing.assert_allclose(copies @ found, 0, atol=1e-12)


def test_an_overlap_of_unknown_size_is_not_mended_in_silence():
    kernel = sj.RandomWalk(sj.Model(lambda x: x))
    assert kernel.init([1.0, -1e-5]).position[1] == 0
    with pytest.warns(UserWarning, match="outside the boundary of function 1"):
        kernel.init([1e6, -50.0])
