"""What the report reads off curves whose figures are known, and what the command prints."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Annotation

import ghostfem as gf
from ghostfem.results.curves import after_the_spike, plateau
from ghostfem.results.readable import as_text
from ghostfem.results.round_off import least_current
from ghostfem.results.voltammetry import read_off

FARADAY = 96485.33212
F_OVER_RT = FARADAY / (8.314462618 * 298.15)
SCAN = {"start": 0.3, "vertices": [-0.3, 0.3], "scan_rate": 0.1}
DOWN, UP = np.linspace(0.3, -0.3, 601), np.linspace(-0.3, 0.3, 601)[1:]


def figures(forward, back):
    case = gf.load_case("square-wave", {"boundary.left.potential": SCAN})
    history = {"voltage:left": np.r_[DOWN, UP], "circuit_current:left": 1e-6 * np.r_[forward, back]}
    return read_off(case, history, "left")


def bell(voltages, middle):
    return np.exp(-(((voltages - middle) / 0.03) ** 2))


def run(cli, text, *words):
    Path("case.toml").write_text(text, "utf-8")
    result = cli("run", "case.toml", "--out", "out", "--no-plots", *words)
    assert result.exit_code == 0
    return result.stdout


def numbers(pattern, printed):
    return [float(number) for number in re.search(pattern.replace("#", r"(-?[\d.e-]+)"), printed).groups()]


def test_two_waves_are_paired_and_a_spike_is_no_peak():
    spike = -1e6 * np.exp(-np.arange(601))
    found = figures(spike - bell(DOWN, 0.1) - 2 * bell(DOWN, -0.15), bell(UP, -0.11) + bell(UP, 0.16))
    assert (found["cathodic peak 1"], found["cathodic peak 2"]) == ("-1 uA at 100.0 mV", "-2 uA at -150.0 mV")
    assert (found["peak separation"], found["half-wave potential"]) == ("60.0 mV, 40.0 mV", "130.0 mV, -130.0 mV")


def test_a_wave_that_does_not_come_back_and_a_plateau():
    assert figures(-bell(DOWN, 0), 0 * UP)["half-peak potential"] == f"{30 * np.sqrt(np.log(2)):.1f} mV"
    waves = [-2 / (1 + np.exp(F_OVER_RT * (voltages + 0.02))) for voltages in (DOWN, UP)]
    assert figures(*waves) == {"limiting current": "-2 uA", "half-wave potential": "-20.0 mV"}
    assert plateau(DOWN, -np.exp(-F_OVER_RT * DOWN / 2)) is None
    assert "there is no peak" in figures(DOWN - 1, UP - 1)["largest current"]


def test_only_the_spike_is_cut_from_a_scan():
    voltages, currents = after_the_spike(DOWN, -1e4 * 0.1 ** np.arange(601) - np.arange(601))
    assert (voltages[0], np.abs(currents[:50]).max()) == pytest.approx((0.296, 53), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "value", "error", "text"),
    [
        ("current", -2.3051e-9, None, "-2.305 nA"),
        ("current", -2.3051e-9, 4.2e-11, "-2.31 +/- 0.04 nA"),
        ("current", 3.137e-10, 2.2e-11, "310 +/- 20 pA"),
        ("potential", 0.0285, None, "28.5 mV"),
        ("concentration", 6.6e-5, None, "66 nM"),
        ("concentration", 1e-30, None, "1e-33 M"),
        ("resistance", 2.5e7, None, "25 Mohm"),
    ],
)
def test_units_and_digits(kind, value, error, text):
    assert as_text(gf.load_case("square-wave"), kind, value, error) == text


def test_a_tiny_current_is_stated_only_if_it_is_known():
    case, row = gf.load_case("randles"), {"mass:Ox": np.array([1e-4]), "mass:Red": np.array([1e-4])}
    known, unknown = ({"errors": {"current": error}} for error in (1e-16, 1e-13))
    assert least_current(case, row, known, "current") < 1e-13 < least_current(case, row, unknown, "current")


def test_a_reversible_voltammogram_leads_the_report_and_has_arrows(cli):
    """Nicholson and Shain's peak, and Bard and Faulkner's separation for a vertex 200 mV beyond E0."""
    settings = ["domain.cells=50", "domain.x=[0, 1e-3]", "domain.grading.left=1e-6", "time.step=0.05"]
    settings.append("boundary.left.potential={ start = 0.2, vertices = [-0.2, 0.1], scan_rate = 0.1 }")
    printed = cli("run", "square-wave", "--out", "out", "--no-plots", *(f"--set={one}" for one in settings)).stdout
    assert printed.startswith("The voltammogram at 'left'")
    peak = -0.4463 * FARADAY * 7.07 * np.sqrt(F_OVER_RT * 0.1 * 1e-9)
    assert numbers("cathodic peak +# uA at # mV", printed) == pytest.approx([peak, -28.5], abs=0.2)
    assert numbers(r"separation +# mV\s+half-wave potential +# mV", printed) == pytest.approx([58.3, 0.6], abs=0.5)
    assert numbers("# by Nicholson", printed) == pytest.approx([1], abs=0.02)
    assert "drift" not in printed
    chart = gf.load_solution("out").plot().axes[0]
    arrows = [one for one in chart.texts if isinstance(one, Annotation) and one.arrow_patch]
    assert [np.sign(one.xy[0] - one.xyann[0]) for one in arrows] == [-1, -1, 1, 1]
    assert abs(chart.lines[0].get_ydata()[0]) < 0.01 * abs(peak)


SINK = """
domain = { x = [0, "100 um"], cells = 10, area = "1 mm^2" }
physics = { temperature = 298, migration = false }
species.O2 = { valence = 0, diffusivity = 2e-9, initial = 0.25 }
species.N2 = { valence = 0, diffusivity = 2e-9, initial = 0.5 }
boundary = { left = { concentration = { O2 = 0 } }, right = { concentration = "initial" } }
output.probes = [["20 um"], ["50 um"]]
time.end = "steady"
"""


def test_neutral_fluxes_and_probes(cli):
    printed = run(cli, SINK)
    assert "At 'left': flux of 'O2' 5 pmol/s (out of the liquid).\n" in printed
    assert "Probe 2 at (50 um): O2 125 uM, N2 500 uM.\n" in printed


def test_a_sweep_has_its_flux_and_its_probes(cli):
    printed = run(cli, SINK + 'sweep = { key = "species.O2.initial", values = [1, 2] }')
    header, _, second = (re.split(r"\s{2,}", line.strip()) for line in printed.splitlines()[:3])
    assert header[:3] == ["species.O2.initial (mM)", "flux of O2 to left (pmol/s)", "O2 at probe 1 (uM)"]
    assert second[:3] == ["2", "40", "400"]
    stored = gf.load_solution("out")
    for table in (stored.sweep, gf.solve(stored.case).sweep):
        assert list(table)[-6:] == [f"probe:{n}:{field}" for n in (1, 2) for field in ("O2", "N2", "potential")]
        assert table["probe:2:O2"] == pytest.approx([0.5, 1], rel=1e-9, abs=0)


GAP = """
domain = { x = [0, "100 nm"], cells = 40, grading = { left = "0.2 nm", right = "0.2 nm" } }
physics = { temperature = 298, relative_permittivity = 78 }
species."K+".initial = 100
species."Cl-".initial = 100.01
species."R+" = { valence = 1, diffusivity = 1e-9, initial = 0.01 }
species."R2+" = { valence = 2, diffusivity = 1e-9, initial = 0 }
time.end = "steady"
""" + "".join(
    f"[boundary.{side}]\npotential = {potential}\nstern_length = 1e-9\n"
    'reactions.couple = { equation = "R2+ + e- <=> R+", standard_potential = 0.4, rate_constant = 0.1 }\n'
    for side, potential in (("left", 0.5), ("right", 0.3))
)


def test_a_liquid_between_two_electrodes_floats_midway(cli):
    printed = run(cli, GAP)
    assert numbers("floats to # mV. Against it, 'left' is at # mV", printed) == pytest.approx([400, 100], abs=1)
    assert "reference electrode" in printed
    tied = ["boundary.right.concentration=initial", "boundary.right.stern_length=none", "boundary.right.reactions=none"]
    assert "floats" not in run(cli, GAP, "--force", *(f"--set={setting}" for setting in tied))


PORE = """
[domain]
symmetry = "axisymmetric"
x = [0, "150 nm"]
y = ["-150 nm", "180 nm"]
tolerance = 0.02
holes.membrane = { shape = "polygon", points = [[2e-9, 0], [150e-9, 0], [150e-9, 30e-9], [10e-9, 30e-9]] }
[physics]
temperature = 298
relative_permittivity = 78.5
[species]
"K+".initial = 50
"Cl-".initial = 50
[boundary]
membrane.surface_charge = -0.02
bottom = { potential = 0, concentration = "initial" }
top = { potential = 0.2, concentration = "initial" }
[time]
end = "steady"
"""


@pytest.mark.slow
def test_a_pores_layer_is_left_to_the_run_and_its_close_up_shows_the_tip(cli):
    from ghostfem.pictures.places import refined_window

    assert "Its double layer is resolved" in run(cli, PORE)
    assert not re.search(r"\bthin\b", cli("check", "case.toml").stdout)
    assert refined_window(gf.load_solution("out")).holds(np.array([[2e-9, 0], [10e-9, 30e-9]])).tolist() == [
        True,
        False,
    ]
