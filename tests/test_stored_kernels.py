"""A run of every kernel of the release opens whole, and goes on as the release would have."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from stored_cases import CASES, STORED, run_case

import stratjax as sj

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = Path(__file__).parent / "data" / "kernels-v2"
CLASSES = {"reflecting": sj.Hamiltonian, "billiards": sj.Hamiltonian, "cycle": sj.Cycle}
CLASSES |= {"brownian": sj.StickyBrownian}


@pytest.mark.parametrize("name", CASES)
def test_it_opens_whole(name, tmp_path):
    run, stored = sj.load(DATA / name), np.load(DATA / name / "state.npz")
    expected, settings = np.load(DATA / name / "next.npz"), json.loads(str(stored["kernel"]))
    run.save(tmp_path / "again")
    for each in (run, sj.load(tmp_path / "again")):
        np.testing.assert_array_equal(each.positions, expected["positions"][:, :STORED])
        np.testing.assert_array_equal(each.labels, expected["labels"][:, :STORED])
        np.testing.assert_array_equal(each.counts, stored["counts"])
        assert isinstance(each.kernel, CLASSES.get(name, sj.LevelSetWalk))
        assert each.summary().data["kernel"] == settings["type"]
        for setting in {"sigma", "sigma_bdy", "gain_odds", "step_size"} & set(settings):
            np.testing.assert_array_equal(getattr(each.kernel, setting), settings[setting])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "mixed-flat" else [pytest.mark.long])
        for name in CASES
    ],
)
def test_it_goes_on_with_the_draws_of_the_release(name, tmp_path):
    shutil.copytree(DATA / name, tmp_path / "run")
    with warnings.catch_warnings(action="ignore"):
        run = run_case(name, 2 * STORED, tmp_path / "run")
    expected = np.load(DATA / name / "next.npz")
    for each in (run, sj.load(tmp_path / "run")):
        np.testing.assert_allclose(each.positions, expected["positions"], rtol=1e-6, atol=1e-6)
        np.testing.assert_array_equal(each.labels, expected["labels"])
