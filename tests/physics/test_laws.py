"""Coefficients and rates that depend on the solution, against quadratures and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from law_cases import flat_wall, osmotic_pressure, solute
from scipy import constants, integrate, optimize, special

import ghostfem as gf
from ghostfem.adaptivity.planner import on_first_grid
from ghostfem.case import formula
from ghostfem.physics.dual import Dual

F, RT, EPS0 = constants.value("Faraday constant"), constants.R * 298.15, constants.epsilon_0


def last(case, column, **keys):
    solution = gf.solve(case, **keys)
    assert solution.warnings == []
    return solution.history[column][-1]


@pytest.mark.parametrize("name", [name for name in formula.FUNCTIONS if name != "where"])
def test_every_function_has_its_derivative(name):
    count = formula.FUNCTIONS[name][1] or 2
    law = formula.parse(f"{name}({', '.join(['a^a', '0.4 / a'][:count])} + {0.9 * ('cosh' in name)})")
    a = np.array([0.2, 0.9])
    found = law({"a": Dual(a, {0: 1.0})})
    slope = found.by[0] if isinstance(found, Dual) else 0 * a
    assert slope == pytest.approx((law({"a": a + 1e-6}) - law({"a": a - 1e-6})) / 2e-6, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        ("exp(2 * c('A'))", np.expm1(4) / 2),
        ("sqrt(c('A'))", 2**2.5 / 3),
        (lambda c: 1 / (1 + c["A"]), np.log(3)),
        (lambda c: np.interp(c["A"], [0, 1, 1.5], [1, 3, 2]), 4.25),
    ],
    ids=["exp", "root", "function", "table"],
)
def test_a_steady_flux_is_the_integral_of_the_diffusivity(law, integral):
    case = solute({"x": [0, 1], "tolerance": 2e-3}, diffusivity=law)
    assert last(case, "outflux:right:A") == pytest.approx(integral, rel=2e-3)


def test_a_diffusivity_law_between_cut_reservoirs():
    shapes = {
        "container": gf.Circle(center=(0.5, 0.5), radius=0.45),
        "holes": {"a": gf.Circle(center=(0.5, 0.5), radius=0.15)},
    }
    walls = {"a": {"concentration": {"A": 2}}, "container": {"concentration": {"A": 0}}}
    case = solute({"cells": [40, 40], **shapes}, diffusivity="1 + c('A')^2").with_changes({"boundary": walls})
    assert last(case, "outflux:container:A") == pytest.approx(2 * np.pi * (2 + 8 / 3) / np.log(3), rel=5e-3)


def test_a_front_spreads_as_barenblatts():
    """dc/dt = (c c')' has c = (a - x^2 / (6 t^(2/3))) / t^(1/3). Here it runs from t = 1 to 8."""
    case = solute({"x": [0, 3]}, diffusivity="c('A')", initial="max(1 / 6 - x^2 / 6, 0)")
    solution = gf.solve(case.with_changes({"boundary": None, "time.end": 7, "output.probes": [[0], [1]]}))
    assert solution.probes["A"][-2:] == pytest.approx([1 / 12, 1 / 16], rel=5e-3)


def test_an_energy_law_adds_to_the_diffusivity():
    """With U = g c, the flux is -(1 + g c) grad c."""
    assert last(solute(energy="3 * c('A')"), "outflux:right:A") == pytest.approx(2 + 6, rel=2e-3)


def test_a_permittivity_that_falls_with_the_concentration():
    def integrand(phi):
        return 200 * F * np.sinh(F * phi / RT) * EPS0 * (78.4 - 0.02 * 100 * np.exp(-F * phi / RT))

    charge = -np.sqrt(2 * integrate.quad(integrand, 0, -0.08)[0])
    case = flat_wall({"potential": -0.08}, relative_permittivity="78.4 - 0.02 * c('K+')")
    assert last(case, "charge:left") == pytest.approx(charge, rel=1e-3)


def saturating(field):
    return EPS0 * field * (20 + 58.4 / np.sqrt(1 + (field / 1e8) ** 2))


SATURATING = "20 + 58.4 / sqrt(1 + (field() / 1e8)^2)"


def test_a_permittivity_that_falls_with_the_field():
    field = optimize.brentq(
        lambda e: e * saturating(e) - integrate.quad(saturating, 0, e)[0] - osmotic_pressure(0.12), 0, 1e10
    )
    case = flat_wall({"potential": 0.12}, relative_permittivity=SATURATING)
    assert last(case, "charge:left") == pytest.approx(saturating(field), rel=1e-3)


def test_a_run_in_time_starts_with_the_nonlinear_field():
    walls = {"left": {"surface_charge": saturating(3e8)}, "right": {"potential": 0}}
    case = flat_wall({}, relative_permittivity=SATURATING).with_changes({"boundary": walls, "time.end": 1e-15})
    solution = gf.solve(case.with_changes({"domain": {"x": [0, 1e-9], "cells": [20]}}))
    assert solution.probes["potential"][0] == pytest.approx(0.3, rel=1e-8)


def coaxial_potential(x, y):
    """D = 3 / r, whatever the law. With eps = 1 + E, the field is (sqrt(1 + 4 D) - 1) / 2."""
    root = np.sqrt(np.hypot(x, y))
    outer = np.sqrt(root**2 + 12)
    return -(root * outer + 12 * np.log(root + outer) - root**2) / 2


def coaxial_capacitor(walls, solver="direct"):
    return gf.Case(
        domain={"cells": [48, 48], "holes": {"wire": gf.Circle(center=(0, 0), radius=0.3)}},
        physics={"epsilon": "1 + field()"},
        boundary=walls,
        method={"linear_solver": solver},
        time={"end": "steady"},
        output={"probes": [[0.3, 0.3]]},
    )


@pytest.mark.slow_unless(solver=["direct"])
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_charged_wire_in_the_plane(solver):
    walls = {side: {"potential": coaxial_potential} for side in ("right", "top")} | {"wire": {"surface_charge": 10}}
    found = gf.solve(coaxial_capacitor(walls, solver)).probes["potential"][-1]
    outside = coaxial_potential(1, 0)
    assert found - outside == pytest.approx(coaxial_potential(0.3, 0.3) - outside, rel=1e-3)


@pytest.mark.parametrize("stern", [None, 4])
def test_a_wire_at_a_given_potential_in_the_plane(stern):
    """The same field, from the wire's voltage. Its charge is 10 on each unit of area."""
    voltage = coaxial_potential(0.3, 0) + (10 / stern if stern else 0)
    walls = {side: {"potential": coaxial_potential} for side in ("right", "top")}
    case = coaxial_capacitor(walls | {"wire": {"potential": voltage, "stern_capacitance": stern}})
    assert gf.solve(case).history["charge:wire"][-1] == pytest.approx(10 * np.pi * 0.3 / 2, rel=1e-3)


def test_a_wall_whose_charge_follows_its_counter_ions():
    def unbalanced(zeta):
        return np.sqrt(2 * 78.4 * EPS0 * osmotic_pressure(zeta)) - 0.3 / (1 + np.exp(-F * zeta / RT))

    solution = gf.solve(flat_wall({"surface_charge": "-0.3 / (1 + c('K+') / 100)"}))
    assert solution.probes["potential"][-1] == pytest.approx(optimize.brentq(unbalanced, -0.3, 0), rel=1e-3)
    assert solution.warnings == []


def test_a_fixed_charge_that_follows_the_potential():
    """-Phi'' = -9 Phi screens as a salt does."""
    case = solute(initial=0).with_changes({"physics.fixed_charge": "-9 * phi()", "boundary.left.potential": 1})
    solution = gf.solve(case)
    assert solution.history["charge:left"][-1] == pytest.approx(3 * np.tanh(3), rel=2e-3)
    assert solution.field("charge_density") == pytest.approx(-9 * solution.field("potential"), abs=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        {"reactions.enzyme": {"equation": "A -> ", "rate": "3 * c('A') / (0.5 + c('A'))"}},
        {"reactions.enzyme": {"equation": "A -> ", "forward": "3 / (0.5 + c('A'))"}},
        {"species.A.source": lambda c: -3 * c("A") / (0.5 + c("A"))},
    ],
    ids=["rate", "constant", "source"],
)
def test_michaelis_and_menten_in_time(law):
    case = solute({"cells": [4]}, initial=2).with_changes(
        law | {"boundary": None, "time": {"end": 1, "tolerance": 1e-5}}
    )
    assert last(case, "mass:A") == pytest.approx(0.5 * special.lambertw(4 * np.exp(-2)).real, rel=1e-4)


