"""Amounts, energy, and the walls' charges, currents and voltages, in the case's units."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import xlogy

from fenicsx_reference.diagnostics import measurement
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.stages import Stage, Stages
from fenicsx_reference.implicit.tension import surface_tension
from ghostfem.arrays import Floats
from ghostfem.stepping.stepper import Measurement


def measure(stages: Stages, stage: Stage, outfluxes: Floats, ledger: Floats, adsorbing: Floats | float) -> Measurement:
    """The data must be those of the stage's time."""
    data, space, case, units = stages.data, stages.data.space, stages.data.case, stages.data.units
    stated, exchange = _mean_voltages(data), stage.exchange
    found = measurement(
        case,
        space,
        units,
        stage.fields[:, : data.count],
        ledger=ledger,
        charges=exchange.charges - exchange.adsorbed * (not case.physics.migration),
        outfluxes=outfluxes,
        energy=_energy(data, stage, stated + stage.bias),
        peclet=float(space.largest(np.r_[0, np.abs(stages.sharpening.rises(stage.fields)).ravel()])),
    )
    at_sources = units.potential * (stated + stage.bias + stages.circuit.resistances * stage.currents)
    for index, (name, wall) in enumerate(case.boundary.items()):
        if wall.is_electrode:
            found.circuit_currents[name], found.voltages[name] = units.charge * stage.currents[index], at_sources[index]
    if not case.physics.migration:  # the supporting electrolyte's ions then screen what a wall's species carry
        currents = np.array(list(found.currents.values())) - units.charge * adsorbing
        found.currents = dict(zip(case.boundary, currents, strict=True))
    for name, adlayer in data.adlayers.items():
        for column, value in adlayer.readings(stage.fields):
            found.reports[column] = found.reports.get(column, 0.0) + value
        if case.boundary[name].surface_tension is not None:
            found.reports[f"tension:{name}"] = surface_tension(data, adlayer, stage.fields)
    found.reports |= stages.flow_readings(stage)
    if data.reactions:
        found.conserved_sums = null_space(np.array([one.changes[: data.count] for one in data.reactions])).T
    return found


def _mean_voltages(data: Data) -> Floats:
    space = data.space
    areas = np.zeros_like(data.voltages)
    for index, name in enumerate(data.case.boundary):
        areas[:, index] = space.wet_areas[name] + 1e-30 * space.on_wall[name]
    weighted, whole = space.total(np.stack([areas * data.voltages, areas], axis=1))
    return weighted / whole


def _energy(data: Data, stage: Stage, voltages: Floats) -> float:
    """The free energy, less the work of the electrodes' sources.

    By Green's identity, the field's energy is half of each charge times its potential. Left out are the shares of
    crowding, of activities and of energies that are laws, and of the walls' species all but their charge.
    """
    nodal, case = data.nodal, data.case
    densities, potential = np.maximum(stage.fields[:, : data.count], 0), stage.fields[:, data.potential]
    mixing = xlogy(densities, densities * data.units.density) + densities * (data.energies - 1)
    charge, own = nodal["volume"] * stage.charge + stage.wall_charge, stage.exchange.charges - stage.exchange.adsorbed
    work = 0.0
    for index, wall in enumerate(case.boundary.values()):
        if wall.is_electrode:
            neutral = wall.zero_charge_potential / case.physics.thermal_voltage
            work += own[index] * (voltages[index] - neutral)
    return float(data.space.total(nodal["volume"] * mixing.sum(axis=1) + charge * potential / 2) - work / 2)
