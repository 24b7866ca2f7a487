"""The reference's laws, activities, immobile species, steady start and pulses, against closed forms and quadratures."""

import chemistry_cases as cells
import numpy as np
import pytest
from chemistry_cases import last
from exact import FARADAY, THERMAL_VOLTAGE
from law_cases import WATER, flat_wall, osmotic_pressure, solute
from scipy import constants, integrate, optimize, special

import ghostfem as gf
from fenicsx_reference import solve

pytestmark = [pytest.mark.reference, pytest.mark.exhaustive]


@pytest.mark.parametrize(
    ("keys", "flux"),
    [
        ({"diffusivity": "exp(2 * c('A'))"}, np.expm1(4) / 2),
        ({"diffusivity": lambda c: np.interp(c["A"], [0, 1, 1.5], [1, 3, 2])}, 4.25),
        ({"energy": "3 * c('A')"}, 2 + 6),
    ],
    ids=["formula", "function", "energy"],
)
def test_a_steady_flux_is_the_integral_of_the_diffusivity(keys, flux):
    assert last(solve(solute(**keys)), "outflux:right:A") == pytest.approx(flux, rel=5e-5)


def test_a_permittivity_that_falls_with_the_field():
    """The first integral of Poisson and Boltzmann's equation. At 1 Hz the impedance is that of its slope."""

    def displacement(field):
        return constants.epsilon_0 * field * (20 + 58.4 / np.sqrt(1 + (field / 1e8) ** 2))

    def charge(zeta):
        def excess(field):
            return field * displacement(field) - integrate.quad(displacement, 0, field)[0] - osmotic_pressure(zeta)

        return displacement(optimize.brentq(excess, 0, 1e10))

    case = flat_wall({"potential": 0.12}, relative_permittivity="20 + 58.4 / sqrt(1 + (field() / 1e8)^2)")
    solution = solve(case.with_changes({"impedance": {"electrode": "left", "frequencies": [1]}}))
    assert last(solution, "charge:left") == pytest.approx(charge(0.12), rel=1e-4)
    capacitance = (charge(0.1201) - charge(0.1199)) / 2e-4
    assert -1 / (2 * np.pi * solution.impedance[0].imag) == pytest.approx(capacitance, rel=1.5e-4)


def test_a_wall_whose_charge_follows_its_counter_ions():
    def unbalanced(zeta):
        grahame = np.sqrt(2 * 78.4 * constants.epsilon_0 * osmotic_pressure(zeta))
        return grahame - 0.3 / (1 + np.exp(-zeta / THERMAL_VOLTAGE))

    solution = solve(flat_wall({"surface_charge": "-0.3 / (1 + c('K+') / 100)"}))
    assert solution.probes["potential"][-1] == pytest.approx(optimize.brentq(unbalanced, -0.3, 0), rel=1e-4)


def test_a_fixed_charge_that_follows_the_potential():
    solution = solve(solute().with_changes({"physics.fixed_charge": "-9 * phi()", "boundary.left.potential": 1}))
    assert last(solution, "charge:left") == pytest.approx(3 * np.tanh(3), rel=1e-4)
    assert solution.field("charge_density") == pytest.approx(-9 * solution.field("potential"), abs=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        {"reactions.enzyme": {"equation": "A -> ", "rate": "3 * c('A') / (0.5 + c('A'))"}},
        {"reactions.enzyme": {"equation": "A -> ", "forward": "3 / (0.5 + c('A'))"}},
        {"species.A.source": "-3 * c('A') / (0.5 + c('A'))"},
    ],
    ids=["rate", "constant", "source"],
)
def test_michaelis_and_menten_in_time(law):
    solution = solve(solute(initial=2).with_changes(law | {"boundary": None, "time": {"end": 1, "tolerance": 1e-4}}))
    assert last(solution, "mass:A") == pytest.approx(0.5 * special.lambertw(4 * np.exp(-2)).real, rel=5e-5)
    assert solution.warnings == []


def test_a_stated_rate_and_its_slope_by_the_overpotential():
    """With r = k c exp(-40 eta) behind a film, 1 / r = 1 / (k exp(-40 eta)) + L / D, for c = 1."""
    reaction = {"equation": "Ox + e- -> Red", "standard_potential": 0.1}
    reaction["rate"] = "1e-6 * c('Ox') * exp(-40 * overpotential())"
    walls = {"left": {"potential": 0.05, "reactions": {"r": reaction}}, "right": {"concentration": "initial"}}
    case = cells.cell({"x": [0, 1e-4]}, cells.REDOX, walls, cells.SUPPORTED)
    solution = solve(case.with_changes({"impedance": {"electrode": "left", "frequencies": [1e-7]}}))
    kinetic = 1e-6 * np.exp(2)
    rate = 1 / (1 / kinetic + 1e5)
    assert last(solution, "circuit_current:left") == pytest.approx(-FARADAY * rate, rel=1e-7)
    assert solution.impedance.real == pytest.approx(kinetic / (40 * FARADAY * rate**2), rel=1e-6)


