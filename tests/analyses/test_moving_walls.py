"""Walls that move, and the dilatational modulus."""

import numpy as np
import pytest
from moving_cases import FAR, LANGMUIR, bubble
from scipy.integrate import quad
from wall_cases import SUPPORTED, WATER, solute

import ghostfem as gf
from ghostfem.runs.solve import run_to_folder
from ghostfem.simulation import Simulation, grid_for, numerics

RT = 8.314462618 * 298.15
FREQUENCIES = np.array([0.01, 0.1, 1])
SWUNG = {"impedance": {"wall": "bubble", "frequencies": FREQUENCIES.tolist()}}
NEUTRAL = {"epsilon": 1, "migration": False}
OPEN = {"right": {"outflow": True}}


def once(case):
    """On the case's own grid, with no look at its error."""
    with numerics():
        return Simulation(case, grid_for(case)).solution()


def in_a_square(shape, boundary=OPEN, cells=20, symmetry="planar", initial=2, **sections):
    """A neutral solute. With symmetry the axis runs through the middle of the square."""
    domain = {"x": [-1 * (symmetry == "planar"), 1], "y": [-1, 1], "symmetry": symmetry, "cells": [cells, cells]}
    case = {"domain": domain | {"holes": {"hole": shape}}, "physics": NEUTRAL, "boundary": boundary}
    case |= {"species": {"A": solute(0.05, initial)}, "time": {"end": 1, "step": 0.125}, "output": {"times": [0.5]}}
    return gf.Case(**case | sections)


def circle(center=(0, 0), radius=0.4):
    return {"shape": "circle", "center": list(center), "radius": radius}


MOTIONS = {
    "swelling": (circle(radius="0.3 + 0.3 * t"), OPEN, "planar"),
    "shrinking": (circle(radius="0.6 - 0.4 * t"), {"top": FAR}, "axisymmetric"),
    "rising in a closed cell": (circle((0, "0.7 * t - 0.3")), {}, "axisymmetric"),
    "wobbling": (
        {"shape": "ellipse", "center": ["0.1 * t", 0], "radii": ["0.4 * exp(0.4 * t)", "0.4 * exp(-0.4 * t)"]},
        {},
        "planar",
    ),
    "a piston": ({"shape": "formula", "level_set": "x + 0.5 - 0.6 * t + 0.1 * sin(3 * y)"}, OPEN, "planar"),
}


@pytest.mark.slow_unless(motion=["swelling", "wobbling"])
@pytest.mark.parametrize("motion", MOTIONS)
def test_a_uniform_solution_stays_uniform(motion):
    shape, boundary, symmetry = MOTIONS[motion]
    solution = once(in_a_square(shape, boundary, symmetry=symmetry))
    for t in solution.times:
        assert solution.field("A", t) == pytest.approx(2, rel=1e-13)
    assert solution.summary["mass_drift"] < 1e-13


def test_a_closed_cell_keeps_its_amounts():
    wall = {"species": {"A*": {"initial": "1 + x"}}, "reactions": {"on": {"equation": "A <=> A*", "equilibrium": 0.3}}}
    history = once(in_a_square(MOTIONS["wobbling"][0], {"hole": wall}, initial="2 + y")).history
    assert np.ptp(history["mass:A*"]) > 0.3
    assert history["mass:A"] + history["mass:A*"] == pytest.approx(history["mass:A"][0] + history["mass:A*"][0], 1e-9)


@pytest.mark.parametrize("dimension", [1, 2])
def test_an_insoluble_layer_is_diluted_and_keeps_its_sites(dimension):
    wall = {"sites": 4e-6, "surface_tension": 0.072, "species": {"A*": {"initial": 2e-6}}}
    changes = {"boundary.bubble": wall, "time": {"end": 0.5, "step": 0.1}, "domain.cells": [30, 60][:dimension]}
    solution = once(bubble(dimension, reach=1.5e-4).with_changes(changes))
    coverage, tension = (solution.history[column][-1] for column in ("coverage:bubble:A*", "tension:bubble"))
    assert coverage == pytest.approx(2e-6 / 1.2**2, rel=1e-12 if dimension == 1 else 3e-4)
    assert tension == pytest.approx(0.072 + RT * 4e-6 * np.log(1 - coverage / 4e-6), rel=1e-10)
    along = solution.field("coverage:bubble:A*")
    assert along[np.isfinite(along)] == pytest.approx(coverage, rel=1e-10)


