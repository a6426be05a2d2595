"""The `stratjax` command."""

import itertools
import json

import numpy as np
import pandas
import pytest
from common import assert_matches

import stratjax as sj
from stratjax import sampling
from stratjax.cli.main import main
from stratjax.cli.models import parse_variations
from stratjax.cli.start import read_position

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = ["--chains", "3", "--warmup", "40", "--draws", "30"]
TRIANGLE = np.array([[0, 0], [1, 0], [0.5, 0.866]])


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def report(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    return json.loads(printed.out)


def test_run_resume_summary_and_plot(capsys, tmp_path):
    report(capsys, "run", "trimer", "--set", "kappa=2", "--out", "a", *SHORT)
    resumed = report(capsys, "resume", "a", "--draws", "60")
    assert resumed == report(capsys, "run", "trimer", "--set", "kappa=2", *SHORT, "--draws", "60")
    assert resumed == report(capsys, "resume", "a")
    assert report(capsys, "summary", "a")["strata"] == resumed["strata"]
    assert [row["count"] for row in resumed["equalities"]] == [2, 3]
    assert main(["summary", "a"]) == main(["plot", "a", "a.png"]) == 0
    assert "Bonds" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_rounded_start_is_read_as_the_exact_one(tmp_path):
    (tmp_path / "start.csv").write_bytes(b"\xef\xbb\xbfx,y\r\n0,0\r\n1.0000,0\r\n0.5000,0.8661\r\n")
    state = sj.RandomWalk(sj.systems.trimer().model).init(sj.read_start("start.csv", (3, 2)))
    assert state.labels.tolist() == [sj.EQUALITY] * 3
    np.testing.assert_allclose(state.position, TRIANGLE, atol=1e-4)


def test_a_users_file_and_start(capsys, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import stratjax as sj\nmodel = sj.Model(lambda x: 1 - x @ x)\n"
    )
    (tmp_path / "start.txt").write_text("0.6\n0.8\n")
    found = report(capsys, "run", "mine.py", "--start", "start.txt", *SHORT)
    assert {tuple(stratum["labels"]) for stratum in found["strata"]} == {(1,), (2,)}


def test_a_start_for_a_dict(capsys, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import stratjax as sj\nposition = {'b': [9.0, 9.0], 'a': 9.0}\n"
        "model = sj.Model(lambda x: 1 - x['a'] ** 2 - x['b'] @ x['b'])\n"
    )
    (tmp_path / "start.txt").write_text("0.1 0.2 0.3")
    report(capsys, "run", "mine.py", "--start", "start.txt", "--out", "a", *SHORT)
    assert sj.load("a").positions["b"].shape == (3, 30, 2)


TREE = {"mu": 0.0, "beta": np.zeros(2), "none": None}


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.txt", "2\n3\n1"),
        ("a.txt", "9 9 9\n9 9 9\n2 3 1"),
        ("a.csv", "mu,beta[0],beta[1]\n1,2,3"),
        ("a.csv", "beta[1],mu,beta[0]\n3,1,2"),
        ("a.txt", "# mu beta_0 beta_1\n1 2 3"),
        ("a.json", '{"mu": 1, "beta": [2, 3], "note": "other keys are passed over"}'),
        ("a.npz", {"mu": [1], "beta": [2, 3]}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as 3 frames")
def test_each_leaf_gets_its_own_numbers(tmp_path, name, data):
    np.savez(name, **data) if isinstance(data, dict) else (tmp_path / name).write_text(data)
    found = read_position(tmp_path / name, TREE, -1)
    assert (found["mu"], found["beta"].tolist(), found["none"]) == (1, [2, 3], None)


def test_a_dict_of_one_array_and_a_nested_one(tmp_path):
    np.save("a.npy", TRIANGLE)
    assert (read_position(tmp_path / "a.npy", {"x": 0 * TRIANGLE}, -1)["x"] == TRIANGLE).all()
    (tmp_path / "a.json").write_text('{"a": {"b": 1}, "c": [2, [3, 4]]}')
    found = read_position(tmp_path / "a.json", {"a": {"b": 0.0}, "c": (0.0, np.zeros(2))}, -1)
    assert (found["a"]["b"], found["c"][0], found["c"][1].tolist()) == (1, 2, [3, 4])


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.json", '{"a": [1, 2]}', "it lacks 'b'"),
        ("a.json", '{"a": [1, 2], "b": 3}', r"b has the shape \(\)"),
        ("a.npz", "1 2 3 4", "Cannot read the start"),
        ("a.csv", "a,b\n1,2\n3,4", r"shape \(2, 2\)"),
    ],
)
def test_a_start_that_does_not_fit_the_dict_is_refused(tmp_path, name, data, message):
    (tmp_path / name).write_text(data)
    with pytest.raises(ValueError, match=rf"{message}.*a of shape \(2,\), b of shape"):
        read_position(tmp_path / name, {"a": np.zeros(2), "b": np.zeros(2)}, -1)


