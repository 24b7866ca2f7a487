"""`ghostfem check`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ghostfem.case import ions
from ghostfem.case.flow import open_sides
from ghostfem.case.judged import judged_in_a_sweep, judged_results
from ghostfem.case.model import Case
from ghostfem.case.points import driven_wall, sweep_points
from ghostfem.case.values import Tabulated, TabulatedInt
from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Settings, read_case

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem


def check(case: CaseName, settings: Settings = None) -> None:
    """Validate a case without solving it, and show its size and its scales."""
    stated = read_case(case, settings)
    from ghostfem.adaptivity.planner import on_first_grid
    from ghostfem.checks.memory import expected_bytes
    from ghostfem.checks.review import review
    from ghostfem.physics.activity import range_warnings
    from ghostfem.physics.problem import Problem
    from ghostfem.simulation import grid_for

    rows = _fit_rows(stated)
    judged = judged_results(stated)
    if stated.sweep:
        points = sweep_points(stated)
        ends = [
            f"{point.value:g}" if isinstance(point.value, float) else point.value for point in (points[0], points[-1])
        ]
        rows["sweep"] = f"{len(points)} values of {stated.sweep.key}, from {ends[0]} to {ends[1]}. Below is the first"
        stated = points[0].case
        judged = judged_in_a_sweep(stated, driven_wall(points))
    rows |= _measurement_rows(stated) | _tabulated_rows(stated)
    given = stated.boundary
    understood = _chemistry_rows(stated)
    left_open = [name for name in stated.screened_walls if stated.boundary[name].double_layer == "auto"]
    picked = left_open if stated.domain.is_chosen and stated.physics.epsilon != 0 else []
    if stated.domain.is_chosen:
        stated = on_first_grid(stated)
        rows["grid"] = (
            f"chosen by the run, for a tolerance of {100 * (stated.domain.tolerance or 0):.2g}%. Below is a first one, "
            "from the shapes and the data; the solution may change it"
        )
    if stated.domain.tolerance:
        rows["the tolerance is for"] = ", ".join(judged)
    problem = Problem(stated, grid_for(stated))
    console.warn(review(problem) + range_warnings(stated, problem.highest_strength(problem.initial)))
    rows |= _grid_rows(problem) | _physics_rows(problem) | understood
    layers = {
        "double layers that the run picks": picked,
        "resolved double layers": [name for name, wall in given.items() if wall.double_layer == "resolved"],
        "thin double layers": [name for name in stated.thin_walls if name not in picked],
    }
    rows |= {kind: ", ".join(names) for kind, names in layers.items() if names}
    rows["scheme"] = f"{stated.tableau}; {stated.formulation}" if stated.tableau else stated.scheme_name
    rows["expected memory"] = f"{expected_bytes(stated) / 1e9:.2g} GB"
    console.print_table(["", ""], list(rows.items()), f"{case} is valid")


def _fit_rows(case: Case) -> dict[str, str]:
    if not case.fit:
        return {}
    from ghostfem.fitting.fit import Fitter

    fitter = Fitter(case)
    rows = {
        f"fit of {one.key}": f"from {one.start:g}" + ", by its logarithm" * one.is_logarithmic
        for one in fitter.parameters
    }
    for number, one in enumerate(fitter.experiments, 1):
        against = " and ".join(one.axes)
        rows[f"fit to file {number}"] = f"{one.name}: {len(one.used):,} values of the {one.quantity}, against {against}"
    return rows


def _measurement_rows(case: Case) -> dict[str, str]:
    rows = {}
    for name, wall in case.boundary.items():
        if wall.waveform:
            corners, unit = wall.waveform.corners, case.unit("V") if wall.potential else case.unit("A", integral=True)
            rows[f"waveform at '{name}'"] = (
                f"{len(corners.times):,} corners up to t = {corners.times[-1]:g}{case.unit('s')}; it starts at "
                f"{corners.values[0]:g}, and stays from {corners.values.min():g} to {corners.values.max():g}{unit}"
            )
            if treads := wall.waveform.treads:
                lengths = " and ".join(f"{length:g}" for length in np.diff(treads.ends[0], prepend=0))
                rows[f"treads at '{name}'"] = (
                    f"{len(treads.potentials):,}, from {treads.potentials[0]:g} to {treads.potentials[-1]:g}{unit}; "
                    f"the current is sampled after {lengths}{case.unit('s')} on each"
                )
    if case.impedance:
        hertz = case.impedance.hertz
        rows["modulus" if case.impedance.wall else "impedance"] = (
            f"of '{case.impedance.target}', at {len(hertz)} frequencies "
            f"from {min(hertz):g} to {max(hertz):g}{case.unit('Hz')}"
        )
    return rows


def _tabulated_rows(case: Case) -> dict[str, str]:
    rows = {}
    for name, species in case.species.items():
        filled = [f"valence {species.valence:+d}"] if isinstance(species.valence, TabulatedInt) else []
        filled += [f"diffusivity {species.diffusivity:g} m^2/s"] if isinstance(species.diffusivity, Tabulated) else []
        if filled:
            rows[f"'{name}', filled in"] = ", ".join(filled)
    return rows | ({"their source": ions.SOURCE} if rows else {})


def _chemistry_rows(case: Case) -> dict[str, str]:
    """Each reaction, and each wall's conditions, as they were understood. Values are in SI."""

    def listed(table: dict[str, Any]) -> str:
        return ", ".join(
            f"{key} = {shown(value)}" for key, value in table.items() if key not in ("equation", "reactions", "species")
        )

    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {listed(value)} }}"
        return f"{value:.6g}" if isinstance(value, float) else f"{value!s:.60}"

    rows = {
        f"reaction '{name}'": f"{one.equation}: {listed(one.to_dict())}" + " (fast)" * one.is_fast
        for name, one in case.reactions.items()
    }
    for name, wall in case.boundary.items():
        layer = "; it has no double layer" if wall.has_no_layer and case.physics.migration else ""
        rows[f"wall '{name}'"] = listed(wall.to_dict()) + layer
        rows |= {
            f"  its reaction '{name}.{label}'": f"{one.equation}: {listed(one.to_dict())}" + " (fast)" * one.is_fast
            for label, one in wall.reactions.items()
        }
        for label, held in wall.species.items():
            deposit = {} if label in wall.adsorbates else {"monolayer": held.full_layer}
            rows[f"  its species '{name}.{label}'"] = listed(held.to_dict() | deposit)
    for name, species in case.species.items():
        if extras := {key: value for key, value in species.to_dict().items() if key in ("size", "energy")}:
            rows[f"species '{name}'"] = listed(extras)
    for key, law in case.laws.items():
        rows[f"law {key}"] = "depends on " + ", ".join(sorted(law.state))
    if immobile := [name for name, species in case.species.items() if species.diffusivity == 0]:
        rows["immobile species"] = ", ".join(immobile)
    if case.physics.activity:
        rows["activity"] = listed(case.physics.activity.to_dict())
    if case.time.starts_steady:
        rows["start"] = "from the steady state of the values at t = 0"
    if case.physics.velocity:
        rows["velocity"] = ", ".join(map(shown, case.physics.velocity))
    if case.physics.viscosity:
        rows["flow"] = (
            f"solved by Stokes's equations, with a viscosity of {case.physics.viscosity:g}{case.unit('Pa s')}"
        )
        rows["open sides"] = ", ".join(open_sides(case)) or "none: no side has a pressure, so the cell is closed"
    if not case.physics.migration:
        rows["migration"] = "off: a supporting electrolyte carries the current"
    return rows | {
        f"permittivity of '{name}'": f"{case.domain.shapes[name].permittivity:g}" for name in case.domain.dielectrics
    }


