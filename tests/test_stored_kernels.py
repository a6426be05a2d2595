"""A run of every kernel of a release opens whole, and goes on as that release would have."""

import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from stored_cases import CASES, STORED, VERSIONS, patches, run_case

import stratjax as sj
from stratjax.kernels import storage

pytestmark = pytest.mark.usefixtures("lightly_optimised", "unoptimised")

FOLDERS = {
    name: Path(__file__).parent / f"data/kernels-v{v}/{name}" for name, v in VERSIONS.items()
}
CLASSES = {"reflecting": sj.Hamiltonian, "billiards": sj.Hamiltonian, "cycle": sj.Cycle}
CLASSES |= {"brownian": sj.StickyBrownian, "polytope": sj.Hamiltonian}
CLASSES |= {"patches": sj.Kernel, "patches-sketched": sj.Kernel}


def draws_of(run):
    """Under the names that next.npz has for them."""
    if isinstance(run.positions, dict):
        return {f"positions_{k}": v for k, v in run.positions.items()} | {"labels": run.labels}
    return {"positions": run.positions, "labels": run.labels}


@pytest.mark.parametrize("name", CASES)
def test_it_opens_whole(name, tmp_path):
    run, stored = sj.load(FOLDERS[name]), np.load(FOLDERS[name] / "state.npz")
    expected, settings = np.load(FOLDERS[name] / "next.npz"), json.loads(str(stored["kernel"]))
    counts = stored["counts"] if VERSIONS[name] == 2 else stored["counts"].sum(axis=0)
    run.save(tmp_path / "again")
    for each in (run, sj.load(tmp_path / "again")):
        for part, found in draws_of(each).items():
            np.testing.assert_array_equal(found, expected[part][:, :STORED])
        np.testing.assert_array_equal(each.counts, counts)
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
    shutil.copytree(FOLDERS[name], tmp_path / "run")
    with warnings.catch_warnings(action="ignore"):
        run = run_case(name, 2 * STORED, tmp_path / "run")
    expected = np.load(FOLDERS[name] / "next.npz")
    for each in (run, sj.load(tmp_path / "run")):
        for part, found in draws_of(each).items():
            np.testing.assert_allclose(found, expected[part], rtol=1e-6, atol=1e-6)


@pytest.mark.long
def test_other_patches_are_refused_by_any_later_release(tmp_path, monkeypatch):
    shutil.copytree(FOLDERS["patches-sketched"], tmp_path / "run")
    monkeypatch.setitem(CASES, "patches", lambda: patches(kappa=2))
    monkeypatch.setattr(sj, "__version__", "later")
    with pytest.raises(ValueError, match="another model .* log_density"):
        run_case("patches", 2 * STORED, tmp_path / "run")


def test_every_kernel_that_can_be_stored_has_a_run():
    stored = (np.load(folder / "state.npz")["kernel"] for folder in FOLDERS.values())
    assert set(re.findall(r'"type": "(\w+)"', "".join(map(str, stored)))) >= set(storage._classes)
