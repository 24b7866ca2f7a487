"""Cut cells, with no equation: areas, moments, perimeters, pockets and warnings."""

import numpy as np
import pytest
from exact import hole, order, salt
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.integrate import quad

import ghostfem as gf
from ghostfem.galerkin.space import Space
from ghostfem.galerkin.stencils import apply
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.resolution import resolution_warnings
from ghostfem.geometry.wall import Wall


def cut_grid(cells=16, *, snap=True, **domain):
    cells = (cells, cells) if isinstance(cells, int) else cells
    return CutGrid.of(salt(1, epsilon=1, domain={"cells": cells, **domain}), snap=snap)


def moment(cut, p, q):
    """The integral of x^p y^q, for p and q up to 2, as a product of two bilinear functions."""
    x, y = cut.grid.points.T
    one, other = x ** min(p, 1) * y ** min(q, 1), x ** (p // 2) * y ** (q // 2)
    return np.vdot(one, apply(Space(cut).mass(), other))


def half_plane_moment(slope, height, p, q):
    """The same over the part of the unit square below a line."""
    kinks = [x for x in ((0 - height) / (slope or 1), (1 - height) / (slope or 1)) if 0 < x < 1]
    integrand = lambda x: x**p * np.clip(height + slope * x, 0, 1) ** (q + 1) / (q + 1)  # noqa: E731
    return quad(integrand, 0, 1, points=kinks or None, epsabs=1e-14)[0]


RANDOM_LINES = np.random.default_rng(1).uniform([-1.5, 0.3], [1.5, 0.7], (6, 2)).tolist()
ALIGNED_LINES = [(0, 0.5), (1, 0), (-1, 1), (0.5, 0.25), (2, -0.5)]  # along a grid line, and through nodes


@pytest.mark.parametrize(("slope", "height"), RANDOM_LINES + ALIGNED_LINES)
def test_moments_are_exact_for_a_straight_wall(slope, height):
    # Snapping moves a wall on purpose, except where it already passes through the nodes.
    snap = (slope, height) in ALIGNED_LINES
    cut = cut_grid((16, 8), snap=snap, container=gf.Formula(level_set=f"sinh(3 * (y - {height} - {slope} * x))"))
    for p in range(3):
        for q in range(3):
            assert moment(cut, p, q) == pytest.approx(half_plane_moment(slope, height, p, q), abs=1e-13)


def test_circles_are_second_order_over_random_shifts():
    radius, sizes = 0.3, [20, 40, 80, 160]
    centers = [(0.5, 0.5), *np.random.default_rng(2).uniform(0.4, 0.6, (5, 2)).tolist()]
    errors = []
    for cells in sizes:
        worst = np.zeros(3)
        for cx, cy in centers:
            cut = cut_grid(cells, container=gf.Circle(center=(cx, cy), radius=radius))
            area = np.pi * radius**2
            exact = [area, area * (cx**2 + radius**2 / 4) * cy, 2 * np.pi * radius]
            found = [moment(cut, 0, 0), moment(cut, 2, 1), Wall(cut, "container").weights.sum()]
            worst = np.maximum(worst, np.abs(np.subtract(found, exact)) / exact)
        errors.append(worst)
    for column in np.transpose(errors):
        assert 1.8 < order(1 / np.array(sizes), column) < 2.6
        assert column[-1] < 2e-4


@pytest.mark.parametrize(
    ("domain", "area", "accuracy"),
    [
        ({}, 1, 1e-14),
        ({"holes": {"h": gf.Rectangle(x=(0.25, 0.5), y=(0.25, 0.75))}}, 0.875, 1e-14),
        ({"container": gf.Rectangle(x=(0, 1), y=(0, 1))}, 1, 1e-14),
        ({"container": gf.Rectangle(x=(0.25, 0.75), y=(0, 0.5))}, 0.25, 1e-14),
        ({"holes": {"h": gf.Polygon(points=[(0.25, 0.5), (0.5, 0.75), (0.75, 0.5), (0.5, 0.25)])}}, 0.875, 1e-14),
        ({"holes": {"h": gf.Ellipse(center=(0.5, 0.5), radii=(0.4, 0.1), angle=30)}}, 1 - 0.04 * np.pi, 1e-3),
        (hole(0.25, (0.25, 0.5)), 1 - np.pi / 16, 1e-3),  # tangent to a side
        (hole(0.5, (0, 0)), 1 - np.pi / 16, 1e-3),  # across a corner
        (
            {"holes": {n: gf.Circle(center=(x, 0.5), radius=0.2) for n, x in (("a", 0.4), ("b", 0.6))}},
            1 - 0.04 * (4 * np.pi / 3 + np.sqrt(3) / 2),
            1e-3,
        ),
        ({"container": gf.Circle(center=(0.5, 0.5), radius=0.45), **hole(0.4)}, np.pi * 0.0425, 1e-3),
    ],
)
def test_areas_of_shapes(domain, area, accuracy):
    assert ControlVolumes(cut_grid(64, **domain)).volumes.sum() == pytest.approx(area, abs=accuracy)


@pytest.mark.parametrize("cells", [(10, 1), (16, 16)])
@pytest.mark.parametrize(
    "shape", [gf.Rectangle(x=(0, 0.39), y=(0, 1)), gf.Polygon(points=[(0, 0), (0.33, 0), (0.45, 1), (0, 1)])]
)
def test_an_edge_along_the_box_is_no_wall(shape, cells):
    as_hole, as_container = (
        cut_grid(cells, snap=False, holes={"h": shape}),
        cut_grid(cells, snap=False, container=shape),
    )
    assert [moment(as_hole, 0, 0), moment(as_container, 0, 0)] == pytest.approx([0.61, 0.39], abs=1e-13)
    assert as_hole.region.contains(np.array([[0.2, 0], [0.6, 0]])).tolist() == [False, True]


def test_an_ellipse_turns_anticlockwise():
    region = cut_grid(container=gf.Ellipse(center=(0.5, 0.5), radii=(0.4, 0.1), angle=45)).region
    assert region.contains(np.array([[0.7, 0.7], [0.7, 0.3]])).tolist() == [True, False]


def test_an_image_gives_a_smooth_shape_the_right_way_up(tmp_path):
    rows, columns = np.mgrid[:200, :200] + 0.5
    Image.fromarray(np.hypot(columns - 70, rows - 60) > 40).save(tmp_path / "disc.png")
    cut = cut_grid(80, container=gf.Image(file=tmp_path / "disc.png"))
    area = moment(cut, 0, 0)
    assert area == pytest.approx(np.pi * 0.04, rel=3e-3)
    assert [moment(cut, 1, 0) / area, moment(cut, 0, 1) / area] == pytest.approx([0.35, 0.7], abs=1e-3)
    assert Wall(cut, "container").weights.sum() == pytest.approx(0.4 * np.pi, rel=5e-3)  # a staircase has 1.6


@pytest.mark.parametrize("steepness", [1e-6, 1, 1e6])
def test_snapping_goes_by_distance_not_by_value(steepness):
    def snapped(gap):
        return cut_grid(20, container=gf.Formula(level_set=f"{steepness} * (x - 0.5 - {gap})")).snapped.sum()

    assert (snapped(0.9 / 20**2), snapped(1.1 / 20**2)) == (21, 0)


def test_ghost_nodes_are_the_dry_corners_of_wet_cells():
    cut = cut_grid(10, container=gf.Formula(level_set="x - 0.45"))
    assert [cut.liquid[:11].sum(), cut.ghost[:11].sum(), (~cut.active[:11]).sum()] == [5, 1, 5]


def test_grading_starts_at_the_asked_widths_and_grows_smoothly():
    grid = Grid.of(gf.Domain(cells=(80, 30), grading={"left": 1e-5, "right": 1e-3, "top": 1e-2}))
    widths, heights = grid.widths
    assert [widths[0], widths[-1], heights[-1]] == pytest.approx([1e-5, 1e-3, 1e-2], rel=1e-9)
    assert (grid.lines[0][0], grid.lines[0][-1]) == (0, 1)
    assert np.abs(np.diff(np.log(widths))).max() < np.log(1.2)


def slab(start, end):
    return gf.Rectangle(x=(start, end), y=(-1, 2))


@pytest.mark.parametrize(
    ("holes", "pockets", "words"),
    [
        ({"w": slab(0.42, 0.58)}, 2, None),
        ({"w": slab(0.49, 0.51)}, 1, "leak through it, near (0.5,"),
        ({"w": slab(0.512, 0.513)}, 1, "leak through it, near (0.51"),
        ({"a": slab(0.3, 0.51), "b": slab(0.515, 0.7)}, 2, "closed or badly resolved, near (0.51"),
        ({"dot": gf.Circle(center=(0.52, 0.52), radius=0.005)}, 1, "'dot' is smaller than a cell"),
    ],
)
def test_thin_features_are_reported_with_their_place(holes, pockets, words):
    cut = cut_grid(20, holes=holes)
    assert cut.pockets.max() + 1 == pockets
    said = " ".join(resolution_warnings(cut))
    assert words in said if words else not said


def test_resolved_shapes_raise_no_warning():
    for cx, cy, radius in np.random.default_rng(3).uniform([0.45, 0.45, 0.1], [0.55, 0.55, 0.3], (20, 3)):
        shape = gf.Circle(center=(cx, cy), radius=radius)
        assert resolution_warnings(cut_grid(30, holes={"h": shape})) == []
        assert resolution_warnings(cut_grid(30, container=shape)) == []


coordinates = st.one_of(st.floats(-0.1, 1.1), st.sampled_from([0, 0.25, 0.5, 1]))
circles = st.builds(gf.Circle, center=st.tuples(coordinates, coordinates), radius=st.floats(0.01, 0.3) | st.just(0.25))


@settings(max_examples=80)
@given(st.lists(circles, min_size=1, max_size=2), st.integers(2, 24), st.integers(2, 24))
def test_any_cut_closes_and_gives_an_m_matrix(holes, nx, ny):
    cut = cut_grid((nx, ny), holes={f"h{i}": shape for i, shape in enumerate(holes)})
    geometry = ControlVolumes(cut)
    area = geometry.volumes.sum()
    assert ((geometry.volumes > 0) == cut.active).all()
    assert all((edges.weights >= 0).all() for edges in geometry.edges)
    plane = cut.grid.points @ [1, 2]
    assert sum(edges.weights @ edges.rise(plane) ** 2 for edges in geometry.edges) == pytest.approx(5 * area)
    assert plane @ apply(Space(cut).stiffness(), plane) == pytest.approx(5 * area)
    # The divergence theorem for (x - 3 y + 1) e_x; a wall on the box belongs to the side and to its shape.
    flux = 0
    for name in cut.facets:
        wall = Wall(cut, name)
        x, y = wall.points.T
        counted = wall.is_side | ~np.isin(x.reshape(-1, 3).round(14), [0, 1]).all(axis=1).repeat(3)
        flux += (wall.weights * wall.facets.normals[:, 0].repeat(3) * (x - 3 * y + 1))[counted].sum()
    assert flux == pytest.approx(area, abs=1e-12)


def test_the_tip_of_a_wedge_on_grid_lines_has_its_true_wall():
    wedge = gf.Polygon(points=[(0.5, 0.5), (2, 0.5), (2, 2), (0.8, 2)])
    cut = cut_grid(20, holes={"wedge": wedge})
    assert Wall(cut, "wedge").weights.sum() == pytest.approx(0.5 + np.hypot(0.1, 0.5), rel=1e-12)
    assert resolution_warnings(cut) == []


def refined_lines(cells, refine, **domain):
    return Grid.of(gf.Domain(cells=[cells], refine=refine, **domain)).lines[0]


def test_refinement_gives_the_asked_sizes_and_grows_smoothly():
    places = [{"x": [0.3, 0.302], "size": 1e-4}, {"x": 0.8, "size": 1e-6}]
    lines = refined_lines(400, places, grading={"left": 1e-3})
    widths = np.diff(lines)
    assert len(widths) == 400
    assert {0, 0.3, 0.302, 0.8, 1} <= set(lines)
    assert widths[(lines[:-1] >= 0.3) & (lines[1:] <= 0.302)] == pytest.approx(1e-4, rel=0.05)
    assert [widths[0], widths[lines[:-1] == 0.8][0]] == pytest.approx([1e-3, 1e-6], rel=0.06)
    assert np.abs(np.diff(np.log(widths))).max() < np.log(1.12)


def test_a_size_that_uniform_cells_already_meet_leaves_them_even():
    assert np.diff(refined_lines(100, {"x": 0.5, "size": 0.1})) == pytest.approx(0.01)


def test_too_few_cells_for_a_refinement_are_refused_with_a_count_that_serves():
    place = {"x": [0.2, 0.4], "size": 1e-3}
    with pytest.raises(gf.CaseError, match=r"domain.refine: 100 cells along x .* use about 2\d\d or more"):
        refined_lines(100, place)


@pytest.mark.parametrize(
    ("domain", "volume", "wall"),
    [
        (
            {"symmetry": "spherical", "cells": [37], "holes": {"h": gf.Circle(center=0, radius=0.3)}},
            4 / 3 * 0.973,
            0.36,
        ),
        ({"symmetry": "axisymmetric", "cells": [37], "holes": {"h": gf.Rectangle(x=(0, 0.3))}}, 0.91, 0.6),
        (
            {"symmetry": "axisymmetric", "cells": [9, 7], "holes": {"h": gf.Formula(level_set="x + y - 0.6")}},
            1 - 0.6**3 / 3,
            0.36 * np.sqrt(2),
        ),
    ],
    ids=["sphere", "cylinder", "cone"],
)
def test_volumes_and_areas_of_revolution_are_exact(domain, volume, wall):
    cut = CutGrid.of(salt(1, epsilon=1, domain=domain), snap=False)
    assert ControlVolumes(cut).volumes.sum() == pytest.approx(np.pi * volume, rel=1e-13)
    assert Wall(cut, "h").areas.sum() == pytest.approx(np.pi * wall, rel=1e-13)


def test_drift_operators_integrate_polynomials_exactly():
    space = Space(cut_grid((9, 14), snap=False, container=gf.Formula(level_set="y - 0.3 - 0.37 * x")))
    x, y = space.cut.grid.points.T
    # c = x y, Phi = x + 2 y and v = x y give the integrand x y (y + 2 x).
    exact = half_plane_moment(0.37, 0.3, 1, 2) + 2 * half_plane_moment(0.37, 0.3, 2, 1)
    assert np.vdot(x * y, apply(space.weighted_stiffness(x * y), x + 2 * y)) == pytest.approx(exact, abs=1e-14)
    assert np.vdot(x * y, apply(space.drift(x + 2 * y), x * y)) == pytest.approx(exact, abs=1e-14)
