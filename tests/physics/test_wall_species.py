"""Species on a wall, against answers that were each computed in two other ways, which agree to 6e-6."""

import numpy as np
import pytest
import wall_cases as cases
from scipy.optimize import brentq
from scipy.special import erfcx

import ghostfem as gf
from ghostfem.case.units import FARADAY, GAS_CONSTANT
from ghostfem.runs.solve import run_to_folder, solve_unchecked
from ghostfem.system import equations
from ghostfem.system.linearisation import sum_pieces

RT = GAS_CONSTANT * 298.15
CURRENT = "circuit_current:left"
HOPPING = {"domain.y": [0, 1e-7], "output": None, "boundary.left.species.SiO-*.diffusivity": 1e-10}


def solved(case, **keys):
    solution = gf.solve(case, **keys)
    assert solution.warnings == []
    assert solution.summary["mass_drift"] < 1e-9
    return solution


def at(solution, column, times):
    return np.interp(times, solution.history["t"], solution.history[column])


def last(solution, *columns):
    return [solution.history[column][-1] for column in columns]


@pytest.mark.parametrize("radius", [None, pytest.param(5e-5, marks=pytest.mark.slow)])
def test_henrys_law_on_a_clean_wall(radius):
    """From closed forms, which Ward and Tordai's integral equation confirms."""
    times = np.array([0.1, 1, 10])
    on_plane = 2e-7 * (1 - erfcx(np.sqrt(5e-10 * times) / 2e-5))
    known = [6.614701e-08, 1.429946e-07, 1.935336e-07] if radius else on_plane
    solution = solved(cases.henry(radius))
    assert at(solution, "coverage:left:A*", times) == pytest.approx(known, rel=3e-3)
    total = solution.history["mass:A"] + solution.history["mass:A*"]
    assert total == pytest.approx(total[0], rel=1e-11)


def test_a_dynamic_surface_tension():
    """From Ward and Tordai's integral equation. The coverage and the tension are judged though probes are named."""
    solution = solved(cases.langmuir().with_changes({"output.probes": [[1e-3]]}))
    times = [2, 10, 40]
    assert at(solution, "coverage:left:A*", times) == pytest.approx([7.512609e-7, 1.747381e-6, 2.324119e-6], rel=3e-3)
    assert 0.072 - at(solution, "tension:left", times) == pytest.approx([2.14362e-3, 6.49518e-3, 11.08355e-3], rel=3e-3)
    assert {"tension", "coverage of 'A*'"} <= solution.summary["errors"].keys()


@pytest.mark.parametrize(
    ("salt", "known"), [(0, [1.273534e-6, 9.77008e-3, -0.2154807]), (100, [3.919613e-6, 36.60156e-3, -0.1547861])]
)
def test_an_ionic_surfactant(salt, known):
    """From Grahame's equation and Gibbs's integral. The diffuse layer makes half or more of the tension's fall."""
    solution = solved(cases.surfactant(salt))
    coverage, tension, charge = last(solution, "coverage:left:S*", "tension:left", "charge:left")
    assert [coverage, 0.072 - tension, solution.probes["potential"][-1]] == pytest.approx(known, rel=2e-3)
    assert charge == pytest.approx(-FARADAY * coverage, rel=1e-9)


def test_an_ionic_surfactant_behind_a_thin_layer():
    """The same known values. For a flat wall in equilibrium, the model of the layer is exact."""
    solution = solved(cases.surfactant(100).with_changes({"boundary.left.double_layer": "thin"}))
    coverage, tension, charge = last(solution, "coverage:left:S*", "tension:left", "charge:left")
    found = [coverage, 0.072 - tension, solution.probes["potential"][-1], -charge / FARADAY]
    assert found == pytest.approx([3.919613e-6, 36.60156e-3, -0.1547861, 3.919613e-6], rel=3e-6)


