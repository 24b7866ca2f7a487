"""The scalar Lagrange space on the liquid. A field is a numpy array of its values at this rank's own nodes."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fenicsx_reference import forms
from fenicsx_reference.compiling import compiled
from fenicsx_reference.matrices import Matrix, apply, assembled
from fenicsx_reference.meshing.liquid import Liquid
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Floats, Ints

# A quadratic triangle as four linear ones, in basix's node order.
_QUARTERS = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]


class Space:
    def __init__(self, liquid: Liquid, degree: int) -> None:
        self.liquid, self.degree, self.comm = liquid, degree, liquid.mesh.comm
        self.scalars = fem.functionspace(liquid.mesh, ("Lagrange", degree))
        dofmap = self.scalars.dofmap
        self.size, self.global_size = dofmap.index_map.size_local, dofmap.index_map.size_global
        # These two also cover the nodes that this rank's cells borrow from other ranks, which come last.
        self.points = self.scalars.tabulate_dof_coordinates()[:, :2]
        self.triangles = (dofmap.list if degree == 1 else dofmap.list[:, _QUARTERS].reshape(-1, 3)).astype(np.intp)

        self.mass = assembled(compiled(forms.mass(self.scalars)))
        self.stiffness = assembled(compiled(forms.stiffness(self.scalars)))
        self.weights = apply(self.mass, np.ones(self.size))
        self.area = float(self.total(self.weights))
        # The integral of a quadratic corner function is zero, so norms use the mass matrix's diagonal.
        diagonal = np.array(self.mass.getDiagonal().array_r)
        self.positive_weights = diagonal * self.area / self.total(diagonal)

        pieces = np.zeros(len(self.points), np.intp)
        pieces[dofmap.list] = liquid.cell_pieces[:, None]
        self.pieces = pieces[: self.size]
        self.piece_count = int(self.largest(liquid.cell_pieces)) + 1
        self.piece_areas = self.piece_totals(self.weights)
        self._shared = self.function()

    def function(self) -> fem.Function:
        return fem.Function(self.scalars)

    def assign(self, function: fem.Function, values: Floats) -> None:
        function.x.array[: self.size] = values
        function.x.scatter_forward()

    def with_borrowed(self, values: Floats) -> Floats:
        """A field at all of `points`."""
        self.assign(self._shared, values)
        return self._shared.x.array.copy()

    def load(self, form: Any) -> Floats:
        """A compiled linear form, tested with each of this rank's basis functions."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.size].copy()

    def total(self, values: Floats) -> Any:
        """The sum along the last axis and over the ranks."""
        return reduce(self.comm, values.sum(axis=-1))

    def largest(self, values: np.ndarray) -> Any:
        """The maximum along the last axis and over the ranks."""
        return reduce(self.comm, np.asarray(values, dtype=float).max(axis=-1, initial=-np.inf), MPI.MAX)

    def piece_totals(self, values: Floats) -> Floats:
        """The sum over each connected piece of liquid."""
        return reduce(self.comm, np.bincount(self.pieces, values, self.piece_count))

    def wall_nodes(self, wall: str) -> Ints:
        nodes = fem.locate_dofs_topological(self.scalars, 1, self.liquid.walls[wall].indices)
        return nodes[nodes < self.size].astype(np.intp)

    def wall_mass(self, wall: str) -> Matrix:
        measure = forms.on_wall(self.scalars, self.liquid.walls[wall])
        return assembled(compiled(forms.mass(self.scalars, measure)))
