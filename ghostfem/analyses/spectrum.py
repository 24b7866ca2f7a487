"""A steady state's impedance and differential capacitance, in the case's units."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ghostfem.analyses.impedance import SmallSignal
from ghostfem.analyses.state import Response, State, Statistics
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import SolveError, StepError
from ghostfem.system.equations import Equations

_TELLING_A_DECADE = 1.5


class Spectrum:
    """For the wall with this name. `on_wait` is called before each frequency, and may stop the work by raising.

    Attributes:
        seconds: How long the frequencies have taken so far.
    """

    _kind_of_signal = SmallSignal

    def __init__(
        self, equations: Equations, state: State, wall: str, statistics: Statistics, on_wait: Callable[[], None]
    ) -> None:
        self._case = equations.problem.case
        self._conditions = equations.problem.walls[wall]
        self._signal = self._kind_of_signal(equations, state, self._conditions.index, statistics)
        self._on_wait = on_wait
        self._known: dict[float, complex] = {}
        self.seconds = 0.0

    @cached_property
    def frequencies(self) -> Floats:
        assert self._case.impedance
        return np.array(self._case.impedance.hertz)

    @property
    def telling(self) -> Floats:
        """Some of the frequencies, with the lowest and the highest, by which a grid is judged."""
        given = np.unique(self.frequencies)
        decades = np.log10(given)
        wanted = np.linspace(decades[0], decades[-1], math.ceil(_TELLING_A_DECADE * np.ptp(decades)) + 1)
        return given[np.unique(np.abs(decades - wanted[:, None]).argmin(axis=1))]

    def responses(self, frequencies: Iterable[float]) -> Iterator[Response]:
        for frequency in frequencies:
            self._on_wait()
            began = time.perf_counter()
            response = self._response(frequency)
            self._known[frequency] = self._value_of(response, frequency)
            self.seconds += time.perf_counter() - began
            yield response

    def _value_of(self, response: Response, frequency: float) -> complex:
        if not response.current or not np.isfinite(response.current):
            raise SolveError(
                f"No current flows through '{self._conditions.name}' at {frequency:g} Hz, so its impedance has no "
                "finite value. Check that it can charge or react, and that its liquid reaches another electrode."
            )
        physics = self._case.physics
        return (1 / response.current + self._conditions.resistance) * physics.thermal_voltage / physics.faraday

    def impedance(self, frequencies: Floats) -> Numbers:
        """Z = dV / dI at the source, for exp(i omega t)."""
        for _ in self.responses(sorted(set(frequencies.tolist()) - self._known.keys())):
            pass
        return np.array([self._known[frequency] for frequency in frequencies.tolist()])

    def capacitance(self) -> float:
        """dQ/dV between steady states."""
        physics = self._case.physics
        return float(self._response(0.0).charge.real * physics.faraday / physics.thermal_voltage)

    def _response(self, frequency: float) -> Response:
        try:
            return self._signal.response(2 * math.pi * frequency)
        except StepError as failure:
            raise SolveError(
                f'The response at {frequency:g} Hz was not found: {failure}. Set method.linear_solver = "direct", '
                "or narrow the range of impedance.frequencies."
            ) from None