@pytest.mark.slow
def test_a_pattern_travels_with_its_wall():
    """A surface that stretches evenly moves as a whole with its circle. It stays within half a cell of that."""
    errors = []
    for cells in (30, 60):
        wall = {"hole": {"species": {"A*": {"initial": "2 + (x + 0.3) / 0.4"}}}}
        time = {"end": 1, "step": 1 / cells}
        solution = once(in_a_square(circle(("0.6 * t - 0.3", 0)), wall, cells, time=time))
        exact = 2 + (solution.points[:, 0] - 0.3) / 0.4
        errors.append(np.nanmean(np.abs(solution.field("coverage:hole:A*") - exact)))
    assert errors[0] < 0.5 * (2 / 30) / 0.4 and errors[1] < 0.5 * (2 / 60) / 0.4


def growing_sink(dimension, beta=0.7):
    """Scriven's similarity solution, for a sphere of radius 2 beta sqrt(t) that holds c = 0. It starts at t = 0.1."""

    def rest(s):
        return quad(lambda x: np.exp(-(x**2) - 2 * beta**3 / x) / x**2, s, np.inf)[0]

    places = np.linspace(beta, 6, 800)
    profile = 1 - np.array([rest(s) for s in places]) / rest(beta)

    def exact(radius, t):
        return np.interp(radius / (2 * np.sqrt(0.1 + t)), places, profile)

    hole = circle([0] * dimension, f"2 * {beta} * sqrt(0.1 + t)")
    domain = {"x": [0, 4], "symmetry": "spherical", "holes": {"hole": hole}}
    initial = (lambda x: exact(x, 0)) if dimension == 1 else (lambda x, y: exact(np.hypot(x, y), 0))
    walls = {"hole": {"concentration": {"A": 0}}, "right": {"concentration": {"A": 1}}}
    if dimension == 2:
        domain |= {"y": [0, 4], "symmetry": "axisymmetric"}
        walls["top"] = walls["right"]
    case = gf.Case(domain=domain, physics=NEUTRAL, species={"A": solute(1, initial)}, boundary=walls, time={"end": 0.3})
    return case, exact


@pytest.mark.slow_unless(dimension=[1])
@pytest.mark.parametrize(("dimension", "bound"), [(1, 2e-4), (2, 3e-3)])
def test_a_growing_sink_converges_at_second_order(dimension, bound):
    case, exact = growing_sink(dimension)
    errors = []
    for cells in (40, 80):
        solution = once(case.with_changes({"domain.cells": [cells] * dimension, "time.step": 0.6 / cells}))
        radii = np.linalg.norm(solution.points, axis=1)
        errors.append(np.abs(solution.field("A") - exact(radii, 0.3)).max())
    assert errors[1] < bound and 3 < errors[0] / errors[1] < 5.5


@pytest.mark.parametrize(
    ("dimension", "tolerance"),
    [pytest.param(1, 4e-4, marks=pytest.mark.slow), pytest.param(2, 2e-3, marks=pytest.mark.exhaustive)],
)
def test_a_large_swing(dimension, tolerance):
    """The extremes of the fifth cycle are those on which two independent solvers of the radial problem agree."""
    solution = gf.solve(bubble(dimension))
    is_last = solution.history["t"] > 8
    coverage, tension = (solution.history[column][is_last] for column in ("coverage:bubble:A*", "tension:bubble"))
    assert [coverage.min(), coverage.max()] == pytest.approx([1.707780e-6, 2.440227e-6], rel=tolerance)
    assert [tension.min(), tension.max()] == pytest.approx([6.266173e-2, 6.647913e-2], rel=tolerance / 5)
    assert solution.summary["error_estimate"] < 0.01 and not solution.warnings


def modulus_of_a_sphere():
    """Lucassen and van den Tempel's, with Joos's term for the curvature. Half of the sites are taken."""
    rate, slope = 2j * np.pi * FREQUENCIES, 4e-6 * 10 / 4
    return RT * 4e-6 / (1 + 5e-10 * (np.sqrt(rate / 5e-10) + 1e4) / (rate * slope))