def test_michaelis_and_menten_on_a_wall():
    """2 - c = 3 c / (0.5 + c) at the wall."""
    wall = {"reactions": {"enzyme": {"equation": "A -> ", "rate": "3 * c('A') / (0.5 + c('A'))"}}}
    assert last(solute().with_changes({"boundary.right": wall}), "outflux:right:A") == pytest.approx(1.5, rel=1e-8)


def test_a_rate_constant_that_varies_in_space():
    """The right half is a catalyst, whose Thiele modulus is 2."""
    changes = {"reactions.decay": {"equation": "A -> ", "forward": "16 * (x > 0.5)"}, "boundary.right": None}
    flux = 2 / (0.5 + 1 / (4 * np.tanh(2)))
    assert last(solute().with_changes(changes), "outflux:left:A") == pytest.approx(-flux, rel=5e-3)


def test_a_fast_reaction_whose_constant_is_a_law():
    """B = A (1 + A) and A + B = 3."""
    species = {name: {"valence": 0, "diffusivity": 1, "initial": level} for name, level in (("A", 3), ("B", 0))}
    reactions = {"fast": {"equation": "A <=> B", "equilibrium": "1 + c('A')"}}
    case = gf.Case(domain={"cells": [4]}, physics={"epsilon": 1}, species=species, reactions=reactions, time={"end": 1})
    assert gf.solve(case).history["mass:A"][[0, -1]] == pytest.approx(1, rel=1e-9)


