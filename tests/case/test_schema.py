"""The JSON Schema is that of the model, accepts what the model does, and finds slips."""

import json
import tomllib
from pathlib import Path

import jsonschema
import pytest
from schema import schema_text

import ghostfem as gf
from ghostfem.case.files import SCHEMA, case_files, shipped_cases, shipped_text

VALIDATOR = jsonschema.Draft7Validator(json.loads(SCHEMA.read_text()))


def test_the_shipped_schema_is_up_to_date(cli):
    """`python scripts/schema.py` writes it."""
    assert cli("schema").stdout == schema_text()
    jsonschema.Draft7Validator.check_schema(VALIDATOR.schema)


def test_it_accepts_the_shipped_cases_as_typed_and_as_stored():
    faults = [path.read_text("utf-8") for path in (Path(__file__).parents[1] / "faults").glob("*.toml")]
    stored = [case_files(gf.load_case(name))["case.toml"].decode() for name in shipped_cases()]
    for text in [*map(shipped_text, shipped_cases()), *stored, *faults]:
        VALIDATOR.validate(tomllib.loads(text))


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("randles", "stern_capacitance", "stern_capacity"),
        ("randles", 'electrode = "left"', ""),
        ("microdisc", "scan_rate", "rate"),
        ("microdisc", '"axisymmetric"', '"cylindrical"'),
        ("pipette", '"polygon"', '"circle"'),
        ("pipette", "count = 8", "count = 8.5"),
    ],
)
def test_it_finds_slips(name, right, wrong):
    assert right in shipped_text(name)
    assert not VALIDATOR.is_valid(tomllib.loads(shipped_text(name).replace(right, wrong)))
