"""Draws the charge of a cut sphere, and the cost of finding it, from a thick double layer to a very thin one."""

import math

from figures import store

import ghostfem as gf
from ghostfem.pictures.style import chart_grid, png

RATIOS = (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5)
VOLTAGE = 2.0


def solve(ratio: float, domain: dict, wall: str, bath: str) -> gf.Solution:
    ions = {name: {"valence": z, "diffusivity": 1, "initial": 1} for name, z in (("cation", 1), ("anion", -1))}
    walls = {wall: {"potential": VOLTAGE}, bath: {"potential": 0, "concentration": dict.fromkeys(ions, 1)}}
    physics = {"epsilon": 2 * ratio**2}
    return gf.solve(gf.Case(domain=domain, physics=physics, species=ions, boundary=walls, time={"end": "steady"}))


def main() -> None:
    figure, (charges, costs) = chart_grid(2)
    shapes = {"holes": {"ball": gf.Circle(center=(0, 0), radius=1)}, "container": gf.Circle(center=(0, 0), radius=5)}
    box = {"symmetry": "axisymmetric", "x": [0, 5.1], "y": [-5.1, 5.1]}
    resolved = []
    for ratio in RATIOS:
        flat = 4 * math.pi * 4 * ratio * math.sinh(VOLTAGE / 2)
        in_1d = solve(ratio, {"symmetry": "spherical", "x": [1, 5], "tolerance": 1e-4}, "left", "right")
        resolved.append(in_1d.history["charge:left"][-1] / flat)
        cut = solve(ratio, box | shapes, "ball", "container")
        kind, charge = cut.case.boundary["ball"].double_layer, cut.history["charge:ball"][-1] / flat
        look = {"color": "C1", "marker": "o"} if kind == "thin" else {"color": "C0", "marker": "s"}
        error = charge * cut.summary["error_estimate"]
        charges.errorbar(ratio, charge, error, linestyle="", label=f"cut sphere, {kind}", **look)
        costs.plot(ratio, cut.summary["unknowns"], **look)
        print(f"{ratio:g}: {kind}, off by {charge / resolved[-1] - 1:.2%}, {cut.summary['unknowns']:,} unknowns")
    charges.plot(RATIOS, resolved, color="0.4", linewidth=1, zorder=0, label="resolved, in 1D")
    by_label = dict(zip(*reversed(charges.get_legend_handles_labels()), strict=True))
    charges.legend(by_label.values(), by_label)
    charges.set(xscale="log", xlabel="Debye length / radius", title="charge, over that of a flat layer")
    costs.set(xscale="log", yscale="log", xlabel="Debye length / radius", title="unknowns of the chosen grid")
    store("any-debye-length", png(figure))


if __name__ == "__main__":
    main()
