"""What both solvers report of a state, in the case's units.

A solver has lengths in box sizes, potentials in thermal volts, and densities n = c / mass in a unit of its own. Time
keeps the case's unit.
"""

from typing import Any

import dolfinx
import numpy as np

from fenicsx_reference.settings import Settings
from fenicsx_reference.space import Space
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.stepping.stepper import Measurement


class Units:
    """The size of each of a solver's units, in the case's."""

    def __init__(self, case: Case, density: float) -> None:
        domain, physics = case.domain, case.physics
        self.density, self.length, self.potential = density, domain.size, physics.thermal_voltage
        self.concentrations = density * np.array([one.mass for one in case.species.values()])
        self.area = domain.area or domain.size ** (2 - domain.extent_left_out)
        self.volume = self.area * domain.size
        self.coverage = density * domain.size
        self.charge_density = physics.faraday * density
        self.surface_charge = self.charge_density * domain.size
        self.charge = self.charge_density * self.volume
        self.pressure = self.charge_density * physics.thermal_voltage


def result_fields(case: Case, units: Units, densities: Floats, potential: Floats, charge: Floats) -> dict[str, Floats]:
    """From the densities (n, species), and the potential and the charge density (n,)."""
    fields = dict(zip(case.species, (units.concentrations * densities).T, strict=True))
    return fields | {"potential": units.potential * potential, "charge_density": units.charge_density * charge}


def measurement(
    case: Case,
    space: Space,
    units: Units,
    densities: Floats,
    *,
    ledger: Floats,
    charges: Floats,
    outfluxes: Floats,
    energy: float,
    peclet: float,
) -> Measurement:
    """From the densities (n, species), the walls' charges (walls,), and the outfluxes (walls, species).

    `ledger` (2, species) has the net and the gross amount that walls and sources have brought since t = 0.
    """
    masses, valence = units.concentrations * units.volume, np.array(list(case.valences.values()), float)
    wet = densities[space.positive_volumes > 0]
    return Measurement(
        mass=masses * space.total(space.volumes[:, None] * densities),
        absolute_mass=masses * space.total(space.positive_volumes[:, None] * np.abs(densities)),
        supplied=masses * ledger[0],
        turnover=masses * ledger[1],
        lowest=-units.concentrations * space.largest(-wet),
        highest=units.concentrations * space.largest(wet),
        energy=units.charge * units.potential * energy,
        peclet=peclet,
        charges=dict(zip(case.boundary, units.charge * charges, strict=True)),
        currents=dict(zip(case.boundary, units.charge * outfluxes @ valence, strict=True)),
        outfluxes=dict(zip(case.boundary, masses * outfluxes, strict=True)),
    )


def summary_entries(space: Space, settings: Settings) -> dict[str, Any]:
    mesh = {"mesh": str(settings.mesh)} if settings.mesh else {}
    built = {"ranks": space.comm.size, "degree": space.degree, "dolfinx": dolfinx.__version__}
    return built | mesh | {"linear_solver": settings.solver}
