"""Which pieces of liquid float in the implicit scheme, and the background charge that makes each of them neutral."""

import numpy as np

from fenicsx_reference.gauge import Gauge
from fenicsx_reference.implicit.data import Data
from ghostfem.arrays import Floats
from ghostfem.errors import CaseError


def gauge_of(data: Data, *, counts_kinetics: bool) -> Gauge:
    """With `counts_kinetics`, an electrode that has no double layer fixes the potential by its current."""
    case, space = data.case, data.space
    is_anchor, is_reservoir = np.full(space.size, not case.physics.migration), np.zeros(space.size)
    for name, wall in case.boundary.items():
        is_anchor |= space.on_wall[name] & (wall.is_electrode and (counts_kinetics or not wall.has_no_layer))
        is_reservoir += space.on_wall[name] * bool(case.ions & wall.concentration.keys())
    gauge = Gauge(space, is_anchor)
    if not (counts_kinetics and gauge):
        return gauge
    if (gauge.floating & (space.piece_totals(is_reservoir) > 0)).any():
        raise CaseError(
            "a pocket of liquid has a reservoir of ions and no potential, which the FEniCSx reference's implicit "
            "scheme does not solve; give that reservoir a potential, or circuit_current = 0",
            "boundary",
        )
    supplies = [f"species.{ion}.source" for ion in case.ions]
    supplies += [f"boundary.{wall}.flux.{ion}" for wall in case.boundary for ion in case.ions]
    for key in (key for key in case.laws if key in supplies or key.endswith("_charge")):
        raise CaseError(
            "the FEniCSx reference cannot bring charge by a law to liquid that touches no electrode; give a wall of "
            "each pocket a potential",
            key,
        )
    return gauge


def background_charge(data: Data, gauge: Gauge, known: Floats, length: float) -> Floats:
    """(n,): the one that makes each floating piece neutral at the end of a stage from the known fields."""
    nodal = data.nodal
    if not gauge:
        return np.zeros(data.space.size)
    charge = nodal["volume"] * (known[:, : data.count] @ data.charges + nodal["fixed charge"])
    for species, valence in zip(data.case.species, data.charges, strict=True):
        charge += length * valence * nodal["volume"] * nodal["source", species]
        for wall in data.case.boundary:
            charge += length * valence * nodal["area", wall] * nodal.get(("flux", wall, species), 0)
    for wall in data.case.boundary:
        charge += nodal["area", wall] * nodal.get(("surface charge", wall), 0)
    return gauge.mean(charge + sum(adlayer.charges(known) for adlayer in data.adlayers.values()))