@pytest.mark.parametrize(
    ("stated_as", "tolerance"), [("side", 2e-3), ("hole", 2e-3), pytest.param("cut", 5e-3, marks=pytest.mark.slow)]
)
def test_the_modulus_of_a_bubble(stated_as, tolerance):
    case = bubble(1 + (stated_as == "cut"), 1e-4, 3e-3, **SWUNG)
    if stated_as == "side":
        walls = {"left": LANGMUIR, "right": FAR}
        changes = {"domain.holes": None, "domain.x": [1e-4, 3e-3], "boundary": walls, "impedance.wall": "left"}
        case = case.with_changes(changes)
    solution, exact = gf.solve(case), modulus_of_a_sphere()
    assert solution.modulus.real == pytest.approx(exact.real, rel=tolerance)
    assert solution.modulus.imag == pytest.approx(exact.imag, rel=tolerance)
    assert not solution.warnings


@pytest.mark.slow
def test_an_ionic_surfactant_swings_behind_a_thin_layer_as_its_resolved_modulus_says():
    """Two models of the layer, and two analyses: a small swing in time, and the linear response."""
    ions = {"Na+": solute(1.3e-9, 11, 1), "S": solute(5e-10, 1, -1), "Cl-": solute(2e-9, 10, -1)}
    on = {"equation": "S + * <=> S*", "equilibrium": 1500}
    wall = {"sites": 5e-6, "surface_tension": 0.072, "species": {"S*": {"valence": -1}}, "reactions": {"on": on}}
    sections = {"physics": WATER, "species": ions, "boundary": {"bubble": wall, "right": FAR | {"potential": 0}}}
    at_rest = bubble(1, 1e-4, **sections, impedance={"wall": "bubble", "frequencies": 100})
    (modulus,) = gf.solve(at_rest.with_changes({"domain.tolerance": 1e-3})).modulus
    swinging = bubble(1, "1e-4 * (1 + 0.002 * sin(200 * pi * t))", **sections, time={"start": "steady", "end": 0.04})
    history = gf.solve(swinging.with_changes({"boundary.bubble.double_layer": "thin"})).history
    t = np.linspace(0.03, 0.04, 400, endpoint=False)
    amplitude = 2j * np.mean(np.interp(t, history["t"], history["tension:bubble"]) * np.exp(-200j * np.pi * t))
    assert amplitude / 0.004 == pytest.approx(modulus, rel=4e-3)


def test_an_insoluble_layer_has_the_elasticity_of_gibbs(tmp_path):
    wall = {"sites": 4e-6, "surface_tension": 0.072, "species": {"A*": {"initial": 3e-6}}}
    run_to_folder(bubble(1, 1e-4, **SWUNG).with_changes({"boundary.bubble": wall}), tmp_path)
    assert (tmp_path / "modulus.csv").read_text().startswith("# frequency,Re(E),Im(E)\n")
    assert gf.load_solution(tmp_path).modulus == pytest.approx([RT * 4e-6 * 3] * 3, rel=1e-6)