@pytest.mark.slow
def test_a_charged_couple_is_scanned_alike_behind_a_thin_and_a_resolved_layer():
    changes = {"physics": cases.WATER, "domain.x": [0, 1e-5], "boundary.left.stern_capacitance": 0.2}
    changes |= {"species": {name: cases.solute(1e-9, 100, z) for name, z in (("K+", 1), ("Cl-", -1))}}
    changes |= {"boundary.right": {"potential": 0, "concentration": "initial"}, "time.end": 0.06}
    case = cases.bound_couple(1e3, 10).with_changes(changes)
    thin, resolved = (solved(case.with_changes({"boundary.left.double_layer": kind})) for kind in ("thin", "resolved"))
    times = np.linspace(0.01, 0.06, 11)
    assert at(thin, CURRENT, times) == pytest.approx(at(resolved, CURRENT, times), rel=5e-3)


def test_the_tension_obeys_gibbs_with_an_interaction_and_a_stern_layer():
    """d gamma = -RT amount d ln c, if much salt keeps the counter-ion's level."""
    changes = {"boundary.left.species.S*.interaction": -1.5, "boundary.left.stern_capacitance": 2}
    changes |= {"species.Na+.initial": 100, "domain.tolerance": 1e-3, "domain.x": [0, 3e-8]}

    def at_level(level):
        levels = {"species.S.initial": level, "species.Cl-.initial": 100 - level}
        return last(solved(cases.surfactant(100).with_changes(changes | levels)), "tension:left", "coverage:left:S*")

    (before, low), (after, high) = at_level(0.01), at_level(0.012)
    assert before - after == pytest.approx(RT * (low + high) / 2 * np.log(1.2), rel=3e-3)


@pytest.mark.slow
def test_an_ionic_surfactant_comes_to_that_state_in_time():
    solution = solved(cases.surfactant(100).with_changes({"time.end": 0.5}))
    assert last(solution, "coverage:left:S*", "tension:left") == pytest.approx([3.919613e-6, 35.39844e-3], rel=3e-3)


@pytest.mark.parametrize(("ph", "known"), [(6, [-4.649878e-3, -53.93423e-3]), (9, [-42.37444e-3, -160.8604e-3])])
def test_silica_behind_a_stern_layer(ph, known):
    """From Grahame's equation, with the acid's equilibrium at the potential of the sites."""
    solution = solved(cases.silica(ph))
    assert [*last(solution, "charge:left"), solution.probes["potential"][-1]] == pytest.approx(known, rel=2e-3)


@pytest.mark.parametrize(("g", "width"), [pytest.param(0, 90.57904e-3, marks=pytest.mark.slow), (1, 145.8328e-3)])
def test_a_reversible_bound_couple(g, width):
    """The peak and its width are the closed forms for Frumkin's isotherm."""
    history = solved(cases.bound_couple(1e4, 0.1, g)).history
    peak = FARADAY**2 * 0.1 * 1e-6 / (RT * (4 + 2 * g))
    assert [history[CURRENT].max(), -history[CURRENT].min()] == pytest.approx([peak, peak], rel=5e-3)
    anodic, voltages = (history[column][history["t"] > 10] for column in (CURRENT, "voltage:left"))
    top = anodic.argmax()
    rising, falling = (np.interp(peak / 2, anodic[part], voltages[part]) for part in (np.s_[:top], np.s_[:top:-1]))
    assert falling - rising == pytest.approx(width, rel=1e-2)


def test_a_slow_bound_couple():
    """From a quadrature of the rate law along the scan."""
    history = solved(cases.bound_couple(2, 1)).history
    peaks = [history[CURRENT].argmin(), history[CURRENT].argmax()]
    assert history[CURRENT][peaks] == pytest.approx([-0.7123649, 0.7123649], rel=1e-2)
    assert history["voltage:left"][peaks] - 0.2 == pytest.approx([-0.1181118, 0.1181118], abs=3e-3)


