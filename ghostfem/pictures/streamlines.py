"""Draws the lines that a vector field follows across a section."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ghostfem.arrays import Floats
from ghostfem.pictures.sections import Section
from ghostfem.results.solution import Solution

_SAMPLES_A_SIDE = 121
_LINES = 12


def draw_streamlines(axes: Axes, solution: Solution, section: Section, name: str) -> None:
    """Of the named field at the last time. The lines start evenly across the place where it is strongest."""
    points, vectors = _sampled(solution, section, name)
    if np.nan_to_num(vectors).any():
        starts = _starts(points, vectors) / [unit.size for unit in section.units]
        _trace(axes, section, vectors, start_points=starts, broken_streamlines=False)


def fill_with_streamlines(axes: Axes, solution: Solution, section: Section, name: str) -> None:
    """The same with lines all over, so that each vortex has some."""
    _, vectors = _sampled(solution, section, name)
    if np.nan_to_num(vectors).any():
        _trace(axes, section, vectors, density=(section.aspect**-0.5, section.aspect**0.5))


def _sampled(solution: Solution, section: Section, name: str) -> tuple[Floats, Floats]:
    """(rows, columns, 2): even places in view, and the field's part in the section. It is NaN in a solid."""
    across, up = np.linspace(section.window.low, section.window.high, _SAMPLES_A_SIDE).T
    points = np.stack(np.meshgrid(across, up), axis=-1)
    vectors = solution.sample(name, section.in_domain(points.reshape(-1, 2)))
    vectors = vectors[:, section.axes].reshape(points.shape)
    if section.is_mirrored:
        vectors[..., 0] *= np.sign(points[..., 0])
    return points, vectors


def _trace(axes: Axes, section: Section, vectors: Floats, **seeding: Any) -> None:
    sizes = np.array([unit.size for unit in section.units])
    across, up = np.linspace(section.window.low / sizes, section.window.high / sizes, _SAMPLES_A_SIDE).T
    u, v = np.ma.masked_invalid(np.moveaxis(vectors / sizes, -1, 0))
    axes.streamplot(across, up, u, v, color="white", linewidth=0.8, arrowsize=0.9, **seeding)


def _starts(points: Floats, vectors: Floats) -> Floats:
    """(lines, 2): places in the liquid, on the row or the column of samples that the field crosses most densely.

    Args:
        points, vectors: (rows, columns, 2). The vectors are NaN in a solid.
    """
    strength = np.nan_to_num(np.abs(vectors))
    is_wet = ~np.isnan(vectors[..., 0])
    if strength[..., 1].sum() >= strength[..., 0].sum():
        crossing = strength[..., 1]
    else:
        crossing, is_wet, points = strength[..., 0].T, is_wet.T, points.swapaxes(0, 1)
    density = crossing.sum(axis=1) / np.maximum(is_wet.sum(axis=1), 1)
    # A line cannot start on the edge of the view, nor of a solid.
    density[[0, -1]] = -1
    density[1:-1] *= (is_wet[:-2] & is_wet[2:]).any(axis=1)
    row = density.argmax()
    wet = points[row, is_wet[row]]
    ranks = (np.arange(_LINES) + 0.5) / _LINES * (len(wet) - 1)
    return np.stack([np.interp(ranks, np.arange(len(wet)), along) for along in wet.T], axis=1)
