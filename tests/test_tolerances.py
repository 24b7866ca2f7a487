"""The suite's own `pytest.approx`, which conftest.py keeps from passing any small number for any other."""

import numpy as np
import pytest


@pytest.mark.parametrize("size", [1e-30, 1e-13, 1.0, 1e9])
@pytest.mark.parametrize(
    "holding", [lambda x: x, lambda x: 1j * x, lambda x: [0, 1, x], lambda x: np.array([[x, 1]]), lambda x: {"a": x}]
)
def test_a_relative_tolerance_holds_at_any_size(holding, size):
    assert holding(1.002 * size) == pytest.approx(holding(size), rel=0.003)
    assert holding(1.004 * size) != pytest.approx(holding(size), rel=0.003)
    assert holding(1.00001 * size) != pytest.approx(holding(size))


def test_a_zero_takes_its_tolerance_from_its_neighbours_or_from_abs():
    assert np.array([1e-16, 1]) == pytest.approx([0, 1])
    assert np.array([1e-16, 1e-15]) != pytest.approx([0, 1e-15])
    assert pytest.approx(0) != 1e-16
    assert pytest.approx(0, abs=1e-15) == 1e-16
