"""Steady states: their cost, their starts, their fall-backs, and the amounts that they keep."""

import numpy as np
import pytest
from exact import gap, hole, in_water, order, reservoir, salt
from scipy import optimize

import ghostfem as gf
from ghostfem.analyses import steady
from ghostfem.errors import StepError

BOTH = {"cation": 1, "anion": 1}


def diode(voltage):
    charge = "8e-3 * tanh((100e-9 - x) / 2e-9) * exp(-((x - 100e-9) / 70e-9)^8)"
    walls = {"left": reservoir(10, voltage), "right": reservoir(10), "top": {"surface_charge": charge}}
    return in_water({"x": [0, 200e-9], "y": [0, 10e-9], "cells": [400, 40]}, 10, walls)


def test_the_ionic_diode_takes_few_iterations_from_voltage_to_voltage():
    """DEVSIM gives these currents on the same grid, in `python -m benchmarks diode`."""
    solutions = [gf.solve(diode(0))]
    for tenths in range(1, 11):
        solutions.append(gf.solve(diode(tenths / 10), start=solutions[-1]))
    currents = [solutions[tenths].history["current:right"][-1] for tenths in (1, 5, 10)]
    assert currents == pytest.approx([5.9025e-4, 1.06145e-3, 1.31252e-3], rel=2e-5)
    assert np.mean([solution.summary["newton_iterations"] for solution in solutions]) < 5
    assert [solution.warnings for solution in solutions] == [[]] * 11


def driven(cells=24):
    walls = {
        "left": {"potential": 0, "concentration": BOTH},
        "hole": {"potential": -12, "concentration": {"cation": 3}},
    }
    return salt(1, epsilon=0.02, cells=cells, domain=hole(), end="steady").with_changes({"boundary": walls})


def test_a_start_saves_iterations_and_leaves_the_answer_alone(tmp_path):
    cold = gf.solve(driven())
    gf.solve(driven(17).with_changes({"boundary.hole.potential": -11})).save(tmp_path)
    warm = gf.solve(driven(), start=gf.load_solution(tmp_path))
    assert gap(warm, cold) < 1e-8
    assert warm.summary["newton_iterations"] < cold.summary["newton_iterations"]


@pytest.mark.parametrize(
    "broken", [["from the start"], ["from the start", "continuation"]], ids=lambda names: names[-1]
)
def test_each_fall_back_finds_the_same_state(monkeypatch, broken):
    expected = gf.solve(driven())
    newton, used = steady.SteadyNewton.solve, []

    def only_when_near(self, at, goal, options):
        if options is steady.OPTIONS.final and not used:
            used.append("from the start")
            raise StepError("on purpose")
        return newton(self, at, goal, options)

    def stalling(*arguments):
        used.append("continuation")
        raise StepError("on purpose")

    monkeypatch.setattr(steady.SteadyNewton, "solve", only_when_near)
    if "continuation" in broken:
        monkeypatch.setattr(steady, "_continued", stalling)
    solution = gf.solve(driven())
    assert used[: len(broken)] == broken
    assert solution.summary["newton_iterations"] > expected.summary["newton_iterations"]
    assert gap(solution, expected) < 1e-8


def test_a_sink_that_no_supply_can_meet_has_no_steady_state():
    changes = {"species": {"dye": {"valence": 0, "diffusivity": 1, "initial": 1, "source": -3}}}
    case = salt(1, epsilon=1, domain={"cells": [20]}, end="steady")
    with pytest.raises(
        gf.SolveError, match=r"No steady state was found: a concentration would turn negative"
    ) as failure:
        gf.solve(case.with_changes(changes | {"boundary.left.concentration.dye": 1}))
    assert failure.value.solution.summary["status"] == "failed"


@pytest.mark.parametrize("cells", [[400], [400, 8]], ids=str)
def test_a_closed_cell_gives_up_its_salt_to_the_double_layers(cells):
    """Each thin layer takes 4 lambda c sinh^2(zeta / 4) of each ion's mean from the bulk (Gouy and Chapman)."""
    domain = {"cells": cells, "grading": {"left": 2e-5, "right": 2e-5}}
    walls = {"left": {"potential": -5}, "right": {"potential": 5}}
    solution = gf.solve(salt(1, epsilon=2e-4, domain=domain, end="steady").with_changes({"boundary": walls}))
    bulk = optimize.brentq(lambda c: c + 8 * np.sqrt(1e-4 * c) * np.sinh(5 / 4) ** 2 - 1, 0.1, 1)
    assert solution.sample("anion", [[0.5, 0.5][: len(cells)]]) == pytest.approx(bulk, rel=1e-4)
    assert solution.history["mass:anion"] == pytest.approx(1, rel=1e-12)


def test_each_pocket_keeps_its_own_amounts_beside_an_open_one():
    holes = {name: gf.Rectangle(x=(x, x + 0.1), y=(0, 1)) for name, x in (("a", 0.3), ("b", 0.6))}
    case = salt("1 + 3 * x", epsilon=1e-9, domain={"cells": (40, 6), "holes": holes}, end="steady")
    solution = gf.solve(case.with_changes({"boundary.left": {"potential": 0, "concentration": BOTH}}))
    assert solution.sample("anion", [[0.2, 0.5], [0.45, 0.2], [1, 1]]) == pytest.approx([1, 2.5, 3.55], rel=1e-9)


def test_a_run_in_time_goes_on_from_a_start():
    case = salt("1 + cos(pi * x) / 2", epsilon=1e-6, domain={"cells": [50]}, step=0.005)
    twice = gf.solve(case, start=gf.solve(case))
    assert gap(twice, gf.solve(case.with_changes({"time.end": 0.1}))) < 1e-8


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (lambda: "results/pore", "expected a Solution"),
        (lambda: gf.solve(salt(1, epsilon=1, domain={"cells": [4]}, end="steady")), "is a solution in 1D"),
        (lambda: gf.solve(gf.load_case("double-layer")), "has units"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, words):
    with pytest.raises(gf.CaseError, match=f"start: .*{words}"):
        gf.solve(driven(), start=start())


def test_a_steady_stream_is_second_order_far_above_a_peclet_number_of_two():
    """A field of 4000 thermal volts sweeps along what a source makes, so c = 1 + sin(3 x) / 2."""
    sizes, errors = np.array([25, 50, 100]), []
    for cells in sizes:
        ion = {"valence": 1, "diffusivity": 1, "initial": 1, "source": "6000 * cos(3 * x) + 4.5 * sin(3 * x)"}
        ends = {
            side: {"potential": "4000 * (1 - x)", "concentration": {"ion": "1 + sin(3 * x) / 2"}}
            for side in ("left", "right")
        }
        case = gf.Case(
            domain={"cells": [cells]},
            physics={"epsilon": 1e6},
            species={"ion": ion},
            boundary=ends,
            time={"end": "steady"},
        )
        x = np.linspace(0.2, 0.8, 16)
        errors.append(np.abs(gf.solve(case).sample("ion", x) - 1 - np.sin(3 * x) / 2).mean())
    assert 2 < order(1 / sizes, errors) < 2.6
    assert errors[-1] < 4e-5
