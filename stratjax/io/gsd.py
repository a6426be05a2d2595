"""Trajectories in HOOMD-blue's format."""

import os
from typing import Any

import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.io.xyz import as_radii, bonds_of, particle_frames


def write_gsd(run: Draws, path: str | os.PathLike[str], chain: int, radii: Any) -> None:
    hoomd = import_extra("gsd.hoomd", "gsd", "Writing GSD")
    frames, labels = particle_frames(run, chain)
    _, count, dimension = frames.shape
    diameters = 2 * as_radii(0.5 if radii is None else radii, count)
    # The format wants every sphere inside a box about the origin, so an open axis gets one.
    low, high = frames.min(axis=(0, 1)), frames.max(axis=(0, 1))
    centre, lengths = (low + high) / 2, high - low + 2 * diameters.max()
    for axis, (length, is_periodic) in enumerate(run._outline.cell or ()):
        if is_periodic or (low[axis] > 0 and high[axis] < length):
            centre[axis], lengths[axis] = length / 2, length
    flat = 3 - dimension
    with hoomd.open(os.fspath(path), "w") as file:
        for draw, (position, theirs) in enumerate(zip(frames, labels, strict=True)):
            frame, bonds = hoomd.Frame(), bonds_of(run.names, theirs)
            frame.configuration.step = draw * run.thin
            frame.configuration.box = [*lengths, *[lengths[0], 0][2 - flat :], 0, 0, 0]
            images = np.floor((position - centre) / lengths + 0.5)
            inside = position - centre - images * lengths
            frame.particles.N, frame.particles.diameter = count, diameters
            frame.particles.position = np.pad(inside, ((0, 0), (0, flat)))
            frame.particles.image = np.pad(images, ((0, 0), (0, flat)))
            frame.bonds.N, frame.bonds.types = len(bonds), ["bond"]
            frame.bonds.group = np.reshape(bonds, (-1, 2))
            frame.bonds.typeid = np.zeros(len(bonds))
            file.append(frame)
