"""The `stratjax` command."""

import json

import numpy as np
import pytest

import stratjax as sj
from stratjax import sampling
from stratjax.cli.main import main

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
    whole_run = sampling.run_chunks

    def one_chunk(*arguments):
        yield next(whole_run(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "run_chunks", one_chunk)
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
