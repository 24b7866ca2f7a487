"""The terms: their derivatives, their conservation, and what it takes to add one."""

import mpmath
import numpy as np
import pytest
from exact import salt

import ghostfem as gf
from ghostfem.physics import model
from ghostfem.physics.carrying import problem_at
from ghostfem.physics.displacement import DisplacedLiquid, displaced_by
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.simulation import grid_for
from ghostfem.system import equations
from ghostfem.system.equations import sum_pieces
from ghostfem.system.indexed import IndexedLinearisation

BOTH = {"cation": "1 + x", "anion": 2}
SIDES = {"right": {"potential": "1 + x", "stern_length": 0.1, "flux": {"anion": -0.3}}}
MORE_SIDES = {"top": {"potential": "x", "concentration": BOTH}, "bottom": {"surface_charge": "x"}}
ON_HOLES = {
    "a": {"potential": 0.4, "concentration": BOTH},
    "b": {"potential": -0.3, "stern_length": 0.05, "concentration": {"cation": 1}, "flux": {"anion": -400}},
    "c": {"surface_charge": 0.7},
    "d": {"surface_charge": "-0.2 - x", "double_layer": "thin"},
    "e": {"potential": "x", "stern_length": 0.1, "double_layer": "thin"},
}


def intervals():
    return {
        name: gf.Circle(center=x, radius=0.04) for name, x in zip("abcde", (0.13, 0.31, 0.52, 0.7, 0.87), strict=True)
    }


def discs():
    centers = [(0.05, 0.3), (0.42, 0.72), (0.78, 0.27), (0.42, 0.3), (0.78, 0.72)]
    return {name: gf.Circle(center=center, radius=0.1) for name, center in zip("abcde", centers, strict=True)}


def balls():
    return {"d": gf.Sphere(center=(0.25, 0.5, 0.3), radius=0.17), "e": gf.Sphere(center=(0.7, 0.5, 0.7), radius=0.19)}


SETTINGS = {
    "1D": ({"cells": [60], "holes": intervals()}, SIDES | ON_HOLES | {"left": {"potential": 1}}),
    "cylinder": ({"cells": [60], "symmetry": "axisymmetric", "holes": intervals()}, SIDES | ON_HOLES),
    "sphere": ({"cells": [60], "symmetry": "spherical", "holes": intervals()}, SIDES | ON_HOLES),
    "2D": ({"cells": [20, 19], "holes": discs()}, SIDES | MORE_SIDES | ON_HOLES),
    "axisymmetric": ({"cells": [20, 19], "symmetry": "axisymmetric", "holes": discs()}, SIDES | MORE_SIDES | ON_HOLES),
    "balls": ({"cells": [9, 8, 7], "holes": balls()}, {name: ON_HOLES[name] for name in "de"} | MORE_SIDES),
    "3D": (
        {"cells": [5, 4, 6]},
        SIDES | MORE_SIDES | {"front": {"flux": {"cation": "y"}, "potential": 1, "double_layer": "thin"}},
    ),
}


