"""A speed in rpm is an angular speed."""

import numpy as np
import pytest

import ghostfem as gf
from ghostfem.checks.turns import check_turns


def disc(speed):
    changes = {"parameters.omega": speed, "physics.velocity": ["-0.51023 * omega^1.5 / sqrt(viscosity) * x^2"]}
    return gf.load_case("rotating-disc", changes | {"boundary.left.potential": -0.6})


def test_rpm_gives_levichs_current():
    levich = -0.62 * 96485 * 1e-9 ** (2 / 3) * np.sqrt(2 * np.pi * 1600 / 60) * 1e-6 ** (-1 / 6)
    assert gf.solve(disc("turns")).history["circuit_current:left"][-1] == pytest.approx(levich, rel=3e-3, abs=0)


@pytest.mark.parametrize(
    "speed", ["2 * pi * turns", "turns * pi * 2", "6.283 * turns", "pi * turns / 30", "sqrt(2 * pi * turns)^2"]
)
def test_a_second_two_pi_is_refused(speed):
    with pytest.raises(gf.CaseError, match=r"parameters\.omega: .* rpm holds that already"):
        check_turns(disc(speed))


@pytest.mark.parametrize(
    "speed", ["2 * pi * (turns / (2 * pi))", "pi * 1e-3^2 * turns", "turns * (2 + sin(2 * pi / 7))", "2 * turns"]
)
def test_other_uses_of_pi_pass(speed):
    check_turns(disc(speed))


def test_the_commands_refuse_it_in_a_field(cli):
    setting = "physics.velocity=['-0.51023 * (2 * pi * turns)^1.5 / sqrt(viscosity) * x^2']"
    for command in ("check", "run"):
        result = cli(command, "rotating-disc", "--set", setting)
        assert (result.exit_code, "physics.velocity" in result.stderr, "rpm" in result.stderr) == (2, True, True)
    assert cli("check", "rotating-disc", "--set", setting, "--set", "parameters.turns=1600 / min").exit_code == 0
