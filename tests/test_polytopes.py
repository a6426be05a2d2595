"""Linear constraints as people write them: their reduction, their errors, and their draws."""

import csv
import gzip
import tracemalloc

import cobra
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches
from jax.tree_util import Partial
from scipy import optimize, sparse

import stratjax as sj
from stratjax.cli.main import main
from stratjax.polytopes.networks import read_network
from stratjax.polytopes.programs import linear_functions
from stratjax.polytopes.recognise import as_polytope
from stratjax.polytopes.reduction import reduce
from stratjax.running import memory
from stratjax.systems import from_cobra, polytope

long = pytest.mark.long


def reduction_of(system):
    model = system.model
    is_equality = np.array(system.labels) == sj.EQUALITY
    is_equality[list(model.structure.hidden)] = False
    matrices, is_single = model.constraints.as_matrix(), model.constraints.is_single
    return reduce(linear_functions(*matrices, is_equality, is_single), model.names)


def spreads(system):
    return np.linalg.norm(reduction_of(system).basis, axis=1)


@pytest.mark.parametrize(
    ("lower", "upper"), [([0, 0, 0], [1, 1e-12, 1e12]), ([1e3, -1e9, 5], [1e3 + 1e-7, 1 - 1e9, 5])]
)
def test_a_box_is_found_in_any_units(lower, upper):
    system, widths = polytope(bounds=np.column_stack([lower, upper])), np.subtract(upper, lower)
    np.testing.assert_allclose(spreads(system), widths / 12**0.5, rtol=0.05)
    np.testing.assert_allclose(system.position - lower, widths / 2, rtol=0.05)


@pytest.mark.parametrize("width", [1, 1e-6, 1e-11])
def test_a_thin_direction_is_not_taken_for_an_equality(width):
    system = polytope([[1, -1], [-1, 1], [1, 1], [-1, -1]], [width, width, 1, 1])
    across = np.linalg.norm([1, -1] @ reduction_of(system).basis)
    assert across == pytest.approx(width / 3**0.5, rel=0.05)


@pytest.mark.parametrize("huge", [1e3, 1e15, 1e25, 1e30, 1e308])
def test_a_huge_bound_hides_nothing_and_costs_no_digits(huge):
    system = polytope(sparse.csr_matrix([[1, 1]]), [1], bounds=(0, huge))
    np.testing.assert_allclose(system.position, 1 / 3, rtol=0.01)
    balances = np.array([[1, -1, -1, 0, 0], [0, 1, 0.3, -1, -1]])
    found = reduction_of(polytope(A_eq=balances, b_eq=[0, 0], bounds=[(0, 1)] + [(0, huge)] * 4))
    assert found.basis.shape == (5, 3)
    np.testing.assert_allclose(balances @ np.c_[found.origin, found.basis], 0, atol=1e-13)


def test_the_type_of_a_bound_gives_its_precision():
    days = [(2451545.5, 2451546.5), (0, 1)]
    for more in ({}, {"A_ub": np.float32([[0, 0.1]]), "b_ub": np.float32([0.3])}):
        assert spreads(polytope(bounds=days, **more))[0] == pytest.approx(12**-0.5, rel=0.05)
    for bounds in (np.float32(days), [(1e15, 1e15 + 1), (0, 1)]):
        with pytest.warns(UserWarning, match=r"by up to 1 were taken to meet.*bound of x\[0\]"):
            assert spreads(polytope(bounds=bounds))[0] == 0


def test_a_failed_solver_stops_no_plain_model(monkeypatch):
    failure = optimize.OptimizeResult(status=4, message="(HiGHS Status 0: Not Set)")
    monkeypatch.setattr(optimize, "linprog", lambda *args, **options: failure)
    model = sj.Model(lambda x: [x, 1.5 - x.sum()], strata=sj.Rules("inequality"))
    assert as_polytope(model, [0.2, 0.3], None)[0] is model
    with pytest.warns(UserWarning, match="could not be examined.*HiGHS"):
        assert as_polytope(model, [0.0, 0.3], None)[0] is model
    with pytest.raises(ValueError, match="HiGHS"):
        polytope([[1, 1]], [1.25], bounds=(0, None))


