"""The comparison with plain JAX passes sound models, and catches broken rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stratjax as sj
from stratjax.model.model import log_weight, values
from stratjax.tracing import lane_rules, sparsity_rules
from stratjax.tracing.check import find_disagreement

pytestmark = pytest.mark.usefixtures("strict_promotion")

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=5000)


def links(x):
    return jnp.sum(jnp.diff(x.reshape(-1, 2), axis=0) ** 2, axis=1) - 1


def normal(x, labels):
    return -(x @ x) / 2


def check(constraints=links, density=normal, size=8, scale=1.0, dtype=float):
    points = scale * np.random.default_rng(0).normal(size=(4, size))
    return find_disagreement(constraints, density, points.astype(dtype), np.zeros(3, np.int32))


@pytest.mark.parametrize("system", [sj.systems.polymer, lambda: sj.systems.wall_polymer(30, 2.0)])
def test_a_ready_model_passes(system):
    model, position, labels = (built := system()).model, built.position, built.labels
    points = np.ravel(position) + 0.1 * np.random.default_rng(0).normal(size=(4, position.size))
    assert not find_disagreement(
        lambda p: values(model, p.reshape(position.shape)),
        lambda p, labels: log_weight(model, p.reshape(position.shape), labels),
        points,
        labels,
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: jnp.log(x),  # NaN in places
        lambda x: jnp.sum(x - x.mean(), keepdims=True),  # rounding alone
        lambda x: jnp.sum((x[:2, None] + 1e3) * (DATA - DATA.mean()).astype(x.dtype)[None], axis=1),
        lambda x: x[:0],
    ],
)
def test_rounding_and_nan_are_no_disagreement(constraints, dtype):
    assert check(constraints, dtype=dtype) is None


def test_a_density_with_no_gradient_passes():
    assert check(density=lambda x, _: lax.while_loop(lambda y: y < 9, jnp.exp, x[0])) is None


def off_by(factor, name):
    rule = lane_rules.CPU_RULES[name]
    return lambda *args: factor * jax.tree.leaves(rule(*args))[0]


@pytest.mark.parametrize("scale", [1e-9, 1.0])
@pytest.mark.parametrize(
    "rules, name, reason",
    [
        (lane_rules.CPU_RULES, "reduce_sum", "constraints differs"),
        (lane_rules.CPU_RULES, "dot_general", "log density differs"),
        (lane_rules.LAYOUT_RULES, "reshape", "Jacobian of the constraints differs"),
    ],
)
def test_a_slightly_wrong_rule_is_caught_in_any_units(rules, name, reason, scale, monkeypatch):
    monkeypatch.setitem(rules, name, off_by(1 + 1e-6, name))
    assert reason in check(scale=scale)


def test_a_rule_that_raises_is_a_reason(monkeypatch):
    monkeypatch.setitem(lane_rules.CPU_RULES, "reduce_sum", lambda eqn, *_: eqn.params["gone"])
    assert "KeyError" in check()


@pytest.mark.parametrize("size", [8, 400])
def test_a_wrong_pattern_is_caught(size, monkeypatch):
    monkeypatch.setitem(sparsity_rules.RULES, "rev", sparsity_rules.RULES["neg"])
    assert "sparsity pattern misses" in check(lambda x: x * x[::-1], size=size)


def test_it_works_while_a_caller_is_traced(monkeypatch):
    monkeypatch.setitem(lane_rules.CPU_RULES, "dot_general", off_by(2, "dot_general"))
    reasons = []
    jax.jit(lambda: reasons.append(check()))()
    assert "differs" in reasons[0]
