"""Corners and steps are found however they are spelt, and smooth functions pass."""

import jax
import jax.numpy as jnp
import pytest
from common import KEY
from jax import lax, nn
from jax.scipy import special

import stratjax as sj
from stratjax.tracing.jumps import find_jumps
from stratjax.tracing.slopes import forward_differentiable

pytestmark = pytest.mark.usefixtures("unoptimised")

FEW = {"num_chains": 2, "num_warmup": 0, "num_draws": 20}


def with_backward_rule(function, slope):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (slope(x) * g,))
    return wrapped


def with_forward_rule(function, slope):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, rates: (wrapped(*primals), slope(*primals) * rates[0]))
    return wrapped


def ramp(x):
    return jnp.maximum(x, 0)


def step(x):
    return jnp.where(x > 0, 1.0, 0.0)


KINKED = {
    **{name: getattr(nn, name) for name in ("relu", "relu6", "hard_tanh", "hard_sigmoid")},
    "leaky_relu": nn.leaky_relu,
    "cummax": lax.cummax,
    "cummin": lax.cummin,
    "top_k": lambda x: lax.top_k(x, 1)[0],
    "pooling": lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "VALID"),
    "scatter": lambda x: jnp.zeros(1).at[jnp.zeros(3, int)].max(x),
    "eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
    "checkpoint": jax.checkpoint(nn.relu),
    "loop": lambda x: lax.fori_loop(0, 2, lambda _, y: nn.relu(y - 1), x),
    "forward rule": with_forward_rule(ramp, step),
    "backward rule": with_backward_rule(ramp, step),
    "rule within a rule": with_forward_rule(ramp, with_forward_rule(step, jnp.zeros_like)),
}
SMOOTH = {
    **{name: getattr(nn, name) for name in ("softplus", "log_sigmoid", "silu", "softmax")},
    "logsumexp": nn.logsumexp,
    "log_ndtr": special.log_ndtr,
    "exp1": special.exp1,
    "norm": jnp.linalg.norm,
    "backward rule": with_backward_rule(lambda x: ramp(x) ** 3, lambda x: 3 * ramp(x) ** 2),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_found(name):
    found = find_jumps(lambda t, x: KINKED[name](x - t), 0.5, jnp.ones(3))
    assert {0, 1} in [sources for _, sources in found]


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_passes(name):
    assert find_jumps(SMOOTH[name], jnp.ones(3)) == []


def test_a_step_beside_a_backward_rule_is_found():
    sine = with_backward_rule(jnp.sin, jnp.cos)
    function = forward_differentiable(lambda x: sine(x) + step(x), 1.0)
    assert find_jumps(function, 1.0) == [("gt", {0})]


def mean_on_curve(t, curve):
    model = sj.Model(
        lambda x: x[1] - curve(x[:1] - t),
        lambda x, labels: -(x[0] ** 2) / 2,
        strata=sj.Rules(["equality"]),
    )
    start = jnp.array([0.5, curve(jnp.zeros(1))[0]])
    return sj.expectation(KEY, sj.RandomWalk(model), lambda x, labels: curve(x[0]), start, **FEW)


@pytest.mark.parametrize("name", ["relu", "relu6", "backward rule"])
def test_a_moving_kink_is_refused(name):
    with pytest.raises(ValueError, match="may have a corner"):
        jax.grad(mean_on_curve)(0.5, KINKED[name])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*have not mixed")  # the same few draws serve both
def test_a_gradient_through_a_function_with_reverse_mode_alone():
    expected = jax.grad(mean_on_curve)(0.5, jnp.sin)
    found = jax.grad(mean_on_curve)(0.5, with_backward_rule(jnp.sin, jnp.cos))
    assert float(found) == pytest.approx(float(expected), rel=1e-6)
