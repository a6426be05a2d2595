"""The check of each run against its model, and the warnings that every estimate carries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, hemisphere, laid_out

import stratjax as sj
from stratjax.analysis.derivatives import averages
from stratjax.particles import Box, Spheres, StickyPairs, System, Wall, build, local_start
from stratjax.running import loop
from stratjax.running.plan import Options, make_plan
from stratjax.running.validity import check_states

pytestmark = pytest.mark.usefixtures("unoptimised")
FEW = {"num_chains": 4, "num_warmup": 0, "num_draws": 8}


class Careless(sj.Kernel):
    """Adds `shift` to the position at each step, and may overwrite the labels."""

    shift: jax.Array
    labels: jax.Array | None = None

    def step(self, key, state):
        labels = state.labels if self.labels is None else self.labels
        return sj.State(state.position + self.shift, labels), None


def slab():
    return sj.Model(
        lambda x: x[:2],
        lambda x, labels: jnp.where(x[2] < 5, 0, -jnp.inf),
        strata=sj.Rules(["equality", "inequality"]),
        names=["plane", "floor"],
    )


@pytest.mark.parametrize(
    ("shift", "labels", "fault"),
    [
        ([0, -0.25, 0], None, "floor is -1, and must be above 0"),
        ([0.01, 0, 0], None, "plane is 0.08, and must be 0"),
        ([0, 0, np.nan], None, "holds NaN"),
        ([0, 0, 1], None, "log_density is -inf"),
        ([0, 0, 0], [sj.EQUALITY, sj.FREE], "floor has the label FREE"),
    ],
)
def test_a_state_that_the_model_rules_out_is_an_error(shift, labels, fault, float32):
    kernel = Careless(slab(), jnp.array(shift, float), labels and jnp.array(labels))
    with pytest.raises(ValueError, match=f"kernel Careless .*{fault}"):
        sj.sample(KEY, kernel, jnp.array([0.0, 1, 0]), **FEW)


def test_an_expectation_is_checked_too():
    kernel = Careless(slab(), jnp.array([0, -0.25, 0]))
    with pytest.raises(ValueError, match="Careless left a chain in a state that the model rules"):
        sj.expectation(KEY, kernel, lambda x, labels: x, jnp.array([0.0, 1, 0]), **FEW)


def test_the_draws_before_the_error_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_draws_per_chunk", lambda *_: 3)
    kernel = Careless(slab(), jnp.array([0, -0.125, 0]))
    with pytest.raises(ValueError, match="After 9 steps"):
        options = FEW | {"num_draws": 12, "checkpoint": tmp_path}
        sj.sample(KEY, kernel, jnp.array([0.0, 1, 0]), **options)
    np.testing.assert_allclose(sj.load(tmp_path).positions[0, :, 1], 1 - np.arange(1, 7) / 8)


@pytest.mark.parametrize("most_tried", [0, 10**6], ids=["by neighbours", "by all pairs"])
def test_a_list_of_bonds_is_checked(most_tried, breaking):
    breaking(local_start, "_MOST_TRIED", most_tried)
    x = 1 + 1.5 * np.arange(24.0)[:, None]
    x[1] = 2
    system = build(Spheres(24, 1), StickyPairs(1.0), Box(40.0), position=x)
    problem = laid_out(system.model, system.position)
    kernel = Careless(problem.model, jnp.zeros(1), layout=problem.layout)
    labels = problem.start(system.position, None).labels[None]
    check_states(kernel, sj.State(x[None], labels), 0)
    for sphere, place, name in [(1, 2.3, "bond 0-1"), (5, 9.4, "bond 5-6"), (23, 39.9, "high 0")]:
        moved = jnp.asarray(x).at[sphere].set(place)
        with pytest.raises(ValueError, match=name):
            check_states(kernel, sj.State(moved[None], labels), 0)


def test_an_estimate_says_that_points_were_left_out():
    model = sj.Model(None, lambda x, labels: jnp.log(1 - x @ x))
    with pytest.warns(UserWarning, match="was NaN"):
        run = sj.sample(KEY, sj.RandomWalk(model), jnp.zeros(2), **FEW | {"num_draws": 100})
    with pytest.warns(UserWarning, match="not to be trusted.*was NaN"):
        assert "NaN" in run.estimate().warning


def test_an_estimate_says_that_no_chain_changed_stratum():
    kernel = sj.Hamiltonian(hemisphere(), step_size=0.3)
    run = sj.sample(KEY, kernel, jnp.array([0, 0, 1.0]), num_warmup=50, num_draws=200)
    with pytest.warns(UserWarning, match="no chain changed stratum"):
        run.estimate()


def test_an_array_and_a_dict_of_one_size_share_a_process():
    array = sj.Model(lambda x: x, lambda x, labels: -x @ x)
    tree = sj.Model(lambda p: p["a"], lambda p, labels: -p["b"] @ p["b"] - p["a"] ** 2)
    assert sj.sample(KEY, array, jnp.ones(3), **FEW).positions.shape == (4, 8, 3)
    run = sj.sample(KEY, tree, {"a": 1.0, "b": jnp.ones(2)}, **FEW)
    assert run.positions["b"].shape == (4, 8, 2)


def test_what_is_observed_has_full_precision():
    plan = make_plan(KEY, sj.RandomWalk(hemisphere()), jnp.eye(3)[2], Options(), lambda x, _: x @ x)
    assert "HIGHEST" in str(jax.make_jaxpr(lambda s: plan.job().record(s))(plan.first_state))


def test_a_system_of_ones_own_takes_its_pairs():
    model = sj.Model(lambda x: x[1:, 0] - x[:-1, 0] - 1, lambda x, labels: -jnp.sum(x**2) / 9)
    x, labels, pairs = jnp.arange(3.0)[:, None], np.array([1, 2]), ((0, 1), (1, 2))
    for system in System(model, x, labels, pairs=pairs), System(model, x, labels, None, pairs, {}):
        assert system.pairs == pairs
        assert np.argwhere(system.adjacency(labels)).tolist() == [[0, 1], [1, 0]]
    assert System(model, x, labels, None, {"sigma": 2.0}).paper_kernel().sigma == 2
    run = sj.sample(KEY, sj.RandomWalk(model), x, **FEW)
    with pytest.warns(UserWarning, match="not to be trusted"):
        assert system.contacts(run).value == pytest.approx((run.labels == 1).mean() * 4 / 3)


def test_a_hard_boundary_that_moves_is_refused_before_any_step(monkeypatch):
    def height(radius):
        blocks = StickyPairs(None), Wall()
        system = build(Spheres(2, 1, radius=radius), *blocks, position=[[1.0], [3.0]])
        return sj.expectation(KEY, system.model, lambda x, labels: x[0, 0], system.position)

    monkeypatch.setattr(averages, "_run", lambda *_: pytest.fail("It sampled."))
    with pytest.raises(ValueError, match="moves the hard boundary of bond 0-1"):
        jax.grad(height)(0.5)
