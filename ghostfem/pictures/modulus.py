"""The dilatational modulus against the frequency."""

import numpy as np
from matplotlib.figure import Figure

from ghostfem.pictures.measurements import Labelled
from ghostfem.pictures.style import chart_grid
from ghostfem.results.readable import literal, unit_for


def moduli(runs: Labelled) -> Figure:
    """The elastic part E' and the viscous part E''."""
    case = runs[0][1].case
    assert case.impedance
    spectra = [(np.asarray(run.frequencies), np.asarray(run.modulus)) for _, run in runs]
    unit = unit_for(case, "tension", max(np.abs(modulus).max() for _, modulus in spectra))
    figure, charts = chart_grid(2)
    for chart, part, title in zip(
        charts, (np.real, np.imag), ("elastic part, Re E", "viscous part, Im E"), strict=True
    ):
        for (label, _), (frequencies, modulus) in zip(runs, spectra, strict=True):
            order = frequencies.argsort()
            chart.semilogx(frequencies[order], part(modulus[order]) / unit.size, ".-", markersize=4, label=label)
        chart.set(xlabel="frequency" + " (Hz)" * case.physics.dimensional, title=unit.label(title))
        chart.grid(alpha=0.3)
    if len(runs) > 1:
        charts[0].legend(fontsize="small")
    figure.suptitle(literal(f"dilatational modulus of '{case.impedance.wall}'"))
    return figure
