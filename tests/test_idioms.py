"""What users of JAX, BlackJAX and ArviZ do without thinking."""

import copy
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, counting_compilations

import stratjax as sj
from stratjax.start import backend
from stratjax.tracing import lane_rules

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = {"num_chains": 3, "num_draws": 20, "num_warmup": 20}
START = [0.0, 1.0]


def readme_model():
    return sj.Model(lambda x: jnp.array([x[1] - x[0] ** 2, 2 - x[1]]))


MODEL = readme_model()


@pytest.fixture(scope="module")
def run(unoptimised):
    return sj.sample(KEY, MODEL, START, **SHORT)


def test_a_tuned_kernels_methods_can_be_jitted_and_called_by_keyword(run):
    kernel = run.kernel
    state = jax.jit(kernel.init)(position=jnp.array(START), rng_key=KEY)
    step = jax.jit(kernel.step)
    by_name, by_place = step(rng_key=KEY, state=state), step(KEY, state)
    np.testing.assert_array_equal(by_name[1].proposal.position, by_place[1].proposal.position)
    assert not np.array_equal(by_name[1].proposal.position, START)
    assert f"sigma={float(kernel.sigma):.4g}" in str(kernel)
    assert "sigma=0.3" in repr(sj.Cycle(kernel, sj.RandomWalk(MODEL)))


def test_fresh_lambdas_neither_compile_nor_stay_alive(run):
    def call():
        model = readme_model()
        sj.sample(KEY, model, START, **SHORT).evaluate(lambda x, labels: x[0])
        return weakref.ref(model.constraints)

    call()
    with counting_compilations() as compiled:
        references = [call() for _ in range(5)]
    gc.collect()
    assert compiled == [] and [reference() for reference in references] == [None] * 5


def test_any_run_can_be_saved_or_pickled(run, tmp_path):
    streamed = sj.sample(KEY, readme_model(), START, keep_draws=False, **SHORT)
    for number, each in enumerate([run, streamed]):
        each.save(tmp_path / str(number))
        for stored in (sj.load(tmp_path / str(number)), pickle.loads(pickle.dumps(each))):
            np.testing.assert_allclose(stored.variance(), each.variance(), rtol=1e-12)
            np.testing.assert_array_equal(stored.counts, each.counts)
            assert stored.kernel.sigma == each.kernel.sigma
    assert copy.deepcopy(run).kernel.model is copy.copy(run).kernel.model is run.kernel.model
    with pytest.raises(ValueError, match="not empty"):
        run.save(tmp_path / "1")
    with pytest.raises(ValueError, match="written by run.save"):
        sj.sample(KEY, readme_model(), START, checkpoint=tmp_path / "0", **SHORT)


def test_arviz_loses_no_variable_to_its_name(run):
    x = run.positions[..., 0]
    observed = {"a": {"b": x}, "a_b": x + 1, "chain": x + 2, "E/N": x + 3, "num_equalities": x + 4}
    renamed = copy.copy(run)
    vars(renamed).update(positions=None, observed=observed)
    posterior = renamed.to_arviz().posterior
    shifts = {name: round(float((posterior[name] - x).mean())) for name in posterior}
    assert shifts == {"a_b_": 0, "a_b": 1, "chain_": 2, "E_N": 3, "num_equalities": 4}
    assert posterior.attrs["inference_library"] == "stratjax"


def test_a_wrong_rule_falls_back_to_plain_vmap(run, monkeypatch):
    plain = sj.sample(KEY, readme_model(), START, plain_vmap=True, **SHORT)
    np.testing.assert_allclose(plain.positions, run.positions, atol=1e-8)

    def wrong(eqn, inputs, size):
        return inputs[0].array ** 3

    monkeypatch.setattr(backend, "_verdicts", {})
    for rules in (lane_rules.CPU_RULES, lane_rules.LAYOUT_RULES):
        monkeypatch.setitem(rules, "integer_pow", wrong)
    with pytest.warns(UserWarning, match="runs through jax.vmap.* differs"):
        fallen = sj.sample(KEY, readme_model(), START, **SHORT)
    np.testing.assert_array_equal(fallen.positions, plain.positions)


def test_the_summary_names_what_hid_a_band():
    model = sj.Model(lambda x: jnp.diff(jnp.sort(x)), lambda x, labels: -x @ x)
    plan = sj.running.plan.make_plan(
        KEY, sj.RandomWalk(model), np.arange(20.0), sj.running.plan.Options()
    )
    assert sj.analysis.draws.metadata_of(plan).hidden_by == "sort"


def test_a_ready_system_is_built_under_a_trace_whichever_argument_is_traced():
    for make in (sj.systems.ab_polymer, lambda bending: sj.systems.wall_polymer(6, 2.0, bending)):
        assert jax.eval_shape(lambda value, make=make: make(value).position, 1.0).shape == (6, 3)
