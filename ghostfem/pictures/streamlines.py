"""Draws the lines that a vector field follows across a section."""

import numpy as np
from matplotlib.axes import Axes

from ghostfem.arrays import Floats
from ghostfem.pictures.sections import Section
from ghostfem.results.solution import Solution

_SAMPLES_A_SIDE = 121
_LINES = 12


def draw_streamlines(axes: Axes, solution: Solution, section: Section, name: str) -> None:
    """Of the named field at the last time. The lines start evenly across the place where it is strongest."""
    window = section.window
    across, up = np.linspace(window.low, window.high, _SAMPLES_A_SIDE).T
    points = np.stack(np.meshgrid(across, up), axis=-1)
    vectors = solution.sample(name, section.in_domain(points.reshape(-1, 2)))
    vectors = vectors[:, section.axes].reshape(points.shape)
    if section.is_mirrored:
        vectors[..., 0] *= np.sign(points[..., 0])
    if not np.nan_to_num(vectors).any():
        return
    sizes = np.array([unit.size for unit in section.units])
    axes.streamplot(
        across / sizes[0],
        up / sizes[1],
        np.ma.masked_invalid(vectors[..., 0] / sizes[0]),
        np.ma.masked_invalid(vectors[..., 1] / sizes[1]),
        start_points=_starts(points, vectors) / sizes,
        broken_streamlines=False,
        color="white",
        linewidth=0.8,
        arrowsize=0.9,
    )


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
