"""The table of a problem's unknowns. Solvers read it, and need not know what any row stands for."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ghostfem.case.model import Case


class Kind(Enum):
    DENSITY = "a species' concentration over its mass, or its amount on unit area of a wall"
    AUXILIARY = "a value that a term defines from the densities"
    POTENTIAL = "an electric potential"


class Place(Enum):
    LIQUID = "the nodes of the liquid"
    FIELD = "those, and the nodes of the solids that the field enters"
    WALL = "the nodes that stand for one wall"
    CIRCUIT = "one value for a whole wall"
    NOWHERE = "it is zero, and is not solved for"


@dataclass(frozen=True)
class Unknown:
    """`unit` is the size of the solver's unit for it, in the case's."""

    name: str
    kind: Kind
    place: Place
    lower_bound: float
    unit: float


class Unknowns:
    """The rows of `fields`, an array (rows, nodes), and the entries of `bias`, which has one for each wall.

    The rows are the species in the case's order, then what the walls hold, then any auxiliary one, and last the
    potential in thermal volts.

    Attributes:
        species: The rows of the species, in the liquid and on walls.
        densities: Those and the auxiliary row: all that is stored, or follows from what is.
        potential: The potential's row.
        solved: The rows that have equations.
        lower_bounds: (rows, 1).
    """

    def __init__(self, case: Case) -> None:
        volt, named = case.physics.thermal_voltage, case.species.items()
        rows = [Unknown(name, Kind.DENSITY, Place.LIQUID, 0.0, species.mass) for name, species in named]
        held = [f"{wall}:{name}" for wall, given in case.boundary.items() for name in given.valences]
        rows += [Unknown(name, Kind.DENSITY, Place.WALL, 0.0, 1.0) for name in held]
        # A case with no species has this row too, so that no array is empty.
        if not rows or any(species.size for _, species in named):
            rows.append(Unknown("crowding energy", Kind.AUXILIARY, Place.LIQUID, 0.0, 1.0))
        place = Place.FIELD if case.physics.migration else Place.NOWHERE
        self.rows = (*rows, Unknown("potential", Kind.POTENTIAL, place, -np.inf, volt))
        self.biases = tuple(
            Unknown(f"voltage:{name}", Kind.POTENTIAL, Place.CIRCUIT if is_free else Place.NOWHERE, -np.inf, volt)
            for name, wall in case.boundary.items()
            for is_free in [wall.circuit_current is not None or bool(wall.resistance)]
        )

        self.species = slice(sum(row.kind is Kind.DENSITY for row in self.rows))
        self.densities = slice(len(rows))
        self.potential = len(rows)
        self.solved = slice(sum(row.place is not Place.NOWHERE for row in self.rows))
        self.lower_bounds = np.array([[row.lower_bound] for row in self.rows])

    @property
    def has_field(self) -> bool:
        """Whether the potential is solved for."""
        return self.solved.stop > self.potential