def test_a_model_that_is_too_thin_to_reduce_is_left_as_it_is(float32):
    model = sj.Model(lambda x: [x[0] - 1000, 1000 + 2**-10 - x[0]], strata=sj.Rules("inequality"))
    with pytest.warns(UserWarning, match="float32 cannot resolve"):
        assert as_polytope(model, [1000.0], None)[0] is model


@pytest.mark.parametrize("size", [20_000, 100_000])
def test_a_polytope_that_cannot_fit_is_refused_first(size, monkeypatch):
    monkeypatch.setattr(memory, "_installed", lambda: 6e9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{size:,} variables would need .* GB"):
            polytope(A_eq=sparse.csr_array(np.ones((1, size))), b_eq=[1], bounds=(0, None))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_equalities_that_are_redundant_only_to_float32():
    rng = np.random.default_rng(0)
    matrix = np.float32(rng.normal(size=(8, 3)) @ rng.normal(size=(3, 10)))
    system = polytope(A_eq=matrix, b_eq=matrix @ np.full(10, 0.3, np.float32), bounds=(0, 1))
    assert reduction_of(system).basis.shape == (10, 7)


@pytest.mark.filterwarnings("ignore:Constraints that miss")
@pytest.mark.parametrize("total", [np.float32(0.3), np.nextafter(np.float32(0.3), np.float32(0))])
def test_bounds_that_meet_only_to_float32(total):
    bounds = np.float32([(0.1, 1), (0.2, 1), (0, 1)])
    system = polytope([[1, 1, 0]], [total], bounds=bounds)
    assert reduction_of(system).basis.shape == (3, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"A_ub": [[1, 1, 0], [0, 1, 1]], "b_ub": [5, -1], "bounds": (0, 9)},
            r"them: row 1 of A_ub, the lower bound of x\[1\], the lower bound of x\[2\]\.",
        ),
        (
            {"bounds": [(1, 1 - 1e-10), (0, 1)]},
            r"the lower bound of x\[0\], the upper bound of x\[0\]",
        ),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2.001]}, "row 0 of A_eq, row 1 of A_eq"),
        ({"bounds": [(0, 1), (0, None)], "names": "uv"}, r"changing v by \+1 again"),
        ({"bounds": [(0, 1), (0, 1e308)], "names": "uv"}, r"changing v by \+1 again"),
        ({"A_ub": [[1, 1], [-1, -1]], "b_ub": [1, 0]}, r"x\[0\] by [-+]1, x\[1\] by [-+]1 again"),
        ({"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, 1)}, "only one point"),
        ({"A_ub": [[1, 1]]}, "Only one of A_ub and b_ub"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "one number for each of its rows"),
        ({"A_ub": [[1, np.nan]], "b_ub": [1]}, "NaN"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "names": "abc"}, "Make them agree"),
        ({"bounds": (0, 1), "names": "aa"}, "twice"),
        ({"bounds": (0, 1)}, "Nothing gives the number of variables"),
    ],
)
def test_a_bad_polytope_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        polytope(**arguments)


def test_a_model_gets_the_same_errors():
    rules = sj.Rules("inequality")
    with pytest.raises(ValueError, match=r"changing x\[1\] by \+1 again"):
        sj.sample(KEY, sj.Model(lambda x: [x, 1 - x[0]], strata=rules), [0.5, 0.5])
    with pytest.raises(ValueError, match="them: function 1, function 2\\."):
        sj.sample(KEY, sj.Model(lambda x: [x, -1 - x[1]], strata=rules), [0.5, 0.5])
    system = polytope(bounds=[(1e3, 1e3 + 1e-4), (0, 1)])
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 cannot resolve"):
        sj.sample(KEY, system.model, system.position)