def test_each_saved_time_has_its_own_liquid(tmp_path):
    case = in_a_square(*MOTIONS["swelling"][:2], output={"times": [0.5], "probes": [[0.5, 0]]})
    run_to_folder(case, tmp_path / "run")
    in_memory = gf.solve(case)
    in_memory.save(tmp_path / "saved")
    for solution in (in_memory, gf.load_solution(tmp_path / "run"), gf.load_solution(tmp_path / "saved")):
        for t in (0, 0.5, 1):
            assert np.linalg.norm(solution.at(t).points, axis=1).min() == pytest.approx(0.3 + 0.3 * t)
            assert solution.field("A", t).shape == (len(solution.at(t).points),)
        at_the_probe = [solution.sample("A", [0.5, 0], t)[0] for t in solution.times]
        for values in (at_the_probe, solution.probes["A"]):
            assert values == pytest.approx([2, 2, np.nan], nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_resumed_run_repeats_an_unbroken_one(dimension, tmp_path):
    changes = {"time": {"end": 0.3, "tolerance": 0.02}, "domain.cells": [8, 16][:dimension], "domain.tolerance": 0.5}
    case = bubble(dimension, reach=2e-4).with_changes(changes)
    run_to_folder(case, tmp_path / "whole")

    def stop(run):
        if run.position.steps == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_to_folder(case, tmp_path / "broken", checkpoint_seconds=0, on_step=stop)
    run_to_folder(case, tmp_path / "broken", resume=True)
    for name in ("history.csv", "fields/00001.vtu"):
        assert (tmp_path / "broken" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary": None}, "has no way out"),
        ({"domain.holes.hole.radius": "0.3 - t"}, "must be positive"),
        ({"domain.holes.hole.radius": "0.3 + 0.1 * (t > 0.4)"}, "jumps at t = 0.4"),
        ({"domain.holes.hole.radius": "0.3 + x * t"}, "cannot depend on 'x'"),
        ({"domain.holes.hole.radius": "0.3 + t"}, "cut the liquid apart"),
        ({"domain.holes.hole": {"shape": "rectangle", "x": [0, "0.1 + t"], "y": [0, 1]}}, "What can move"),
        ({"time": {"end": "steady"}}, "no steady state"),
        ({"physics.velocity": [1, 0]}, "sets the flow"),
        ({"species.A.diffusivity": 0}, "carries every species"),
        ({"boundary.spot": {"on": "hole", "where": "x > 0", "flux": {"A": 1}}}, "patch would not go"),
        ({"boundary.hole.outflow": True}, "cannot cross it"),
        ({"domain.holes.hole.epsilon": 2}, "field cannot enter"),
        ({"domain.holes.hole.center": [0, "t"], "boundary.top.species": {"B*": {}}}, "could not pass over"),
    ],
)
def test_what_cannot_move_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(in_a_square(*MOTIONS["swelling"][:2]).with_changes(changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.right": None}, "no way out"),
        ({"boundary.bubble.surface_tension": None}, "that of a tension"),
        ({"domain.symmetry": "planar"}, "circle or a sphere"),
        ({"impedance.electrode": "bubble"}, "not both"),
    ],
)
def test_a_modulus_that_cannot_be_had_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        bubble(1, 1e-4, **SWUNG).with_changes(changes)


@pytest.mark.slow
def test_a_full_layer_cannot_be_squeezed():
    wall = {"sites": 4e-6, "species": {"A*": {"initial": 3.9e-6}}}
    case = bubble(1, "1e-4 * (1 - t)", time={"end": 0.5}, physics=SUPPORTED)
    with pytest.raises(gf.SolveError, match="more sites than it has"):
        once(case.with_changes({"boundary.bubble": wall, "domain.cells": [20]}))


VISCOUS = {"physics": NEUTRAL | {"viscosity": 1}}


@pytest.mark.slow_unless(motion=["swelling"])
@pytest.mark.parametrize("motion", ["swelling", "rising in a closed cell", "wobbling", "a piston"])
def test_stokes_flow_keeps_a_uniform_solution_uniform(motion):
    shape, boundary, symmetry = MOTIONS[motion]
    boundary = boundary and {"right": {"pressure": 0}}
    solution = once(in_a_square(shape, boundary, symmetry=symmetry, time={"end": 0.5, "step": 0.125}, **VISCOUS))
    assert solution.field("A") == pytest.approx(2, rel=1e-11)
    assert solution.summary["mass_drift"] < 1e-12
    if motion == "swelling":
        assert solution.history["flow_rate:right"][-1] == pytest.approx(2 * np.pi * 0.45 * 0.3, rel=1e-2)


@pytest.mark.slow
def test_a_sphere_that_moves_in_a_spherical_cell_feels_its_drag():
    """Stokes's drag times the exact factor for a concentric cell, as the sphere passes the centre."""
    ratio = 0.3 / 0.9
    factor = (1 - ratio**5) / (1 - 9 / 4 * ratio + 5 / 2 * ratio**3 - 9 / 4 * ratio**5 + ratio**6)
    case = in_a_square(circle((0, "0.2 * (t - 1)"), 0.3), {}, symmetry="axisymmetric", **VISCOUS)
    changes = {"domain.container": circle(radius=0.9), "domain.cells": [40, 80], "time.step": 0.5}
    drag = once(case.with_changes(changes)).history["force:hole:y"][-1]
    assert drag == pytest.approx(-6 * np.pi * 0.3 * 0.2 * factor, rel=1e-2)