PLATING = {"equation": "2 cation + 2 e- <=> M(s)", "standard_potential": 0.2, "rate_constant": 0.7}
OXIDATION = {"equation": "0.5 anion -> cation + 2 e-", "standard_potential": -0.1, "rate_constant": 0.3}
REACTING = {"reactions": {"one": PLATING, "two": OXIDATION | {"transfer_coefficient": 0.3}}}
CHEMISTRY = {
    "reactions.pairing": {"equation": "2 cation + anion <=> Salt(s)", "forward": 2, "backward": 3},
    "species.cation.size": 0.4,
    "species.anion.size": 0.55,
    "species.anion.energy": "x^2",
    "species.cation.diffusivity": "1 + (x > 0.4)",
    "physics.epsilon": "0.3 + 0.1 * x",
    "boundary.right.outflow": True,
    "boundary.right.reactions": REACTING["reactions"],
}
CHEMISTRY_ON_HOLES = {
    "boundary.b.reactions": REACTING["reactions"],
    "boundary.c.flux.cation": "-c('cation')^2 / (1 + c('anion'))",
    "boundary.d.flux.anion": "c('cation') * x",
    "boundary.e.reactions": REACTING["reactions"],
    "domain.holes.c.epsilon": 0.05,
}
# With a short Debye length, the thin layers' walls are moved into the liquid. A neutral species reacts there.
CURVED = {
    "physics.epsilon": 1e-3,
    "species.neutral": {"valence": 0, "diffusivity": 0.7, "initial": 0.5},
    "species.cation.initial": 2,
    "boundary.e.reactions.one": {"equation": "cation + e- <=> neutral", "standard_potential": 0, "rate_constant": 30},
    "boundary.e.reactions.two": {"equation": "neutral + e- -> anion + cation", "rate": "20 * c('neutral')^2"},
    "boundary.d.flux.anion": "-9 * c('anion')^2 * c('cation')",
    "boundary.e.stern_length": 0.01,
    "boundary.d.surface_charge": "-0.1 - 0.1 * x",
}
UNSUPPORTED = {"physics.migration": False, "boundary": {"right": {"potential": 1, "stern_length": 0.1} | REACTING}}

LAWS = {
    "physics.fixed_charge": "0.3 * c('anion') * tanh(phi()) + 0.01 * field()",
    "species.cation.diffusivity": "(1 + x) / (1 + c('cation') * ionic_strength()) + 0.01 * field() + 0.1 * phi()^2",
    "species.anion.energy": "x * c('cation')^2 + sin(phi())",
    "species.anion.source": lambda x, c, field: x * np.sqrt(c["cation"]) - np.where(field > 20, c["anion"], field / 9),
    "reactions.whole": {"equation": "2 cation + anion -> ", "rate": "c('anion') * log(1 + field()) / (2 + phi()^2)"},
    "reactions.slow": {
        "equation": "2 cation + anion <=> ",
        "backward": "x + field()",
        "equilibrium": "1 + c('cation')",
    },
    "boundary.right.flux.anion": "c('cation') * phi() + 0.1 * field()",
    "boundary.right.reactions": {
        "one": PLATING | {"rate_constant": "0.7 + x * c('anion')"},
        "two": OXIDATION | {"rate_constant": None, "rate": "sinh(overpotential() / 2) * ionic_strength()"},
    },
}
LAWS_ON_HOLES = {
    "boundary.b.reactions": LAWS["boundary.right.reactions"],
    "boundary.d": {"potential": 0},
    "boundary.c.surface_charge": "-1 / (1 + c('cation')) + 0.1 * phi() + 0.01 * field()",
    "boundary.e": {"potential": 0},
}
PERMITTIVITY_LAW = {
    "physics.epsilon": "(0.3 + 0.1 * x) / (1 + c('cation') + 0.1 * field() + phi()^2)",
    "boundary": {"right": {"potential": 1, "stern_capacitance": 2}},
}
ACTIVITIES = {
    "physics": {"temperature": 298, "relative_permittivity": "20 + x", "activity": "davies"},
    "species.anion.diffusivity": "x > 0.3",
    "species.cation.source": 0,
    "reactions.pairing": CHEMISTRY["reactions.pairing"],
    "boundary": {"right": {"potential": 0.01, "reactions": {"one": PLATING | {"standard_potential": 0.02}}}},
    "time.end": "steady",
}

ADSORBING = {
    "sites": 40,
    "species": {
        "C*": {"valence": 1, "diffusivity": 0.7, "interaction": {"C*": 8, "N*": -5}},
        "N*": {"diffusivity": 0.2},
        "M(s)": {"monolayer": 1},
    },
    "reactions": {"on": {"equation": "cation + * <=> C*", "forward": 2, "backward": 3}},
}
ELECTRON_TRANSFER = {"equation": "N* <=> C* + e-", "standard_potential": 0.1, "rate_constant": 0.4}


