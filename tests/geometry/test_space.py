"""Cut cells in three dimensions, for each kind of shape."""

import numpy as np
import pytest
from space_cases import CUBE_FACES, OFF_CENTRE, boxes_as_obj, diffusion, measures, stack, voxel_ball

import ghostfem as gf
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.wall import Wall
from ghostfem.results.true_shape import TrueShape
from ghostfem.results.vtk_files import encode_vtu


def test_volume_and_area_of_a_sphere_are_second_order():
    errors = []
    for cells in (12, 24, 48):
        volume, areas = measures(diffusion(cells, ball=OFF_CENTRE))
        errors.append([1 - (1 - volume) / (4 / 3 * np.pi * 0.3**3), 1 - areas["ball"] / (4 * np.pi * 0.3**2)])
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.12)
    assert (np.abs(errors[-1]) < [2.4e-3, 1.2e-3]).all()


@pytest.mark.parametrize("share_on_wall", [0, 0.3])
def test_any_pattern_of_corners_gives_a_closed_wall(share_on_wall):
    """By Gauss's theorem, the flux of (x, 0, 0) out of the liquid is its volume, and that of a constant is 0."""
    from scipy import ndimage

    chance = np.random.default_rng(1)
    levels = chance.normal(size=(13, 13, 13))
    levels[1:-1, 1:-1, 1:-1] *= chance.random((11, 11, 11)) >= share_on_wall

    def level_set(x, y, z):
        places = np.round(12 * np.array(np.broadcast_arrays(x, y, z)), 12)
        return ndimage.map_coordinates(levels, places.reshape(3, -1), order=1, mode="nearest").reshape(places[0].shape)

    cut = CutGrid.of(diffusion(12, noise=gf.Formula(level_set=level_set)), snap=False)
    geometry = ControlVolumes(cut)
    walls = [Wall(cut, name) for name in cut.facets]
    normals = np.concatenate([wall.facets.normals.repeat(3, axis=0) * wall.weights[:, None] for wall in walls])
    x = np.concatenate([wall.points[:, 0] for wall in walls])
    assert np.abs(normals.sum(axis=0)).max() < 1e-12
    assert normals[:, 0] @ x == pytest.approx(geometry.volumes.sum(), abs=1e-12)
    assert (geometry.volumes[cut.active] > 0).all()


def test_boxes_and_cylinders_are_open_where_they_end_on_a_side():
    block = gf.Box(x=[0.25, 0.75], y=[0, 0.5], z=[0.25, 0.5])
    volume, areas = measures(diffusion(8, container=block, sides=()))
    assert (volume, areas) == (pytest.approx(1 / 16), pytest.approx({"container": 7 / 8, "bottom": 1 / 8}))
    assert measures(diffusion(8, block=block))[0] == pytest.approx(15 / 16)

    pipe = gf.Cylinder(start=[1, 0.5, 0.5], end=[0, 0.5, 0.5], radius=0.3)
    volume, areas = measures(diffusion([2, 32, 32], container=pipe))
    disc = 0.09 * np.pi
    assert areas == pytest.approx({"left": disc, "right": disc, "container": 0.6 * np.pi}, rel=3e-3)
    assert volume == pytest.approx(areas["left"])

    rod = gf.Cylinder(start=[0.3, 0.3, 0.3], end=[0.7, 0.7, 0.6], radius=0.2)
    assert 1 - measures(diffusion(32, rod=rod))[0] == pytest.approx(0.04 * np.pi * 0.41**0.5, rel=0.015)


def test_the_stored_mesh_has_the_liquid_and_reproduces_a_linear_field():
    cut = CutGrid.of(diffusion(10, ball=OFF_CENTRE))
    mesh = TrueShape(cut).mesh
    assert mesh.quadrature()[1].sum() == pytest.approx(ControlVolumes(cut).volumes.sum(), rel=1e-6)
    points = np.random.default_rng(0).random((2000, 3))
    matrix, distance = mesh.interpolation(points)
    radii = np.linalg.norm(points - OFF_CENTRE.center, axis=1)
    assert (distance[radii > 0.3] == 0).all() and (distance[radii < 0.27] > 0).all()
    assert (matrix @ mesh.points)[distance == 0] == pytest.approx(points[distance == 0], abs=1e-13)