# A simplex in wild units. Its sum is there twice, and two more variables are squeezed to a point.
UNITS = np.array([1e-6, 1.0, 1e5, 3.0])


def simplex(x):
    shares, (u, v) = x["scaled"] / UNITS.astype(x["scaled"].dtype), x["squeezed"]
    return [shares.sum() - 1, 2 - 2 * shares.sum(), shares, u - 0.1, v - 0.2, 0.3 - u - v]


def shares(x, labels):
    return x["scaled"] / UNITS.astype(x["scaled"].dtype)


def dirichlet(power, x, labels):
    return power * jnp.log(shares(x, labels)[0])


def simplex_model(power=None):
    density = None if power is None else Partial(dirichlet, jnp.asarray(power))
    return sj.Model(simplex, density, strata=sj.Rules(["equality"] * 2 + ["inequality"] * 7))


OUTSIDE = {"scaled": np.array([-1.0, 0, 0, 0]), "squeezed": np.zeros(2)}


def test_a_simplex_from_outside_in_float32(float32, tmp_path):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        sj.sample(KEY, simplex_model(), OUTSIDE, num_draws=30, checkpoint=tmp_path)
        run = sj.sample(KEY, simplex_model(), OUTSIDE, num_draws=100, checkpoint=tmp_path)
    assert_matches(run.estimate(lambda x, labels: shares(x, labels) ** 2), 1 / 10, cap=0.003)
    # With a flat density, only a wrong trajectory can end outside.
    assert run.counts[..., sj.Cause.ACCEPTED].sum() > 0.999 * run.counts.sum()
    found = run.evaluate(shares)
    assert found.min() > -1e-6 and abs(found.sum(axis=2) - 1).max() < 1e-6
    assert (run.positions["squeezed"] == np.float32([0.1, 0.2])).all()
    assert run.labels[0, 0].tolist() == [1, 1, 2, 2, 2, 2, 1, 1, 1]
    summary = " ".join(sj.load(tmp_path).summary().split())
    assert (
        "dimension is 3" in summary and "only be 0: function 6, function 7, function 8" in summary
    )
    assert "began at its centre" in summary and sj.load(tmp_path).summary().warnings == []
    assert run.to_arviz().posterior["scaled"].shape == (128, 100, 4)
    table = run.to_pandas()
    assert table.shape == (12800, 6) and table["scaled[2]"][101] == run.positions["scaled"][1, 1, 2]
    more = sj.sample(KEY, run.kernel, run.state, num_warmup=0, num_draws=2)
    assert "start that was given" in " ".join(more.summary().split())


@long
def test_a_sweep_over_a_density():
    runs = sj.sweep(KEY, [simplex_model(2.0), simplex_model(-0.3)], OUTSIDE, num_draws=200)
    assert [run.kernel.has_pole for run in runs] == [0, 1]
    for run, power in zip(runs, [2, -0.3], strict=True):
        assert_matches(run.estimate(shares), np.array([1 + power, 1, 1, 1]) / (4 + power), 0.003)


@long
def test_a_density_that_is_infinite_on_every_wall_needs_no_long_trajectories(float32):
    def log_density(x, labels):
        return -0.5 * jnp.log(x).sum()

    system = polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None), log_density=log_density)
    run = sj.sample(KEY, system.model, system.position, thin=5)
    assert run.kernel.num_steps == 1
    assert_matches(run.estimate(lambda x, labels: x**2), 1 / 5, cap=0.003)


@long
def test_a_sweep_over_bounds_that_merge_other_walls():
    """A triangle, and a square whose first wall leans by far less than rounding."""
    systems = [polytope([[1, slope]], [1], bounds=(0, 1)) for slope in (1.0, 1e-300)]
    runs = sj.sweep(KEY, [each.model for each in systems], np.zeros(2), num_draws=100)
    for run, mean in zip(runs, [1 / 3, 1 / 2], strict=True):
        assert_matches(run.estimate(), mean, cap=0.005)


