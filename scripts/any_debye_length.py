"""Sets a sphere and a cylinder, cut from a grid that is chosen for them, against resolved runs in one dimension.

    python scripts/any_debye_length.py [RESULTS [SHAPES [RADII [ZETAS]]]]

Each argument is a list with commas, such as `spectrum,charge sphere 10,50 4`. With none, all are run, and the figure
is drawn. The radius is 1, a reservoir lies at 4, and the Stern layer is a tenth of a Debye length thick.
"""

import gc
import math
import sys
import time
from itertools import product
from typing import NamedTuple

import numpy as np
from figures import store

import ghostfem as gf
from ghostfem.pictures.style import chart_grid, png

RESULTS = ("charge", "charging", "spectrum", "counter-ion", "co-ion")
SHAPES = ("sphere", "cylinder")
RADII = (3, 10, 50, 300, 10_000)  # in Debye lengths
ZETAS = (1, 4, 8)  # in thermal volts, at a flat wall
FAR, STERN = 4.0, 0.1


class Run(NamedTuple):
    result: str
    shape: str
    radius: float
    zeta: float
    error: float
    estimate: float
    seconds: float


def case_of(result: str, radius: float, zeta: float, domain: dict) -> gf.Case:
    """The electrode is negative, so that cations are its counter-ions."""
    debye, charge = 1 / radius, 2 * math.sinh(zeta / 2)
    voltage = -(zeta + STERN * charge)
    species = {
        "cation": {"valence": 1, "diffusivity": 0.8, "initial": 1},
        "anion": {"valence": -1, "diffusivity": 1.2, "initial": 1},
    }
    wall: dict = {"potential": voltage, "stern_length": STERN * debye}
    rest: dict = {"time": {"end": "steady"}}
    judged = "charge:electrode"
    if result == "charging":
        # A strong layer would use up the salt next to it if it were charged at once.
        rise = debye * (0.2 if zeta < 8 else 4 * charge)
        wall["potential"] = f"{voltage} * (1 - exp(-t / {rise}))"
        times = (rise + 2 * debye) * np.array([0.3, 1, 3, 10])
        rest = {"time": {"end": times[-1]}, "output": {"times": times[:-1].tolist()}}
    elif result == "spectrum":
        # From far below the rate of diffusion over the radius to a tenth of that over the Debye length.
        frequencies = np.geomspace(1e-2, 0.1 * radius**2, 7) / (2 * math.pi)
        rest["impedance"], judged = {"electrode": "electrode", "frequencies": frequencies.tolist()}, "impedance"
    elif result != "charge":
        valence = 1 if result == "counter-ion" else -1
        species["Ox"] = {"valence": valence, "diffusivity": 1, "initial": 0.01}
        species["Red"] = {"valence": valence - 1, "diffusivity": 1, "initial": 0}
        species["anion" if valence > 0 else "cation"]["initial"] = 1.01
        # At a flat wall the reaction would be ten times as fast as diffusion over the radius.
        rate = 10 * math.exp(-valence * zeta - STERN * charge / 2)
        wall["reactions"] = {"one": {"equation": "Ox + e- -> Red", "standard_potential": 0, "rate_constant": rate}}
        judged = "circuit_current:electrode"
    return gf.Case(
        domain=domain | {"tolerance_for": [judged]},
        physics={"epsilon": 2 * debye**2},
        species=species,
        boundary={"electrode": wall, "container": {"potential": 0, "concentration": "initial"}},
        **rest,
    )


def domain_of(shape: str, dimension: int) -> dict:
    """In two dimensions it is the half with x > 0, in a box that is not symmetric about it."""
    center = [0.0] * dimension
    domain = {
        "x": [0, 1.03 * FAR],
        "holes": {"electrode": gf.Circle(center=center, radius=1)},
        "container": gf.Circle(center=center, radius=FAR),
    }
    if dimension == 1:
        return domain | {"symmetry": "spherical" if shape == "sphere" else "axisymmetric", "tolerance": 2e-4}
    return domain | {"symmetry": "axisymmetric" if shape == "sphere" else "planar", "y": [-1.02 * FAR, 1.05 * FAR]}


def values_of(result: str, solution: gf.Solution) -> np.ndarray:
    if solution.impedance is not None:
        return solution.impedance
    column = solution.history["charge:electrode" if result.startswith("charg") else "circuit_current:electrode"]
    return np.interp(solution.times[1:], solution.history["t"], column)


def run(result: str, shape: str, radius: float, zeta: float) -> Run:
    resolved = case_of(result, radius, zeta, domain_of(shape, 1))
    exact = values_of(result, gf.solve(resolved.with_changes({"boundary.electrode.double_layer": "resolved"})))
    gc.collect()
    began = time.process_time()
    cut = gf.solve(case_of(result, radius, zeta, domain_of(shape, 2)))
    seconds = time.process_time() - began
    found = values_of(result, cut)
    if shape == "cylinder":
        found = found / 2 if result == "spectrum" else found * 2
    error = float((np.abs(found - exact) / (np.abs(exact) if result == "spectrum" else np.abs(exact).max())).max())
    estimate = cut.summary["error_estimate"]
    print(
        f"{result:11} {shape:8} {radius:6g} {zeta:2g}  {cut.case.boundary['electrode'].double_layer:8} "
        f"error {error:7.2%}  estimate {estimate:7.2%} {seconds:5.1f} s  {cut.case.domain.counts} cells, "
        f"{len(cut.warnings)} warnings",
        flush=True,
    )
    return Run(result, shape, radius, zeta, error, estimate, seconds)


def draw(runs: list[Run]) -> None:
    figure, (errors, estimates, times) = chart_grid(3)
    for index, result in enumerate(RESULTS):
        _, _, radii, _, error, estimate, seconds = zip(*(one for one in runs if one.result == result), strict=True)
        look = {"color": f"C{index}", "marker": "osD^v"[index], "markersize": 3.5, "linestyle": "", "label": result}
        places = np.array(radii) * 1.09 ** (index - 2)
        errors.plot(places, 100 * np.maximum(error, 5e-5), **look)
        estimates.plot(100 * np.array(estimate), 100 * np.maximum(error, 5e-5), **look)
        times.plot(places, seconds, **look)
    errors.axhline(1, color="0.4", linewidth=1, zorder=0)
    estimates.plot([0.03, 100], [0.03, 100], color="0.4", linewidth=1, zorder=0)
    estimates.legend()
    errors.set(xscale="log", yscale="log", xlabel="radius / Debye length", title="true error, %")
    estimates.set(xscale="log", yscale="log", xlabel="estimate, %", title="true error, %")
    times.set(xscale="log", yscale="log", xlabel="radius / Debye length", title="processor time, s")
    store("any-debye-length", png(figure))


def main() -> None:
    given = [argument.split(",") for argument in sys.argv[1:]]
    results, shapes, radii, zetas = [*given, *(RESULTS, SHAPES, RADII, ZETAS)[len(given) :]]
    runs = [run(*point) for point in product(results, shapes, map(float, radii), map(float, zetas))]
    if not given:
        draw(runs)


if __name__ == "__main__":
    main()
