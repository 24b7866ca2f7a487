"""Each job of the gallery gives its known answer, as closely as the page says."""

import re
from pathlib import Path

import pytest
from gallery import ANSWERS
from known_curves import CHARTS

import ghostfem as gf

PAGE = (Path(__file__).parent.parent / "docs/gallery.md").read_text("utf-8")
# The points that the answer needs, for the cases that are quick with only those.
FEW = {"crowding": [0.18, 0.2], "co2-reduction": [-0.8], "membrane": [0.2], "rotating-disc": [-0.2], "junction": [0.4]}
FEW |= {"water-splitting": [-0.2], "hydrogen-evolution": [-0.25]}


def check(name, solution, *, is_as_printed=True):
    """A point that is solved alone has another grid than in its sweep, and so a slightly other error."""
    answer = ANSWERS[name]
    (row,) = re.findall(
        rf"(?m)^\| {re.escape(answer.quantity)} \|.*", PAGE.partition(f"figures/{name}.png")[2].partition("\n#")[0]
    )
    printed = float(row.split("|")[4].strip(" %")) / 100
    assert printed < 0.03
    allowed = min(1.2 * printed + 1e-3, 2 * printed + 1e-4 if is_as_printed else 1)
    assert answer.computed(solution) == pytest.approx(answer.known, rel=allowed, abs=0)
    assert solution.warnings == []


@pytest.mark.parametrize("name", [*FEW, "randles"])
def test_one_point(name):
    check(
        name,
        gf.solve(gf.load_case(name, {"sweep.values": FEW[name]} if name in FEW else {})),
        is_as_printed=name not in FEW,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_the_whole_case(name):
    check(name, solution := gf.solve(gf.load_case(name)))
    if name in CHARTS:
        check_curves(name, solution)


def check_curves(name, solution):
    """An exact theory is met all along the curve, and a limiting law somewhere on it."""
    (chart,) = [chart for chart in CHARTS[name](solution) if chart.known is not None]
    if chart.is_exact:
        assert chart.difference < (solution.case.domain.tolerance or 0.01)
    else:
        assert (abs(chart.computed - chart.known) < 0.01 * abs(chart.known)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CHARTS if name not in ANSWERS])
def test_a_curve_that_has_no_table(name):
    check_curves(name, gf.solve(gf.load_case(name)))
