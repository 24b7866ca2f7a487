"""Solutions on shapes in three dimensions, against exact answers and against runs in fewer dimensions."""

import re

import numpy as np
import pytest
from exact import debye_length, in_water, reservoir
from space_cases import OFF_CENTRE, RAYLEIGH, RAYLEIGH_RADIUS, ball_as_surface, diffusion, stack, voxel_ball
from sphere_pack import sphere_pack

import ghostfem as gf
from ghostfem.analyses.equilibrium import uniform_fields
from ghostfem.analyses.potential import follows_boltzmann, poisson_boltzmann
from ghostfem.linalg.interface import Work
from ghostfem.runs.solve import solve_unchecked
from ghostfem.simulation import Simulation, grid_for

slow = pytest.mark.slow
ORIGIN = [0, 0, 0]


def last(solution, column):
    return solution.history[column][-1]


def octant(side, **keys):
    return {**dict.fromkeys("xyz", (0, side)), **keys}


@slow
def test_a_manufactured_solution_is_second_order():
    """Boltzmann's ions in a potential that is held on an off-centre sphere, with a fixed charge to match."""
    potential = "(sin(2 * x + y) * cos(3 * z))"
    errors = []
    for cells in (12, 24, 48):
        ions = {"p": f"exp(-{potential})", "m": f"exp({potential})"}
        wall = {"potential": potential, "concentration": ions}
        case = gf.Case(
            domain={"cells": [cells] * 3, "container": gf.Sphere(center=OFF_CENTRE.center, radius=0.42)},
            physics={"epsilon": 0.1, "fixed_charge": f"1.4 * {potential} + 2 * sinh({potential})"},
            species={name: {"valence": z, "diffusivity": 1, "initial": 1} for name, z in (("p", 1), ("m", -1))}
            | {"A": {"valence": 0, "diffusivity": 1, "initial": 1, "source": f"14 * {potential}"}},
            boundary={"container": wall | {"concentration": ions | {"A": f"2 + {potential}"}}},
            time={"end": "steady"},
        )
        solution = solve_unchecked(case)
        points, weights = solution.mesh.centres()
        exact = np.sin(2 * points[:, 0] + points[:, 1]) * np.cos(3 * points[:, 2])
        fields = {"potential": exact, "p": np.exp(-exact), "A": 2 + exact}
        misses = [solution.mesh.to_centres() @ solution.field(name) - values for name, values in fields.items()]
        errors.append(np.sqrt(np.average(np.square(misses), axis=1, weights=weights)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)
    assert max(errors[-1]) < 4e-4


@slow
@pytest.mark.parametrize("kind", ["sphere", "stl", "ply", "stack"])
def test_rayleighs_array_conducts_as_he_found(tmp_path, kind):
    side, radius = 1e-6, 1e-6 * RAYLEIGH_RADIUS
    if kind == "sphere":
        shape = gf.Sphere(center=[side / 2] * 3, radius=radius)
    elif kind == "stack":
        shape = stack(tmp_path, voxel_ball([48] * 3, RAYLEIGH_RADIUS))
    else:
        shape = gf.Surface(file=ball_as_surface(tmp_path / f"a.{kind}", RAYLEIGH_RADIUS, [0.5] * 3), scale="1 um")
    walls = {"left": reservoir(100) | {"potential": 1e-3}, "right": reservoir(100)}
    solution = gf.solve(in_water(octant(side, cells=[48] * 3, holes={"ball": shape}), 100, walls))
    summary = solution.summary
    assert summary["relative_conductivity"] == pytest.approx(RAYLEIGH, rel=0.003)
    assert summary["tortuosity_factor"] == pytest.approx(0.7 / RAYLEIGH, rel=0.004)
    # A stack's wall keeps a ripple from its voxels.
    assert summary["wall_area"] == pytest.approx(4 * np.pi * radius**2, rel=0.007 if kind == "stack" else 0.003)
    assert summary["effective_conductivity"] == pytest.approx(1.498 * RAYLEIGH, rel=0.004)
    assert not solution.warnings


@slow
def test_a_charged_sphere_agrees_with_its_axisymmetric_run():
    radius, bath = 6e-9, 2e-8
    found = []
    fine = dict.fromkeys("xyz", (0, 7e-9)) | {"size": 3e-10}
    for domain, kind in (
        (octant(1.02 * bath, cells=[40] * 3, refine=fine), gf.Sphere),
        (_quadrant(1.02 * bath, 200), gf.Circle),
    ):
        center = ORIGIN[: len(domain["cells"])]
        shapes = {"holes": {"ball": kind(center=center, radius=radius)}, "container": kind(center=center, radius=bath)}
        case = in_water(domain | shapes, 10, {"ball": {"surface_charge": -0.02}, "container": reservoir(10)})
        probes = [np.full(len(center), distance / len(center) ** 0.5).tolist() for distance in (radius, 1.5 * radius)]
        solution = gf.solve(case.with_changes({"output.probes": probes}))
        assert not solution.warnings
        found.append(solution.probes["potential"][-2:])
    assert found[0] == pytest.approx(found[1], rel=0.009)


def _quadrant(side, cells):
    return {"symmetry": "axisymmetric", "x": [0, side], "y": [0, side], "cells": [cells] * 2}


@slow
def test_a_short_charged_pore_agrees_with_its_axisymmetric_run():
    walls = {"bottom": reservoir(50), "top": reservoir(50) | {"potential": 0.05}, "membrane": {"surface_charge": -0.01}}
    fine = [
        {"x": (2e-9, 4.5e-9), "z": (2e-9, 4.5e-9), "size": 2e-10},
        *({"y": y, "size": 1e-10} for y in (-5e-9, 5e-9)),
    ]
    currents = []
    for radius, domain in (
        ("hypot(x, z)", {"x": [0, 12.5e-9], "z": [0, 12.5e-9], "cells": [40, 80, 40], "refine": fine}),
        ("x", {"symmetry": "axisymmetric", "x": [0, 12.5e-9], "cells": [200, 480]}),
    ):
        shapes = {
            "holes": {"membrane": gf.Formula(level_set=f"max(abs(y) - 5e-9, 4e-9 - {radius})")},
            "container": gf.Formula(level_set=f"{radius} - 12.2e-9"),
        }
        solution = gf.solve(in_water(domain | shapes | {"y": [-15e-9, 15e-9]}, 50, walls))
        assert not solution.warnings
        currents.append(last(solution, "current:bottom"))
    assert 4 * currents[0] == pytest.approx(currents[1], rel=0.005)


@slow
def test_the_charging_sphere_with_its_thin_layer():
    """test_known_values.py works out the charges, with a resolved layer and by another program."""
    shapes = {
        "holes": {"ball": gf.Sphere(center=ORIGIN, radius=1e-5)},
        "container": gf.Sphere(center=ORIGIN, radius=5e-5),
    }
    fine = dict.fromkeys("xyz", (0, 1.1e-5)) | {"size": 1.2e-6}
    walls = {"ball": {"potential": "0.15 * (1 - exp(-t / 2e-6))", "stern_length": 5e-10}, "container": reservoir(10)}
    case = in_water(octant(5.1e-5, cells=[22] * 3, refine=fine) | shapes, 10, walls, 1e-2)
    changes = {"output.times": [1e-5, 3e-5], "time.tolerance": 1e-2, "boundary.ball.double_layer": "thin"}
    solution = solve_unchecked(case.with_changes(changes))
    charges = 8 * solution.history["charge:ball"][np.isin(solution.history["t"], solution.times[1:])]
    assert charges == pytest.approx([2.010e-11, 4.361e-11, 6.522e-11], rel=0.01)


@slow
def test_a_chosen_grid_meets_its_tolerance_on_rayleighs_array():
    ball = gf.Sphere(center=ORIGIN, radius=2 * RAYLEIGH_RADIUS)
    solution = gf.solve(diffusion(None, box={"z": [0, 1]}, ball=ball))
    assert solution.summary["effective_diffusivity"]["A"] == pytest.approx(RAYLEIGH, rel=0.01)
    assert solution.summary["error_estimate"] < 0.01


@slow
def test_a_patch_on_a_sphere_has_its_area():
    case = diffusion(24, ball=OFF_CENTRE).with_changes(
        {"boundary.cap": {"on": "ball", "where": "x + y + z > 1.52 + 0.1 * sqrt(3)", "flux": {"A": 1}}}
    )
    assert abs(last(gf.solve(case), "outflux:cap:A")) == pytest.approx(2 * np.pi * 0.3 * 0.2, rel=0.01)


STERN = {"potential": 0.05, "stern_length": 1e-9}
COUPLE = {"equation": "Ox + e- <=> Red", "standard_potential": 0, "rate_constant": 0.05}
REDOX = {
    "species.Ox": {"valence": 0, "diffusivity": 1e-9, "initial": 1},
    "species.Red": {"valence": -1, "diffusivity": 1e-9, "initial": 0},
    "boundary.left.concentration": "initial",
    "boundary.right.concentration": "initial",
}
EFFECTS = {
    "surface charge": {"boundary.rod": {"surface_charge": "-5e-3 * (1 + x / 4e-8)"}},
    "bare electrode": {"boundary.rod": {"potential": 0.02}},
    "reservoir": {"boundary.rod": reservoir(5)},
    "crowding": {"boundary.rod": STERN, "species.K+.size": 2e-9},
    "thin layer": {"boundary.rod": {"surface_charge": -0.02, "double_layer": "thin"}},
    "thin layer in time": {"boundary.rod": STERN | {"double_layer": "thin"}, "time.end": 1e-7, "time.step": 2e-8},
    "kinetics": REDOX | {"boundary.rod": {"potential": -0.05, "reactions": {"couple": COUPLE}}},
    "Frumkin kinetics": REDOX | {"boundary.rod": STERN | {"potential": -0.05, "reactions": {"couple": COUPLE}}},
    "floating electrode": {"boundary.rod": {"circuit_current": 0, "stern_length": 1e-9}},
    "dielectric": {"domain.holes.rod.relative_permittivity": 4, "boundary.rod": {"surface_charge": -5e-3}},
    "materials": {"species.K+.diffusivity": "1e-9 * (1 + x / 4e-8)", "species.K+.energy": "sin(3.14159 * x / 4e-8)"},
    "patch": {"boundary.half": {"on": "rod", "where": "y > 2e-8", "surface_charge": -5e-3}},
    "flow": {
        "physics.velocity": ["1e14 * y * (4e-8 - y)", 0],
        "boundary.right.concentration.K+": 20,
        "boundary.right.concentration.Cl-": 20,
    },
    "impedance": {"boundary.rod": STERN, "impedance": {"electrode": "rod", "frequencies": [1e5, 1e7]}},
    "sweep": {"boundary.rod": STERN, "sweep": {"key": "boundary.rod.potential", "values": [0.02, 0.04]}},
}


@pytest.mark.slow_unless(effect=["surface charge"])
@pytest.mark.parametrize("effect", EFFECTS)
def test_each_effect_on_a_rod_is_that_on_a_disc(effect):
    depth, center, radius = 5e-9, [19e-9, 21e-9], 9e-9
    walls = {"left": reservoir(10), "right": reservoir(10) | {"potential": 0.03}}
    box = {"x": [0, 4e-8], "y": [0, 4e-8]}
    disc = {"cells": [20, 20], "holes": {"rod": {"shape": "circle", "center": center, "radius": radius}}}
    shape = {"shape": "cylinder", "start": [*center, 0], "end": [*center, depth], "radius": radius}
    rod = {"z": [0, depth], "cells": [20, 20, 2], "holes": {"rod": shape}}
    changes = EFFECTS[effect]
    flat = gf.solve(in_water(box | disc, 10, walls).with_changes(changes))
    if "physics.velocity" in changes:
        changes = changes | {"physics.velocity": [*changes["physics.velocity"], 0]}
    deep = gf.solve(in_water(box | rod, 10, walls).with_changes(changes))
    columns = ["current:left", "current:right", "mass:K+", "mass:Cl-", "charge:left"]
    for column in columns:
        assert last(deep, column) / depth == pytest.approx(last(flat, column), rel=1e-4, abs=0)
    if flat.impedance is not None:
        assert deep.impedance * depth == pytest.approx(flat.impedance, rel=1e-4)


def test_sealed_pores_and_single_voxels_are_summed_up_and_hold_counter_ions(tmp_path):
    solid = np.ones((16, 16, 16), bool)
    solid[2:8, 2:14] = False
    solid[11:14, 2:5, 2:5] = solid[11:14, 9:13, 9:13] = solid[12, 3, 12] = False
    solid[5, 8, 8] = True
    side = 16 * debye_length(10) / 2
    walls = {"left": reservoir(10), "right": reservoir(10) | {"potential": 0.05}, "rock": {"surface_charge": -1e-3}}
    solution = solve_unchecked(
        in_water(octant(side, cells=[16] * 3, holes={"rock": stack(tmp_path, solid)}), 10, walls)
    )
    assert solution.summary["sealed_pores"] == 3
    assert solution.summary["pores"].startswith("3 sealed pores hold")
    assert not solution.warnings
    potassium, chloride = (solution.sample(ion, side / 16 * np.array([[11, 5, 12.5]])) for ion in ("K+", "Cl-"))
    assert potassium * chloride == pytest.approx(100, rel=0.01)  # Donnan's equilibrium with the salt outside
    assert potassium > 1.5 * chloride
    assert solution.summary["open_porosity"] == pytest.approx(6 * 12 / 256, rel=0.03)


def test_a_stack_gets_one_warning_where_its_faults_matter(tmp_path):
    solid = np.zeros((16, 16, 16), bool)
    solid[..., 6:10] = True
    (warning,) = solve_unchecked(diffusion(16, rock=stack(tmp_path, solid))).warnings
    assert warning.startswith("No pore joins the reservoirs")
    solid[..., 5:7] = solid[..., 8:] = False
    solid[:6, :6, :6] = True
    (warning,) = solve_unchecked(diffusion(5, rock=stack(tmp_path, solid))).warnings
    assert warning.startswith("No pore joins the reservoirs")  # though the wall is a third of a cell thick
    solid[..., 5:11] = True
    solid[8, 8] = False
    (warning,) = solve_unchecked(diffusion(5, rock=stack(tmp_path, solid))).warnings
    assert warning.startswith("The grid loses the necks by which a pore of the image joins 'left' to 'right'")


def test_a_thin_wall_of_a_plain_shape_is_named():
    sheet = gf.Box(x=[0.49, 0.51], y=[0, 1], z=[0, 1])
    assert "A wall is thinner than two cells" in solve_unchecked(diffusion(8, sheet=sheet)).warnings[0]


@pytest.mark.parametrize("threads", ["1", "2"])
def test_multigrid_agrees_with_the_direct_solver_in_a_maze(tmp_path, monkeypatch, threads):
    from scipy import ndimage

    monkeypatch.setattr("ghostfem.linalg.block_levels._ROWS_A_THREAD", 200)
    monkeypatch.setenv("GHOSTFEM_THREADS", threads)
    noise = ndimage.gaussian_filter(np.random.default_rng(2).random((14, 14, 14)), 1)
    case = diffusion(14, rock=stack(tmp_path, noise < np.quantile(noise, 0.72)))
    ours, direct = (solve_unchecked(case.with_changes({"method.linear_solver": kind})) for kind in ("auto", "direct"))
    assert ours.field("A") == pytest.approx(direct.field("A"), abs=1e-7)
    assert last(ours, "outflux:right:A") == pytest.approx(last(direct, "outflux:right:A"), rel=1e-8)
    assert last(ours, "outflux:right:A") > 0.01
    assert ours.summary["linear_iterations"] < 8 * ours.summary["linear_solves"]


@slow
def test_tight_charged_rock_converges(tmp_path):
    from scipy import ndimage

    noise = ndimage.gaussian_filter(np.random.default_rng(2).random((48, 48, 48)), 1.5)
    rock = stack(tmp_path, noise < np.quantile(noise, 0.85))
    walls = {"left": reservoir(10), "right": reservoir(10) | {"potential": 0.1}, "rock": {"surface_charge": -0.0138}}
    solution = solve_unchecked(in_water(octant(24 * debye_length(10), cells=[48] * 3, holes={"rock": rock}), 10, walls))
    summary = solution.summary
    assert summary["sealed_pores"] > 20 and summary["effective_conductivity"] > 0
    assert summary["largest_repair"] < 1e-8
    assert summary["newton_iterations"] < 20
    assert summary["linear_iterations"] < 12 * summary["linear_solves"]


@slow
def test_the_shipped_tomogram_with_a_cell_for_each_voxel():
    """The known current is the reference's, as in scripts/gallery.py."""
    solution = solve_unchecked(gf.load_case("tomogram", {"domain.cells": [40] * 3}))
    assert last(solution, "circuit_current:left") == pytest.approx(238.2e-12, rel=0.045)


@slow
@pytest.mark.renderer
def test_the_shipped_tomogram_runs_and_its_results_open(cli):
    import pyvista

    printed = cli("run", "tomogram", "--out", "out").output
    assert float(re.findall(r"Porosity ([0-9.]+),", printed)[0]) == pytest.approx(0.4, abs=0.005)
    assert "effective conductivity" in printed
    assert "walls.png" in printed
    assert "warning" not in printed
    solution = gf.load_solution("out")
    assert solution.summary["half_voxel_change"] == pytest.approx({"volume": 0.19, "flux": 0.23}, abs=0.005)
    grid = pyvista.read("out/fields/00001.vtu")
    assert grid.volume == pytest.approx(solution.summary["porosity"] * 60e-9**3, rel=1e-3, abs=0)
    assert np.array_equal(grid["potential"], solution.field("potential"))
    assert grid["potential"].dtype == np.float32


@pytest.mark.parametrize("can_render", [pytest.param(True, marks=pytest.mark.renderer), False])
def test_slices_and_walls_show_the_true_shape(monkeypatch, can_render):
    from ghostfem.pictures import walls
    from ghostfem.pictures.sections import sections_of

    solution = solve_unchecked(diffusion(14, ball=OFF_CENTRE))
    for section in sections_of(solution):
        offset = OFF_CENTRE.center[3 - sum(section.axes)] - 0.5
        assert 1 - section.mesh.quadrature()[1].sum() == pytest.approx(np.pi * (0.09 - offset**2), rel=0.02)
        places = section.in_domain(section.mesh.points)
        assert section.from_points @ solution.points == pytest.approx(places)
    vertices = solution.points[walls._wall_triangles(solution)]
    assert np.linalg.norm(vertices - OFF_CENTRE.center, axis=2) == pytest.approx(0.3, abs=0.006)
    monkeypatch.setattr(walls, "can_render", lambda: can_render)
    axes = walls.walls(solution).axes[0]
    assert np.ptp(axes.images[0].get_array()) if can_render else len(axes.collections[0].get_paths()) == len(vertices)


def test_pure_diffusion_takes_one_solve_and_leaves_a_sealed_pore_its_amount(tmp_path):
    """Two species in a straight duct of a quarter of the section, beside a cavity."""
    solid = np.ones((12, 12, 12), bool)
    solid[:6, :6] = solid[8:11, 8:11, 4:8] = False
    case = diffusion(12, rock=stack(tmp_path, solid, smoothing=0)).with_changes(
        {
            "species.B": {"valence": 0, "diffusivity": 1e-6, "initial": "1e9 * x"},
            "boundary.left.concentration.B": 0,
            "boundary.right.concentration.B": 2e9,
        }
    )
    solution = solve_unchecked(case)
    assert solution.summary["newton_iterations"] == 1
    assert solution.sample("B", [[0.3, 0.8, 0.2], [0.4, 0.2, 0.8]]) == pytest.approx([6e8, 5e8], rel=1e-6)
    section = solution.summary["open_porosity"]
    assert solution.summary["effective_diffusivity"] == pytest.approx({"A": section, "B": 1e-6 * section}, rel=1e-6)


def test_sealed_pores_do_not_shorten_the_debye_length():
    from ghostfem.checks import charge
    from ghostfem.physics.problem import Problem
    from ghostfem.simulation import grid_for

    case = gf.load_case("tomogram", {"domain.cells": [30] * 3})
    problem = Problem(case, grid_for(case))
    assert problem.initial.max() > 100  # mol/m^3, in one of them
    assert charge.debye_length(problem) == pytest.approx(debye_length(10), rel=1e-6)


@pytest.mark.parametrize("wall", [{"surface_charge": -0.05}, {"potential": 0.25, "stern_length": 3e-10}], ids=str)
def test_the_first_guess_for_ideal_ions_is_near_their_equilibrium(tmp_path, wall):
    solid = sphere_pack(12, 0.5, diameter=7)
    solid[3:10, 3:10, 3:10] = True
    solid[5:8, 5:8, 5:8] = "potential" in wall  # a sealed pore
    domain = octant(4 * debye_length(10), cells=[12] * 3, holes={"rock": stack(tmp_path, solid)})
    case = in_water(domain, 10, {"left": reservoir(10), "rock": wall})
    simulation = Simulation(case, grid_for(case))
    scheme, problem, steps = simulation.scheme, simulation.problem, []
    uniform = uniform_fields(problem, problem.initial)
    guess = poisson_boltzmann(scheme.equations, uniform, scheme.norms.weights, Work(), lambda: steps.append(1))
    simulation.solution(with_mesh=False)
    answer = simulation.run.state.fields
    assert follows_boltzmann(scheme.equations)
    assert problem.pockets.count == (1 if "potential" in wall else 2)
    assert len(steps) <= 6
    assert answer[:2].max() > 20 * 10  # far from linear
    assert np.abs(np.log(guess[:2, problem.cut.liquid] / answer[:2, problem.cut.liquid])).max() < 3e-3
