"""A parameter keeps its unit, and does not shadow one."""

import math
import pickle
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w

import ghostfem as gf
from ghostfem.case.files import case_files
from ghostfem.case.overrides import apply_overrides, parse_settings
from ghostfem.results.checkpoint import check_same_problem

TILTED = """
[parameters]
L = "100 nm"
tilt = "30 deg"
width = "2 L"

[domain]
x = [0, "width"]
y = [0, "L"]
cells = [40, 20]
holes.rod = { shape = "ellipse", center = ["L", "L / 2"], radii = ["L / 3", "L / 8"], angle = "tilt" }

[physics]
temperature = 298.15
relative_permittivity = 78.5

[species]
dye = { valence = 0, diffusivity = 1e-9, initial = 1 }

[time]
end = 1e-9
"""
MORE_PARAMETERS = {
    "width": "2 * L",
    "V": "50 mV",
    "D": "1e-5 cm^2/s",
    "salt": "0.1 M",
    "tau": "1 ms",
    "T": "25 °C",
    "turn": "0.25 turn",
    "twice": "2 * tilt",
    "n": 3,
}
ANGLE = "domain.holes.rod.angle"
POTENTIAL = "boundary.left.potential"
INITIAL = "species.dye.initial"


def tilted(changes=(), **parameters):
    table = tomllib.loads(TILTED)
    table["parameters"] |= MORE_PARAMETERS | parameters
    return gf.Case(**apply_overrides(table, dict(changes)))


def angle_of(case):
    return case.domain.holes["rod"].angle


def stored_text(case):
    return case_files(case)["case.toml"].decode()


def test_two_litres_are_not_taken_for_a_width():
    with pytest.raises(gf.CaseError, match=r"""domain.x: '2 L' in parameters.width is ambiguous.*"2 \* L\""""):
        gf.Case(**tomllib.loads(TILTED))


@pytest.mark.parametrize(
    ("angle", "degrees"),
    [
        ("tilt", 30),
        ("30 deg", 30),
        ("30°", 30),
        ("0.5 rad", 28.64788975654116),
        (30, 30),
        ("10 * n", 30),
        ("-tilt / 2", -15),
        ("n * tilt", 90),
        ("twice", 60),
        ("turn - tilt", 60),
        ("pi / 2 - tilt", 60),
        ("max(tilt, 0)", 30),
        ("asin(cos(tilt))", 60),
        ("40 * sin(tilt)", 20),
        # These were the way to write it in release 1.
        ("tilt * 180 / pi", 30),
        ("tilt / pi * 180 + 15", 45),
        ("tilt * 57.29577951308232", 30),
        ("atan2(L, L) * 180 / pi", 45),
    ],
)
def test_an_angle_is_in_degrees(angle, degrees):
    assert angle_of(tilted({ANGLE: angle})) == pytest.approx(degrees, rel=1e-13)


def test_a_formula_gets_si_and_radians():
    case = tilted({INITIAL: "salt * sin(tilt)", "physics.temperature": "T"})
    assert case.field(INITIAL)(np.zeros((1, 2))) == pytest.approx(50)
    assert case.parameters["tilt"] == pytest.approx(math.pi / 6)
    assert case.physics.temperature == pytest.approx(298.15)


@pytest.mark.parametrize(
    ("changes", "parameters", "remedy"),
    [
        ({"domain.x": [0, "2 L"]}, {}, "2 * L"),
        ({"domain.x": [0, "3L"]}, {}, "3 * L"),
        ({"domain.cells": ["10 n", 20]}, {}, "10 * n"),
        ({"time.end": "5 tau"}, {}, "5 * tau"),
        ({"time.end": "5 n tau"}, {}, "5 * n * tau"),
        ({ANGLE: "2 tilt"}, {}, "2 * tilt"),
        ({}, {"later": "2 tau"}, "2 * tau"),
        ({"domain.x": [0, "far"]}, {"near": "2 L", "far": "n * near"}, "2 * L"),
        ({"domain.x": [0, "gap + L"]}, {"gap": "2 h", "h": "1 nm"}, "2 * h"),
        ({INITIAL: "salt * (x < gap)"}, {"gap": "2 h", "h": "1 nm"}, "2 * h"),
        ({INITIAL: "salt * exp(-x / gap)"}, {"gap": "0.5 H", "H": 1e-8}, "0.5 * H"),
    ],
)
def test_a_missing_star_is_refused(changes, parameters, remedy):
    with pytest.raises(gf.CaseError, match=re.escape(f'write "{remedy}"')):
        tilted(changes, **parameters)


def test_a_unit_that_fits_stays_a_unit():
    assert tilted({POTENTIAL: "0.1 V"}).boundary["left"].potential == 0.1
    case = tilted({POTENTIAL: "n * bias", INITIAL: "amount / volume"}, bias="0.1 V", amount="1 mmol", volume="2 L")
    assert case.field(POTENTIAL)(np.zeros((1, 2))) == pytest.approx(0.3)
    assert case.field(INITIAL)(np.zeros((1, 2))) == pytest.approx(0.5)
    assert tilted(V="0.1 V", salt="5 mmol/L").parameters["salt"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("time.end", "L", "'L' is in m, but this value is in s"),
        ("time.end", "L / D", "but this value is in s"),
        ("time.end", "tau + L", "one term is in s and another is in m"),
        (POTENTIAL, "salt", r"is in mol/m\^3, but this value is in V"),
        (POTENTIAL, "L * sin(t / tau)", "is in m, but"),
        (INITIAL, "-V + 1e-3", "is in V, but"),
        ("domain.grading.left", "tilt", "is a pure number, but this value is in m"),
        ("physics.relative_permittivity", "T", "is in K, but this value is a pure number"),
        ("physics.temperature", "T + 273.15", "counts 273.15 K twice"),
        ("physics.temperature", "T + T", "counts 273.15 K twice"),
        (ANGLE, "L", "is in m, but"),
        (ANGLE, "30 nm", "needs deg or rad"),
        (ANGLE, "90 - tilt", "degrees or radians"),
    ],
)
def test_a_parameter_of_another_dimension_is_refused(key, text, words):
    with pytest.raises(gf.CaseError, match=words) as error:
        tilted({key: text})
    assert error.value.key == key


