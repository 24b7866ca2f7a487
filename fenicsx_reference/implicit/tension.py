"""The surface tension that a wall's species leave, by Gibbs's adsorption equation:

    gamma = gamma0 + RT sites (ln theta* - sum g_kj theta_k theta_j / 2) - integral of sigma dpsi.

Without sites, the middle term is -RT sum Gamma_k. The integral is that of a flat double layer, with any Stern layer.
"""

import numpy as np
from scipy.integrate import fixed_quad

from fenicsx_reference.implicit.adlayers import Adlayer
from fenicsx_reference.implicit.data import Data
from ghostfem.arrays import Floats

_MOST_ITERATIONS, _POINTS = 200, 32


def surface_tension(data: Data, adlayer: Adlayer, fields: Floats) -> float:
    """The mean over the wall, in the case's unit."""
    case, wall, nodes = data.case, adlayer.wall, np.flatnonzero(adlayer.areas)
    amounts = adlayer.own(fields[nodes])
    if adlayer.free is None:
        pressure = amounts[:, adlayer.is_adsorbate].sum(axis=1)
    else:
        pressure = -adlayer.sites * np.log(np.maximum(fields[nodes, adlayer.free] / adlayer.sites, 1e-300))
        pressure += (amounts @ adlayer.interactions * amounts).sum(axis=1) / 2
    stated = data.nodal.get(("surface charge", adlayer.name), np.zeros(len(fields)))[nodes]
    pressure += adlayer.elastance * (amounts @ adlayer.valence + stated) ** 2 / 2
    if len(nodes) and case.ions and (adlayer.name in case.charged_by_species or wall.surface_charge):
        permittivity = case.field(f"physics.{case.physics.permittivity_key}")(data.space.points[nodes])
        pressure += _of_diffuse_layer(fields[nodes, : data.count], data.charges, data.permittivity(permittivity))
    lowering = np.zeros(len(fields))
    lowering[nodes] = pressure * data.units.pressure * data.units.length
    return (wall.surface_tension or 0.0) - adlayer.mean(lowering)


def _of_diffuse_layer(at_wall: Floats, valence: Floats, permittivity: Floats) -> Floats:
    """The integral of Grahame's sigma up to zeta, for the densities (nodes, species) at the wall.

    The liquid outside the layer has the densities n exp(z zeta), and is neutral.
    """
    at_wall, zeta = np.maximum(at_wall, 1e-300), np.zeros(len(at_wall))
    for _ in range(_MOST_ITERATIONS):
        outside = at_wall * np.exp(np.outer(zeta, valence))
        step = outside @ valence / (outside @ valence**2)
        zeta -= step
        if np.abs(step).max() < 1e-12:
            break

    def charge(shares: Floats) -> Floats:
        excess = np.einsum("ns,nsq->nq", outside, np.expm1(-np.outer(zeta, valence)[..., None] * shares))
        return np.sqrt(2 * permittivity[:, None] * np.maximum(excess, 0))

    return np.abs(zeta) * fixed_quad(charge, 0, 1, n=_POINTS)[0]