def with_wall_species(case, *, is_steady):
    """On an insulator, an electrode and a cut wall. A steady state can have no deposit."""
    electrode = ADSORBING | {"potential": "x", "stern_length": 0.1}
    changes = {
        "boundary": {"right": electrode},
        "boundary.right.reactions.off": ELECTRON_TRANSFER | {"transfer_coefficient": 0.3},
        "boundary.right.reactions.plating": PLATING,
    }
    name = "c" if case.domain.holes else "front"
    changes[f"boundary.{name}"] = ADSORBING | {"stern_capacitance": 3, "surface_charge": 0.2, "surface_tension": 1}
    changes |= {"boundary.c.species.C*.diffusivity": None} if name == "c" else {}
    if is_steady:
        changes |= {f"boundary.{wall}.species.M(s)": None for wall in ("right", name)}
        changes |= {"time.end": "steady", "species.cation.source": 0}
    return case.with_changes(changes)


def problem_with_every_term(setting, kind):
    domain, walls = SETTINGS[setting]
    changes = {"boundary": walls, "species.anion.valence": -2, "species.cation.source": "x * t"}
    case = salt(1, epsilon=0.3, domain=domain).with_changes(changes)
    if kind == "chemistry":
        velocity = {"physics.velocity": ["3 + 20 * x^2", "-4", 1][: len(domain["cells"])]}
        case = case.with_changes(CHEMISTRY | velocity | (CHEMISTRY_ON_HOLES if "holes" in domain else {}))
    if kind == "curved":
        case = case.with_changes(CURVED)
    if kind == "laws":
        velocity = {"physics.velocity": ["3 + 20 * x^2", -4, 1][: len(domain["cells"])]}
        in_1d = {"species.cation.energy": "0.01 * field() * c('anion')"} if len(domain["cells"]) == 1 else {}
        case = case.with_changes(
            LAWS | velocity | in_1d | (LAWS_ON_HOLES if "holes" in domain else {"boundary.front": None})
        )
    if kind == "permittivity":
        holes = {
            f"boundary.{name}": {"potential": "x", "stern_capacitance": 3 if name in "ab" else None} for name in "abcde"
        }
        case = case.with_changes(PERMITTIVITY_LAW | (holes if "holes" in domain else {}))
    if kind == "activities":
        case = case.with_changes(ACTIVITIES)
    if kind in ("wall species", "steady wall species"):
        case = with_wall_species(case, is_steady=kind.startswith("steady"))
    if kind == "solved flow":
        outlet = {"pressure": 0, "concentration": {"cation": 1}}
        case = case.with_changes({"physics.viscosity": 1, "boundary.top": outlet, "boundary.left": {"pressure": 1}})
    if kind == "thin wall species":
        case = with_wall_species(case, is_steady=False)
        thin = {f"boundary.{wall}.double_layer": "thin" for wall in ("right", "c")}
        case = case.with_changes(thin | {"boundary.right.species.C*.diffusivity": None})
    if kind == "supported":
        case = case.with_changes(UNSUPPORTED)
    if kind == "moved":
        case = case.with_changes({"domain.holes.c.radius": "0.1 + 0.01 * t"})
        return problem_at(Problem(case, grid_for(case)), 0.3)
    return Problem(case, grid_for(case))


def test_the_settings_hold_every_kind_of_term():
    problems = [
        problem_with_every_term("2D", kind) for kind in ("chemistry", "supported", "laws", "permittivity", "moved")
    ]
    problems += [problem_with_every_term("3D", kind) for kind in ("activities", "steady wall species", "solved flow")]
    assert {type(term) for problem in problems for term in model.terms_of(problem)} == set(model.TERMS)


