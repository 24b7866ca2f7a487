"""Known answers, balances and limits."""

import numpy as np
import pytest
from reference_cases import HOLE, assert_same_fields, integral, rms_error, salt_case

from fenicsx_reference import solve
from ghostfem.case.files import load_case
from ghostfem.case.tableau import Tableau
from ghostfem.errors import SolveError

pytestmark = pytest.mark.reference

THERMAL_VOLTAGE = 25.69258e-3
BOTH = {"cation": 1, "anion": 1}
STRIP = {"domain.cells": [100, 1], "species.cation.diffusivity": 1, "species.anion.diffusivity": 1}
# Its steps may be long at equilibrium, where I2's explicit mobility limits them.
BACKWARD_EULER = Tableau(explicit=((0,),), implicit=((1,),), weights=(1,))
SI = {"physics.epsilon": None, "physics.temperature": 298.15, "physics.relative_permittivity": 79}


@pytest.mark.slow
def test_the_papers_case_gives_its_known_values():
    case = load_case("bubble", {"physics.epsilon": 1e-4, "domain.cells": [50, 50], "output.times": []})
    solution = solve(case.with_changes({"method.scheme": "I2"}))
    np.testing.assert_allclose(
        solution.probes["cation"][-5:], np.array([4.175, 4.675, 3.561, 2.429, 1.742]) / 1e6, 5e-3
    )
    np.testing.assert_allclose(solution.probes["anion"][-5:], np.array([7.072, 5.259, 6.496, 1.38, 0.521]) / 1e6, 5e-3)
    assert solution.summary["scheme"] == "I2"
    assert solution.warnings == []
    assert solution.summary["mass_drift"] < 1e-11
    assert (np.diff(solution.history["energy"]) < 0).all()


def test_i2_stands_in_for_positive_with_quadratic_elements_and_keeps_a_fixed_step():
    solution = solve(salt_case({"method.scheme": "positive"}), degree=2)
    np.testing.assert_allclose(solution.history["dt"], [0, 0.01, 0.01])
    assert "fixed step" in solution.warnings[0]


def test_gouy_chapman_layer_in_nanometres():
    debye, voltage, bulk = 30.5173e-9, 0.1, 0.1
    changes = SI | {
        "domain": {"x": ["1 um", "1.4 um"], "y": [0, "10 nm"], "cells": [80, 1], "grading": {"left": "0.2 nm"}},
        "species.cation.diffusivity": 2e-9,
        "species.anion.diffusivity": 1e-9,
        "boundary.left.potential": voltage,
        "boundary.right": {"potential": 0, "concentration": {"cation": bulk, "anion": bulk}},
        "time": {"end": 3e-3, "tolerance": 1e-2},
        "method.scheme": BACKWARD_EULER,
    }
    solution = solve(salt_case(changes, initial=bulk))

    def layer(x, y):
        return 4 * THERMAL_VOLTAGE * np.arctanh(np.tanh(voltage / 4 / THERMAL_VOLTAGE) * np.exp(-(x - 1e-6) / debye))

    assert rms_error(solution, "potential", layer) < 1e-3 * voltage
    charge = np.sqrt(8 * 79 * 8.8541878e-12 * 8.3144626 * 298.15 * bulk) * np.sinh(voltage / 2 / THERMAL_VOLTAGE)
    assert solution.history["charge:left"][-1] == pytest.approx(charge * 10e-9, rel=2e-3, abs=0)
    in_liquid = integral(solution, solution.field("charge_density"))
    on_walls = solution.history["charge:left"][-1] + solution.history["charge:right"][-1]
    assert in_liquid == pytest.approx(-on_walls, rel=1e-9, abs=0)


@pytest.mark.parametrize(("stern", "slowest_time"), [(0, 0.0486997), (0.1, 0.0444952)])
def test_charging_rate_between_blocking_electrodes(stern, slowest_time):
    changes = STRIP | {"domain.x": [-1, 1], "domain.grading": {"left": 2e-3, "right": 2e-3}}
    changes |= {"physics.epsilon": 2 * 0.05**2, "time": {"end": 0.1, "step": 0.002}}
    for side, voltage in (("left", -1e-3), ("right", 1e-3)):
        changes[f"boundary.{side}"] = {"potential": voltage, "stern_length": stern * 0.05}
    gains = np.diff(solve(salt_case(changes, initial=1)).history["charge:right"])
    assert 0.002 / np.log(gains[-2] / gains[-1]) == pytest.approx(slowest_time, rel=2e-3)