def test_a_bound_couples_impedance():
    """At E0 it is a resistance 2 RT / (F^2 k0 sites) in series with a capacitance F^2 sites / 4 RT."""
    changes = {"boundary.left.potential": 0.2, "impedance": {"electrode": "left", "frequencies": [1e-3, 1, 100]}}
    solution = solved(cases.bound_couple(2, 1).with_changes(changes))
    known = RT / (FARADAY**2 * 1e-6) * (1 + 4 / (2j * np.pi * solution.frequencies))
    assert solution.impedance == pytest.approx(known, rel=1e-6)


@pytest.mark.slow
def test_a_circuit_feeds_a_bound_couple_and_its_double_layer():
    """What it has fed is the electrons, and the metal's own charge, which is the wall's less that of its species."""
    ions = {"K+": cases.solute(2e-9, 100, 1), "Cl-": cases.solute(2e-9, 100, -1)}
    changes = {"physics": cases.WATER, "species": ions, "domain.x": [0, 1e-6], "boundary.left.stern_capacitance": 0.2}
    changes |= {"boundary.right": {"potential": 0, "concentration": "initial"}, "time.start": "steady"}
    changes |= {"boundary.left.potential": {"start": 0.5, "vertices": [-0.1], "scan_rate": 1}}
    history = solved(cases.bound_couple(1e3, 1).with_changes(changes)).history
    oxidised = FARADAY * history["coverage:left:Ox*"]
    assert oxidised[-1] < 0.01 * oxidised[0]
    metal = history["charge:left"] - oxidised
    fed = np.trapezoid(history[CURRENT], history["t"])
    assert fed == pytest.approx(oxidised[-1] - oxidised[0] + metal[-1] - metal[0], rel=5e-3)
    assert metal[-1] - metal[0] == pytest.approx(-0.6 * 0.2, rel=0.25)


@pytest.mark.parametrize(
    ("voltage", "known"), [(-0.1, [-5.995572, 0.3999932, 99.66631]), (-0.25, [-235.5618, 0.9304041, 86.88956])]
)
def test_volmer_and_heyrovsky(voltage, known):
    """From the steady coverage in closed form, with the film's drop in H+."""
    solution = solved(cases.hydrogen(voltage))
    current, coverage = last(solution, CURRENT, "coverage:left:H*")
    assert [current, coverage / 2.2e-5, solution.probes["H+"][-1]] == pytest.approx(known, rel=1e-3)


def test_hydrogen_evolves_alike_behind_a_thin_and_a_resolved_layer():
    changes = {"physics": cases.WATER, "species.Cl-": cases.solute(2e-9, 100, -1), "boundary.right.potential": 0}
    changes |= {"boundary.left.stern_capacitance": 0.2, "output.probes": None, "domain.tolerance_for": None}
    case = cases.hydrogen(-0.2).with_changes(changes)
    thin, resolved = (solved(case.with_changes({"boundary.left.double_layer": kind})) for kind in ("thin", "resolved"))
    assert last(thin, CURRENT, "coverage:left:H*") == pytest.approx(
        last(resolved, CURRENT, "coverage:left:H*"), rel=1e-3
    )


def test_a_deposit_strips_what_was_plated():
    history = solved(cases.plating({})).history
    silver = history["coverage:left:Ag(s)"]
    assert silver.min() >= 0 and silver[-1] < 1e-3 * silver.max()
    assert np.cumsum(history["current:left"] * history["dt"]) == pytest.approx(FARADAY * silver, abs=1e-9)


@pytest.mark.slow
def test_the_peak_of_plating_is_berzins_and_delahays():
    history = solved(cases.plating({"monolayer": 1e-10})).history
    assert -history[CURRENT].min() == pytest.approx(0.6105 * FARADAY * np.sqrt(FARADAY / RT * 0.1 * 1.6e-9), rel=1e-2)
    assert history[CURRENT][history["t"] > 6.6].min() > -0.01  # nothing swings back where the deposit runs out