@pytest.mark.slow_unless(setting=["1D", "cylinder", "sphere", "2D", "3D"])
@pytest.mark.parametrize("part", ["storage", "residual"])
@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        *((setting, "plain") for setting in SETTINGS if setting != "balls"),
        *((setting, "chemistry") for setting in ("1D", "axisymmetric", "3D")),
        ("2D", "supported"),
        *((setting, "curved") for setting in ("sphere", "2D", "axisymmetric", "balls")),
        *((setting, kind) for setting in ("1D", "axisymmetric", "3D") for kind in ("laws", "permittivity")),
        ("3D", "activities"),
        ("2D", "solved flow"),
        ("2D", "wall species"),
        ("2D", "moved"),
        ("2D", "thin wall species"),
        ("3D", "steady wall species"),
    ],
)
def test_each_terms_jacobian_matches_finite_differences(setting, kind, part):
    problem = problem_with_every_term(setting, kind)
    assert kind != "curved" or problem.walls["e"].wall.offset
    rows = problem.potential + 1
    random = np.random.default_rng(1)
    shape, walls = (rows, problem.grid.size), len(problem.walls)
    # Potentials rough enough for cell Peclet numbers on both sides of 2.
    fields = (
        np.vstack([random.uniform(0.1, 2, (rows - 1, shape[1])), random.normal(0, 1.5, shape[1])]) * problem.cut.active
    )
    bias, lagged = random.normal(size=walls), fields * 1.1
    flow = random.normal(0, 0.1, (problem.species, problem.grid.dimension, shape[1])) * problem.cut.active
    checked = 0
    for term in model.terms_of(problem):
        if isinstance(term, DisplacedLiquid):
            term.displaced = displaced_by(problem, problem.volumes * random.normal(size=shape[1]))

        def evaluate(step, bias_step, term=term):
            return sum_pieces(shape, getattr(term, part)(Point(fields + step, 0.3, bias + bias_step, lagged, flow)))

        linear = evaluate(0, 0)
        # Each field by itself, and then the walls' potentials, so that no large derivative hides a small one.
        for moved in range(rows + 1):
            step = random.normal(size=shape) * problem.cut.active * (np.arange(rows) == moved)[:, None]
            bias_step = random.normal(size=walls) * (moved == rows)
            ahead, behind = (evaluate(h * step, h * bias_step).value for h in (1e-6, -1e-6))
            derivative = (linear.jacobian @ step + linear.by_bias(bias_step)).total
            round_off = 2e-10 * np.abs(linear.value).max() + 1e-12
            assert derivative == pytest.approx((ahead - behind) / 2e-6, abs=3e-7 * np.abs(derivative).max() + round_off)
            checked += derivative.any()
    assert checked >= (2 if part == "storage" else 5 if kind == "supported" else 7)


@pytest.mark.parametrize("rise", [0, 1e-300, 1e-9, 0.99e-5, 1.01e-5, 1e-3, 1, 30, 699, 701, 1e6])
@pytest.mark.parametrize("sign", [1, -1])
def test_scharfetter_gummel_at_any_peclet_number(sign, rise):
    def flux(x):
        return (x / mpmath.expm1(x) * 3 + x / mpmath.expm1(-x) * 2) if x else mpmath.mpf(1)

    with mpmath.workdps(700):
        x = mpmath.mpf(sign * rise)
        h = mpmath.mpf(10) ** -320
        expected = [float(flux(x)), float((flux(x + h) - flux(x - h)) / (2 * h))]
    found = scharfetter_gummel(np.ones(1), np.full(1, 3.0), np.full(1, 2.0), np.full(1, float(sign * rise)))
    assert found.flux[0] == pytest.approx(expected[0], rel=1e-14)
    assert found.by_rise[0] == pytest.approx(expected[1], rel=1e-10)