@long
def test_a_gradient_in_the_density_under_jit():
    def mean(power):
        model, options = simplex_model(power), {"num_draws": 600, "num_warmup": 200}
        return sj.expectation(KEY, model, shares, OUTSIDE, per_chain=True, **options)

    assert_matches(sj.gradient_estimate(jax.jit(mean), 2.0), np.array([3, -1, -1, -1]) / 36, 0.002)


@long
def test_a_narrow_density_on_an_unbounded_polytope():
    def log_density(x, labels):
        return -x[0] / 1e-3 - x[1] / 1e3

    system = polytope(A_eq=[[1, 1, -1]] * 2, b_eq=[0, 0], bounds=(0, None), log_density=log_density)
    run = sj.sample(KEY, system.model, system.position, num_draws=200)
    assert_matches(run.estimate(lambda x, labels: x[:2] / np.array([1e-3, 1e3])), 1, cap=0.02)


def pathways():
    """An uptake of at most 1, which two reactions share."""
    model, food = cobra.Model("pathways"), cobra.Metabolite("food", compartment="c")
    for name, factor in {"uptake": 1, "=1+1": -1, "1e5": -1}.items():
        model.add_reactions([reaction := cobra.Reaction(name, upper_bound=1)])
        reaction.add_metabolites({food: factor})
    return model


def test_what_was_added_to_a_solver_is_honoured_or_refused():
    model = pathways()
    uptake, first, second = (reaction.flux_expression for reaction in model.reactions)
    problem, triangle = model.problem, from_cobra(model).position
    np.testing.assert_allclose(triangle, [2 / 3, 1 / 3, 1 / 3], rtol=0.01)
    with model:  # a variable that the fluxes set
        ratio = problem.Variable("ratio", lb=0, ub=0)
        model.add_cons_vars([ratio, problem.Constraint(first - 3 * second - ratio, lb=0, ub=0)])
        np.testing.assert_allclose(from_cobra(model).position, [1 / 2, 3 / 8, 1 / 8], rtol=0.01)
    with model:  # and one that they do not
        budget = problem.Variable("budget", ub=0.1)
        model.add_cons_vars([budget, problem.Constraint(budget - uptake, lb=0)])
        np.testing.assert_allclose(from_cobra(model).position, triangle / 10, rtol=0.03)
    with model:  # |first| + |second| < 0.1
        for reaction in model.reactions:
            reaction.lower_bound = -1
        parts = sum(r.forward_variable + r.reverse_variable for r in model.reactions[1:])
        model.add_cons_vars([problem.Constraint(parts, ub=0.1)])
        assert spreads(from_cobra(model))[0] == pytest.approx(0.1 / 3**0.5, rel=0.05)
    model.add_cons_vars([problem.Variable("switch", type="binary")])
    with pytest.raises(ValueError, match="integer variables, such as switch"):
        from_cobra(model)


def star(count):
    """Reactions that share no metabolite, each between -1 and 1."""
    model = cobra.Model("star")
    model.add_reactions(
        [cobra.Reaction(f"r{k}", lower_bound=-1, upper_bound=1) for k in range(count)]
    )
    return model


def with_enzymes(model, costs, pool, link):
    """Each reaction needs `cost` of its own enzyme for a unit of flux, in either direction."""
    problem, enzymes = model.problem, []
    for reaction, cost in zip(model.reactions, costs, strict=False):
        enzymes.append(enzyme := problem.Variable(f"e_{reaction.id}", lb=0))
        need = cost * (reaction.forward_variable + reaction.reverse_variable)
        model.add_cons_vars([enzyme, problem.Constraint(enzyme - need, lb=0, ub=link)])
    total = problem.Variable("pool", lb=0, ub=pool)
    model.add_cons_vars([total, problem.Constraint(sum(enzymes) - total, lb=0, ub=0)])
    return model