def test_a_scan_that_dissolves_an_unlimited_solid_from_its_start_is_doubted():
    (warning,) = gf.solve(cases.plating()).warnings
    assert "dissolves 'Ag(s)' from its very start" in warning and "deposit" in warning
    solved(cases.plating().with_changes({"boundary.left.potential.start": 0.8 + RT / FARADAY * np.log(1e-3)}))


def test_sites_that_nothing_takes_are_doubted():
    (warning,) = gf.solve(cases.silica(6).with_changes({"boundary.left.species.SiOH*.initial": 0})).warnings
    assert "stays bare" in warning


@pytest.mark.parametrize("g", [0, 6, -3])
def test_a_start_in_equilibrium_is_frumkins_and_stays(g):
    changes = {"boundary.left.species.A*": {"initial": "equilibrium", "interaction": g}}
    coverage = solved(cases.langmuir().with_changes(changes)).history["coverage:left:A*"]
    theta = brentq(lambda theta: theta / (1 - theta) * np.exp(g * theta) - 200 * 0.02, 0, 1 - 1e-9)
    assert coverage == pytest.approx(3e-6 * theta, rel=1e-8)


def test_a_couple_in_equilibrium_fills_the_sites_by_nernsts_equation():
    changes = {f"boundary.left.species.{name}.initial": "equilibrium" for name in ("Ox*", "Red*")}
    changes |= {"boundary.left.potential": 0.23, "time.end": 1}
    coverage = solved(cases.bound_couple(2, 1).with_changes(changes)).history["coverage:left:Ox*"]
    assert coverage == pytest.approx(1e-6 / (1 + np.exp(-0.03 * FARADAY / RT)), rel=1e-8)


def test_slow_adsorption_follows_mass_action_and_resumes_from_a_solution():
    on = {"equation": "A + * <=> A*", "forward": "5 m^3/mol/s", "backward": "0.1 / s"}
    changes = {"boundary.left.reactions.on": on, "species.A.diffusivity": 1e-4, "output.times": None, "time.end": 4}
    case = cases.langmuir().with_changes(changes | {"physics.relative_permittivity": 2})
    first = solved(case)
    found = [*last(first, "coverage:left:A*"), *last(solved(case, start=first), "coverage:left:A*")]
    assert found == pytest.approx(1.5e-6 * -np.expm1(-0.2 * np.array([4, 8])), rel=3e-3)


def in_a_closed_box(dimension, end, diffusivity):
    """A solute shares itself between the liquid and a ball's surface, with Langmuir's K = 2."""
    ball = {"shape": "circle" if dimension == 2 else "sphere", "center": [0] * dimension, "radius": 0.5}
    on = {"equation": "A + * <=> A*", "equilibrium": 2}
    return gf.Case(
        domain={"cells": [24 if dimension == 2 else 12] * dimension, "holes": {"ball": ball}},
        physics={"epsilon": 1, "migration": False},
        species={"A": cases.solute(1, 1)},
        boundary={"ball": {"sites": 1, "species": {"A*": {"diffusivity": diffusivity}}, "reactions": {"on": on}}},
        time={"end": end},
    )


@pytest.mark.slow_unless(dimension=[2])
@pytest.mark.parametrize("diffusivity", [0, 1])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_closed_box_keeps_its_amount_in_a_steady_state(dimension, diffusivity):
    volume, area = (1 - np.pi / 16, np.pi / 4) if dimension == 2 else (1 - np.pi / 48, np.pi / 8)
    left = brentq(lambda c: volume * (c - 1) + area * 2 * c / (1 + 2 * c), 0, 1)
    solution = solved(in_a_closed_box(dimension, "steady", diffusivity))
    amounts = solution.field("coverage:ball:A*")
    assert amounts[np.isfinite(amounts)] == pytest.approx(2 * left / (1 + 2 * left), rel=1e-3)


