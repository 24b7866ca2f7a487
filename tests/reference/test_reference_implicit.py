"""The fully implicit scheme alone, on the meshes that it chooses, against known answers."""

from pathlib import Path

import chemistry_cases as cells
import numpy as np
import pytest
from chemistry_cases import last
from exact import FARADAY, THERMAL_VOLTAGE
from space_cases import RAYLEIGH, RAYLEIGH_RADIUS, ball_as_surface, diffusion, stack, voxel_ball

import ghostfem as gf
from fenicsx_reference import solve

pytestmark = pytest.mark.reference

MESHES = Path(__file__).parents[2] / "meshes"
CONE = {0.4: 0.2449e-9, -0.4: -0.5163e-9}
BALL = gf.Sphere(center=[0.5] * 3, radius=RAYLEIGH_RADIUS)
slow = pytest.mark.slow


@slow
def test_frumkin_currents_as_a_sweep():
    sweep = {"key": "boundary.left.potential", "values": list(cells.FRUMKIN)}
    solution = solve(cells.frumkin(0).with_changes({"sweep": sweep}))
    assert solution.sweep["circuit_current:left"] == pytest.approx(list(cells.FRUMKIN.values()), rel=1e-3)
    assert solution.warnings == []


def test_frumkin_impedances():
    impedance = {"electrode": "left", "frequencies": [0.1, 100, 1e4]}
    solution = solve(cells.frumkin(-0.05).with_changes({"impedance": impedance}))
    known = [4.366e-2 - 2.304e-2j, 3.125e-3 - 2.489e-3j, 1.351e-4 - 7.83e-5j]
    assert solution.impedance == pytest.approx(known, rel=1e-3)


@slow
@pytest.mark.parametrize(("mesh", "accuracy"), [(None, 5e-3), (MESHES / "conical_pore.geo", 7e-3)], ids=["own", "geo"])
def test_the_cones_currents(mesh, accuracy):
    sweep = {"key": "parameters.voltage", "values": list(CONE)}
    solution = solve(gf.load_case("conical-pore", {"sweep": sweep}), mesh=mesh)
    assert solution.sweep["circuit_current:top"] == pytest.approx(list(CONE.values()), rel=accuracy, abs=0)


@slow
def test_the_ionic_diode_holds_its_salt_and_passes_its_current():
    solution = solve(gf.load_case("diode", {"boundary.left.potential": 0.5}))
    assert solution.history["mass:K+"][0] == pytest.approx(10 * 200e-9 * 10e-9, rel=1e-12, abs=0)
    assert last(solution, "circuit_current:left") == pytest.approx(1.06145e-3, rel=3e-3)


@slow
def test_a_junctions_reverse_current_is_not_lost_in_the_round_off_of_its_majority_carriers():
    """Each carrier is plentiful at one contact, where its drift and its diffusion cancel to the last digit."""
    solution = solve(gf.load_case("junction", {"sweep": None, "boundary.left.potential": -0.5}))
    for carrier in ("holes", "electrons"):
        left, right = (last(solution, f"outflux:{side}:{carrier}") for side in ("left", "right"))
        assert left == pytest.approx(-right, rel=1e-4)
    assert solution.warnings == []


@slow
def test_a_small_sphere_in_a_large_bath_takes_few_nodes():
    case, _ = cells.microdisc()
    sphere = {"domain.holes.disc": gf.Circle(center=(0, 0), radius=5e-6), "boundary.disc": cells.LIMITING}
    solution = solve(case.with_changes(sphere))
    assert last(solution, "outflux:disc:Ox") == pytest.approx(2 * np.pi * 1e-9 * 5e-6, rel=3e-3, abs=0)
    assert len(solution.points) < 5_000


@slow
def test_crowded_ions_at_a_volt():
    case, charge = cells.bikerman(-1.0, "resolved")
    assert last(solve(case), "charge:left") == pytest.approx(charge, rel=1e-3)


@slow
def test_a_weak_acid_feeds_an_electrode():
    assert last(solve(cells.weak_acid(-0.15)), "circuit_current:left") == pytest.approx(
        cells.WEAK_ACID[-0.15], rel=1e-3
    )


@slow
def test_a_reversible_voltammogram():
    scan = {"potential": {"start": 0.25, "vertices": [-0.15], "scan_rate": 0.1}, "reactions": cells.couple()}
    solution = solve(cells.cell({"x": [0, 1e-3]}, cells.REDOX, {"left": scan}, cells.SUPPORTED, end=4))
    peak = -0.4463 * FARADAY * np.sqrt(0.1 * 1e-9 / THERMAL_VOLTAGE)
    assert solution.history["circuit_current:left"].min() == pytest.approx(peak, rel=2e-3)
    assert solution.warnings == []


@slow
def test_open_circuit():
    assert solve(cells.open_circuit()).probes["H+"][-1] == pytest.approx(0.01985, rel=2e-3)


@slow
@pytest.mark.parametrize(
    ("build", "wall", "accuracy"), [(cells.rotating_disc, "left", 2e-3), (cells.microdisc, "disc", 5e-3)]
)
def test_limiting_currents_in_a_flow_and_at_a_patch(build, wall, accuracy):
    case, current = build()
    assert last(solve(case), f"circuit_current:{wall}") == pytest.approx(current, rel=accuracy, abs=0)


@slow
def test_the_field_enters_a_dielectric():
    case, field = cells.dielectric_cylinder()
    assert -np.diff(solve(case).probes["potential"][-2:]) == pytest.approx(field, rel=3e-3)


@slow
@pytest.mark.parametrize("kind", ["sphere", "formula", "surface", "stack", "geo file"])
def test_rayleighs_array_from_each_kind_of_shape(kind, tmp_path):
    shapes = {
        "formula": lambda: gf.Formula(level_set=f"(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 - {RAYLEIGH_RADIUS**2}"),
        "surface": lambda: gf.Surface(file=ball_as_surface(tmp_path / "ball.stl", RAYLEIGH_RADIUS, [0.5] * 3)),
        "stack": lambda: stack(tmp_path, voxel_ball([48] * 3, RAYLEIGH_RADIUS)),
    }
    case = diffusion(20, ball=shapes.get(kind, lambda: BALL)())
    solution = solve(case, adapt=False, mesh=MESHES / "sphere_in_cube.geo" if kind == "geo file" else None)
    assert last(solution, "outflux:right:A") == pytest.approx(RAYLEIGH, rel=0.015)


@slow
def test_the_iterative_solver_gives_the_direct_ones_answer_at_a_charged_sphere():
    ions = {name: {"valence": valence, "diffusivity": 1, "initial": 1} for name, valence in (("p", 1), ("m", -1))}
    walls = {side: {"potential": level, "concentration": "initial"} for side, level in (("left", 4), ("right", 0))}
    changes = {"species": ions, "physics.epsilon": 0.02, "boundary": walls | {"ball": {"surface_charge": -0.4}}}
    case = diffusion(14, ball=BALL).with_changes(changes)
    direct, iterative = (solve(case, adapt=False, solver=solver) for solver in ("mumps", "iterative"))
    assert last(iterative, "current:right") == pytest.approx(last(direct, "current:right"), rel=1e-8)
    assert 2 < iterative.summary["linear_iterations"] / iterative.summary["linear_solves"] < 30
