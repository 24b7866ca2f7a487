"""Meshes against the areas and perimeters of their shapes, and gmsh files from users."""

from pathlib import Path

import numpy as np
import pytest
from reference_cases import HOLE, integral, salt_case

from fenicsx_reference import solve
from ghostfem.errors import CaseError

pytestmark = pytest.mark.reference

SQUARE_WITH_HOLE = Path(__file__).parents[2] / "meshes" / "square_with_hole.geo"
ONE_STEP = {"time.end": 0.01, "domain.cells": [32, 32]}
GRIDS = [{}, {"domain.cells": [80, 20]}, {"domain.grading": {"left": 1e-3, "top": 1e-2}, "domain.cells": [48, 32]}]


def circle(x, y, radius):
    return {"shape": "circle", "center": [x, y], "radius": radius}


def measured(changes, walls, **options):
    """The solution, the area of its liquid, and the length of each wall, which is its charge at unit density."""
    charged = {f"boundary.{wall}.surface_charge": 1 for wall in walls} | {"physics.epsilon": 100}
    solution = solve(salt_case(ONE_STEP | changes | charged, initial=1), **options)
    return solution, solution.history["mass:anion"][0], {wall: solution.history[f"charge:{wall}"][0] for wall in walls}


LENS = 0.04 * (2 * np.pi / 3 - np.sqrt(3) / 2)
SHAPES = {
    "overlapping circles": (
        {"domain.holes": {"a": circle(0.4, 0.5, 0.2), "b": circle(0.6, 0.5, 0.2)}},
        1 - 2 * np.pi * 0.04 + LENS,
        {"a": 0.8 * np.pi / 3, "b": 0.8 * np.pi / 3},
    ),
    "circle over a corner": (
        {"domain.holes.a": circle(0, 0, 0.4)},
        1 - 0.04 * np.pi,
        {"a": 0.2 * np.pi, "left": 0.6, "top": 1},
    ),
    "rectangle across the box": (
        {"domain.holes.a": {"shape": "rectangle", "x": [-1, 2], "y": [0.3, 0.5]}},
        0.8,
        {"a": 2, "right": 0.8},
    ),
    "annulus": (
        {"domain.container": circle(0.5, 0.5, 0.45), "domain.holes.a": circle(0.5, 0.5, 0.25)},
        np.pi * (0.45**2 - 0.25**2),
        {"container": 0.9 * np.pi, "a": 0.5 * np.pi},
    ),
    "cone from side to side": (
        {"domain.container": {"shape": "polygon", "points": [[0, 0.1], [0, 0.9], [1, 0.6], [1, 0.4], [0, 0.1]]}},
        0.5,
        {"container": 2 * np.hypot(1, 0.3), "left": 0.8, "right": 0.2},
    ),
}


@pytest.mark.slow_unless(grid=GRIDS[:1])
@pytest.mark.parametrize("grid", GRIDS, ids=["even", "stretched", "graded"])
@pytest.mark.parametrize("name", SHAPES)
def test_area_and_wall_lengths(name, grid):
    shapes, area, lengths = SHAPES[name]
    _, found_area, found_lengths = measured(shapes | grid, lengths)
    assert found_area == pytest.approx(area, rel=4e-3)
    assert found_lengths == pytest.approx(lengths, rel=4e-3)


@pytest.mark.slow
def test_an_ellipse_is_turned_anticlockwise():
    ellipse = {"shape": "ellipse", "center": [0.5, 0.5], "radii": [0.1, 0.4], "angle": 45}
    solution, area, _ = measured({"domain.holes.a": ellipse, "output.probes": [[0.3, 0.7], [0.7, 0.7]]}, [], degree=2)
    assert area == pytest.approx(1 - 0.04 * np.pi, rel=1e-4)
    assert np.isnan(solution.probes["anion"][:2]).tolist() == [True, False]
    assert "(0.3, 0.7) is not in the liquid" in solution.warnings[0]


def test_a_probe_on_a_curved_container_is_in_the_liquid():
    probes = [[0.5 + 0.4 * np.cos(angle), 0.5 + 0.4 * np.sin(angle)] for angle in (0.1, 1, 2)]
    solution = solve(salt_case({"domain.container": circle(0.5, 0.5, 0.4), "output.probes": probes}, initial="1 + x"))
    np.testing.assert_allclose(solution.probes["anion"][:3], 1 + np.array(probes)[:, 0])


@pytest.mark.parametrize("degree", [1, 2])
def test_unknowns_follow_the_cells(degree):
    solution, area, _ = measured({"domain.holes.a": HOLE, "domain.cells": [40, 40]}, [], degree=degree)
    assert solution.summary["unknowns"] == pytest.approx(3 * 41**2 * area, rel=0.15)