@pytest.mark.slow
def test_silica_that_is_cut_from_a_grid_has_the_charge_of_a_true_cylinder():
    """The cylinder in one dimension has a side for its wall, and shares none of the cut wall's treatment."""
    flat = cases.silica(8).with_changes({"output.probes": None})
    radial = flat.with_changes({"domain": {"x": [1e-8, 5e-8], "symmetry": "axisymmetric"}})
    circles = [{"shape": "circle", "center": [0, 0], "radius": radius} for radius in (1e-8, 5e-8)]
    domain = {"x": [0, 5.1e-8], "y": [0, 5.1e-8], "holes": {"rod": circles[0]}, "container": circles[1]}
    domain |= {"tolerance_for": ["coverage"]}
    walls = {"rod": flat.boundary["left"].to_dict(), "container": flat.boundary["right"].to_dict()}
    cut = solved(flat.with_changes({"domain": domain, "boundary": walls}))
    assert last(cut, "coverage:rod:SiO-*") == pytest.approx(last(solved(radial), "coverage:left:SiO-*"), rel=1e-2)


def amplitude(solution, t):
    amounts = solution.field("coverage:bubble:A*", t)
    on_wall = np.isfinite(amounts)
    assert np.hypot(*solution.points[on_wall].T) == pytest.approx(1e-5, rel=1e-2)
    return np.polyfit(solution.points[on_wall, 1], amounts[on_wall], 1)[0]


@pytest.mark.parametrize(("symmetry", "rate"), [("planar", 10), ("axisymmetric", 20)])
def test_an_insoluble_mode_decays_along_a_cut_wall(symmetry, rate):
    solution = solved(cases.first_mode(symmetry, is_soluble=False))
    assert amplitude(solution, 0.05) == pytest.approx(0.25 * np.exp(-0.05 * rate), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("symmetry", "rate"), [("planar", 24.64557), ("axisymmetric", 38.64086)])
def test_a_soluble_mode_decays_at_the_slowest_eigenvalue(symmetry, rate):
    """The rates are from closed forms for the cos(theta) mode, which finite volumes in the radius confirm."""
    solution = gf.solve(cases.first_mode(symmetry, is_soluble=True).with_changes({"domain.cells": [48, 96]}))
    assert np.log(amplitude(solution, 0.1) / amplitude(solution, 0.15)) / 0.05 == pytest.approx(rate, rel=1.2e-2)


@pytest.mark.exhaustive
def test_a_grid_is_chosen_for_a_wall_whose_fluxes_cancel():
    solution = solved(cases.first_mode("axisymmetric", is_soluble=True))
    assert np.log(amplitude(solution, 0.1) / amplitude(solution, 0.15)) / 0.05 == pytest.approx(38.64086, rel=5e-3)


def test_an_interaction_speeds_up_diffusion_along_a_side():
    """A small wave about the coverage theta decays with D (1 + g theta (1 - theta))."""
    species = {"A*": {"diffusivity": 0.1, "interaction": 3, "initial": "0.8 + 0.001 * cos(pi * x)"}}
    case = gf.Case(
        domain={"cells": [40, 2]},
        physics={"epsilon": 1, "migration": False},
        boundary={"bottom": {"sites": 2, "species": species}},
        time={"end": 0.5},
    )
    wave = np.nanmax(solved(case).field("coverage:bottom:A*")) - 0.8
    assert wave == pytest.approx(0.001 * np.exp(-0.05 * np.pi**2 * (1 + 3 * 0.4 * 0.6)), rel=3e-3)


def test_a_neutral_species_adsorbs_behind_a_thin_layer():
    changes = {"physics": cases.WATER, "boundary.left.surface_charge": -0.01, "boundary.left.double_layer": "thin"}
    changes |= {"species.K+.initial": 10, "species.Cl-.initial": 10, "time.end": "steady", "output.times": None}
    changes |= {"boundary.right": {"potential": 0, "concentration": "initial"}}
    solution = solved(cases.langmuir().with_changes(changes))
    unit = np.sqrt(8 * 78.4 * 8.8541878e-12 * RT * 10)
    of_layer = 2 * RT / FARADAY * (np.hypot(unit, 0.01) - unit)
    fall = RT * 3e-6 * np.log(5) + of_layer
    assert last(solution, "coverage:left:A*", "tension:left") == pytest.approx([2.4e-6, 0.072 - fall], rel=1e-4)


