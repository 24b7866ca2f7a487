"""Case files as people save and type them, and as they get them wrong."""

import pickle
import re

import pytest
from exact import salt
from hypothesis import given, settings
from hypothesis import strategies as st

import ghostfem as gf
from ghostfem.case.files import case_files, shipped_cases, shipped_text

JUNCTION = shipped_text("liquid-junction")


@pytest.fixture
def read(tmp_path):
    def load(content):
        (tmp_path / "case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return gf.load_case(tmp_path / "case.toml")

    return load


RESAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: ("# café\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no-break spaces": lambda text: text.replace(" = ", "\xa0=\xa0"),
    "capital keys": lambda text: re.sub(
        r"(?m)^(valence|cells|end|shape|\[time\]|\[physics\])", lambda m: m[0].upper(), text
    ),
    "spaced keys": lambda text: re.sub(r"(relative|stern|surface)_", r"\1 ", text),
    "capital choices": lambda text: re.sub(
        r'"(steady|circle|polygon|image|ellipse)"', lambda m: f'" {m[1].title()} "', text
    ),
    "quoted numbers": lambda text: re.sub(r"(?m)= (-?[0-9.e-]+)$", r'= "\1"', text),
    "bare names": lambda text: re.sub(r'"((?:K|Na|H|Cl|SO4\^2)[+-])"', r"\1", text),
    "bare quantities": lambda text: re.sub(r'"([0-9.]+ (?:nm|mm|mM|V|s|K))"', r"\1", text),
    "um": lambda text: text.replace("µm", "um"),
    "greek mu": lambda text: text.replace("µm", "μm"),
    "unicode minus": lambda text: re.sub(r"(?m)^(?!file).*", lambda line: line[0].replace("-", "−"), text),
    "curly quotes": lambda text: re.sub(r'"([^"\n]*)"', r"“\1”", text),
}


@pytest.mark.slow_unless(form=["bom", "windows-1252", "crlf", "greek mu"])
@pytest.mark.parametrize("form", RESAVED)
def test_resaved_shipped_cases_read_the_same(read, form):
    for name in shipped_cases():
        assert read(RESAVED[form](shipped_text(name))) == gf.load_case(name)


@pytest.mark.parametrize("name", shipped_cases())
def test_a_written_case_reads_back(tmp_path, name):
    files = case_files(gf.load_case(name))
    for file, content in files.items():
        (tmp_path / file).write_bytes(content)
    assert case_files(gf.load_case(tmp_path / "case.toml")) == files


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("time.end", "2 min", 120),
        ("physics.temperature", "25 °C", 298.15),
        ("species.Na+.initial", "0.1 M", 100),
        ("species.Na+.initial", "10 µM", 0.01),
        ("species.Na+.initial", "5 mmol/L", 5),
        ("species.Na+.diffusivity", "1e-5 cm²/s", 1e-9),
        ("species.Na+.diffusivity", "1e-9 m2 s-1", 1e-9),
        ("species.Na+.diffusivity", "1e-9 m²s⁻¹", 1e-9),
        ("species.Na+.valence", "2−", -2),
        ("boundary.left.flux.Na+", "1 mol/(s·cm²)", 1e4),
        ("boundary.left.potential", "−50mV", -0.05),
        ("boundary.left.surface_charge", "2 mC/m^2", 2e-3),
        ("boundary.left.flux.Na+", "1 mol/(cm^2 s)", 1e4),
        ("domain.grading.left", "3 Å", 3e-10),
    ],
)
def test_units(key, text, value):
    found = gf.load_case("liquid-junction", {key: text}).to_dict()
    for part in key.split("."):
        found = found[part]
    assert found == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("78.5", "78,5", "decimal comma"),
        ("78.5", '"78,5"', "write decimals with a point"),
        ('"10 s"', '"0,5 s"', "write decimals with a point"),
        ("[0.1, 1, 3]", "[0,1, 0,3]", "decimal comma"),
        ("[0.1, 1, 3]", "[0,01]", "decimal comma"),
        ("[time]", "[tme]", "tme: unknown key; did you mean 'time'?"),
        ("valence = 1", "valence = 1\nValence = 2", "valence: is given twice"),
        ("valence = 1", "valence = 1.5", "must be a whole number"),
        ('"Na+"]\nvalence = 1', '"M+"]', "species.M+.valence: is required"),
        ('"10 s"', '"10 mV"', "time.end: '10 mV' has the wrong unit"),
        ('"10 s"', '"10 blinks"', "unknown unit"),
        ('"10 s"', "nan", "time.end: must be finite"),
        ('"10 s"', "true", "expected a number"),
        ('"Na+"', '"=1+1"', "spreadsheet"),
        ('"Na+"', "potential", "column of the results"),
        ("cells = [400, 1]", "cells = [400, 1", "not valid TOML"),
        ("times", "probes = " + "[" * 5000 + "\ntimes", "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(read, old, new, words):
    with pytest.raises(gf.CaseError) as error:
        read(JUNCTION.replace(old, new, 1))
    assert words in str(error.value)


def test_an_unknown_code_page_is_not_guessed(read):
    with pytest.raises(gf.CaseError, match="save the file as UTF-8"):
        read(JUNCTION.replace("Na+", "натрий").encode("cp1251"))


def test_overrides_reach_any_key_and_leave_the_case_alone():
    case = gf.load_case("double-layer")
    changed = case.with_changes({"Boundary.LEFT.Stern Length": "1 nm", "species.k+.valence": 2, "domain.grading": None})
    assert (changed.boundary["left"].stern_length, changed.species["K+"].valence) == (pytest.approx(1e-9), 2)
    assert changed.domain.grading is None
    assert case == gf.load_case("double-layer")
    with pytest.raises(ValueError, match="frozen"):
        case.time.end = 1
    with pytest.raises(TypeError, match="frozen"):
        case.parameters["voltage"] = 1


def test_numbers_follow_a_changed_parameter_in_variants_and_in_saved_cases(read):
    hole = {"shape": "circle", "center": [0.5, "2 * r"], "radius": "r"}
    case = gf.Case(
        **salt(1, epsilon=1).to_dict()
        | {"parameters": {"r": 0.1, "n": "200 * r"}, "domain": {"cells": ["n", 8], "holes": {"h": hole}}}
    )
    for start in (case, read(case_files(case)["case.toml"]), pickle.loads(pickle.dumps(case))):
        domain = start.with_changes({"parameters.r": 0.2}).domain
        assert (domain.cells, domain.holes["h"]) == ((40, 8), gf.Circle(center=(0.5, 0.4), radius=0.2))
    # Moved to a case with another r, the domain keeps its size.
    moved = gf.Case(**dict(case) | {"parameters": {"r": 0.3}})
    assert read(case_files(moved)["case.toml"]).domain == case.domain


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time.stpe": None}, "did you mean 'step'"),
        ({"domain.holes.buble": None}, "did you mean 'bubble'"),
        ({"species.anion.source": lambda x, t: t}, "takes"),
        ({"species.anion.source": lambda t: t}, "takes"),
        ({"species.anion.source": "2 * t mM"}, "holds no units"),
    ],
)
def test_changes_that_would_be_misread_are_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.load_case("bubble").with_changes(changes)


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_file_is_a_case_or_a_case_error(tmp_path_factory, data):
    text = shipped_text(data.draw(st.sampled_from(["nanochannel", "bubble", "capacitor"])))
    tokens = re.findall(r'"[^"\n]*"|[\w.+-]+|.', re.sub("#.*", "", text), re.DOTALL)
    junk = ["", "[", "]", "{}", "[]", "=", '"', ",", "-1", "0", "1e999", "true", "1979-05-27", '"x"', "\n", "é", "."]
    for _ in range(data.draw(st.integers(1, 2))):
        tokens[data.draw(st.integers(0, len(tokens) - 1))] = data.draw(st.sampled_from(junk + tokens[::7]))
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text("".join(tokens), "utf-8")
    try:
        case = gf.load_case(path)
    except gf.CaseError:
        return
    path.write_bytes(case_files(case)["case.toml"])
    assert gf.load_case(path) == case