def _grid_rows(problem: "Problem") -> dict[str, str]:
    case, cut, grid = problem.case, problem.cut, problem.grid
    domain = case.domain
    integrals = ("totals", "per unit length", "per unit area")[domain.extent_left_out]
    integrals += f" for an area of {domain.area:g}{case.unit('m^2')}" if domain.area else ""
    rows = {
        "domain": f"{domain.dimension}D, {domain.symmetry}; amounts, charges and currents are {integrals}",
        "cells": f"{' x '.join(map(str, domain.counts))}, of which {(cut.wet & ~cut.whole).sum():,} are cut",
        "nodes": f"{cut.liquid.sum():,} liquid, {cut.ghost.sum():,} ghost ({cut.snapped.sum()} snapped)",
        "pockets of liquid": str(problem.pockets.count),
        "unknowns": f"{problem.unknown_count:,}",
    }
    for axis, widths in zip(grid.axes, grid.widths, strict=True):
        text = f"{widths.min():.3g}{case.unit('m')}"
        if widths.max() > 1.001 * widths.min():
            growth = np.expm1(np.abs(np.diff(np.log(widths))).max())
            text += f" to {widths.max():.3g}{case.unit('m')}, growing by up to {growth:.1%} a cell"
        rows[f"h along {domain.coordinates[axis]}"] = text
    return rows


def _physics_rows(problem: "Problem") -> dict[str, str]:
    from ghostfem.checks.charge import debye_length, neutralised_share

    case = problem.case
    debye = debye_length(problem)
    in_cells = debye / problem.grid.spacing.min()
    net = case.physics.faraday * problem.volumes @ problem.charge(problem.initial, 0.0)
    is_neutralised = neutralised_share(problem, problem.initial, 0.0) > 0
    return {
        "Debye length": f"{debye:.3g}{case.unit('m')} = {in_cells:.3g} h" if debye < math.inf else "none: no ions",
        "net charge": f"{net:.3g}{case.unit('C', integral=True)}" + (", neutralised" if is_neutralised else ""),
    }