def electrode(**reaction):
    return gf.Case(
        domain={"x": [0, 1e-5]},
        physics={"temperature": 298.15, "migration": False},
        species={"O": {"valence": 1, "diffusivity": "1e-9 * (1 + c('O')^2)", "initial": 2}},
        boundary={
            "left": {
                "potential": 0.05,
                "reactions": {"r": {"equation": "O + e- -> M(s)", "standard_potential": 0.1} | reaction},
            },
            "right": {"concentration": "initial"},
        },
        time={"end": "steady"},
    )


def test_a_rate_in_the_overpotential():
    constant = 2e-3 * 0.05
    at_wall = optimize.brentq(lambda c: 1e-4 * (2 + 8 / 3 - c - c**3 / 3) - constant * c, 0, 2)
    case = electrode(rate="-2e-3 * overpotential() * c('O')")
    assert last(case, "circuit_current:left") == pytest.approx(-F * constant * at_wall, rel=1e-3)


def test_a_spectrum_agrees_with_a_small_sine_wave():
    case = electrode(rate="4e-4 * c('O') / (1 + c('O')) * exp(-20 * overpotential())").with_changes(
        {"domain.cells": [60]}
    )
    (impedance,) = gf.solve(case.with_changes({"impedance": {"electrode": "left", "frequencies": [5]}})).impedance
    driven = {
        "boundary.left.potential": "0.05 + 1e-4 * sin(10 * pi * t)",
        "time": {"start": "steady", "end": 0.8, "tolerance": 1e-4},
    }
    history = gf.solve(case.with_changes(driven)).history
    t = np.linspace(0.6, 0.8, 400, endpoint=False)
    current = 2j * np.mean(np.interp(t, history["t"], history["circuit_current:left"]) * np.exp(-10j * np.pi * t))
    assert abs(impedance.imag) > 0.1 * abs(impedance)
    assert 1e-4 / current == pytest.approx(impedance, rel=2e-3, abs=0)


@pytest.mark.parametrize(("law", "fault"), [("1 - c('A')", "non-negative"), ("sqrt(1 - c('A'))", "finite")])
def test_a_law_that_fails_stops_the_run_and_loses_nothing(law, fault):
    case = solute({"cells": [8]}, diffusivity=law, source=1).with_changes({"boundary": None, "time.end": 2})
    with pytest.raises(
        gf.SolveError, match=rf"species.A.diffusivity is \S+ at \(0\.\d+\), where c\('A'\) = 1; it must be {fault}"
    ) as error:
        gf.solve(case)
    assert error.value.solution.field("A") == pytest.approx(1, rel=1e-6)


def test_a_steady_state_that_a_law_forbids():
    case = solute({"cells": [8]}, diffusivity="1 - c('A')", source=9).with_changes({"boundary.left.concentration.A": 0})
    with pytest.raises(gf.SolveError, match=r"species.A.diffusivity is"):
        gf.solve(case)


CUT_ELECTRODE = {"domain.holes.a": {"shape": "circle", "center": 0.5, "radius": 0.1}, "boundary.a.potential": 1}
CUT_ELECTRODE |= {"domain.holes.b": {"shape": "circle", "center": 0.2, "radius": 0.1, "epsilon": 2}}


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"species.A.diffusivity": "1 - c('A')"}, "species.A.diffusivity", "at the start it is -"),
        ({"species.A.source": "phi()"}, "species.A.source", "needs a wall with a potential"),
        ({"physics.fixed_charge": "c('A')"}, "physics.fixed_charge", "needs a wall with a potential"),
        ({"physics.epsilon": "1 + c('A')"} | CUT_ELECTRODE, "boundary.a", "side of the box"),
        (
            {"species.A.energy": "field()", "boundary.top.potential": 1, "domain.cells": [4, 4]},
            "species.A.energy",
            "one dim",
        ),
    ],
)
def test_what_a_grid_shows_to_be_wrong(changes, key, words):
    with pytest.raises(gf.CaseError, match=words) as error:
        gf.solve(solute({"cells": [20]}).with_changes(changes))
    assert error.value.key == key


