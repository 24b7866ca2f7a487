"""Amounts, energy, and the walls' charges, currents and voltages, in the case's units."""

import numpy as np
from scipy.special import xlogy

from fenicsx_reference.implicit.chemistry import conserved_sums
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.stages import Stage, Stages
from ghostfem.arrays import Floats
from ghostfem.stepping.stepper import Measurement


def measure(stages: Stages, stage: Stage, outfluxes: Floats, ledger: Floats) -> Measurement:
    """The data must be those of the stage's time."""
    data, space, case = stages.data, stages.data.space, stages.data.case
    densities = stage.fields[space.volumes > 0, : data.count]
    amounts = space.volumes[space.volumes > 0, None] * densities
    mass, absolute_mass = data.masses * data.amount_unit * space.total(np.stack([amounts, np.abs(amounts)], axis=1))
    below, highest = data.masses * data.density_unit * space.largest(np.stack([-densities, densities], axis=1))
    supplied, turnover = data.masses * data.amount_unit * ledger
    stated = _mean_voltages(data)
    at_sources = case.physics.thermal_voltage * (stated + stage.bias + stages.circuit.resistances * stage.currents)

    def by_wall(values: Floats, *, electrodes_only: bool = False) -> dict:
        pairs = zip(case.boundary.items(), values, strict=True)
        return {name: value for (name, wall), value in pairs if wall.is_electrode or not electrodes_only}

    return Measurement(
        mass=mass,
        absolute_mass=absolute_mass,
        supplied=supplied,
        turnover=turnover,
        lowest=-below,
        highest=highest,
        energy=data.charge_unit * case.physics.thermal_voltage * _energy(data, stage, stated + stage.bias),
        peclet=float(space.largest(np.r_[0, np.abs(stages.sharpening.rises(stage.fields)).ravel()])),
        charges=by_wall(data.charge_unit * stage.exchange.charges),
        currents=by_wall(data.charge_unit * outfluxes @ data.valence),
        outfluxes=by_wall(data.masses * data.amount_unit * outfluxes),
        circuit_currents=by_wall(data.charge_unit * stage.currents, electrodes_only=True),
        voltages=by_wall(at_sources, electrodes_only=True),
        conserved_sums=conserved_sums(data.laws),
    )


def _mean_voltages(data: Data) -> Floats:
    space = data.space
    areas = np.zeros_like(data.voltages)
    for index, name in enumerate(data.case.boundary):
        areas[:, index] = space.wet_areas[name] + 1e-30 * space.on_wall[name]
    weighted, whole = space.total(np.stack([areas * data.voltages, areas], axis=1))
    return weighted / whole


def _energy(data: Data, stage: Stage, voltages: Floats) -> float:
    """The free energy, less the work of the electrodes' sources.

    By Green's identity, the field's energy is half of each charge times its potential. Crowding's share is left out.
    """
    nodal, case = data.nodal, data.case
    densities, potential = np.maximum(stage.fields[:, : data.count], 0), stage.fields[:, data.potential]
    mixing = xlogy(densities, densities * data.density_unit) + densities * (data.energies - 1)
    charge = nodal["volume"] * (densities @ data.charges + nodal["fixed charge"] - stage.background)
    work = 0.0
    for index, (name, wall) in enumerate(case.boundary.items()):
        charge += nodal["area", name] * nodal.get(("surface charge", name), 0)
        if wall.is_electrode:
            neutral = wall.zero_charge_potential / case.physics.thermal_voltage
            work += stage.exchange.charges[index] * (voltages[index] - neutral)
    return float(data.space.total(nodal["volume"] * mixing.sum(axis=1) + charge * potential / 2) - work / 2)