@pytest.mark.parametrize("link", [None, 0])
def test_a_pool_of_25_enzymes_allows_the_fluxes_that_it_can_pay_for(link):
    costs, model = np.linspace(1, 2, 25), star(25)
    for reaction in model.reactions[3:]:
        reaction.lower_bound = 0
    system = from_cobra(with_enzymes(model, costs, 1.0, link))
    points = np.random.default_rng(0).dirichlet(np.ones(25), 40) / costs
    points[:, :3] *= np.sign(np.sin(np.arange(120.0) + 1)).reshape(40, 3)

    def is_allowed(x):
        density = system.model.log_density or (lambda x, labels: 0.0)
        return (system.model.constraints(x) > 0).all() & (density(x, None) == 0)

    found = jax.jit(jax.vmap(is_allowed))(np.concatenate([0.999 * points, 1.001 * points]))
    assert found.tolist() == [True] * 40 + [False] * 40


@long
def test_a_bound_on_the_total_absolute_flux_of_12_reactions(float32):
    model = star(12)
    total = sum(each.forward_variable + each.reverse_variable for each in model.reactions)
    model.add_cons_vars([model.problem.Constraint(total, lb=0, ub=1)])
    system = from_cobra(model)
    run = sj.sample(KEY, system.model, system.position, num_draws=40, target_ess=1000)
    assert abs(run.positions).sum(axis=2).max() < 1 + 1e-5
    assert_matches(run.estimate(lambda x, labels: abs(x).sum()), 12 / 13, cap=0.002)
    assert_matches(run.estimate(lambda x, labels: x @ x), 24 / (13 * 14), cap=0.002)


def test_the_textbook_network_has_24_dimensions():
    found = reduction_of(from_cobra(cobra.io.load_model("textbook")))
    assert found.basis.shape == (95, 24) and found.basis.any(axis=1).sum() == 87


def test_the_ranges_at_the_optimum_leave_one_loop():
    model = cobra.io.load_model("textbook")
    ranges = cobra.flux_analysis.flux_variability_analysis(model, processes=1).to_numpy()
    balances = cobra.util.create_stoichiometric_matrix(model)
    with pytest.warns(UserWarning, match="taken to meet"):
        system = polytope(A_eq=balances, b_eq=np.zeros(len(balances)), bounds=ranges)
    assert [model.reactions[int(k)].id for k in np.flatnonzero(spreads(system))] == [
        "FRD7",
        "SUCDi",
    ]
    np.testing.assert_allclose(system.position, ranges.mean(axis=1), rtol=0.01, atol=1e-9)
    np.testing.assert_allclose(balances @ system.position, 0, atol=1e-9)


def test_the_command_writes_fluxes_whose_names_stay_text(tmp_path, unoptimised_once, capsys):
    path, table = tmp_path / "model.json", tmp_path / "fluxes.csv"
    cobra.io.save_json_model(pathways(), path)
    options = ["--draws", "3", "--chains", "2", "--warmup", "0", "--no-cache"]
    options += ["--out", str(tmp_path / "run"), "--start", str(start := tmp_path / "start.csv")]
    start.write_text("'1e5,uptake,'=1+1\n0.1,0.3,0.2")
    assert main(["run", str(path), "--csv", str(table), *options]) == 0
    run = sj.load(tmp_path / "run")
    assert "start that was given" in " ".join(run.summary().split())
    fluxes = run.to_arviz().posterior["position"]
    np.testing.assert_array_equal(fluxes.sel(position_dim_0="1e5"), run.positions[..., 2])
    header, *rows = csv.reader(table.read_text().splitlines())
    assert header == ["uptake", "'=1+1", "'1e5"] and len(rows) == 6
    np.testing.assert_allclose(np.array(rows, float) @ [1, -1, -1], 0, atol=1e-15)
    path.write_text("{")
    assert main(["run", str(path)]) == 1 and "cannot read" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.json", "a.json.gz", "a.XML.GZ", "a.yml.gz"])