def test_a_layer_that_a_law_acts_on_is_resolved():
    wide = {"domain": {"x": [0, 1e-5], "y": [0, 1e-5]}, "boundary.top": {"flux": {"K+": 0}}, "output": None}
    assert on_first_grid(flat_wall({"potential": 0.05}).with_changes(wide)).thin_walls == ["left"]
    assert (
        on_first_grid(flat_wall({"potential": 0.05}, relative_permittivity=SATURATING).with_changes(wide)).thin_walls
        == []
    )


@pytest.mark.slow
def test_a_bipolar_membrane_splits_water_beyond_a_threshold():
    solution = gf.solve(gf.load_case("water-splitting", {"sweep.values": [-0.4, -0.6, -1.0, -1.5]}))
    by_protons = -F * solution.sweep["outflux:left:H+"] / solution.sweep["circuit_current:left"]
    assert (by_protons < [0.2, 0.5, 1, 1]).all()
    assert (by_protons > [0, 0, 0.5, 0.8]).all()
    assert solution.warnings == []


@pytest.mark.slow
def test_a_perovskites_hysteresis_depends_on_the_scan_rate():
    def gap(rate):
        """Between the currents at 1.19 V, on the way down and on the way back, in A/m^2."""
        solution = gf.solve(gf.load_case("perovskite", {"parameters.scan_rate": rate}))
        assert solution.warnings == []
        return np.ptp(
            np.interp([0.01 / rate, 2.39 / rate], solution.history["t"], solution.history["circuit_current:right"])
        )

    assert gap(0.1) > 5 * max(gap(1e-4), gap(1e3))


@pytest.mark.slow
def test_the_constants_of_a_law_are_fitted(tmp_path):
    """A steady curve, in which the flux by D0 (1 + b c^2) meets Tafel's law."""
    potentials = np.linspace(0.2, -0.1, 13)

    def flux(potential):
        constant = 1e-4 * np.exp(-0.5 * F / RT * (potential - 0.1))
        return constant * optimize.brentq(lambda c: 1e-4 * (2 - c + 0.6 * (8 - c**3) / 3) - constant * c, 0, 2)

    table = np.column_stack([potentials, [-F * 1e-4 * flux(potential) for potential in potentials]])
    np.savetxt(tmp_path / "curve.csv", table, delimiter=",", header="E/V,I/A", comments="")
    changes = {
        "parameters.b": 0.2,
        "domain.area": 1e-4,
        "species.O.diffusivity": "1e-9 * (1 + b * c('O')^2)",
        "sweep": {"key": "boundary.left.potential", "values": [0.2, 0.1]},
        "fit": {"vary": ["parameters.b"], "data": [{"file": tmp_path / "curve.csv"}]},
    }
    result = gf.fit(electrode(rate_constant=1e-4).with_changes(changes))
    assert result.parameters["parameters.b"]["value"] == pytest.approx(0.6, rel=5e-3)


def test_a_capacitance_with_an_energy_in_the_field_is_the_slope_of_the_charge():
    case = flat_wall({"potential": 0.05}).with_changes(
        {"species.K+.energy": "-(field() / 1e8)^2", "domain.tolerance": 0.01}
    )
    solution = gf.solve(case.with_changes({"impedance": {"electrode": "left", "frequencies": [1e3]}}))
    low, high = (last(case.with_changes({"boundary.left.potential": volts}), "charge:left") for volts in (0.049, 0.051))
    assert -1 / (2e3 * np.pi * solution.impedance[0].imag) == pytest.approx((high - low) / 0.002, rel=1e-3)
    assert solution.warnings == []


def test_a_crowded_layer_that_reduces_co2_in_a_falling_permittivity():
    """Hydrated cations bind water, whose permittivity is then 6. The layer's charge is the first integral's."""
    solution = gf.solve(
        gf.load_case(Path(__file__).parent.parent / "faults/co2-layer.toml", {"sweep": None, "parameters.m": -12.5})
    )
    ions = {"K+": (1, 100, 0.662), "HCO3-": (-1, 99.92, 0.8), "CO3^2-": (-2, 0.04, 0.788), "CO2": (0, 34.061, 0.23)}
    valences, levels, sizes = np.array(list(ions.values())).T
    volumes = constants.Avogadro * (1e-9 * sizes) ** 3

    def integrand(phi):
        dilute = levels * np.exp(-valences * F * phi / RT)
        crowded = dilute / (1 + volumes @ (dilute - levels))
        return -F * (valences @ crowded) * EPS0 * (80.1 - 74.1 * 4 * crowded[0] / 55e3)

    charge = -np.sqrt(2 * integrate.quad(integrand, 0, -12.5 * 0.025693)[0])
    # The current shifts the liquid outside the layer a little from the bulk.
    assert solution.history["charge:left"][-1] == pytest.approx(charge, rel=2e-3)
    assert solution.warnings == []