@pytest.mark.parametrize("shapes", [{}, {"domain.holes.a": HOLE}])
def test_grading_sets_the_first_cell(shapes):
    solution, _, _ = measured(shapes | {"domain.grading": {"left": 1e-4, "top": 1e-3}}, [])
    x, y = solution.points.T
    assert x[x > 1e-9].min() == pytest.approx(1e-4)
    assert 1 - y[y < 1 - 1e-9].max() == pytest.approx(1e-3)


def test_the_shipped_geo_file_takes_the_cases_parameters():
    formula = {"shape": "formula", "level_set": "sqrt((x - center_x)**2 + (y - 0.5)**2) - radius"}
    changes = {"parameters.radius": 0.2, "parameters.center_x": 0.3, "domain.holes.bubble": formula}
    solution, area, lengths = measured(changes, ["bubble", "left", "top"], mesh=SQUARE_WITH_HOLE)
    assert lengths == pytest.approx({"bubble": 0.4 * np.pi, "left": 1, "top": 1}, rel=2e-3)
    assert area == pytest.approx(1 - 0.04 * np.pi, rel=2e-3)
    assert integral(solution, solution.points[:, 0]) == pytest.approx(0.5 - 0.04 * np.pi * 0.3, rel=2e-3)
    assert solution.summary["unknowns"] == pytest.approx(3 * 33**2 * area, rel=0.15)


@pytest.mark.parametrize(("order", "degree", "tolerance"), [(1, 2, 2e-3), (2, 1, 2e-3), (2, 2, 1e-5)])
def test_a_msh_file_of_either_order(tmp_path, order, degree, tolerance):
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    gmsh.parser.setNumber("size", [0.1])
    gmsh.merge(str(SQUARE_WITH_HOLE))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(tmp_path / "hole.msh"))
    gmsh.finalize()
    _, area, lengths = measured({}, ["left"], mesh=tmp_path / "hole.msh", degree=degree)
    assert area == pytest.approx(1 - np.pi * 0.05**2, rel=tolerance)
    assert lengths["left"] == pytest.approx(1)


@pytest.mark.parametrize("scheme", ["I2", "positive"])
def test_an_old_msh_file_whose_surface_is_in_two_groups(tmp_path, scheme):
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    gmsh.parser.setNumber("size", [0.1])
    gmsh.merge(str(SQUARE_WITH_HOLE))
    gmsh.model.addPhysicalGroup(2, [1], name="water")
    gmsh.model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.write(str(tmp_path / "twice.msh"))
    gmsh.finalize()
    _, area, _ = measured({"method.scheme": scheme}, ["left"], mesh=tmp_path / "twice.msh")
    assert area == pytest.approx(1 - np.pi * 0.05**2, rel=5e-4)


@pytest.mark.parametrize(("side", "scaling"), [("2e-9", ""), ("2", "Mesh.ScalingFactor = 1e-9;")])
def test_a_geo_file_of_nanometres(tmp_path, side, scaling):
    corners = [(0, 0), (side, 0), (side, side), (0, side)]
    lines = [f"Point({number}) = {{{x}, {y}, 0, size}};" for number, (x, y) in enumerate(corners, 1)]
    lines += [f"Line({number}) = {{{number}, {number % 4 + 1}}};" for number in range(1, 5)]
    lines += ['Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Curve("left") = {4};', scaling, ""]
    (tmp_path / "small.geo").write_text("\n".join(lines))
    solution, area, lengths = measured(
        {"domain.x": [0, 2e-9], "domain.y": [0, 2e-9]}, ["left"], mesh=tmp_path / "small.geo"
    )
    assert (area / 4e-18, lengths["left"] / 2e-9) == pytest.approx((1, 1))
    assert solution.summary["unknowns"] == pytest.approx(3 * 33**2, rel=0.15)


SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.2;'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.geo", None, "there is no file"),
        ("mesh.stl", "", "ends in .geo or .msh"),
        ("typo.geo", "Point(1) = {0, 0;", "gmsh cannot use"),
        ("short.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 5", "gmsh cannot use"),
        ("unnamed.geo", SQUARE + 'Physical Curve("lift") = {4};', "did you mean 'lift'"),
        ("exit.geo", SQUARE + 'Physical Curve("left") = {4}; Exit;', "remove its Exit command"),
        ("quads.geo", SQUARE + 'Physical Curve("left") = {4}; Recombine Surface {1};', "triangles"),
        ("big.geo", SQUARE.replace("1, 1}", "2, 1}") + 'Physical Curve("left") = {4};', "in the case's units"),
        (
            "inner.geo",
            SQUARE + "Point(8) = {0.3, 0.5, 0}; Point(9) = {0.7, 0.5, 0}; Line(9) = {8, 9};"
            'Curve {9} In Surface {1}; Physical Curve("left") = {9};',
            "not on the boundary",
        ),
    ],
)
def test_a_bad_mesh_file_is_refused(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content + "\n")
    with pytest.raises(CaseError, match=message):
        solve(salt_case({"boundary.left.potential": 0}), mesh=tmp_path / name)
