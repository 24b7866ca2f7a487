"""A double layer that is too thin to resolve, as part of its wall.

The layer is in equilibrium with the neutral liquid next to it. It holds an excess Gamma of each ion, which is stored at
the wall and conducts along it:

    dGamma/dt + div_wall(-D (Gamma / n) (grad n + z n grad Phi)) = N . normal.

What the wall has adsorbed counts towards the charge that the layer screens.
Wall and layer together are neutral, so Poisson's equation sees neither, and the fields are those outside the layer.
Curvature counts to first order: in `gouy_chapman` for the layer itself, and by `wall_offsets` for the liquid.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ghostfem.arrays import Floats, Ints, Numbers
from ghostfem.geometry.wall_edges import Film, NormalPart
from ghostfem.physics.complex_step import at_least
from ghostfem.physics.crowded_layer import diffuse_layer, molar_volumes
from ghostfem.physics.data import Datum
from ghostfem.physics.drift import Drifts
from ghostfem.physics.gouy_chapman import DiffuseLayer, Profile
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, AtNodes, Layer, Neighbours, Piece, Point, Term
from ghostfem.physics.walls import WallConditions

# Added to each density, as a share of the case's own, so that a layer stays finite where the ions run out.
_TRACE = 1e-12
# The co-ions that a layer lacks may take away this share of an edge's conductance, and these of a node's volume.
_MOST_CONDUCTANCE_LOST = 0.9
_MAIN_ION_MAY_LACK, _OTHERS_MAY_LACK = 1.6, 0.5
_MAIN_SHARE = 0.9  # of the ionic strength of its sign
_SHARPEST = 0.25  # over the Debye length: the largest curvature that corrects the conduction
# Thermal volts: how far a Newton step may move the zeta potential by the wall's species, away from zero and towards it.
_LARGEST_RISE, _LARGEST_FALL = 0.9, 1.6
_MOST_SPENT = 0.7  # of the ionic strength at such a wall, in that step
_LEAST_RESISTANCE = 1.0  # Debye lengths, at such a wall
_REMEMBERED = 6
_IMAGINARY_STEP = 1e-40
_NODES_AT_ONCE = 400


@dataclass(frozen=True, eq=False)
class Varying:
    """Values (..., places), with their derivatives by each density (species, ..., places) and by the target.

    The target is V - Phi at an electrode, and the charge at an insulator. Either way the derivative is `by_voltage`.
    """

    value: Floats
    by_density: Floats
    by_voltage: Floats

    def __getitem__(self, row: int) -> "Varying":
        return Varying(self.value[row], self.by_density[:, row], self.by_voltage[row])

    @staticmethod
    def joined(batches: Sequence["Varying"]) -> "Varying":
        arrays = zip(*(vars(batch).values() for batch in batches), strict=True)
        return Varying(*(np.concatenate(parts, axis=-1) for parts in arrays))


@dataclass(frozen=True, eq=False)
class Excess:
    """The layer at each node. All but `drop` have a row for each species, and are relative to its density there.

    Attributes:
        drop: The potential at the wall, against the node's.
        stored: The excess that the wall holds, as a length.
        lengths, moments: Those of `Profile`, for what conducts along the wall.
        log_factors: The logarithm of the density at the wall, in equilibrium.
        resistances: The length of liquid that would hinder a flux as much as all between the node and the wall does.
    """

    drop: Varying
    stored: Varying
    lengths: Varying
    moments: Varying
    log_factors: Varying
    resistances: Varying


class ThinDoubleLayer(Term):
    """The layer screens sigma + q, where q is the charge of the wall's species.

    At an electrode, zeta + stern_length sigma / eps = V - Phi. At an insulator, sigma is given.
    """

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self.conditions = conditions
        wall = conditions.wall
        has_area = wall.areas > 0
        self.nodes = wall.nodes[has_area]
        self._areas = wall.areas[has_area]
        # Ions that take up room push neutral species out of the layer, and a moved wall leaves some of them behind.
        sizes = molar_volumes(problem.case)
        self.species = (
            list(range(problem.species)) if sizes.any() or wall.offset else np.flatnonzero(problem.valence).tolist()
        )
        self._sizes, self._valence = sizes[self.species], problem.valence[self.species]
        self._permittivity = wall.mean_at(self.nodes, conditions.permittivities)
        self._curvature = wall.mean_of_facets(self.nodes, wall.curvature.total)
        self._slab = wall.slab_volumes[has_area] / self._areas
        self._depths = problem.volumes[self.nodes] / self._areas
        strengths = self._valence[:, None] ** 2 * problem.initial[np.ix_(self.species, self.nodes)]
        of_its_sign = (np.outer(self._valence, self._valence) > 0) @ strengths
        self._is_main = (strengths > _MAIN_SHARE * of_its_sign) & bool(wall.offset)
        self._is_plain = (problem.fixed_charge(0.0)[self.nodes] == 0) & bool(problem.stated_permittivity)
        self._trace = _TRACE * (problem.ion_level or 1)
        # Each node feels the mean potential on its share of the wall. Its own lies off the wall by up to a cell.
        self._to_wall = wall.means[has_area]
        self._from_nodes = self._to_wall.tocoo()
        datum = conditions.potential or conditions.surface_charge or Datum.zero()
        adlayer = problem.on_walls.adlayers.get(conditions.name)
        self._adsorbed = adlayer.valences if adlayer else {}
        self._given = datum.summed(wall.points, lambda values: wall.load(values)[has_area] / self._areas)
        elastance = wall.mean_at(self.nodes, conditions.stern_lengths / conditions.permittivities)
        self._zeta_factor = 1.0 if conditions.potential else 0.0
        self._charge_factor = elastance if conditions.potential else np.ones(len(self.nodes))
        # At eps = 0 an electrode's layer holds nothing. The least permittivity still sets the liquid's potential.
        self._is_empty = bool(conditions.potential) and not problem.stated_permittivity
        self._remembered: dict[bytes, Excess] = {}
        self._latest_profile: tuple[Excess, Profile] | None = None

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in problem.walls.values() if conditions.is_thin]

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = [Drifts(terms, species) for species in self.species]

    # The layer at each node

    def _densities(self, at: Point) -> Floats:
        return at.fields[np.ix_(self.species, self.nodes)] + self._trace

    def _target(self, at: Point, liquid_potential: Floats) -> Floats:
        """The electrode's potential against the liquid, or the insulator's charge, with the part of its species."""
        given = self._given(at.t) + self._charge_factor * self._adsorbed_charge(at)
        return given + at.bias[self.conditions.index] - liquid_potential if self.conditions.potential else given

    def _adsorbed_charge(self, at: Point) -> Floats | float:
        return sum(valence * at.fields[row, self.nodes] for row, valence in self._adsorbed.items())

    def by_adsorbed(self, by_target: Floats, places: Ints | slice = slice(None)) -> dict[int, Floats]:
        """A value's derivatives by the wall's charged species, at some places among `nodes`."""
        return {row: valence * self._charge_factor[places] * by_target for row, valence in self._adsorbed.items()}

    def _mean_target(self, at: Point) -> Floats:
        return self._target(at, self._to_wall @ at.fields[self._problem.potential, self.conditions.wall.nodes])

    def _neutral(self, densities: Floats, places: Ints | slice) -> tuple[DiffuseLayer, Floats]:
        """The layer for neutral liquid in equilibrium with these densities, and that liquid's potential against theirs.

        Where the current's field meets the wall, it ends on a faint charge at the nodes. That belongs to the layer.
        """
        valence = self._valence
        shift = self._is_plain[places] * (valence @ densities) / (valence**2 @ densities)
        outside = densities * np.exp(-valence[:, None] * shift)
        return diffuse_layer(self._permittivity[places], valence, outside, self._curvature[places], self._sizes), shift

    def profile(self, at: Point) -> Profile:
        """For the mean potential on each node's share of the wall."""
        densities = self._densities(at)
        excess = self._excess(densities, self._mean_target(at))
        if self._latest_profile is None or self._latest_profile[0] is not excess:
            layer, shift = self._neutral(densities, slice(None))
            self._latest_profile = excess, Profile(layer, excess.drop.value - shift)
        return self._latest_profile[1]

    def at_own_potentials(self, at: Point) -> Excess:
        """The layer at each of `nodes`, for the potential at that node and not for the mean over its share."""
        return self._excess(self._densities(at), self._target(at, at.fields[self._problem.potential, self.nodes]))

    def _excess(self, densities: Floats, target: Floats) -> Excess:
        """A step asks for the same few states again and again, so those are remembered."""
        key = densities.tobytes() + target.tobytes()
        if key not in self._remembered:
            if len(self._remembered) == _REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            batches = np.split(np.arange(len(target)), range(_NODES_AT_ONCE, len(target), _NODES_AT_ONCE))
            parts = [self._differentiated(densities[:, places], target[places], places) for places in batches]
            self._remembered[key] = Excess(*map(Varying.joined, zip(*parts, strict=True)))
        return self._remembered[key]

    def _differentiated(self, densities: Floats, target: Floats, places: Ints) -> list[Varying]:
        """The parts of `Excess`. Each argument in turn takes a tiny imaginary step, which then holds the derivative."""
        layer, shift = self._neutral(densities, places)
        zeta = layer.zeta_where(self._zeta_factor, self._charge_factor[places], target - self._zeta_factor * shift)
        count = len(densities) + 1
        sizes = _IMAGINARY_STEP * np.vstack([np.tile(densities.sum(axis=0), (count - 1, 1)), np.ones(len(places))])
        steps = (1j * np.eye(count)[:, :, None] * sizes).reshape(count, -1)
        stepped = np.tile(densities, count) + steps[:-1], np.tile(target, count) + steps[-1]
        found = []
        for values in self._values(*stepped, np.tile(zeta, count), np.tile(places, count)):
            by_step = values.reshape(*values.shape[:-1], count, -1)
            slopes = np.moveaxis(by_step.imag / sizes, -2, 0)
            found.append(Varying(by_step[..., 0, :].real, slopes[:-1], slopes[-1]))
        return found

    def _values(self, densities: Numbers, target: Numbers, zeta: Floats, places: Ints) -> list[Numbers]:
        """The parts of `Excess`, for the zeta that belongs to the arguments' real parts."""
        layer, shift = self._neutral(densities, places)
        step = layer.newton_step(
            zeta, self._zeta_factor, self._charge_factor[places], target - self._zeta_factor * shift
        )
        profile = Profile(layer, zeta + 1j * step.imag)
        to_neutral, lengths = layer.outside / densities, profile.lengths
        charge = profile.charge if self.conditions.potential else target
        offset = self.conditions.wall.offset
        resistances = 0 * lengths
        if self.conditions.reactions or self.conditions.flux_laws:
            # A negative one, which counter-ions have at a wall that is not moved, would make fast reactions unstable.
            resistances = at_least(profile.resistances + offset**2 / (self._slab[places] + 1e-300), 0.0)
        if self._adsorbed and self.conditions.reactions:
            # A fast reaction's rate goes as one over it, which Newton's method cannot follow down to zero.
            resistances = resistances + _LEAST_RESISTANCE * layer.debye_lengths
        return [
            profile.zeta + shift,
            self._within_the_volumes(to_neutral * lengths, densities, charge, places),
            to_neutral * lengths,
            profile.moments if len(self._film.weights) else 0 * lengths,
            profile.at_wall.log_factors - self._valence[:, None] * shift,
            resistances,
        ]

    def _within_the_volumes(self, lengths: Floats, densities: Floats, wall_charge: Floats, places: Ints) -> Floats:
        """A layer may lack more co-ions than a node holds, which would be unstable. They are added, with counter-ions.

        The Debye length shrinks as a main ion's density rises, so only half of its lack counts against the volume.
        At a wall with an offset it is thus left alone, until the salt runs out and its capacity must be held up.
        """
        room = self._depths[places]
        spent = at_least(-lengths - _MAIN_ION_MAY_LACK * room, 0.0)
        for_main_ions = lengths - spent**2 / (2 * _MAIN_ION_MAY_LACK * room)
        kept = np.where(self._is_main[:, places], for_main_ions, at_least(lengths, -_OTHERS_MAY_LACK * room))
        charges = self._valence[:, None] * densities
        is_opposed = self._valence[:, None] * (charges * (kept - lengths)).sum(axis=0).real < 0
        opposed = np.where(is_opposed.any(axis=0), (charges * is_opposed).sum(axis=0), 1)
        return kept - is_opposed * (wall_charge + (charges * kept).sum(axis=0)) / opposed

    # Its part in the equations

    def storage(self, at: Point) -> Iterator[AtNodes]:
        densities = self._densities(at)
        stored = self._excess(densities, self._mean_target(at)).stored
        wall, entries = self.conditions.wall, self._from_nodes
        for index, ion in enumerate(self.species):
            amounts, length = self._areas * densities[index], stored[index]
            by = dict(zip(self.species, amounts * length.by_density, strict=True))
            by[ion] = by[ion] + self._areas * length.value
            by |= self.by_adsorbed(amounts * length.by_voltage)
            piece = AtNodes({ion: 1}, amounts * length.value, by, self.nodes, self.conditions.index)
            if self.conditions.potential:
                by_voltage = amounts * length.by_voltage
                slopes = -by_voltage[entries.row] * entries.data
                by_potential = Neighbours(
                    self._problem.potential, entries.row.astype(np.intp), wall.nodes[entries.col], slopes
                )
                piece = replace(piece, by_bias=by_voltage, by_neighbours=[by_potential])
            yield piece

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        """An adsorbing ion's Boltzmann factor is a power of the charge that it has brought, down to a tiny one."""
        if not (self._adsorbed and self.conditions.reactions):
            return 1.0
        drop = self.at_own_potentials(at).drop
        changes = sum(slopes * step[row, self.nodes] for row, slopes in self.by_adsorbed(drop.by_voltage).items())
        limits = np.where(changes * drop.value < 0, _LARGEST_FALL, _LARGEST_RISE) / np.abs(self._valence).max()
        squares = self._valence**2
        spent = -(squares @ step[np.ix_(self.species, self.nodes)]) / (squares @ self._densities(at))
        return 1 / max(float((np.abs(changes) / limits).max()), float(spent.max()) / _MOST_SPENT, 1.0)

    @cached_property
    def _film(self) -> Film:
        problem, wall = self._problem, self.conditions.wall
        return problem.share(("film", self.conditions.name), lambda: Film(wall, problem.geometry.edges, self.nodes))

    def _normal_part(self, species: int) -> NormalPart | None:
        reacts = self._problem.has_ghosts_on(self.conditions, species)
        key = ("normal part", self.conditions.name, reacts)
        return self._problem.share(key, lambda: self._film.normal_part(ghosts_are_on_the_wall=reacts))

    def residual(self, at: Point) -> Iterator[Piece]:
        if self._is_empty or not self._film.parts:
            return
        # The film's thickness on an edge may depend on its own two nodes only, so here each takes its own potential.
        excess = self.at_own_potentials(at)
        for index in range(len(self.species)):
            yield from self._surface_fluxes(at, index, excess)

    def _conducting_length(self, lengths: Varying, moments: Varying, places: Ints) -> Varying:
        """At one end of each edge. A path at the distance x from the wall is 1 + curvature * x times as long."""
        curvatures = self._film.curvatures
        stretch = np.clip(1 + curvatures * self.conditions.wall.offset, 0.5, 2)  # the edges lie at the offset
        sharpest = _SHARPEST * np.sqrt((self._problem.ion_level or 1) / self._permittivity[places])
        bend = 2 * np.clip(curvatures, -sharpest, sharpest)
        value, by_density, by_voltage = (
            stretch**2 * length[..., places] - bend * moment[..., places]
            for length, moment in zip(vars(lengths).values(), vars(moments).values(), strict=True)
        )
        return Varying(value + stretch * self._slab[places], by_density, by_voltage)

    def _surface_fluxes(self, at: Point, index: int, excess: Excess) -> Iterator[Piece]:
        """One species' flux in the layer: the tangential one in the liquid, through a further area, length * width."""
        problem, film, species, drifts = self._problem, self._film, self.species[index], self._drifts[index]
        start, end = self.nodes[film.start], self.nodes[film.end]
        energy, density = drifts.energy(at.fields, at.t), at.fields[species]
        fall = scharfetter_gummel(np.ones(1), density[start], density[end], energy[end] - energy[start])
        slopes = {field: (-slope * fall.by_rise, slope * fall.by_rise) for field, slope in drifts.slopes.items()}
        slopes[species] = fall.by_start, fall.by_end
        normal = self._normal_part(species)
        tangential = fall.flux - normal.of(fall.flux) if normal else fall.flux

        for_unit_length = film.pick(problem.diffusivities[species].on_edges) * film.weights
        least = -_MOST_CONDUCTANCE_LOST * film.pick([edges.weights for edges in problem.geometry.edges]) / film.weights
        lengths, moments = excess.lengths[index], excess.moments[index]
        ends = [self._conducting_length(lengths, moments, places) for places in (film.start, film.end)]
        length = (ends[0].value + ends[1].value) / 2
        conductance = for_unit_length * np.maximum(length, least)
        by_length = for_unit_length * tangential * (length > least) / 2

        by_ends = []
        for side, at_end in enumerate(ends):
            by = dict(zip(self.species, by_length * at_end.by_density, strict=True))
            by |= self.by_adsorbed(by_length * at_end.by_voltage, (film.start, film.end)[side])
            if self.conditions.potential:
                by[problem.potential] = -by_length * at_end.by_voltage
            by_ends.append(by | {field: by.get(field, 0) + conductance * pair[side] for field, pair in slopes.items()})
        by_bias = by_length * (ends[0].by_voltage + ends[1].by_voltage)
        beyond = []
        if normal:
            where = normal.edges, self.nodes[normal.places]
            beyond = [
                Neighbours(field, *where, -conductance[normal.edges] * normal.slopes(*pair))
                for field, pair in slopes.items()
            ]
        yield from self._pieces(species, conductance * tangential, by_ends, by_bias, beyond)

    def _pieces(
        self, species: int, flux: Floats, by_ends: list[dict[int, Floats]], by_bias: Floats, beyond: list[Neighbours]
    ) -> Iterator[Piece]:
        """From a flux along the film's own edges, with its derivatives."""
        film = self._film
        for edges, some in film.parts:
            spread = partial(film.spread, edges, some)
            by_start, by_end = ({field: spread(values) for field, values in by.items()} for by in by_ends)
            piece = AlongEdges(species, edges, spread(flux), by_start, by_end, self.conditions.index)
            piece.by_bias = spread(by_bias) if self.conditions.potential else None
            piece.beyond = [
                Neighbours(by.field, self.nodes[film.start[by.entries[own]]], by.nodes[own], by.slopes[own])
                for by in beyond
                for own in [slice(*np.searchsorted(by.entries, [some.start, some.stop]))]
            ]
            yield piece
        if beyond:
            at_ends = [
                Neighbours(by.field, places[by.entries], by.nodes, sign * by.slopes)
                for by in beyond
                for places, sign in ((film.start, 1), (film.end, -1))
            ]
            yield AtNodes({species: 1}, 0 * self._areas, nodes=self.nodes, by_neighbours=at_ends, keeps_amounts=True)

    # What is reported of it

    def layers(self, at: Point) -> Iterator[Layer]:
        profile = self.profile(at)
        excess = self._excess(self._densities(at), self._mean_target(at))
        charge, added = profile.charge * (not self._is_empty), excess.stored.value - excess.lengths.value
        yield Layer(
            self.conditions.index,
            self.nodes,
            self._areas,
            charge,
            profile,
            self.species,
            excess.drop.value - profile.zeta,
            added,
        )

    def free_energy(self, at: Point) -> float:
        """The layer's grand potential, what its ions have from the liquid, and the part of the wall or its source."""
        profile, densities = self.profile(at), self._densities(at)
        charge = profile.charge
        held = densities * self._excess(densities, self._mean_target(at)).stored.value
        energy = profile.free_energy + (held * np.log(profile.layer.outside)).sum(axis=0) + charge * profile.zeta
        if self.conditions.potential:
            voltage = self._given(at.t) + at.bias[self.conditions.index]
            of_the_metal = charge - self._adsorbed_charge(at)
            energy += self._charge_factor * of_the_metal**2 / 2 - of_the_metal * voltage
        return float(self._areas @ energy)