@pytest.mark.parametrize(("scheme", "step"), [("I2", 2e-8), ("positive", None)])
def test_liquid_junction_at_zero_epsilon(scheme, step):
    changes = STRIP | {"physics.epsilon": 0, "species.cation.diffusivity": 50.11, "species.anion.diffusivity": 76.31}
    changes |= {"method.scheme": scheme, "time": {"end": 1e-6 if step else 1e-5, "step": step}}
    changes |= {"output.probes": [[0, 0.5], [1, 0.5]]}
    potential = solve(salt_case(changes, initial="55 - 45 * tanh(15 * (x - 0.5))")).probes["potential"]
    np.testing.assert_allclose((potential[1::2] - potential[::2]) * THERMAL_VOLTAGE, -12.2605e-3, rtol=2e-3)


def test_donnan_equilibrium():
    changes = STRIP | {"physics.epsilon": 1e-3, "physics.fixed_charge": "1.5 * (1 + tanh(30 * (x - 0.5)))"}
    changes |= {"boundary.left": {"potential": 0, "concentration": BOTH}, "time": {"end": 20, "step": 0.5}}
    changes["method.scheme"] = BACKWARD_EULER
    probes = solve(salt_case(changes | {"output.probes": [[1, 0.5]]}, initial=1)).probes
    assert probes["potential"][-1] == pytest.approx(np.arcsinh(1.5), rel=2e-3)
    assert probes["anion"][-1] == pytest.approx(1.5 + np.sqrt(3.25), rel=2e-3)


@pytest.mark.parametrize(("scheme", "epsilon"), [("I2", 0), ("I2", 1e-3), ("I5", 1e-3), ("I3", 0)])
def test_ohmic_current_between_reservoirs(scheme, epsilon):
    changes = {"physics.epsilon": epsilon, "method.scheme": scheme, "domain.y": [0, 0.5]}
    changes |= {f"boundary.{side}": {"potential": v, "concentration": BOTH} for side, v in (("left", 3), ("right", 0))}
    history = solve(salt_case(changes, initial=1)).history
    np.testing.assert_allclose(history["current:right"], 3 * (1.5 + 0.5) * 0.5, rtol=1e-8)
    np.testing.assert_allclose(history["current:left"], -3 * (1.5 + 0.5) * 0.5, rtol=1e-8)


def test_a_flux_carries_its_mass_and_current_in_si():
    changes = SI | {"domain": {"x": [0, 2e-8], "y": [0, 1e-8], "cells": [8, 4]}, "time": {"end": 1e-8, "step": 5e-9}}
    changes |= {"species.cation.diffusivity": 1e-9, "species.anion.diffusivity": 1e-9, "species.cation.mass": 4}
    changes |= {"boundary.left": {"flux": {"cation": 0.2}, "surface_charge": 1e-4}, "boundary.right.potential": 0}
    history = solve(salt_case(changes, initial=1)).history
    np.testing.assert_allclose(history["mass:cation"], 2e-16 + 0.2 * 1e-8 * history["t"], rtol=1e-11)
    np.testing.assert_allclose(history["current:left"], -96485.332 * 0.2 / 4 * 1e-8, rtol=1e-7)
    np.testing.assert_allclose(history["charge:left"], 1e-4 * 1e-8, rtol=1e-11)


@pytest.mark.parametrize("stern", [0, 0.5])
def test_energy_of_a_capacitor_with_no_ions(stern):
    changes = {"species.cation.valence": 0, "species.anion.valence": 0, "boundary.left.potential": 0}
    changes["boundary.right"] = {"potential": 2, "stern_length": stern}
    history = solve(salt_case(changes, initial=3)).history
    capacitance = 1e-2 / (1 + stern)
    np.testing.assert_allclose(history["charge:right"], 2 * capacitance)
    np.testing.assert_allclose(history["energy"], 2 * 3 * (np.log(3) - 1) - capacitance * 2**2 / 2)


@pytest.mark.parametrize("solver", ["mumps", "iterative"])
def test_each_pocket_has_its_own_background_and_mean(solver):
    changes = {"domain.holes.wall": {"shape": "rectangle", "x": [0.4, 0.6], "y": [-1, 2]}, "domain.cells": [30, 30]}
    changes |= {"species.cation.initial": "where(x < 0.5, 3, 2) + 1e-4 * cos(pi * y)", "species.anion.initial": 1}
    changes |= {"species.anion.diffusivity": 1.5, "physics.epsilon": 1, "time.step": 0.005}
    solution = solve(salt_case(changes), solver=solver)
    x, y = solution.points.T
    np.testing.assert_allclose(solution.field("potential", 0), 1e-4 * np.cos(np.pi * y) / np.pi**2, atol=5e-8)
    rate = 1.5 * (np.pi**2 + np.where(x < 0.5, 4, 3))  # Debye relaxation, at each pocket's own conductivity
    expected = 1e-4 * np.cos(np.pi * y) / np.pi**2 * np.exp(-rate * 0.02)
    np.testing.assert_allclose(solution.field("potential"), expected, atol=4e-8)


