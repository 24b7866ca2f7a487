import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ghostfem import CaseError
from ghostfem.case.formula import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1 * 4", 2),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("1 + 2 * x^2", 19),
        ("1 < x < 2", 0),
        ("(x > 1) - (x > 2) + (x > 0)", 1),
        ("x > 1 & x < 4", 1),
        ("not x > 1 or x == 3", 1),
        ("where(x >= 3, min(1, 2, -x), max(x, 0))", -3),
        ("erf(0.5) + j0(1) + j1(1)", 0.5204998778130465 + 0.7651976865579666 + 0.4400505857449335),
        ("2 × π − x²", 2 * math.pi - 9),
        ("Exp(1) + atan2(1, 1) + 1e-3 + .5", math.e + math.pi / 4 + 0.501),
        ("+".join(["x"] * 5000), 15000),
        ("9^9^9^9", math.inf),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, value):
    assert parse(text)({"x": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "not Python"),
        ("[1][0]", "not Python"),
        ("lambda: 1", "not Python"),
        ("1 if x else 2", "'*' missing"),
        ("2 x", "'*' missing"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("0,5 * x", "decimal comma"),
        ("exp(0,5)", "decimal comma"),
        ("(x", "ends too early"),
        ("(" * 200 + "x" + ")" * 200, "nested too deeply"),
        ("-" * 5000 + "x", "nested too deeply"),
        ("x+" * 20000 + "x", "limit is 20000"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, words):
    with pytest.raises(CaseError) as error:
        parse(text)
    assert words in str(error.value)


expressions = st.recursive(
    st.sampled_from(["x", "2.0", "0.5", "3e-1"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{} / 4.0".format, inner),
        st.builds("-{}".format, inner),
        st.builds("({})**2".format, inner),
        st.builds("sin({})".format, inner),
        st.builds("({} < {})".format, inner, inner).filter(lambda text: text.count("<") == 1),
    ),
    max_leaves=8,
)


@given(expressions)
def test_precedence_is_pythons(text):
    assert parse(text)({"x": 1.25}) == pytest.approx(float(eval(text, {"x": 1.25, "sin": math.sin})))


@settings(max_examples=400)
@given(st.text("x1e.+-*/^(),<=& sinmax'_[²−", max_size=14) | st.text(max_size=8))
def test_any_text_is_a_formula_or_a_case_error(text):
    try:
        formula = parse(text)
    except CaseError:
        return
    assert np.shape(formula(dict.fromkeys(formula.names, np.ones(2)))) in ((), (2,))
