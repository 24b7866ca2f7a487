"""Poisson, Nernst and Planck's equations on a line, by scipy's stiff integrator and with neither solver's code.

The potential is in thermal volts, and -epsilon lap(phi) = sum z c. The right end is at the potential 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Line:
    """`ions` are each one's valence, diffusivity and initial concentration.

    `held` has the concentration in time, by the ion's number and the end, 0 or -1. Elsewhere the ends block.
    """

    ions: Sequence[tuple[int, float, float]]
    epsilon: float
    voltage: Callable[[float], float]
    stern_lengths: tuple[float, float] = (0.0, 0.0)
    held: dict[tuple[int, int], Callable[[float], float]] = field(default_factory=dict)
    is_spherical: bool = False

    def solve(self, x: np.ndarray, times: Sequence[float]) -> np.ndarray:
        """(2, times): the left electrode's charge, and the ions' current at the right end, each on unit area."""
        valence, diffusivity, initial = np.transpose(self.ions)[..., None, None]
        power, widths = 2 * self.is_spherical, np.diff(x)[:, None]
        faces = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]][:, None]
        areas, volumes = faces**power, np.diff(faces ** (power + 1), axis=0) / (power + 1)
        # From the left electrode's metal to the right one's, each link's fall of potential for a unit of charge.
        elastances = np.vstack([self.stern_lengths[0], widths, self.stern_lengths[1]]) / (self.epsilon * areas)

        def state(t: float, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The concentrations, and by Gauss's law the charge to the left of each face."""
            c = unknowns.reshape(len(self.ions), len(x), -1).copy()
            for place, level in self.held.items():
                c[place] = level(t)
            enclosed = np.pad(np.cumsum(volumes * (valence * c).sum(axis=0), axis=0), ((1, 0), (0, 0)))
            return c, enclosed + (self.voltage(t) - (elastances * enclosed).sum(axis=0)) / elastances.sum()

        def flows(c: np.ndarray, enclosed: np.ndarray) -> np.ndarray:
            drops = valence * (elastances * enclosed)[1:-1]
            return diffusivity * areas[1:-1] / widths * (c[:, :-1] - c[:, 1:] + drops * (c[:, :-1] + c[:, 1:]) / 2)

        def rates(t: float, unknowns: np.ndarray) -> np.ndarray:
            changes = -np.diff(flows(*state(t, unknowns)), axis=1, prepend=0, append=0) / volumes
            for place in self.held:
                changes[place] = 0
            return changes.reshape(unknowns.shape)

        def jacobian(t: float, unknowns: np.ndarray) -> np.ndarray:
            """By complex steps, which lose no digits."""
            return rates(t, unknowns[:, None] + 1e-30j * np.eye(len(unknowns))).imag / 1e-30

        start = np.repeat(initial.ravel(), len(x))
        run = solve_ivp(rates, (0, times[-1]), start, "BDF", times, jac=jacobian, rtol=1e-7, atol=1e-9)
        assert run.success, run.message
        states = [state(t, y) for t, y in zip(run.t, run.y.T, strict=True)]
        found = [(enclosed[0, 0], (valence * flows(c, enclosed))[:, -1].sum()) for c, enclosed in states]
        return np.transpose(found) / areas[[0, -2]]

    def extrapolated(self, nodes: Callable[[np.ndarray], np.ndarray], times: Sequence[float]) -> np.ndarray:
        """The same by Richardson's rule, from two grids. `nodes` maps even places in [0, 1] to a grid."""
        coarse, fine = (self.solve(nodes(np.linspace(0, 1, cells + 1)), times) for cells in (80, 160))
        return fine + (fine - coarse) / 3
