"""The Python interface: what it refuses, loads and compiles."""

import subprocess
import sys

import pytest
from reference_cases import HOLE, salt_case

from fenicsx_reference import solve
from ghostfem.case.files import load_case
from ghostfem.errors import CaseError

pytestmark = pytest.mark.reference

NEUTRAL = {"physics.epsilon": 0}
IMPLICIT = {"method.scheme": "positive"}
CONTACT = {"potential": 0, "concentration": {"cation": 1, "anion": 1}}
BOW_TIE = {"shape": "polygon", "points": [[0.2, 0.2], [0.8, 0.8], [0.8, 0.2], [0.2, 0.8]]}


@pytest.mark.parametrize(
    ("changes", "key", "message"),
    [
        ({"domain.cells": None, "domain.y": [0, 1]}, "domain.cells", "semi-implicit"),
        (IMPLICIT | {"boundary.left.flux.anion": "-c('anion')"}, "boundary.left.flux.anion", "touches no electrode"),
        (IMPLICIT | {"boundary.left.flux.anion": "field()"}, "boundary.left.flux.anion", "only within cells"),
        ({"time.end": "steady", "boundary.left.concentration.anion": 1}, "boundary.left", "needs a potential"),
        (IMPLICIT | NEUTRAL | {"boundary.left.potential": 1}, "boundary.left", "positive epsilon"),
        (IMPLICIT | {"domain.holes.a": HOLE | {"radius": 3}}, "domain", "no liquid"),
        ({"domain.holes.a": {"shape": "formula", "level_set": "x - 0.2"}}, "domain.holes.a", "--mesh"),
        ({"domain.holes.a": BOW_TIE}, "domain.holes.a", "crosses itself"),
        ({"domain.holes.a": HOLE | {"radius": 3}}, "domain", "no liquid"),
        ({"domain.container": HOLE, "boundary.left.potential": 1}, "boundary.left", "does not touch"),
        ({"species.anion.initial": "x - 0.5"}, "species.anion.initial", "not negative"),
        (NEUTRAL | {"boundary.left": CONTACT | {"stern_length": 0.1}}, "boundary.left", "positive epsilon"),
        (NEUTRAL | {"boundary.left.concentration.anion": 1}, "boundary.left", "positive epsilon"),
        (
            NEUTRAL | {"boundary.left": {"potential": 0, "concentration": {"cation": 1, "anion": 2}}},
            "boundary.left.concentration",
            "must be neutral",
        ),
        (NEUTRAL | {"species.cation.valence": 0, "species.anion.valence": 0}, "physics.epsilon", "no charged"),
    ],
)
def test_refusals_name_their_key(changes, key, message):
    with pytest.raises(CaseError, match=message) as refusal:
        solve(salt_case(changes))
    assert refusal.value.key == key


def test_a_stack_with_narrow_pores_needs_a_finer_mesh():
    with pytest.raises(CaseError, match=r"--resolution 1\.5 or more") as refusal:
        solve(load_case("tomogram"))
    assert refusal.value.key == "domain.holes.solid"


@pytest.mark.parametrize("options", [{"degree": 3}, {"solver": "mump"}, {"resolution": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(CaseError, match=next(iter(options))):
        solve(salt_case(), **options)


def test_new_values_compile_nothing(monkeypatch):
    from ffcx.codegeneration import jit

    def vary(step):
        changes = {"physics.epsilon": 10.0**-step, "time.step": 0.01 / step, "species.anion.diffusivity": step}
        side = ("left", "top")[step % 2]
        changes |= {f"boundary.{side}": {"potential": 0.1, "stern_length": step}, "domain.cells": [2 + step, 2]}
        solve(salt_case(changes))

    vary(1)
    monkeypatch.setattr(jit, "_compile_objects", lambda *_, **__: pytest.fail("a form was compiled again"))
    for step in range(2, 6):
        vary(step)


def test_the_import_is_light_and_a_missing_dolfinx_is_explained():
    script = """
import sys
import fenicsx_reference
assert not {"numpy", "mpi4py", "dolfinx", "gmsh"} & set(sys.modules)
sys.modules["dolfinx"] = None
fenicsx_reference.solve(None)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert "SolveError" in done.stderr
    assert 'pip install ".[reference]"' in done.stderr
