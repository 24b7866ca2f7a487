"""The force of the species on the liquid, f = -sum n grad(z Phi + U), in Whitney's edge elements.

Along each edge, n is the logarithmic mean of its two ends. In a Boltzmann equilibrium the force's integral along the
edge is then the rise of the osmotic pressure. So f is the gradient of a linear function, which the discrete pressure
balances exactly, and nothing flows. In a neutral salt the two ions' means cancel, however large the cells are.
"""

import numpy as np
from scipy.special import exprel

from fenicsx_reference.implicit.data import Data
from fenicsx_reference.meshing.simplices import basis_gradients
from ghostfem.arrays import Floats

_TRACE = 1e-100


def body_force(data: Data, fields: Floats) -> Floats:
    """(m, d + 1, d): at the corners of each cell, in which it is linear."""
    space = data.space
    works = np.zeros((*space.cells.shape, space.dimension + 1))  # from each corner to each other
    for row, name in enumerate(data.case.species):
        law = data.exponents.get(f"species.{name}.energy")
        psi = data.charges[row] * fields[:, data.potential] + (fields[:, law] if law else data.energies[:, row])
        density, psi = np.moveaxis(space.at_corners(np.c_[np.maximum(fields[:, row], _TRACE), psi]), 2, 0)
        means = density[:, :, None] * exprel(np.log(density[:, None] / density[:, :, None]))
        works -= means * (psi[:, None] - psi[:, :, None])
    return works @ basis_gradients(space.corners) * space.is_liquid[:, None, None]
