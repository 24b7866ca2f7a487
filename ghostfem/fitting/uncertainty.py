"""The errors of fitted constants, where neighbouring residuals are correlated.

What a model leaves of a curve is seldom white noise: it drifts. Each series of residuals is therefore taken to be
white noise plus a slow part, with the covariance

    Sigma_ij = variance ((1 - share) delta_ij + share rho^|i - j|),

whose constants make Whittle's likelihood largest. With the sensitivities J, the constants then have the covariance

    (J'J)^-1 J' Sigma J (J'J)^-1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ghostfem.arrays import Floats

_FEWEST = 12  # rows, in which a slow part can be told from noise
_SHARES = 1 / (1 + np.geomspace(1e2, 1e-4, 25))
_LENGTHS = 16  # how many lengths of correlation are tried, up to a third of the series
_LEAST_SINGULAR = 1e-7  # of the largest: below it the sensitivities are their own round-off


@dataclass(frozen=True)
class Noise:
    """Of one series of residuals."""

    variance: float
    share: float = 0.0
    rho: float = 0.0

    @staticmethod
    def of(residuals: Floats) -> "Noise":
        """A slow part must earn its two constants by Schwarz's criterion."""
        count, variance = len(residuals), float(np.mean(residuals**2))
        if count < _FEWEST or not variance:
            return Noise(variance)
        power = np.abs(np.fft.rfft(residuals)) ** 2 / count
        cosines = np.cos(2 * np.pi * np.arange(len(power)) / count)
        best, least = Noise(variance), len(power) * math.log(power.mean()) - math.log(count)
        for rho in np.exp(-1 / np.geomspace(0.5, count / 3, _LENGTHS)):
            spectra = 1 - _SHARES[:, None] * (1 - (1 - rho**2) / (1 - 2 * rho * cosines + rho**2))
            costs = len(power) * np.log((power / spectra).mean(axis=1)) + np.log(spectra).sum(axis=1)
            if costs.min() < least:
                best, least = Noise(variance, float(_SHARES[costs.argmin()]), float(rho)), float(costs.min())
        return best

    def times(self, columns: Floats) -> Floats:
        """Sigma times (rows, columns)."""
        slow = linalg.matmul_toeplitz(self.rho ** np.arange(len(columns)), columns) if self.share else 0
        return self.variance * ((1 - self.share) * columns + self.share * slow)


def covariance(sensitivities: Sequence[Floats], noises: Sequence[Noise], bias: Floats) -> Floats:
    """From each series' J (rows, constants) and its noise. `bias` is the model's own error, over all rows.

    A direction in which the model does not change gets a vast error.
    """
    whole = np.vstack(sensitivities)
    rows, count = whole.shape
    left, singular, right = np.linalg.svd(whole, full_matrices=False)
    is_lost = singular <= _LEAST_SINGULAR * singular[0]
    singular = np.where(is_lost, _LEAST_SINGULAR * (singular[0] or 1.0), singular)
    parts = np.split(left, np.cumsum([len(part) for part in sensitivities])[:-1])
    inner = sum(part.T @ noise.times(part) for part, noise in zip(parts, noises, strict=True))
    inner = inner * rows / max(rows - count, 1) + np.outer(left.T @ bias, left.T @ bias) + np.diag(is_lost)
    to_constants = right.T / singular
    return to_constants @ inner @ to_constants.T
