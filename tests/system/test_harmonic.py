"""The summed equations serve a small harmonic signal as they stand: a wall's potential is an unknown like any other."""

import numpy as np
import pytest
from exact import salt

from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.physics.problem import Problem
from ghostfem.simulation import grid_for
from ghostfem.system.corrector import Corrector
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge

DEBYE = 0.05


@pytest.mark.parametrize("frequency", [0.3, 30, 3000])
@pytest.mark.parametrize("stern", [0, 0.02])
def test_the_impedance_of_a_blocking_cell(stern, frequency):
    epsilon = 2 * DEBYE**2
    domain = {"x": [-1, 1], "cells": [400], "grading": {"left": 2e-4, "right": 2e-4}}
    walls = dict.fromkeys(["left", "right"], {"potential": 0, "stern_length": stern})  # noqa: RUF024
    changes = {"boundary": walls, "species.cation.diffusivity": 1, "species.anion.diffusivity": 1}
    case = salt(1, epsilon=epsilon, domain=domain).with_changes(changes)
    problem = Problem(case, grid_for(case))
    equations = Equations(problem)
    at = equations.at(np.vstack([problem.initial, 0 * problem.volumes]), 0.0)
    storage = equations.storage(at)
    linear = equations.residual(at).with_storage(storage, storage.value, 1j * frequency)

    bias = np.array([1 + 0j, 0])
    on_walls = equations.fixed.by_bias(bias)
    forcing = linear.jacobian @ on_walls + linear.by_bias(bias)
    corrector = Corrector(problem, equations.fixed.mask, Work())
    corrector.load(linear.jacobian, np.ones(equations.shape), Gauge.at_peaks(problem, problem.volumes, False))
    step = corrector.step(forcing, Accuracy(np.ones(equations.shape), 0), problem.valence)
    remainder = (forcing + linear.jacobian @ step).total
    charge = equations.exchange(linear, step + on_walls, bias, remainder).charges[0]

    k = np.sqrt(1 / DEBYE**2 + 1j * frequency)
    exact = 2 * (np.tanh(k) / (k * DEBYE**2) + 1j * frequency) / (1j * frequency * epsilon * k**2)
    assert 1 / (1j * frequency * charge) == pytest.approx(exact + 2 * stern / (1j * frequency * epsilon), rel=2e-4)
