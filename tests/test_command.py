"""The `stratjax` command, and the files that it reads."""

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


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.txt", b"# three discs\n0 0\n 1.0e0   0\n.5 +0.866\n\n"),
        ("a.csv", "Run 7 of 2026\nid,X (µm),Y (µm)\n1,0,0\n2,1,0\n3,0.5,0.866\n".encode("cp1252")),
        ("a.csv", b',x,y\n0,0.0,0.0\n1,1.0,0.0\n2,"0.5","0.866"\n,,\n'),
        ("a.csv", b"x;y\r0;0\r1;0\r0,5;0,866\r"),
        ("a.tsv", "x\ty\n0\t0\n1\t\u22120\n0.5\t0.866\n".encode("utf-16")),
        ("a.csv", b",0,1\n0,0,0\n1,1,0\n2,0.5,0.866\n"),
        ("a.csv", b"# bonds 0,1 1,2\n0,0 # first\n1,0 # second\n0.5,0.866\n"),
        ("a.csv", b"x,y,note,by\n0,0,a,b\n1,0,,\n0.5,0.866,,\n"),
        ("a.txt", b"# id y x\n7 0 0\n8 0 1\n9 0.866 0.5\n"),
        ("a.txt", b"Frame 100\n0\t\t0\n1\t\t0\n0.5\t0.866\n"),
        ("a.txt", b"A 0 0\nA 1 0\nB 0.5 0.866\n"),
        ("a.txt", b"0, 0, 1, 0, 0.5, 0.866"),
        (
            "a.xyz",
            b"3\n\nH 9 9 9\nH 8 8 8\nH 7 7 7\n3\nlast frame\nH 0 0 0\nH 1 0 0\nH 0.5 0.866 0\n",
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    np.testing.assert_array_equal(sj.read_start(name, (3, 2)), TRIANGLE)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.csv", b"0,0\n1,o\n0.5,0.866\n", "line 2 has 'o' where a number belongs"),
        ("a.csv", b"0,0\n1\n0.5,0.866\n", "line 2 has 1 cells"),
        ("a.csv", b"0,1,0.5\n0,0,0.866\n", r"shape \(2, 3\), and the model needs \(3, 2\)"),
        ("a.txt", b"x y\n0 0 0.5\n1 0 0.5\n0.5 0.866 0.5\n", "Name every column"),
        ("a.txt", b"nan nan\n0 0\n1 0\n0.5 0.866\n", "line 1 has 'nan'"),
        ("a.csv", b"x,y\n#DIV/0!,0\n1,0\n0.5,0.866\n", "line 2 has '#DIV/0!'"),
        ("a.csv", b"0,0\n1,0\n0.5,(0.866)\n", r"line 3 has '\(0.866\)'"),
        ("a.csv", b"x,y\n", "no row of numbers"),
        ("a.xyz", b"3\n\nH 0 0 0\n", "lacks some of its 3 rows"),
        ("a.xlsx", b"PK\x03\x04\0\0", "not text"),
    ],
)
def test_unreadable_tables_are_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        sj.read_start(name, (3, 2))


def test_npy(tmp_path):
    np.save("a.npy", TRIANGLE)
    np.testing.assert_array_equal(sj.read_start("a.npy"), TRIANGLE)
