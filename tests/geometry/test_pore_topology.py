"""Smoothing and cutting join an image's pores as its voxels do: through faces, and in no other way."""

from functools import reduce

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg
from space_cases import RAYLEIGH_RADIUS, diffusion, stack, voxel_ball

import ghostfem as gf
from ghostfem.case.files import case_files
from ghostfem.geometry import images
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.voxels import SmoothedImage
from ghostfem.geometry.wall import Wall
from ghostfem.results import checkpoint
from ghostfem.runs.solve import run_to_folder, solve_unchecked


def case_of(folder, solid, cells_a_voxel, **keys):
    """`solid` is [z, y, x] or [y, x], with every coordinate rising."""
    cells = [max(2, round(cells_a_voxel * count)) for count in solid.shape[::-1]]
    return diffusion(cells, rock=stack(folder, np.flip(solid, -2), **keys))


def flux(case):
    return solve_unchecked(case).history["outflux:right:A"][-1]


def random_solids(dimension, count):
    """White noise, in which most pores touch at edges and corners, and blurred noise, which is more like rock."""
    chance = np.random.default_rng(dimension)
    for number in range(count):
        shape = chance.integers(4, 8, 3) if dimension == 3 else chance.integers(6, 20, 2)
        noise = ndimage.gaussian_filter(chance.random(shape), number % 2 * 0.8)
        yield noise < np.quantile(noise, chance.uniform(0.35, 0.75)), chance.choice([0, 1, 1, 2.5])


def pores_in_pockets(cut, pores):
    """The pairs of a pocket and a pore, from the liquid nodes that lie well inside a liquid voxel."""
    places = cut.grid.points[cut.liquid][:, ::-1] * pores.shape
    is_inside = (np.abs(places - places.round()) > 0.01).all(axis=1)
    pairs = np.c_[cut.pockets[cut.liquid][is_inside], pores[tuple(places[is_inside].astype(int).T)]]
    return np.unique(pairs[pairs[:, 1] > 0], axis=0)


def on_sides(cut, pores):
    """For each side of the box, the pockets that are open to it and the pores that are."""
    for name, (axis, end) in cut.grid.sides.items():
        pockets = set(cut.pockets[Wall(cut, name).nodes]) if len(cut.facets[name]) else set()
        yield pockets, set(pores.take(-end, pores.ndim - 1 - axis).ravel()) - {0}


