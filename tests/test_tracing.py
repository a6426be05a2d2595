"""The code that reads and rewrites traced programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from jax import lax

import stratjax as sj
from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.space import choose_layout
from stratjax.tracing import merging
from stratjax.tracing.lanes import map_lanes, map_last_axis
from stratjax.tracing.sparsity import dependencies

pytestmark = pytest.mark.usefixtures("unoptimised")

INDEX = np.array([[0, 3], [11, 2], [5, 5]])
DIFFERENCES = np.eye(11, 12) - np.eye(11, 12, 1)

SPARSE = {
    "slices": lambda x: x[1:] * jnp.sin(x[:-1]),
    "gather": lambda x: jnp.linalg.norm(
        x.reshape(4, 3)[np.array([0, 2])] - x.reshape(4, 3)[-1], axis=1
    ),
    "list": lambda x: jnp.array([x[0] * x[7], x[-1], 2.0]),
    "vmap": lambda x: jax.vmap(lambda pair: x[pair] @ x[pair])(jnp.asarray(INDEX)),
    "roll": lambda x: jnp.diff(jnp.roll(x, 2))[::-2] + 3 * jnp.pad(x[:4], 1),
    "constant matrix": lambda x: DIFFERENCES @ x,
    "einsum": lambda x: jnp.einsum("ij,ij->i", x.reshape(6, 2), x.reshape(2, 6).T),
    "softplus": lambda x: jax.nn.softplus(x),
}
OTHERS = {
    "sort": lambda x: jnp.sort(x) + jnp.cumsum(x) + jnp.argmax(x),
    "scatter": lambda x: x.at[INDEX[:, 0]].add(x[:3]).at[jnp.argmin(x)].set(0.0),
    "own index": lambda x: x[jnp.argsort(x)[:4]] + lax.dynamic_slice(x, (jnp.argmax(x[:5]),), (4,)),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "while": lambda x: lax.while_loop(lambda y: jnp.sum(y**2) < 50, lambda y: 2 * y, x),
    "scan": lambda x: lax.scan(lambda c, y: (c * y + 1, c), 1.0, x, reverse=True)[1],
    "linalg": lambda x: jnp.linalg.solve(x[:9].reshape(3, 3) + 5 * jnp.eye(3), x[9:]),
    "tensors": lambda x: jnp.einsum("abc,cda->bd", x.reshape(2, 3, 2), x.reshape(2, 3, 2)).ravel(),
    "shared sum": lambda x: x * jnp.sum(jnp.arange(5000.0) ** 0.5) + jnp.outer(x, x).max(),
    "empty": lambda x: x + x[:0].sum() + (x[:0] > 0).any() + x[:0] @ x[:0],
    "unused": lambda x: lax.fori_loop(0, 9, lambda i, c: (c[0] * 1.1, c[1]), (x, jnp.exp(x)))[0],
}


@pytest.mark.parametrize("name", [*SPARSE, *OTHERS])
def test_lanes_equal_vmap(name):
    function, x = (SPARSE | OTHERS)[name], jax.random.normal(KEY, (5, 12))
    expected = jax.jit(jax.vmap(function))(x)
    np.testing.assert_allclose(jax.jit(map_lanes(function))(x), expected, rtol=1e-10)
    np.testing.assert_allclose(
        jax.jit(lambda y: map_last_axis(function, y))(x.T), expected.T, rtol=1e-10
    )


def test_this_jax_can_merge_and_lanes_work_without_it(monkeypatch):
    def compiled_text():
        return jax.jit(map_lanes(OTHERS["scan"])).lower(jnp.ones((64, 12))).as_text()

    assert "xla_cpu_small_call" in compiled_text()
    monkeypatch.setattr(merging, "is_available", lambda: False)
    assert "xla_cpu_small_call" not in compiled_text()


@pytest.mark.parametrize("name", [*SPARSE, *OTHERS])
def test_the_pattern_covers_the_jacobian(name):
    function, x = (SPARSE | OTHERS)[name], jax.random.normal(KEY, (8, 12))
    is_used = np.any(jax.jit(jax.vmap(jax.jacfwd(function)))(x) != 0, axis=0)
    pattern = dependencies(function, x[0]).toarray()
    assert (pattern >= is_used).all()
    assert name in OTHERS or (pattern == is_used).all()


def test_both_branches_of_a_where_count():
    pattern = dependencies(lambda x: jnp.where(x[:1] > 9, x[1:2], x[2:3]), jnp.zeros(4))
    assert pattern.toarray().tolist() == [[True, True, True, False]]


def test_a_band_is_found_whatever_the_order():
    rng = np.random.default_rng(0)
    beads, order = rng.permutation(200), rng.permutation(399)

    def shuffled(x):
        x = x[beads]
        return jnp.concatenate([jnp.sum((x[1:] - x[:-1]) ** 2, axis=1) - 1, x[:, 2]])[order]

    layout = choose_layout(sj.Model(shuffled), jnp.zeros((200, 3)))
    assert isinstance(layout, BandedLayout) and layout.width <= 3


def test_slots_follow_the_active_functions():
    system = sj.systems.polymer(20)
    assert len(system.labels) == 190
    assert choose_layout(system.model, system.position).num_slots == 55