FLUXES = pandas.Series({"PGI": 2.0, "EX_glc(e)": -1.5, "spare": 9.0, "ATPM": 3.0}, name="fluxes")
REACTIONS = ["EX_glc(e)", "PGI", "ATPM"]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.csv", FLUXES.to_csv()),
        ("a.csv", FLUXES.rename(None).to_csv(sep=";", decimal=",")),
        ("a.tsv", FLUXES.to_csv(sep="\t", header=False)),
        ("a.csv", pandas.DataFrame({"reduced_costs": 0 * FLUXES, "fluxes": FLUXES}).to_csv()),
        ("a.csv", pandas.DataFrame([0 * FLUXES, FLUXES], index=[0, 1]).to_csv()),
        ("a.txt", '"ATPM" "PGI" "EX_glc.e."\n"1" 3 2 -1.5'),
        ("a.txt", "# ATPM PGI EX_glc(e)\n3 2 -1.5"),
        ("a.txt", "A start with PGI switched on\n-1.5 2 3"),
        ("a.json", FLUXES.to_json()),
        ("a.json", FLUXES.to_json(orient="split")),
        ("a.json", FLUXES.to_frame().to_json()),
    ],
    ids=itertools.count(),
)
def test_variables_are_found_by_their_names(tmp_path, name, data):
    (tmp_path / name).write_text(data)
    assert read_position(tmp_path / name, np.zeros(3), -1, REACTIONS).tolist() == [-1.5, 2, 3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            "ATPM,PGI,glucose\n3,2,1",
            r"2 of the 3 variables, and has no plain number for EX_glc\(e\)",
        ),
        ("ATPM,3\nPGI,2\nEX_glc(e),1\nPGI,4", "PGI twice"),
        ("ATPM,3,4\nPGI,2,4\nEX_glc(e),1,4", "2 numbers after its name"),
    ],
)
def test_names_that_do_not_settle_the_start_are_refused(tmp_path, data, message):
    (tmp_path / "a.csv").write_text(data)
    with pytest.raises(ValueError, match=message):
        read_position(tmp_path / "a.csv", np.zeros(3), -1, REACTIONS)


NUMPYRO = """
import numpyro, numpyro.distributions as dist, stratjax as sj
def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), 1), obs=y)
system = sj.systems.from_numpyro(model, 2.0)
"""


@pytest.mark.long
def test_a_numpyro_model_is_run_and_resumed(capsys, tmp_path):
    (tmp_path / "mine.py").write_text(NUMPYRO)
    report(capsys, "run", "mine.py", "--out", "a", "--draws", "30", "--chains", "64")
    report(capsys, "resume", "a", "--draws", "100")
    assert_matches(sj.load("a").estimate(lambda x, labels: x["mu"]), 1, cap=0.03)


def test_a_frame_is_chosen_and_remembered(capsys, tmp_path):
    np.save("a.npy", [TRIANGLE, np.zeros((3, 2))])  # the last frame is no valid start
    report(capsys, "run", "trimer", "--start", "a.npy", "--frame", "-2", "--out", "a", *SHORT)
    report(capsys, "resume", "a")
    # A folder from before there was a --frame.
    note = tmp_path / "a" / "command.json"
    note.write_text(
        json.dumps({k: v for k, v in json.loads(note.read_text()).items() if k != "frame"})
    )
    np.save("a.npy", [np.zeros((3, 2)), TRIANGLE])
    report(capsys, "resume", "a")


def test_a_named_function_with_the_papers_kernel(capsys, tmp_path):
    (tmp_path / "mine.py").write_text("from stratjax.systems import parabola_and_line as make\n")
    report(
        capsys,
        "run",
        "mine.py:make",
        "--set",
        "height=1",
        "--paper",
        "--float64",
        "--out",
        "a",
        *SHORT,
    )
    run = sj.load("a")
    assert isinstance(run.kernel, sj.RandomWalk) and run.positions[..., 1].max() < 1 + 1e-9


def test_ctrl_c_in_an_extension_says_how_to_finish_it(capsys, monkeypatch):
    report(capsys, "run", "trimer", "--out", "a", *SHORT)
    whole_run = sampling.run_loop

    def one_chunk(*arguments):
        yield next(whole_run(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "run_loop", one_chunk)
        assert main(["resume", "a", "--draws", "600"]) == 130
    advice = capsys.readouterr().err.split("Go on with: stratjax")[1].split()
    assert sj.load("a").num_draws < 600
    assert main(advice) == 0 and sj.load("a").num_draws == 600


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "polymr"], "no system called 'polymr'"),
        (["run", "trimer", "--set", "kapa=1"], "it takes: kappa"),
        (["run", "trimer", "--chains", "0", "--out", "new"], "num_chains is 0"),
        (["run", "trimer", "--start", "none.csv"], "No such file"),
        (["run", "trimer", "--frame", "0"], "Name the file with --start"),
        (["run", "broken.py"], "broken.py fails at line 2: ZeroDivisionError"),
        (["summary", "."], "not a stratjax checkpoint"),
        (["resume", "nowhere"], "not a stratjax checkpoint"),
    ],
)
def test_errors_take_one_line(capsys, tmp_path, arguments, message):
    (tmp_path / "broken.py").write_text("x = 0\n1 / x\n")
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and message in printed.err and printed.err.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["broken.py"]


def test_words_on_the_command_line_are_read_as_values():
    found = parse_variations(["periodic=false,True", "kappa=1,inf"])
    assert found == [{"periodic": False, "kappa": 1}, {"periodic": True, "kappa": np.inf}]