def test_scharfetter_gummel_on_many_edges_is_as_on_few():
    start, end, rise = np.random.default_rng(0).normal(size=(3, 2, 25_001))
    whole = scharfetter_gummel(np.full(1, 2.0), start, end, rise)
    few = scharfetter_gummel(np.full(1, 2.0), start[:, ::25], end[:, ::25], rise[:, ::25])
    for name in ("flux", "by_start", "by_end", "by_rise"):
        assert getattr(whole, name)[:, ::25] == pytest.approx(getattr(few, name), rel=1e-13, abs=1e-15)


class Isomerisation(Term):
    """A -> B at the rate 9 a, for the case's first two species."""

    def __init__(self, problem):
        self.rate_constants = 9 * problem.volumes

    @classmethod
    def of(cls, problem):
        return [cls(problem)]

    def residual(self, at):
        yield AtNodes(into={0: 1, 1: -1}, value=self.rate_constants * at.fields[0], by={0: self.rate_constants})


@pytest.mark.parametrize("domain", [{"cells": [200], "symmetry": "spherical"}, {"cells": [100, 6]}], ids=str)
def test_a_new_term_works_steady_and_in_time(monkeypatch, domain):
    monkeypatch.setattr(model, "TERMS", (*model.TERMS, Isomerisation))
    species = {name: {"valence": 0, "diffusivity": 1, "initial": level} for name, level in (("A", 1), ("B", 0.5))}
    closed = gf.Case(domain=domain, physics={"epsilon": 1}, species=species, time={"end": 0.2})
    in_time = gf.solve(closed)
    assert in_time.field("A") == pytest.approx(np.exp(-9 * 0.2), rel=1e-3)
    assert in_time.field("A") + in_time.field("B") == pytest.approx(1.5, rel=1e-12)

    ended = gf.solve(closed.with_changes({"time.end": "steady"}))
    assert ended.field("B") == pytest.approx(1.5, rel=1e-10)

    fed = gf.solve(closed.with_changes({"time.end": "steady", "boundary.right.concentration": {"A": 1, "B": 0}}))
    x = fed.points[:, 0] + 1e-12
    thiele = np.sinh(3 * x) / (x * np.sinh(3)) if "symmetry" in domain else np.cosh(3 * x) / np.cosh(3)
    assert fed.field("A") == pytest.approx(thiele, rel=2e-4)
    assert fed.history["outflux:right:B"][-1] == pytest.approx(-fed.history["outflux:right:A"][-1], rel=1e-9)
    assert max(solution.summary["mass_drift"] for solution in (in_time, ended, fed)) < 1e-11


@pytest.mark.parametrize("cells", [[40], [40, 40]], ids=str)
@pytest.mark.parametrize("end", [0.05, "steady"])
def test_a_leaking_flux_shows_in_the_mass_drift(monkeypatch, cells, end):
    case = salt("1 + x", epsilon=0.1, domain={"cells": cells}, end=end)
    if end == "steady":
        walls = {"left": {"concentration": BOTH, "potential": 0}, "right": {"concentration": BOTH, "potential": 1}}
        case = case.with_changes({"boundary": walls})
    assert gf.solve(case).summary["mass_drift"] < 1e-12

    def leaking(*arguments):
        """A ten-thousandth of each flux of the cation never arrives."""
        total = sum_pieces(*arguments)
        for (field, stride), flux in total.vector.fluxes.items():
            total.vector.nodal[field, stride:] += 1e-4 * np.abs(flux) * (field == 0)
        return total

    def leaking_by_indices(*arguments):
        vector = by_indices(*arguments)
        vector.nodal[0, 1:] += 1e-4 * np.abs(*vector.fluxes.values())[0]
        return vector

    by_indices = IndexedLinearisation._vector
    monkeypatch.setattr(equations, "sum_pieces", leaking)
    monkeypatch.setattr(IndexedLinearisation, "_vector", leaking_by_indices)
    assert gf.solve(case).summary["mass_drift"] > 5e-5
