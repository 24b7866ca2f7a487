"""Assembles the forms for given fields, and reads from them what crosses each wall."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from fenicsx_reference.compiling import compiled
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.forms import Forms
from fenicsx_reference.matrices import Matrix, PETSc, assembled
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Floats, Ints


@dataclass(frozen=True)
class Exchange:
    """What each wall has and takes.

    Attributes:
        charges, adsorbed: (walls,): its whole charge, and the part of it that its species carry.
        outfluxes: (walls, species): the rate at which each species leaves the liquid through it.
    """

    charges: Floats
    adsorbed: Floats
    outfluxes: Floats


class Equations:
    """`pose` states a problem. The other methods then take fields (n, fields), and return such arrays.

    Attributes:
        is_held, held_values: The values that the problem fixes.
        jacobian: The matrix of the last `linearise`, with no row replaced for those.
    """

    def __init__(self, data: Data) -> None:
        self.data, self.space = data, data.space
        self.forms = forms = Forms(data)
        self._residual = compiled(forms.residual)
        self._jacobian = compiled(ufl.derivative(forms.residual, forms.fields))
        self._walls = compiled(forms.walls) if forms.walls else None
        self.jacobian: Matrix = petsc.create_matrix(self._jacobian)
        self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._voltages = data.voltages
        self._load_data()

    def _load_data(self) -> None:
        data, forms = self.data, self.forms
        forms.materials.x.array[:] = np.c_[data.diffusivities, data.permittivities, data.velocities].ravel()
        self.space.assign(forms.energies, data.energies)
        self._nodal = np.column_stack([*(data.nodal[key] for key in forms.columns[:-1]), np.zeros(self.space.size)])
        self.space.assign(forms.nodal, self._nodal)

    def pose(self, t: float, known: Floats, length: float, bias: Floats, *, storage: bool = True) -> None:
        """A stage of this length that ends at t. `bias` is added to each wall's potential."""
        data = self.data
        if data.set_time(t) or data.case.physics.viscosity:
            self._load_data()
        self.length, self.storage = length, storage
        self.forms.set_stage(storage, length)
        self.space.assign(self.forms.known, known)
        self._voltages = data.voltages + bias
        self.space.assign(self.forms.voltages, self._voltages)
        self.is_held, self.held_values = data.is_held.copy(), data.held_values.copy()
        self.held_values[:, data.potential] += self.on_electrodes(bias)

    def on_electrodes(self, values: Floats) -> Floats:
        """(n,): each wall's value at the nodes whose potential it holds, and 0 elsewhere."""
        return np.r_[values, 0][self.data.holder[:, self.data.potential]]

    def set_background(self, charge: Floats) -> None:
        self._nodal[:, -1] = charge
        self.space.assign(self.forms.nodal, self._nodal)

    def _assembled(self, form: Any) -> Floats:
        return self.space.load(form).reshape(-1, self.data.fields) if form else np.zeros_like(self.data.initial)

    def _set_fields(self, fields: Floats) -> None:
        self.space.assign(self.forms.fields, fields)
        for law in self.forms.laws.values():
            law.update(fields, self._voltages, self.data.t)

    def present(self, key: str, column: Hashable) -> Floats:
        """(n,): a column of the data, or for a law its value at the last fields."""
        return self.forms.laws[key].at_nodes() if key in self.forms.laws else self.data.nodal[column]

    def permittivities(self) -> Floats:
        """(m,): those of the cells, at the last fields."""
        law = self.forms.laws.get(f"physics.{self.data.case.physics.permittivity_key}")
        return np.where(self.space.is_liquid, law.values, self.data.permittivities) if law else self.data.permittivities

    def broken_laws(self) -> list[str]:
        """The keys of those that had no proper value at the last fields."""
        return [key for key, law in self.forms.laws.items() if self.space.largest(np.array([law.is_broken]))]

    def residual(self, fields: Floats) -> Floats:
        self._set_fields(fields)
        return self._assembled(self._residual)

    def linearise(self, fields: Floats) -> None:
        self._set_fields(fields)
        assembled(self._jacobian, self.jacobian)

    def exchange(self, fields: Floats, residual: Floats) -> Exchange:
        """At the fields of the last `residual`, which are given with it."""
        return self._exchange(fields, residual, lambda: self._assembled(self._walls))

    def _exchange(self, fields: Floats, residual: Floats, on_walls: Callable[[], Floats]) -> Exchange:
        """A wall takes what its own terms say, and what the equations leave over at the values that it holds.

        A step is solved only roughly, and a fast reaction magnifies that error. So in a step, a wall also takes what is
        left over of the species that react on it.
        """
        data, count = self.data, len(self.data.case.boundary)
        taken = np.zeros((count, data.fields))
        takers = self._holders_or_reactors if self.storage else data.holder
        for wall in range(count):
            self.forms.switch_on(wall)
            taken[wall] = on_walls().sum(axis=0) - np.where(takers == wall, residual, 0).sum(axis=0)
        self.forms.switch_on(None)
        taken = reduce(self.space.comm, taken)
        layers = [data.adlayers.get(name) for name in data.case.boundary]
        adsorbed = np.array([layer.total_charge(fields) if layer else 0.0 for layer in layers])
        # Without migration, Poisson's equation does not see that charge, but the circuit still feeds it.
        charges = adsorbed * (not data.case.physics.migration) - taken[:, data.potential] + 0.0
        return Exchange(charges, adsorbed, taken[:, : data.count] / self.length)

    @cached_property
    def _holders_or_reactors(self) -> Ints:
        """(n, fields): the wall that holds each value, or else one on which that species reacts."""
        data = self.data
        walls = data.holder.copy()
        for index, (name, reactions) in enumerate(data.wall_reactions.items()):
            for row in {row for one in reactions for row in np.flatnonzero(one.changes)}:
                walls[(self.space.wet_areas[name] > 0) & ~data.is_held[:, row], row] = index
        return walls

    @cached_property
    def _wall_change(self) -> tuple[Any, fem.Function, fem.Function]:
        """The derivative of the walls' terms, and the changes of the fields and of the voltages that it acts on."""
        forms = self.forms
        steps = fem.Function(forms.fields.function_space), fem.Function(forms.voltages.function_space)
        if not forms.walls:
            return None, *steps
        form = ufl.derivative(forms.walls, forms.fields, steps[0]) + ufl.derivative(
            forms.walls, forms.voltages, steps[1]
        )
        form = ufl.algorithms.expand_derivatives(form)
        return None if form.empty() else compiled(form), *steps

    def wall_change(self, step: Floats, bias_step: Floats) -> Floats:
        """How the walls' terms follow small changes of the fields and of the walls' potentials."""
        form, fields, voltages = self._wall_change
        self.space.assign(fields, step)
        self.space.assign(voltages, np.tile(bias_step, (self.space.size, 1)))
        return self._assembled(form)

    def exchange_change(self, residual_change: Floats, step: Floats, bias_step: Floats) -> Exchange:
        """How the exchange follows them."""
        return self._exchange(step, residual_change, lambda: self.wall_change(step, bias_step))
