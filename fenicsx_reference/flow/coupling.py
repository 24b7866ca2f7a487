"""The flow and the species are solved in turn, and Anderson's mixing of the velocities speeds that up."""

from collections.abc import Callable

import numpy as np

from fenicsx_reference.flow.stokes import Flow
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Floats
from ghostfem.errors import StepError

_DEPTH, _MOST_SWEEPS = 6, 60
_TIGHTEST = 1e-5


def settled_flow(data: Data, sweep: Callable[[], Flow], tolerance: float) -> Flow:
    """`sweep` solves for the species in the velocities of `data`, and returns the flow that they drive.

    The change of the velocity is judged against its own size, plus that of diffusion across the box.
    """
    comm, diffusivities = data.space.comm, data.diffusivities
    cells, slowest = (
        reduce(comm, len(diffusivities)),
        1 / data.space.largest(np.r_[1e-300, 1 / diffusivities[diffusivities > 0]]),
    )
    outputs: list[Floats] = []
    misses: list[Floats] = []
    for _ in range(_MOST_SWEEPS):
        flow = sweep()
        if not data.count:
            return flow
        outputs, misses = (
            [*outputs[-_DEPTH:], flow.in_cells],
            [*misses[-_DEPTH:], (flow.in_cells - data.velocities).ravel()],
        )
        miss, speed = np.sqrt(reduce(comm, [(misses[-1] ** 2).sum(), (flow.in_cells**2).sum()]) / cells)
        if miss <= max(tolerance, _TIGHTEST) * (speed + slowest):
            return flow
        changes = np.diff(misses, axis=0)
        products = reduce(comm, changes @ np.vstack([changes, misses[-1]]).T)
        shares = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-13)[0]
        data.carry_by(flow.in_cells - np.tensordot(shares, np.diff(outputs, axis=0), 1))
    raise StepError("the flow and the species do not settle together")
