"""How chemistry is stated: ions, equations, units, and what is refused."""

import pytest
from chemistry_cases import BULK, REDOX, SUPPORTED, WATER, cell, couple, frumkin, microdisc, weak_acid

import ghostfem as gf
from ghostfem.case import ions


@pytest.mark.parametrize(
    ("names", "valence", "diffusivity"),
    [
        (["Ca2+", "Ca++", "Ca^2+", "Ca+2", "Ca²⁺", "Ca 2+", "Ca^{2+}", "Ca2+(aq)"], 2, 0.792e-9),
        (["SO4^2-", "SO42-", "SO4--", "SO4-2", "SO₄²⁻", "SO4(2-)"], -2, 1.065e-9),
        (["NO3-", "NO3−"], -1, 1.902e-9),
        (["Fe(CN)6^3-", "[Fe(CN)6]3-"], -3, 0.896e-9),
        (["H+", "H3O+"], 1, 9.311e-9),
    ],
)
def test_a_known_ion_is_filled_in(names, valence, diffusivity):
    for name in names:
        (found,) = cell({}, {name: gf.Species(initial=1)}, {}).species.values()
        assert (found.valence, found.diffusivity) == (valence, diffusivity)


def test_the_table_gives_known_conductivities():
    """Kohlrausch's limiting molar conductivities, in S cm^2/mol."""
    assert len(ions.IONS) >= 30
    for salt, conductivity in {
        ("K+", "Cl-"): 149.8,
        ("H+", "Cl-"): 426.0,
        ("Na+", "OH-"): 248.1,
        ("Ag+", "NO3-"): 133.3,
    }.items():
        total = sum(ions.known_ion(name).diffusivity for name in salt)
        assert total * 96485.33**2 / (8.314463 * 298.15) * 1e4 == pytest.approx(conductivity, abs=0.3)


def test_check_shows_what_it_filled_in(cli):
    printed = " ".join(cli("check", "co2-reduction").stdout.split())
    assert "'CO3^2-', filled in valence -2, diffusivity 9.23e-10 m^2/s" in printed
    assert "for water at 25 °C" in printed
    assert "reaction 'water' H2O <=> H+ + OH-: backward = 1.4e+08, equilibrium = 1e-08" in printed


def test_tabulated_values_are_doubted_at_another_temperature():
    case = cell({"cells": [4]}, {"Na+": {"initial": 1}, "Cl-": {"initial": 1}}, {}, WATER | {"temperature": "60 °C"})
    assert "table for 25 °C" in gf.solve(case).warnings[0]


def test_a_reservoir_follows_the_initial_values(tmp_path):
    case = frumkin(0).with_changes({"species.K+.initial": 30, "species.Cl-.initial": 35})
    assert case.boundary["right"].concentration["K+"] == 30
    gf.solve(case).save(tmp_path)
    assert 'concentration = "initial"' in (tmp_path / "case.toml").read_text()
    assert gf.load_solution(tmp_path).case.boundary["left"].reactions == case.boundary["left"].reactions


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"reactions.acid.equation": "HA <=> 2 H+ + A-"}, "reactions.acid.equation", "charges do not balance"),
        ({"reactions.acid.equation": "HA <=> H+ + B-"}, "reactions.acid.equation", "'B-' is no species"),
        ({"reactions.acid.equation": "HA <=> H++A-"}, "reactions.acid.equation", "set terms apart"),
        ({"reactions.acid.equation": "HA, H+ + A-"}, "reactions.acid.equation", "needs one arrow"),
        ({"reactions.acid.equation": "H+ + e- <=> HA"}, "reactions.acid.equation", "belongs in a wall's reaction"),
        ({"reactions.acid.backward": "1e5 / s"}, "reactions.acid.backward", "of order 2.*M\\^-1/s"),
        ({"reactions.acid.equilibrium": "5 / M"}, "reactions.acid.equilibrium", "converts to M"),
        ({"reactions.acid.forward": 1}, "reactions.acid", "give two of"),
        (
            {"boundary.left.reactions.couple.equation": "H+ + 2 e- -> H(s)"},
            "boundary.left.reactions.couple.equation",
            "number of e-",
        ),
        (
            {"boundary.left.reactions.couple.standard_potential": None},
            "boundary.left.reactions.couple.standard_potential",
            "required",
        ),
        (
            {"species.e-": {"valence": -1, "diffusivity": 1, "initial": 0}},
            "boundary.left.reactions.couple.equation",
            "rename",
        ),
        ({"species.K+.size": "5 nm"}, "species.K+.size", "overfill"),
        (
            {
                "boundary.left.potential": None,
                "boundary.left.circuit_current": 1,
                "boundary.right": {"circuit_current": -1, "concentration": "initial"},
            },
            "boundary.left.circuit_current",
            "no reference",
        ),
        ({"boundary.left": {"circuit_current": 1}}, "boundary.left.circuit_current", "charge for ever"),
        ({"boundary.left.resistance": "100 ohm"}, "boundary.left.resistance", "per unit area"),
        ({"boundary.left.flux.HA": "c('B')"}, "boundary.left.flux.HA", "no such species"),
        ({"boundary.left.flux.HA": "c(HA)"}, "boundary.left.flux.HA", "in quotes"),
        ({"species.HA.initial": "c('HA')"}, "species.HA.initial", "cannot depend on the solution"),
        ({"species.HA.diffusivity": "1e-9 - x"}, "species.HA.diffusivity", "not be negative"),
        ({"species.HA.diffusivity": "1e-9 * (1 + x + t)"}, "species.HA.diffusivity", "cannot depend on 't'"),
        ({"species.X2+": {"initial": 1}}, "species.X2+.valence", "table of ions"),
        ({"boundary.right.outflow": True}, "boundary.right.outflow", "physics.velocity"),
        ({"physics.velocity": [1, 0], "domain.cells": [9]}, "physics.velocity", "one component"),
        ({"domain.cells": [9, 1], "method.scheme": "I2", "time.end": 1}, "reactions", "the scheme I2 does not have"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_chemistry_is_refused_by_key(changes, key, words):
    with pytest.raises(gf.CaseError, match=words) as refusal:
        gf.solve(weak_acid(-0.1).with_changes(changes))
    assert refusal.value.key == key


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.disc.where": "x > 5"}, "boundary.disc.where: holds nowhere on 'bottom'.*metres"),
        ({"boundary.ring": {"on": "bottom", "where": "4e-6 < x < 9e-6", "potential": 0}}, "overlaps the patch 'ring'"),
        ({"boundary.disc.on": "botom"}, "did you mean 'bottom'"),
        ({"boundary.disc.where": None}, "a patch needs both"),
    ],
)
def test_a_bad_patch_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(microdisc()[0].with_changes(changes))


@pytest.mark.slow
def test_a_steady_current_beyond_the_limit_fails_with_its_cause():
    walls = {"left": {"circuit_current": -2, "reactions": couple()}, "right": BULK}
    with pytest.raises(gf.SolveError, match="no voltage can carry"):
        gf.solve(cell({"x": [0, 1e-4]}, REDOX, walls, SUPPORTED))
