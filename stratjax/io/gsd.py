"""Trajectories in HOOMD-blue's format."""

import os

import numpy as np
from jax.typing import ArrayLike

from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.particles.measures import Frames

# The format centres its box on the origin. This entry of the log says where that point was.
ORIGIN = "stratjax/origin"


def write_gsd(
    run: Draws, path: str | os.PathLike[str], chain: int, radii: ArrayLike | None
) -> None:
    hoomd = import_extra("gsd.hoomd", "gsd", "Writing GSD")
    frames = Frames(run)
    positions = frames.of_chain(chain).astype(float)
    (_, count, dimension), orientations = positions.shape, frames.orientations(chain)
    sizes = frames.radii_or(radii, count)
    diameters = np.ones(count) if sizes is None else 2 * sizes
    # The format needs every sphere inside a box, so a system with no box gets one that holds all.
    low, high = positions.min(axis=(0, 1)), positions.max(axis=(0, 1))
    centre, lengths = (low + high) / 2, high - low + 2 * diameters.max()
    is_periodic = np.zeros(dimension, bool)
    if frames.box is not None:
        lengths, is_periodic = map(np.array, zip(*frames.box, strict=True))
        centre = lengths / 2
        if frames.bodies.fixed:  # one may lie beyond a closed side, so the box must widen
            reach = 2.001 * abs(positions[0, list(frames.bodies.fixed)] - centre).max(axis=0)
            lengths = np.where(is_periodic, lengths, np.maximum(reach, lengths))
    names = list(dict.fromkeys(frames.types or "A"))
    numbers = [names.index(name) for name in frames.types or "A" * count]
    flat, edge = ((0, 0), (0, 3 - dimension)), np.nextafter(np.float32(lengths / 2), np.float32(0))
    with hoomd.open(os.fspath(path), "w") as file:
        for draw, position in enumerate(positions):
            frame, (spheres, bonds) = hoomd.Frame(), frames.shown(chain, draw)
            position = position[spheres]
            frame.configuration.step = draw * run.thin
            frame.configuration.box = [*lengths, *[lengths[0], 0][dimension - 1 :], 0, 0, 0]
            images = is_periodic * np.floor((position - centre) / lengths + 0.5)
            inside = np.clip(position - centre - images * lengths, -edge, edge)
            frame.particles.N, frame.particles.diameter = len(position), diameters[spheres]
            frame.particles.types, frame.particles.typeid = names, np.array(numbers)[spheres]
            frame.particles.position, frame.particles.image = (
                np.pad(inside, flat),
                np.pad(images, flat),
            )
            if frames.bodies.groups:  # the format names a body by one of its spheres
                firsts = np.searchsorted(np.arange(count)[spheres], frames.bodies.firsts)
                frame.particles.body = np.where(frames.bodies.is_alone, -1, firsts)[spheres]
            if orientations is not None:
                frame.particles.orientation = orientations[draw][spheres]
            frame.bonds.N, frame.bonds.types = len(bonds), ["bond"]
            frame.bonds.group, frame.bonds.typeid = bonds, np.zeros(len(bonds))
            frame.log[ORIGIN] = np.pad(centre, flat[1])
            file.append(frame)
