"""The horizontal axis of a curve along a line: linear, or logarithmic in the distance from each thin layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.lines import Line
from ghostfem.pictures.places import refinements
from ghostfem.pictures.style import SOLID_COLOUR, coordinate_name, place_label, power_of_ten, with_unit
from ghostfem.results.readable import Unit, unit_for

# A layer is thin if this share of a field's range lies within this share of the line.
_LAYER_RISE, _LAYER_REACH = 0.25, 0.01
_RISE_WHILE_LINEAR = 0.1  # of a field's range
_MOST_LAYERS = 4
_MOST_TICKS = 14
_MOST_DECADES = 7  # that are all labelled
_FEWEST_PLACES = 5  # in a layer: a jump over a cell or two is not worth opening out
_SOLID_SHRINKAGE = 0.2


@dataclass(frozen=True)
class DistanceAxis:
    """Shows one of the domain's axes from `low` to `high`.

    Attributes:
        layers: The rising places about which the scale is logarithmic. With none it is linear.
        thickness: The distance from a layer's place within which the scale is linear.
        gaps: The stretches of solid, which are shaded.
    """

    case: Case
    axis: int
    low: float
    high: float
    layers: tuple[float, ...] = ()
    thickness: float = 0.0
    gaps: tuple[tuple[float, float], ...] = ()

    @property
    def unit(self) -> Unit:
        length = self.high - self.low
        return unit_for(self.case, "length", math.sqrt(self.thickness * length) if self.layers else length)

    def positions(self, places: Floats) -> Floats:
        """What to plot for these coordinates. With one layer, it is the distance from that."""
        if len(self.layers) != 1:
            return places / self.unit.size
        (layer,) = self.layers
        return (layer - places if layer == self.high else places - layer) / self.unit.size

    def apply(self, axes: Axes) -> None:
        """Give a chart this scale, its labels and its shading."""
        if not self.layers:
            axes.set_xlabel(self.unit.label(coordinate_name(self.case, self.axis)))
            axes.locator_params(axis="x", nbins=5)
        elif len(self.layers) == 1:
            self._apply_one_layer(axes)
        else:
            self._apply_several_layers(axes)
        for gap in self.gaps:
            axes.axvspan(*self.positions(np.array(gap)), color=SOLID_COLOUR, linewidth=0)
        axes.set_xlim(*self.positions(np.array([self.low, self.high])))
        axes.grid(alpha=0.3)

    def _apply_one_layer(self, axes: Axes) -> None:
        (layer,) = self.layers
        axes.set_xscale("symlog", linthresh=self.thickness / self.unit.size, linscale=0.7)
        ends = self.positions(np.array([self.low, self.high]))
        decades = self._decades(self.high - self.low) / self.unit.size
        is_crowded = (decades[:, None] < np.abs(ends)).sum() > _MOST_DECADES
        ticks = np.r_[-decades[::-1], 0, decades]
        ticks = ticks[np.isclose(ticks, np.clip(ticks, ends.min(), ends.max()), atol=0)]
        is_bare = is_crowded & np.isin(np.abs(ticks), decades[::2])
        axes.set_xticks(ticks[~is_bare], [_short(tick) for tick in ticks[~is_bare]])
        axes.set_xticks(ticks[is_bare], [""] * is_bare.sum(), minor=True)
        if layer == 0 and layer != self.high:
            name = coordinate_name(self.case, self.axis)
        else:
            name = f"distance from {place_label(self.case, self.axis, layer)}"
        axes.set_xlabel(self.unit.label(name) + ", logarithmic")

    def _apply_several_layers(self, axes: Axes) -> None:
        """Each layer has the stretch up to halfway to the next. Its place is marked, and signed distances from it."""
        halfway = np.add(self.layers[:-1], self.layers[1:]) / 2
        ends = np.r_[self.low, halfway, self.high]
        pieces = [self._knots(ends[index], ends[index + 1], layer) for index, layer in enumerate(self.layers)]
        knots = np.union1d(np.concatenate(pieces), self.layers)
        stretched = self._stretched(knots)
        at = self.positions(knots)
        axes.set_xscale(
            "function", functions=(lambda x: np.interp(x, at, stretched), lambda u: np.interp(u, stretched, at))
        )

        wanted = [(layer, place_label(self.case, self.axis, layer)) for layer in self.layers]
        for distance in self._decades(self.high - self.low)[::-1]:
            for index, layer in enumerate(self.layers):
                for sign, place in (("−", layer - distance), ("+", layer + distance)):
                    if ends[index] <= place <= ends[index + 1]:
                        wanted.append((place, sign + with_unit(self.case, "length", distance)))
        ticks: dict[float, str] = {}
        for place, label in wanted:
            apart = np.abs(np.interp(list(ticks), knots, stretched) - np.interp(place, knots, stretched))
            if (apart > stretched[-1] / _MOST_TICKS).all():
                ticks[place] = label
        axes.set_xticks(self.positions(np.array(list(ticks))), list(ticks.values()))
        axes.tick_params(axis="x", labelrotation=45, labelrotation_mode="xtick", labelsize="small")
        axes.set_xlabel("distance from the nearest marked place, logarithmic", fontsize="small")

    def _stretched(self, knots: Floats) -> Floats:
        """How far along the chart each knot lies: a decade of distance has the same room everywhere in the liquid."""
        middles = (knots[:-1] + knots[1:]) / 2
        distances = np.abs(np.subtract.outer(middles, self.layers)).min(axis=1)
        room = np.diff(knots) / np.hypot(distances, self.thickness)
        for start, end in self.gaps:
            room[(start < middles) & (middles < end)] *= _SOLID_SHRINKAGE
        return np.r_[0, np.cumsum(room)]

    def _knots(self, start: float, end: float, layer: float) -> Floats:
        """Places from `start` to `end` that crowd towards the layer."""
        first, last = np.arcsinh((np.array([start, end]) - layer) / self.thickness)
        inner = layer + self.thickness * np.sinh(np.linspace(first, last, 200)[1:-1])
        return np.r_[start, inner, end]

    def _decades(self, reach: float) -> Floats:
        return self.thickness * 10.0 ** np.arange(math.floor(math.log10(reach / self.thickness) + 1e-9) + 1)


def distance_axis(line: Line, times: Sequence[float] | Floats) -> DistanceAxis:
    """The axis for curves at these times. It opens out the layers that a linear one would hide."""
    places = line.places
    reach = _LAYER_REACH * (places[-1] - places[0])
    # The first frame is the user's initial data, whose jumps are no layers.
    curves = [curve for t in times[len(times) > 1 :] for curve in line.varying(t)]
    layers: dict[float, float] = {}
    for place in _candidates(line):
        thickness = min((_thickness(places, curve, place, reach) for curve in curves), default=math.inf)
        is_apart = all(abs(place - other) > reach for other in layers)
        if thickness < math.inf and is_apart and len(layers) < _MOST_LAYERS:
            layers[place] = thickness
    decade = 10.0 ** math.floor(math.log10(3 * min(layers.values()))) if layers else 0.0
    gaps = tuple(line.gaps())
    return DistanceAxis(line.solution.case, line.axis, places[0], places[-1], tuple(sorted(layers)), decade, gaps)


def _candidates(line: Line) -> list[float]:
    """Where a layer may be: at a wall, or at a refined place."""
    domain = line.solution.case.domain
    low, high = line.places[[0, -1]]
    finest_first = sorted(refinements(domain), key=lambda refinement: refinement.size)
    ranges = [refinement.range_along(domain.coordinates[line.axis]) for refinement in finest_first]
    refined = [end for where in ranges if where for end in where if low < end < high]
    return [*(end for gap in line.gaps() for end in gap), low, high, *refined]


def _thickness(places: Floats, curve: Floats, layer: float, reach: float) -> float:
    """The distance from a place over which a curve starts to change, or infinity if it has no thin layer there."""
    distances = np.abs(places - layer)
    near = np.flatnonzero((distances <= reach) & ~np.isnan(curve))
    near = near[np.argsort(distances[near])]
    rise = np.maximum.accumulate(curve[near]) - np.minimum.accumulate(curve[near])
    rise /= np.nanmax(curve) - np.nanmin(curve)
    if len(near) < _FEWEST_PLACES or rise[-1] < _LAYER_RISE:
        return math.inf
    return float(distances[near[np.argmax(rise > _RISE_WHILE_LINEAR)]])


def _short(value: float) -> str:
    """A power of ten, written out unless that would be long."""
    if value == 0 or 1e-3 < abs(value) < 5e3:
        return f"{value:g}".replace("-", "−")
    return power_of_ten(value)
