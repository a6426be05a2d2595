"""The files that runs are exported to."""

from pathlib import Path

import ase.io
import jax
import numpy as np
import pytest

import stratjax as sj
from stratjax.particles import Bonds, Box, Energy, Spheres, build


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("lengths", "periodic", "blocks"),
    [
        ([2.5, 3.0], [True, True], []),
        ([2.5, 4.0, 3.0], [True, False, True], [Energy(lambda x: x[0, 1] ** 2)]),
    ],
)
def test_an_export_carries_the_periodic_cell(lengths, periodic, blocks):
    start = np.ones((2, len(lengths)))
    start[:, 0] = 0.25, 1.75  # bonded across the boundary
    box = Box(lengths, periodic=periodic)
    system = build(Spheres(2, len(lengths)), Bonds([(0, 1)]), box, *blocks, position=start)
    options = {"num_chains": 1, "num_warmup": 0, "num_draws": 10, "checkpoint": "run"}
    run = sj.sample(jax.random.key(0), sj.RandomWalk(system.model), system.position, **options)
    run.to_xyz("a.xyz")
    sj.load("run").to_xyz("b.xyz")
    assert Path("a.xyz").read_text() == Path("b.xyz").read_text()
    frames = ase.io.read("a.xyz", ":")
    assert frames[0].pbc.tolist() == [*periodic, False][:3]
    assert frames[0].cell.lengths()[: len(lengths)].tolist() == lengths
    assert max(atoms.get_distance(0, 1) for atoms in frames) > 1.1
    np.testing.assert_allclose([atoms.get_distance(0, 1, mic=True) for atoms in frames], 1, 1e-6)
    np.testing.assert_array_equal(sj.read_start("a.xyz", start.shape, frame=3), run.positions[0, 3])