def test_sections_that_were_built_beforehand_are_checked():
    dye = gf.Species(valence=0, diffusivity=1e-9, initial="V")
    with pytest.raises(gf.CaseError, match=r"species\.dye\.initial: 'V' is in V"):
        gf.Case(**dict(tilted()) | {"species": {"dye": dye}})


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("time.end", "L^2 / D"),
        ("time.end", "L^2 / 1e-9"),
        ("time.end", "L^2 / 10^-9"),
        ("time.end", "V / 0.1"),
        ("time.end", "tau + 1e-3"),
        ("domain.grading.left", "sqrt(D * tau) / 1000"),
        ("domain.grading.left", "L * tilt / n"),
        ("time.end", "L / 2"),  # at 2 m/s
        ("domain.cells", ["L / 5e-9", "10 * width / L"]),
        (POTENTIAL, "1e6 * L"),
        (POTENTIAL, "V * t"),
        (POTENTIAL, "V * (1 + x / L) - 0.025 * log(salt)"),
        (POTENTIAL, "where(t < tau, V, 0)"),
        ("boundary.left.surface_charge", "0.2 * V"),
        ("species.dye.source", "salt / 10"),
        ("physics.temperature", "T + 10"),
        ("physics.temperature", "(T + T) / 2"),
        ("domain.container", {"shape": "formula", "level_set": "L^2 - width^2 + x^2"}),
    ],
)
def test_sound_formulas_are_accepted(key, text):
    tilted({key: text})


def test_units_survive_every_way_of_copying(tmp_path):
    case = tilted({ANGLE: "twice"})
    (tmp_path / "case.toml").write_text(stored_text(case), "utf-8")
    copies = [pickle.loads(pickle.dumps(case)), gf.load_case(tmp_path / "case.toml"), gf.Case(**dict(case))]
    for copy in (case, case.with_changes({"time.end": 1}), *copies):
        assert angle_of(copy) == 60
        assert angle_of(copy.with_changes(parse_settings(["parameters.tilt=20 deg"]))) == 40
        assert angle_of(copy.with_changes({ANGLE: "tilt"})) == 30
        assert angle_of(copy.with_changes({"parameters.tilt": 20})) == 40
        with pytest.raises(gf.CaseError, match="is in V, but this value is in m"):
            copy.with_changes({"parameters.L": "1 mV"})


def test_a_dimensionless_case_may_have_angles_but_no_other_units():
    rod = {"shape": "ellipse", "center": [0.5, 0.5], "radii": [0.2, 0.1], "angle": "tilt"}
    case = gf.load_case("bubble", {"domain.holes.rod": rod, "parameters.tilt": "30 deg"})
    assert angle_of(case) == 30
    assert angle_of(case.with_changes({ANGLE: "0.25 turn"})) == 90
    with pytest.raises(gf.CaseError, match=r"parameters\.offset: has a unit, but the case is dimensionless"):
        case.with_changes({"parameters.offset": "1 nm"})


def as_release_1_stored(case):
    table = tomllib.loads(stored_text(case))
    for name in table["parameters"].keys() - {"width", "twice"}:
        table["parameters"][name] = float(case.parameters[name])
    return tomli_w.dumps(table)


def test_a_run_of_release_1_resumes_unless_its_angle_was_misread():
    sound = tilted({ANGLE: "tilt * 180 / pi"})
    assert check_same_problem(as_release_1_stored(sound), sound) == {}
    with pytest.raises(gf.CaseError, match=r"parameters\.V: cannot resume"):
        check_same_problem(as_release_1_stored(sound), sound.with_changes({"parameters.V": "50 V"}))

    misread = as_release_1_stored(tilted())
    with pytest.raises(gf.CaseError, match=r"angle: cannot resume, because this was 0\.52.* and is now 30"):
        check_same_problem(misread, tilted())
    assert check_same_problem(misread, gf.Case(**tomllib.loads(misread))) == {}


def test_a_case_with_no_quantities_does_not_load_pint():
    code = """
import sys, ghostfem
from ghostfem.case.files import case_files, comparable
rod = {"shape": "ellipse", "center": [0.5, "5 * offset"], "radii": [0.2, 0.1], "angle": "100 * offset + pi"}
case = ghostfem.load_case("bubble").with_changes({"domain.holes.rod": rod})
comparable(case_files(case)["case.toml"].decode())
assert "pint" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_common_units_are_read_as_pint_reads_them():
    import pint

    from ghostfem.case import common_units, units

    registry = pint.UnitRegistry()
    for written in [
        *common_units._SYMBOLS,
        "°C",
        "uF/cm^2",
        "mol/m^2/s",
        "ohm cm^2",
        "1/s",
        "mmol/L",
        "cm^-3",
        "V * s",
    ]:
        theirs = registry.Quantity(2.5, written)
        ours = common_units.common_unit(written)
        assert ours.to_si("2.5") == pytest.approx(theirs.to_base_units().magnitude, rel=1e-14, abs=0), written
        assert ours.powers == units._powers(theirs), written
