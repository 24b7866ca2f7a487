"""Colour scales: linear, logarithmic, or with white at zero or at the bulk's value."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import TABLEAU_COLORS, LogNorm, Normalize, SymLogNorm, to_rgb

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.style import SOLID_COLOUR
from ghostfem.results.readable import Unit, unit_for
from ghostfem.results.round_off import is_flat

DECADES = 30  # the ratio of the highest value to the lowest above which a scale is logarithmic
_DEEPEST = 1e-9  # the lowest value on a logarithmic scale, as a share of the highest
_COLOUR_MAPS = {"concentration": "viridis", "potential": "plasma", "current_density": "viridis"}
_COLOUR_MAPS |= {"speed": "viridis", "pressure": "plasma"}
_DIVERGING = "RdBu_r"


@dataclass(frozen=True)
class Scale:
    """Turns values into colours.

    Attributes:
        colours: The name of a colour map.
        norm: From values in `unit` to the colour map's range, 0 to 1.
        shown: The part of the scale that its bar shows, if not all.
        note: What follows the unit in a title.
    """

    colours: str
    norm: Normalize
    unit: Unit = Unit()  # noqa: RUF009  (it is frozen)
    shown: tuple[float, float] | None = None
    note: str = ""

    def shades(self, values: Floats) -> Floats:
        """From 0 to 1, for values in the case's units."""
        return np.asarray(self.norm(np.clip(values / self.unit.size, self.norm.vmin, self.norm.vmax)))


def gif_palette() -> bytes:
    """The red, green and blue of up to 256 colours: the colour maps, the curves' colours, and greys."""
    maps = [colormaps[name](np.linspace(0, 1, 73))[:, :3] for name in sorted({*_COLOUR_MAPS.values(), _DIVERGING})]
    curves = [to_rgb(colour) for colour in (*TABLEAU_COLORS, SOLID_COLOUR)]
    greys = np.repeat(np.linspace(0, 1, 18)[:, None], 3, axis=1)
    return (255 * np.concatenate([*maps, curves, greys])).round().astype(np.uint8).tobytes()


def spans_decades(values: Floats) -> bool:
    """Whether the values are positive, and too far apart for a linear scale. NaN is passed over."""
    return bool(0 < DECADES * np.nanmin(values) < np.nanmax(values))


def typical(values: Floats) -> float:
    """The size by which to choose a unit for values that span decades. A bulk just below 1 mM keeps mM."""
    return float(2 * np.nanmedian(values))


def linear(case: Case, kind: str, values: Floats, floor: float = 0.0) -> Scale:
    """From the lowest value to the highest. Values that differ by less than `floor` get one colour."""
    low, high = values.min(), values.max()
    if is_flat(values, floor):
        margin = 1e-3 * (max(abs(low), abs(high)) if high > floor or low < -floor else 1.0)
        low, high = low - margin, high + margin
    unit = unit_for(case, kind, max(abs(low), abs(high)))
    return Scale(_COLOUR_MAPS[kind], Normalize(low / unit.size, high / unit.size), unit)


def logarithmic(case: Case, kind: str, values: Floats, deepest: float = _DEEPEST) -> Scale:
    """From the highest value down to the lowest, but no further than the share `deepest`."""
    high = values.max()
    low = max(values.min(), deepest * high)
    unit = unit_for(case, kind, max(typical(values), low))
    return Scale(_COLOUR_MAPS[kind], LogNorm(low / unit.size, high / unit.size), unit)


def signed(case: Case, kind: str, values: Floats, floor: float = 0.0, *, in_decades: bool = False) -> Scale:
    """Red above zero and blue below, and at least as wide as `floor`."""
    size = max(np.abs(values).max(), floor) or 1.0
    unit = unit_for(case, kind, size)
    size /= unit.size
    if in_decades:
        linear_part = 10.0 ** math.floor(math.log10(size) - 2)
        return Scale(_DIVERGING, SymLogNorm(linear_part, vmin=-size, vmax=size), unit)
    return Scale(_DIVERGING, Normalize(-size, size), unit)


def about_bulk(case: Case, values: Floats, bulk: float) -> Scale:
    """For positive concentrations: red where enriched and blue where depleted, by equal factors."""
    unit = unit_for(case, "concentration", bulk)
    middle = bulk / unit.size
    low = np.clip(values.min() / unit.size, _DEEPEST * middle, middle)
    high = max(values.max() / unit.size, middle)
    factor = max(high / middle, middle / low)
    return Scale(_DIVERGING, LogNorm(middle / factor, middle * factor), unit, (low, high), f", white at {middle:.3g}")
