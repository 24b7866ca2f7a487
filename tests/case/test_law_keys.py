"""How laws, activities and a steady start are stated, stored and refused."""

import math

import numpy as np
import pytest

import ghostfem as gf

SALT = gf.Case(
    parameters={"D": "1e-9 m^2/s", "k": "2 / s", "Km": "1 mM", "E0": "1e8 V/m", "c": 1, "phi": 2, "field": 3},
    domain={"x": [0, 1e-7], "cells": [10]},
    physics={"temperature": 298, "relative_permittivity": 78},
    species={"K+": {"initial": 1}, "Cl-": {"initial": 1}},
    boundary={"left": {"potential": 0.01}, "right": {"potential": 0, "concentration": "initial"}},
    time={"end": 1e-7},
)
PAIRING = {"equation": "K+ + Cl- -> "}
PLATING = {"equation": "K+ + e- -> K(s)"}
THIN = {"boundary.left.double_layer": "thin"}
NEW_KEYS = {
    "species.K+.diffusivity": "D / (1 + c('K+') / Km) * (c + phi + field)",
    "species.Cl-.diffusivity": 0,
    "species.K+.energy": "ionic_strength() / Km",
    "physics.relative_permittivity": "78 / (1 + field() / E0)",
    "physics.activity": {"law": "debye-huckel", "Ba": 1.2},
    "reactions.r": PAIRING | {"rate": "k * Km"},
    "reactions.s": PAIRING | {"forward": "1e7 * x"},
    "boundary.left.reactions.r": PLATING | {"rate": 1e-6},
    "time.start": "steady",
}


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"species.K+.diffusivity": "D * c('K+')"}, "species.K+.diffusivity", r"but this value is in m\^2/s"),
        ({"species.K+.diffusivity": "D * exp((phi() + Km) / Km)"}, "species.K+.diffusivity", "one term is in V"),
        ({"reactions.r": PAIRING | {"rate": "k * c('K+') * c('Cl-')"}}, "reactions.r.rate", "mol/m.3/s"),
        ({"reactions.r": PAIRING | {"forward": "k * field() / E0"}}, "reactions.r.forward", "is in 1/s"),
        ({"reactions.r": PAIRING | {"forward": 1, "rate": 1}}, "reactions.r", "not both"),
        ({"species.K+.source": "c('Na+')"}, "species.K+.source", "no such species"),
        ({"species.K+.source": "ionic_strength"}, "species.K+.source", r"write ionic_strength\(\)"),
        ({"species.K+.source": "phi(x)"}, "species.K+.source", "takes no argument"),
        ({"species.K+.source": "overpotential()"}, "species.K+.source", "reaction on a wall"),
        ({"species.K+.source": lambda r, c: r}, "species.K+.source", "by name"),
        ({"boundary.left.potential": "phi()"}, "boundary.left.potential", "cannot depend on the solution"),
        ({"species.K+.source": "field()", "physics.migration": False}, "species.K+.source", "always 0"),
        ({"boundary.left.reactions.r": PLATING}, "boundary.left.reactions.r.rate_constant", "is required"),
        (
            {"boundary.left.reactions.r": PLATING | {"rate": "overpotential()"}},
            "boundary.left.reactions.r.rate",
            "standard_potential",
        ),
        ({"species.K+.diffusivity": 0, "boundary.left.flux": {"K+": 1}}, "boundary.left", "is immobile"),
        (THIN | {"physics.activity": "davies"}, "boundary.left.double_layer", "cannot honour physics.activity"),
        (THIN | {"species.K+.energy": "c('K+')"}, "boundary.left.double_layer", "cannot honour species.K..energy"),
        ({"physics.activity": "pitzer"}, "physics.activity.law", "unknown choice"),
        ({"physics.activity": {"law": "davies", "ba": 1}}, "physics.activity.Ba", "belongs to"),
        ({"physics.activity": {"law": "debye-huckel", "Ba": 101}}, "physics.activity.Ba", "up to 100"),
        ({"physics": {"epsilon": 1, "activity": "davies"}}, "physics.activity", "needs temperature"),
        ({"time.start": 5}, "time.start", "unknown choice"),
    ],
)
def test_refusals_name_their_key(changes, key, words):
    with pytest.raises(gf.CaseError, match=words) as error:
        SALT.with_changes(changes)
    assert error.value.key == key


@pytest.mark.parametrize("law", [lambda c: math.exp(c["K+"]), lambda c: np.cumsum(c["K+"]), lambda c: c["Na+"]])
def test_a_function_that_cannot_be_differentiated_is_refused(law):
    with pytest.raises(gf.CaseError) as error:
        gf.solve(SALT.with_changes({"species.K+.source": law}))
    assert error.value.key == "species.K+.source"


def test_an_argument_with_a_default_is_no_concentration():
    assert not SALT.with_changes({"species.K+.source": lambda x, c=2.0: c * x}).laws


@pytest.mark.parametrize("key", NEW_KEYS)
def test_the_papers_schemes_refuse_each_new_key(key):
    case = SALT.with_changes({key: NEW_KEYS[key], "domain.cells": [4, 4]})
    with pytest.raises(gf.CaseError, match="I2 does not have this"):
        case.with_changes({"method.scheme": "I2"})


def test_new_keys_are_stored_only_if_they_are_given(tmp_path, cli):
    assert "start" not in SALT.to_dict()["time"]
    assert "activity" not in SALT.to_dict()["physics"]
    case = SALT.with_changes({key: value for key, value in NEW_KEYS.items() if "reactions" not in key})
    gf.solve(case).save(tmp_path / "out")
    assert gf.load_solution(tmp_path / "out").case.to_dict() == case.to_dict()
    printed = " ".join(cli("check", str(tmp_path / "out/case.toml")).stdout.split())
    for words in ("depends on field()", "immobile species Cl-", "Ba = 1.2", "from the steady state"):
        assert words in printed