@pytest.mark.slow
def test_a_fit_finds_a_bound_couples_constants(tmp_path):
    """The data are the rate law's solution, by a general integrator."""
    from scipy.integrate import solve_ivp

    def rate(t, oxidised):
        eta = FARADAY / RT * (np.abs(t - 1) - 0.5)
        return 2 * ((1 - oxidised) * np.exp(eta / 2) - oxidised * np.exp(-eta / 2))

    t = np.linspace(0, 2, 201)
    shares = solve_ivp(rate, (0, 2), [1.0], "Radau", t, rtol=1e-9, atol=1e-12).y[0]
    rows = np.transpose([t, np.abs(t - 1) - 0.3, FARADAY * 1e-10 * rate(t, shares)])
    np.savetxt(tmp_path / "scan.csv", rows, delimiter=",", header="Time (s),Potential (V),Current (A)", comments="")
    keys = [f"boundary.left.reactions.couple.{key}" for key in ("rate_constant", "standard_potential")]
    changes = {"domain.area": 1e-4, keys[0]: 3, keys[1]: 0.19}
    changes["fit"] = {"vary": keys, "data": [{"file": str(tmp_path / "scan.csv")}]}
    result = gf.fit(cases.bound_couple(2, 1).with_changes(changes))
    assert [result.parameters[key]["value"] for key in keys] == pytest.approx([2, 0.2], rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bound-couple", "dynamic-tension"])
def test_a_run_is_reported_stored_and_drawn(name, cli, tmp_path):
    assert "its species 'left." in cli("check", name).stdout
    assert "coverage of '" in cli("run", name, "--out", tmp_path / "out").stdout
    assert (tmp_path / "out/coverage.png").exists()
    stored = gf.load_solution(tmp_path / "out")
    column = next(column for column in stored.history if column.startswith("coverage:"))
    assert np.nanmax(stored.field(column)) == pytest.approx(stored.history[column][-1])
    assert stored.case.boundary == gf.load_case(name).boundary


@pytest.mark.parametrize("cells", [[200], None])
def test_a_stopped_run_goes_on_exactly(cells, tmp_path):
    """With no cells it is stopped on the first of two grids."""

    def stop(run):
        if run.position.t > 3:
            raise KeyboardInterrupt

    case = cases.langmuir().with_changes({"domain.cells": cells})
    run_to_folder(case, tmp_path / "unbroken")
    with pytest.raises(KeyboardInterrupt):
        run_to_folder(case, tmp_path / "stopped", on_step=stop)
    run_to_folder(case, tmp_path / "stopped", resume=True)
    assert (tmp_path / "stopped/history.csv").read_bytes() == (tmp_path / "unbroken/history.csv").read_bytes()


def test_a_leak_along_a_wall_shows_in_the_mass_drift(monkeypatch):
    def leaking(*arguments):
        """A hundredth of each flux never arrives."""
        total = sum_pieces(*arguments)
        for (field, stride), flux in total.vector.fluxes.items():
            total.vector.nodal[field, stride:] += 1e-2 * np.abs(flux)
        return total

    monkeypatch.setattr(equations, "sum_pieces", leaking)
    case = cases.first_mode("planar", is_soluble=False).with_changes({"domain.cells": [12, 24]})
    assert gf.solve(case).summary["mass_drift"] > 1e-3


ON, HELD = "boundary.left.reactions.on", "boundary.left.species.A*"
COUPLE = "boundary.left.reactions.couple"
IONS = {"physics": cases.WATER, "species": {"K+": {"initial": 1}, "Cl-": {"initial": 1}}}
REFUSED = [
    (cases.langmuir, {f"{ON}.equation": "A <=> A*"}, "sites do not balance"),
    (cases.langmuir, {"boundary.left.sites": None}, "a free site needs"),
    (cases.langmuir, {"boundary.left.sites": "3 mM"}, "wrong unit"),
    (cases.langmuir, {f"{ON}.equilibrium": "2 um"}, "wrong unit"),
    (cases.langmuir, {f"{HELD}.valence": 1}, "charges do not balance"),
    (cases.langmuir, {f"{HELD}.initial": 4e-6}, "1.333 times the wall's sites"),
    (cases.langmuir, {f"{HELD}.interaction": {"B*": 1}}, "no species 'B"),
    (cases.langmuir, {f"{HELD}.interaction": 51}, "within ±50"),
    (cases.langmuir, {f"{HELD}.monolayer": 1e-6}, "belongs to a deposit"),
    (cases.langmuir, {"boundary.left.species.A": {}}, "this name belongs"),
    (cases.langmuir, {"boundary.left.potential": 0}, "electrode's tension"),
    (cases.langmuir, {ON: {"equation": "A + * <=> A*", "rate_constant": 1}}, "takes forward, backward"),
    (cases.langmuir, {ON: {"equation": "A + * <=> A*", "rate": 1}}, "would not stop"),
    (cases.langmuir, {ON: {"equation": "A + * -> A*", "forward": 1}, f"{HELD}.initial": "equilibrium"}, "reversible"),
    (cases.langmuir, {"boundary.left.species": {f"S{i}": {} for i in range(33)}}, "at most 32"),
    (cases.henry, {f"{HELD}.interaction": 1}, "give the wall its `sites`"),
    (lambda: cases.bound_couple(2, 1), {f"{COUPLE}.rate_constant": "1 cm/s"}, "converts to 1/s"),
    (lambda: cases.bound_couple(2, 1), IONS, "need a double layer"),
    (lambda: cases.plating({}), {"boundary.left.reactions.silver.rate_constant": "2 / s"}, "converts to m/s"),
    (lambda: cases.plating({}), {"time.start": "steady"}, "has no steady state"),
    (lambda: cases.silica(6), {"boundary.left.double_layer": "thin"} | HOPPING, "cannot honour .*diffusivity"),
    (lambda: cases.surfactant(0), {"physics.activity": "davies"}, "cannot honour physics.activity"),
    (lambda: cases.surfactant(0), {"time.end": 1, "boundary.left.species.S*.initial": "equilibrium"}, "time.start"),
    (lambda: in_a_closed_box(2, 1, 0), {"method.scheme": "I2", "physics.migration": True}, "does not have this"),
]


@pytest.mark.parametrize(("make", "changes", "reason"), REFUSED, ids=[reason for *_, reason in REFUSED])
def test_what_cannot_be_honoured_is_refused(make, changes, reason):
    with pytest.raises(gf.CaseError, match=reason):
        gf.solve(make().with_changes(changes))


@pytest.mark.parametrize("radius", np.linspace(0.12, 0.18, 30)[:7].tolist())
def test_a_wall_in_equilibrium_takes_nothing_in_a_steady_state(radius):
    twins = {"shape": "formula", "level_set": f"hypot(abs(x - 0.5) - 0.25, y - 0.5) - {radius}"}
    solution = solve_unchecked(in_a_closed_box(2, "steady", 1).with_changes({"domain.holes.ball": twins}))
    assert solution.history["outflux:ball:A"][-1] == pytest.approx(0, abs=1e-12)


def test_a_steady_wall_in_pieces_is_refused_if_each_keeps_its_own_amount():
    twins = {"shape": "formula", "level_set": "hypot(abs(x - 0.5) - 0.25, y - 0.5) - 0.15"}
    case = in_a_closed_box(2, "steady", 1).with_changes({"domain.holes.ball": twins})
    solved(case)
    with pytest.raises(gf.CaseError, match="several pieces"):
        gf.solve(case.with_changes({"boundary.ball.reactions": None, "boundary.ball.species.A*.initial": "x / 2"}))