def test_a_law_that_loses_its_meaning_is_named():
    changes = {"species.A.diffusivity": "1 - c('A') / 3", "species.A.source": 1}
    with pytest.raises(gf.SolveError, match=r"species\.A\.diffusivity is not finite, or has the wrong sign"):
        solve(solute().with_changes(changes | {"boundary": None, "time.end": 4}), adapt=False)


def test_a_junction_by_davies():
    """The closed forms for one salt at no current."""
    case = gf.Case(
        domain={"x": [0, 1e-4]},
        physics=WATER | {"relative_permittivity": 78.57, "activity": "davies"},
        species={"Na+": {"initial": 10, "diffusivity": 1.334e-9}, "Cl-": {"initial": 10, "diffusivity": 2.032e-9}},
        boundary={
            "left": {"potential": 0, "concentration": "initial"},
            "right": {"circuit_current": 0, "concentration": {"Na+": 100, "Cl-": 100}},
        },
        time={"end": "steady"},
    )
    solution = solve(case)
    assert last(solution, "voltage:right") == pytest.approx(1.150379e-2, rel=1e-4)
    assert last(solution, "outflux:left:Na+") == pytest.approx(1.352023e-3, rel=1e-4)


def test_salt_dissociates_a_weak_acid_in_the_liquid_and_in_its_reservoir():
    def coefficient(strength):
        return 10 ** (-0.509 * np.sqrt(strength / 1000) / (1 + 1.5 * np.sqrt(strength / 1000)))

    protons = optimize.brentq(lambda h: (coefficient(100 + h) * h) ** 2 - 0.5 * (50 - h), 0, 50)
    species = {name: {"initial": level} for name, level in {"Na+": 100, "Cl-": 100, "H+": 0, "CH3COO-": 0}.items()}
    case = gf.Case(
        domain={"x": [0, 1e-4]},
        physics=WATER | {"relative_permittivity": 78.57, "activity": "debye-huckel", "migration": False},
        species=species | {"HA": {"valence": 0, "diffusivity": 1e-9, "initial": 50}},
        reactions={"acid": {"equation": "HA <=> H+ + CH3COO-", "equilibrium": 0.5}},
        boundary={"left": {"concentration": "initial"}},
        time={"end": "steady"},
    )
    assert solve(case).field("H+") == pytest.approx(protons, rel=1e-4)


def test_an_immobile_ion_makes_a_donnan_potential():
    ions = {"P": {"valence": -1, "diffusivity": 0, "initial": "3 * (x > 0.5)"}}
    ions |= {"M": {"valence": 1, "diffusivity": 1, "initial": "2 + 3 * (x > 0.5)"}}
    ions |= {"X": {"valence": -1, "diffusivity": 1, "initial": 2}}
    changes = {"species": ions, "physics.epsilon": 1e-4, "output.probes": [[1]]}
    changes["boundary"] = {"left": {"potential": 0, "concentration": "initial"}}
    assert solve(solute().with_changes(changes)).probes["potential"][-1] == pytest.approx(-np.log(2), rel=1e-7)


def test_a_flow_carries_only_what_can_move_and_a_region_keeps_its_amount():
    species = {"S": {"diffusivity": 0, "initial": "1 + x"}, "A": {"diffusivity": 1, "initial": 0}}
    changes = {f"species.{name}": keys | {"valence": 0} for name, keys in species.items()}
    flowing = {"physics.velocity": ["2 - x"], "boundary.right": {"outflow": True}, "time.end": 0.1}
    solution = solve(solute().with_changes(changes | flowing), adapt=False)
    assert solution.field("S") == pytest.approx(solution.field("S", 0), rel=1e-12)
    confined = solute(diffusivity="x > 0.5", initial="3 - 2 * x").with_changes({"boundary": None})
    assert solve(confined).sample("A", [0.25, 0.75, 1]) == pytest.approx([2.5, 1.5, 1.5], rel=1.5e-5)


def test_a_run_starts_from_the_steady_state():
    """The line 2 (1 - x) decays by its Fourier series once the reservoir is emptied."""
    changes = {"boundary.left.concentration.A": "2 * (t <= 0)", "time": {"start": "steady", "end": 0.1}}
    amounts, odd = solve(solute().with_changes(changes)).history["mass:A"], np.pi * np.arange(1, 9, 2)
    assert amounts[0] == pytest.approx(1, rel=1e-9)
    assert amounts[-1] == pytest.approx(np.sum(8 / odd**2 * np.exp(-0.1 * odd**2)), rel=1e-4)


def test_a_square_wave_is_a_sum_of_cottrells_currents():
    case = gf.load_case("square-wave", {"boundary.left.potential.step": 0.08})
    waveform = case.boundary["left"].waveform
    ends = waveform.treads.ends.ravel()
    starts = np.r_[0, ends[:-1]]
    rises = np.diff(special.expit(-waveform.corners((starts + ends) / 2) / THERMAL_VOLTAGE), prepend=0)
    ages = ends[:, None] - starts
    known = -FARADAY * 7.07e-6 * np.sqrt(1e-9 / np.pi) * (rises / np.sqrt(np.where(ages > 0, ages, np.inf))).sum(axis=1)
    net = known[::2] - known[1::2]
    assert solve(case).samples["net_current"] == pytest.approx(net, abs=2e-3 * np.abs(net).max())