def test_a_network_may_be_compressed_and_have_a_byte_order_mark(tmp_path, name):
    model, plain = pathways(), tmp_path / "plain"
    writers = {"j": cobra.io.save_json_model, "X": cobra.io.write_sbml_model}
    writers.get(name[2], cobra.io.save_yaml_model)(model, str(plain))
    pack = gzip.compress if name.count(".") > 1 else bytes
    (tmp_path / name).write_bytes(pack(b"\xef\xbb\xbf" + plain.read_bytes()))
    found = read_network(str(tmp_path / name))
    assert cobra.util.create_stoichiometric_matrix(found).tolist() == [[1, -1, -1]]


@long
def test_a_genome_scale_network_has_582_dimensions():
    found = reduction_of(from_cobra(cobra.io.load_model("iJO1366")))
    assert found.basis.shape == (2583, 582) and found.basis.any(axis=1).sum() == 1705


@long
def test_a_replaced_density_keeps_the_budget_of_its_network():
    system = from_cobra(with_enzymes(star(8), np.ones(8), 1.0, None))
    model = system.model.replace(log_density=lambda x, labels: -x @ x)
    run = sj.sample(KEY, model, system.position, num_chains=32, num_draws=300)
    assert 0.9 < np.abs(run.positions).sum(axis=2).max() < 1 + 1e-9
    assert abs(sj.Reweighter(run).log_z(model).value) < 1e-9


@long
def test_reweighting_tells_a_small_bound_beside_a_large_one(float32):
    wide, narrow = (polytope(bounds=[(0, top), (0, 1e5)]) for top in (1.0, 0.5))
    reweighter = sj.Reweighter(sj.sample(KEY, wide.model, wide.position, num_chains=32))
    assert_matches(reweighter.estimate(wide.model, lambda x, labels: x[0]), 0.5, 0.01)
    with pytest.raises(ValueError, match="differ in their constraints"):
        reweighter.estimate(narrow.model, lambda x, labels: x[0])


@long
def test_a_reduced_model_is_reweighted_as_written_and_follows_new_walls():
    model = sj.Model(lambda x: jnp.append(x, 1 - x), strata=sj.Rules("inequality"))
    run = sj.sample(KEY, model, [0.0], num_chains=32)
    assert_matches(sj.Reweighter(run).estimate(model, lambda x, labels: x[0]), 0.5, 0.01)
    wider = run.kernel.model.replace(constraints=lambda x: jnp.append(x, 4 - x**2))
    assert_matches(sj.sample(KEY, wider, [0.5]).estimate(lambda x, labels: x[0]), 1, 0.01)
    with pytest.warns(UserWarning, match="it is those that diffuse"):
        sj.StickyBrownian(run.kernel.model, time_step=0.01)


@long
def test_a_model_with_hidden_equalities_is_reweighted_as_written():
    def segment(sign=-1, tilt=0.0):
        def walls(x):
            return jnp.array([x[0], sign * x[0], x[1], 1 - x[1]])

        return sj.Model(walls, lambda x, labels: tilt * x[1], strata=sj.Rules("inequality"))

    def height(x, labels):
        return x[1]

    reweighter = sj.Reweighter(sj.sample(KEY, segment(), [0.0, 0.5], num_chains=32))
    found = reweighter.estimate(segment(tilt=1.0), height)
    assert_matches(found, 1 / np.expm1(1), 0.01)
    traced = jax.jit(lambda tilt: reweighter.mean(segment(tilt=tilt), height))(1.0)
    assert traced == pytest.approx(found.value, rel=1e-4)
    with pytest.raises(ValueError, match="could only be 0 in the run"):
        reweighter.estimate(segment(sign=1), height)


@long
def test_chains_that_were_tuned_for_another_dimension_are_refused():
    whole, cut = polytope(bounds=[(0, 1)] * 3), polytope(bounds=[(0, 1), (0, 1), (0, 0)])
    chains = sj.warm_up(KEY, whole.model, whole.position, num_chains=32)
    with pytest.raises(ValueError, match="another dimension"):
        sj.expectation(KEY, cut.model, lambda x, labels: x, chains)