@pytest.mark.slow
def test_a_surface_is_the_union_of_its_shells_whichever_way_they_face(tmp_path):
    def solid_volume(*boxes, faces=CUBE_FACES):
        surface = gf.Surface(file=boxes_as_obj(tmp_path / "boxes.obj", *boxes, faces=faces), scale=1 / 8)
        volume, areas = measures(diffusion(8, container=surface, sides=()))
        return round(512 * volume, 3), round(64 * areas["container"], 3)

    assert solid_volume([(1, 1, 1), (5, 4, 3)]) == (24, 52)
    assert solid_volume([(1, 1, 1), (5, 4, 3)], faces=[face[::-1] for face in CUBE_FACES]) == (24, 52)
    assert solid_volume([(1, 1, 1), (5, 4, 3)], faces=[CUBE_FACES[0][::-1], *CUBE_FACES[1:]]) == (24, 52)
    assert solid_volume([(1, 1, 1), (4, 4, 3)], [(3, 1, 1), (5, 4, 3)]) == (24, 52)
    assert solid_volume([(1, 1, 1), (3, 4, 3)], [(3, 1, 1), (5, 4, 3)]) == (24, 52)
    assert solid_volume([(0, 1, 1), (8, 4, 3)]) == (48, 80)  # its ends are the box's sides


def test_a_surface_is_scaled_and_moved(tmp_path):
    surface = gf.Surface(file=boxes_as_obj(tmp_path / "a.obj", [(0, 0, 0), (2, 2, 2)]), scale=0.1, offset=[0.5, 0, 0.1])
    points = np.array([[0.52, 0.1, 0.2], [0.47, 0.1, 0.2], [0.73, 0.24, 0.2]])
    assert Region(diffusion(4, block=surface))(points) == pytest.approx([0.02, -0.03, -0.05])


@pytest.mark.parametrize("counts", [(24, 24, 24), (16, 24, 32)])
def test_a_stack_keeps_a_grains_volume_and_has_no_steps(tmp_path, counts):
    solid = voxel_ball(counts, 0.35)
    volume, areas = measures(diffusion(48, grain=stack(tmp_path, solid)))
    assert 1 - volume == pytest.approx(solid.mean(), rel=0.015)
    assert areas["grain"] == pytest.approx((36 * np.pi * solid.mean() ** 2) ** (1 / 3), rel=0.02)  # steps add half


@pytest.mark.slow
def test_the_area_of_the_shipped_tomogram_changes_little_with_the_grid():
    coarse, fine = (measures(gf.load_case("tomogram", {"domain.cells": [cells] * 3}))[1] for cells in (50, 100))
    assert coarse["solid"] == pytest.approx(fine["solid"], rel=0.025)


def test_a_winding_neck_and_a_sheet_of_one_voxel_survive(tmp_path):
    solid = np.ones((12, 12, 12), bool)
    solid[..., :3] = solid[..., 9:] = False
    solid[4, 4, :6] = solid[4, 4:8, 5] = solid[4:9, 7, 5] = solid[8, 7, 5:] = False
    assert CutGrid.of(diffusion(12, rock=stack(tmp_path, solid))).pockets.max() == 0
    sheet = np.zeros((12, 12, 12), bool)
    sheet[..., 5] = True
    assert CutGrid.of(diffusion(12, rock=stack(tmp_path, sheet))).pockets.max() == 1


@pytest.mark.parametrize("shape", ["ball", "slope", "rock"])
def test_vtk_finds_the_true_wall_in_a_stored_mesh(tmp_path, shape):
    """It takes each face that only one cell has for a wall. The slope runs through nodes."""
    import pyvista

    holes = {
        "ball": lambda: OFF_CENTRE,
        "slope": lambda: gf.Formula(level_set="x + y + z - 1"),
        "rock": lambda: stack(tmp_path, np.random.default_rng(0).random((6, 6, 6)) < 0.5),
    }
    case = diffusion(12, solid=holes[shape]())
    (tmp_path / "mesh.vtu").write_bytes(encode_vtu(TrueShape(CutGrid.of(case)).mesh, {}))
    grid = pyvista.read(tmp_path / "mesh.vtu")
    volume, areas = measures(case)
    assert grid.extract_surface(algorithm="dataset_surface").area == pytest.approx(sum(areas.values()), rel=1e-9)
    assert grid.volume == pytest.approx(volume, rel=1e-9)