@pytest.mark.parametrize("count", [6, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_random_images_have_the_same_pores_after_smoothing_and_cutting(tmp_path, dimension, count):
    for number, (solid, smoothing) in enumerate(random_solids(dimension, count)):
        cut = CutGrid.of(case_of(tmp_path, solid, (3, 4, 3.7)[number % 3], smoothing=smoothing))
        pores, pore_count = ndimage.label(~solid)
        pairs = pores_in_pockets(cut, pores)
        assert cut.pockets.max() + 1 == pore_count
        assert len(pairs) == len(set(pairs[:, 0])) == len(set(pairs[:, 1]))
        pore_of = dict(pairs.tolist())
        for pockets, open_pores in on_sides(cut, pores):
            assert len(pockets) == len(open_pores)
            assert {pore_of[pocket] for pocket in pockets & set(pore_of)} <= open_pores


@pytest.mark.parametrize("count", [4, pytest.param(24, marks=pytest.mark.slow)])
@pytest.mark.parametrize("cells_a_voxel", [0.6, 1, 1.3, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_no_grid_joins_what_a_random_image_parts(tmp_path, dimension, cells_a_voxel, count):
    for solid, smoothing in random_solids(dimension, count):
        cut = CutGrid.of(case_of(tmp_path, solid, cells_a_voxel, smoothing=smoothing))
        pores = ndimage.label(~solid)[0]
        pockets = pores_in_pockets(cut, pores)[:, 0]
        assert len(pockets) == len(set(pockets))
        sides = list(on_sides(cut, pores))
        for low, high in zip(sides[::2], sides[1::2], strict=True):
            assert low[1] & high[1] or not low[0] & high[0]


def two_ducts_one_walled():
    solid = np.ones((20, 20, 20), bool)
    solid[3:9, 4:16] = solid[12:18, 4:16] = False
    solid[12:18, :, 10] = True
    return solid


@pytest.mark.parametrize("cells", [20, 27, pytest.param(None, marks=pytest.mark.exhaustive)])
def test_a_wall_of_one_voxel_closes_its_duct(tmp_path, cells):
    solution = gf.solve(diffusion(cells, box={"z": [0, 1]}, rock=stack(tmp_path, two_ducts_one_walled())))
    assert solution.summary["effective_diffusivity"]["A"] == pytest.approx(6 * 12 / 400, rel=0.02)
    assert not solution.warnings


def test_a_blocked_sample_has_no_diffusivity_and_says_so(tmp_path):
    solid = two_ducts_one_walled()
    solid[..., 10] = True
    solution = gf.solve(diffusion(20, rock=stack(tmp_path, solid)))
    assert solution.summary["effective_diffusivity"] == {"A": 0}
    assert "tortuosity_factor" not in solution.summary
    assert [warning.split(",")[0] for warning in solution.warnings] == ["No pore joins the reservoirs"]


def conductance_of_cubes(solid, parts):
    """Along x, by cell-centred finite volumes with each voxel in parts^3 cells. It converges from below."""
    is_liquid = ~np.kron(solid, np.ones((parts,) * 3, bool))
    count = len(is_liquid)
    step, same = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count)), sparse.eye_array(count)
    rises = sparse.vstack([reduce(sparse.kron, [step if k == axis else same for k in range(3)]) for axis in range(3)])
    rises = rises.tocsr()[abs(rises) @ is_liquid.ravel() == 2][:, is_liquid.ravel()]
    x = np.nonzero(is_liquid)[2]
    inlet, outlet = 2.0 * (x == 0), 2.0 * (x == count - 1)
    return outlet @ cg(rises.T @ rises + sparse.diags_array(inlet + outlet), inlet, rtol=1e-8)[0] / count


@pytest.mark.slow
def test_plates_of_one_voxel_hinder_as_their_cubes_do(tmp_path):
    """Each has a way round, so the pores are the same with them and without, where the flux would be 1."""
    solid = np.zeros((12, 12, 12), bool)
    solid[:9, :10, 2] = solid[3:, 2:, 6] = solid[:8, 3:, 9] = solid[5, :8, 2:7] = True
    coarse, fine = (conductance_of_cubes(solid, parts) for parts in (3, 6))
    limit = fine + (fine - coarse) / (2 ** (4 / 3) - 1)  # the order at a re-entrant right angle
    assert flux(case_of(tmp_path, solid, 3)) == pytest.approx(limit, rel=0.03)


def test_a_run_that_began_on_other_walls_goes_on_from_the_start(tmp_path, monkeypatch, caplog):
    def run(end, out, **options):
        case = case_of(tmp_path, barrier("flat", 2), 1).with_changes({"time.end": end})
        return run_to_folder(case, tmp_path / out, **options)

    run(0.001, "now")
    assert run(0.002, "now", resume=True)["t"] == 0.002
    with monkeypatch.context() as earlier:  # a smoothing that erases the barrier
        earlier.setattr(images, "_smoothed", lambda *_: SmoothedImage.of(np.zeros((12, 12), bool), 1, np.ones(2)))
        earlier.setattr(checkpoint, "CHECKPOINT_FORMAT", 2)
        run(0.001, "earlier")
    assert run(0.002, "earlier", resume=True)["status"] == "completed"
    assert "made other walls of its image" in caplog.text
    again, unbroken = (gf.load_solution(tmp_path / name) for name in ("earlier", "now"))
    assert np.array_equal(again.points, unbroken.points)
    assert again.field("A") == pytest.approx(unbroken.field("A"), abs=1e-3)


def barrier(kind, dimension):
    *_, y, x = places = np.indices((12,) * dimension)
    match kind:
        case "flat":
            return x == 5
        case "oblique":  # the liquid on its two sides touches at edges
            return x == 2 + places[:-1].sum(axis=0) // 3
        case "corner":
            return ~((places < 6).all(axis=0) | (places >= 6).all(axis=0))
        case "cap":
            return (x == 11) | (y < 3)


@pytest.mark.parametrize("cells_a_voxel", [0.5, 1, 1.4])
@pytest.mark.parametrize("kind", ["flat", "oblique", "corner"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_nothing_flows_through_a_barrier(tmp_path, dimension, kind, cells_a_voxel):
    assert abs(flux(case_of(tmp_path, barrier(kind, dimension), cells_a_voxel))) < 1e-12


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cap_of_one_voxel_closes_a_side(tmp_path, dimension):
    assert not len(CutGrid.of(case_of(tmp_path, barrier("cap", dimension), 1, smoothing=2)).facets["right"])


@pytest.mark.parametrize("cells_a_voxel", [1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_channel_of_one_voxel_conducts_as_its_section(tmp_path, dimension, cells_a_voxel):
    solid = np.ones((8,) * dimension, bool)
    solid[(4,) * (dimension - 1)] = False
    assert flux(case_of(tmp_path, solid, cells_a_voxel)) == pytest.approx(8.0 ** (1 - dimension), rel=0.03)


@pytest.mark.parametrize("cells_a_pixel", [1, 3])
def test_a_baffle_with_a_way_round_conducts_as_its_rectangle(tmp_path, cells_a_pixel):
    """Its two sides are one pore, so no count of pores would miss it."""
    solid = np.zeros((40, 40), bool)
    solid[:32, 20] = True
    drawn = diffusion([40 * cells_a_pixel] * 2, baffle=gf.Rectangle(x=[20 / 40, 21 / 40], y=[0, 32 / 40]))
    solution = solve_unchecked(case_of(tmp_path, solid, cells_a_pixel))
    assert solution.history["outflux:right:A"][-1] == pytest.approx(flux(drawn), rel=0.01)
    assert not solution.warnings


def test_a_plane_image_warns_of_a_widened_wall_and_of_a_lost_neck(tmp_path):
    solid = np.zeros((40, 40), bool)
    solid[:, 21] = True
    assert any("was widened" in warning for warning in solve_unchecked(case_of(tmp_path, solid, 0.25)).warnings)
    solid[:, 12:30] = True
    solid[21] = False
    assert any("loses the necks" in warning for warning in solve_unchecked(case_of(tmp_path, solid, 0.25)).warnings)


def test_a_part_of_an_image_and_a_second_shape_keep_the_barrier(tmp_path):
    image = stack(tmp_path, barrier("oblique", 3), x=[0.2, 0.9], y=[-0.2, 1.1])
    ball = gf.Sphere(center=[0.1, 0.5, 0.5], radius=0.2)
    assert abs(flux(diffusion(14, rock=image, ball=ball))) < 1e-12


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_report_says_what_half_a_voxel_would_change(tmp_path, cli, dimension):
    """A slit of 5 voxels would be 6 wide, whatever the voxels' length along it."""
    solid = np.ones((4, 12, 30)[-dimension:], bool)
    solid[..., 3:8, :] = False
    summary = solve_unchecked(case_of(tmp_path, solid, 1)).summary
    assert summary["half_voxel_change"] == pytest.approx({"volume": 0.2, "flux": 0.2}, rel=3e-3)
    for name, content in case_files(case_of(tmp_path, solid, 1)).items():
        (tmp_path / name).write_bytes(content)
    assert "the flux by about 20%" in cli("run", "case.toml", "--no-plots").output


def test_half_a_voxel_changes_rayleighs_array_as_his_formula_does(tmp_path):
    def rayleigh(radius):
        filled = 4 / 3 * np.pi * radius**3
        return 1 - 3 * filled / (2 + filled - 0.392 * filled ** (10 / 3))

    slope = (rayleigh(RAYLEIGH_RADIUS - 1e-6) / rayleigh(RAYLEIGH_RADIUS) - 1) / 1e-6
    summary = solve_unchecked(case_of(tmp_path, voxel_ball([24] * 3, RAYLEIGH_RADIUS), 1)).summary
    assert summary["half_voxel_change"]["flux"] == pytest.approx(slope * 0.5 / 24, rel=0.05)
