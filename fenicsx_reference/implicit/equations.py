"""Assembles the forms for given fields, and reads from them what crosses each wall."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from fenicsx_reference.compiling import compiled
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.forms import Forms
from fenicsx_reference.matrices import Matrix, PETSc, assembled
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Floats, Ints


@dataclass(frozen=True)
class Exchange:
    """Each wall's charge (walls,), and the rate at which each species leaves through it (walls, species)."""

    charges: Floats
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
        self._vector = fem.create_vector(forms.fields.function_space)
        self.jacobian: Matrix = petsc.create_matrix(self._jacobian)
        self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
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
        if data.set_time(t):
            self._load_data()
        self.length, self.storage = length, storage
        self.forms.set_stage(storage, length)
        self.space.assign(self.forms.known, known)
        self.space.assign(self.forms.voltages, data.voltages + bias)
        self.is_held, self.held_values = data.is_held.copy(), data.held_values.copy()
        self.held_values[:, data.potential] += self.on_electrodes(bias)

    def on_electrodes(self, values: Floats) -> Floats:
        """(n,): each wall's value at the nodes whose potential it holds, and 0 elsewhere."""
        return np.r_[values, 0][self.data.holder[:, self.data.potential]]

    def set_background(self, charge: Floats) -> None:
        self._nodal[:, -1] = charge
        self.space.assign(self.forms.nodal, self._nodal)

    def _assembled(self, form: Any) -> Floats:
        self._vector.array[:] = 0
        if form:
            fem.assemble_vector(self._vector.array, form)
            self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array.reshape(-1, self.data.fields)[: self.space.size].copy()

    def residual(self, fields: Floats) -> Floats:
        self.space.assign(self.forms.fields, fields)
        return self._assembled(self._residual)

    def linearise(self, fields: Floats) -> None:
        self.space.assign(self.forms.fields, fields)
        assembled(self._jacobian, self.jacobian)

    def exchange(self, residual: Floats) -> Exchange:
        """At the fields of the last `residual`, which is given."""
        return self._exchange(residual, lambda: self._assembled(self._walls))

    def _exchange(self, residual: Floats, on_walls: Callable[[], Floats]) -> Exchange:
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
        return Exchange(0.0 - taken[:, data.potential], taken[:, : data.count] / self.length)

    @cached_property
    def _holders_or_reactors(self) -> Ints:
        """(n, fields): the wall that holds each value, or else one on which that species reacts."""
        data = self.data
        walls = data.holder.copy()
        for index, (name, laws) in enumerate(data.wall_laws.items()):
            for row in {row for law in laws for row in np.flatnonzero(law.left != law.right)}:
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
        return self._exchange(residual_change, lambda: self.wall_change(step, bias_step))