def test_a_reservoir_changes_the_background_of_a_floating_liquid():
    changes = {"boundary.left.concentration.cation": 2, "physics.epsilon": 1, "method.formulation": "cq"}
    solution = solve(salt_case(changes | {"time": {"end": 20, "tolerance": 0.05}}, initial=1))
    assert solution.field("cation", 0).max() == 2
    np.testing.assert_allclose(solution.field("cation"), 2, rtol=1e-5)
    np.testing.assert_allclose(solution.field("potential"), 0, atol=1e-5)
    assert '"species" formulation' in solution.warnings[0]


@pytest.mark.parametrize("epsilon", [1e-2, 1e-11, 0])
def test_formulations_and_linear_solvers_agree(epsilon):
    changes = {"physics.epsilon": epsilon, "domain.holes.hole": HOLE, "domain.cells": [24, 24]}
    case = salt_case(changes | {"species.cation.valence": -1, "species.anion.valence": 1})
    cq = solve(case)
    assert cq.summary["formulation"] == "cq"
    assert_same_fields(cq, solve(case.with_changes({"method.formulation": "species"})), 1e-9)
    iterative = solve(case, solver="iterative")
    assert_same_fields(cq, iterative, 1e-8)
    assert iterative.summary["linear_iterations"] <= 25 * iterative.summary["linear_solves"]


@pytest.mark.parametrize(("scheme", "degree"), [("I3", 2), ("split", 1)])
def test_the_iterative_solver_handles_walls(scheme, degree):
    changes = {"boundary.left": {"potential": 1, "concentration": BOTH}, "method.scheme": scheme}
    changes |= {"boundary.top": {"potential": 0, "stern_length": 0.1}, "time": {"end": 2e-3, "step": 1e-3}}
    case = salt_case(changes)
    assert_same_fields(solve(case, degree=degree), solve(case, degree=degree, solver="iterative"), 1e-8)


@pytest.mark.parametrize("epsilon", [0, 1e-30, 1e-11])
def test_a_cloud_in_a_vacuum_spreads_at_the_ambipolar_rate(epsilon):
    def cloud(x, y, t=0.0):
        width = 0.008 + 4 * 0.75 * t
        return 0.008 / width * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / width)

    changes = {"physics.epsilon": epsilon, "domain.cells": [40, 40], "time": {"end": 0.004, "step": 0.0005}}
    solution = solve(salt_case(changes, initial=cloud))
    assert rms_error(solution, "cation", lambda x, y: cloud(x, y, 0.004)) < 1e-3
    assert solution.summary["mass_drift"] < 1e-9


def test_round_off_in_neutral_data_makes_no_initial_field():
    changes = {"physics.epsilon": 1e-20, "species.cation.mass": 23, "species.cation.initial": "23 * (1 + x / 3)"}
    solution = solve(salt_case(changes, initial="1 + x / 3"))
    assert not solution.field("potential", 0).any()


def test_adaptive_steps_pass_the_jump_of_charged_data_at_zero_epsilon():
    changes = {"physics.epsilon": 0, "species.cation.initial": "1 + 0.01 * cos(pi * x)", "time.step": None}
    solution = solve(salt_case(changes, initial=1))
    assert "initial charge" in solution.warnings[0]
    # The anion carries a quarter of the current, and so takes up a quarter of the excess.
    amplitude = 0.0025 * np.exp(-0.75 * np.pi**2 * 0.02)
    assert rms_error(solution, "anion", lambda x, y: 1 + amplitude * np.cos(np.pi * x)) < 0.02 * amplitude


@pytest.mark.parametrize("scheme", ["I2", "I1"])  # with an error estimate, and by step doubling
def test_a_tighter_tolerance_gives_a_smaller_error(scheme):
    changes = STRIP | {"method.scheme": scheme, "domain.cells": [400, 1], "time": {"end": 0.2}}
    errors = [
        rms_error(
            solve(salt_case(changes | {"time.tolerance": tolerance})),
            "cation",
            lambda x, y: 1 + 0.5 * np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2),
        )
        for tolerance in (1e-3, 5e-5)
    ]
    assert errors[1] < min(errors[0] / 3, 2e-4)


def test_raw_mobility_differs_only_where_a_stage_is_negative():
    smooth, sharp = salt_case(), salt_case(initial="exp(-100 * x)")
    raw = {"method.mobility": "raw"}
    assert_same_fields(solve(smooth), solve(smooth.with_changes(raw)), 1e-12)
    assert np.abs(solve(sharp).field("cation") - solve(sharp.with_changes(raw)).field("cation")).max() > 1e-5


def test_split_fails_at_small_epsilon_and_keeps_what_it_had():
    with pytest.raises(SolveError, match='"split" is stable only') as failure:
        solve(salt_case({"method.scheme": "split", "physics.epsilon": 1e-8, "time.end": 0.5}))
    assert failure.value.solution.summary["status"] == "failed"
