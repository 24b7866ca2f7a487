"""The scalar Lagrange space on the liquid, with its mass and stiffness matrices."""

import numpy as np
from dolfinx import fem

from fenicsx_reference.compiling import compiled
from fenicsx_reference.matrices import Matrix, apply, assembled
from fenicsx_reference.meshing.liquid import Liquid
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.space import Space
from ghostfem.arrays import Ints


class GalerkinSpace(Space):
    def __init__(self, liquid: Liquid, degree: int) -> None:
        super().__init__(liquid.mesh, degree)
        self.walls = liquid.walls
        self.is_liquid = np.ones(len(self.cells), bool)
        self.mass = assembled(compiled(forms.mass(self.scalars)))
        self.stiffness = assembled(compiled(forms.stiffness(self.scalars)))
        self.volumes = apply(self.mass, np.ones(self.size))
        self.area = float(self.total(self.volumes))
        diagonal = np.array(self.mass.getDiagonal().array_r)
        self.positive_volumes = diagonal * self.area / self.total(diagonal)

        pieces = np.zeros(len(self.places), np.intp)
        pieces[self.cells] = liquid.cell_pieces[:, None]
        self.pieces = pieces[: self.size]
        self.piece_count = int(self.largest(liquid.cell_pieces)) + 1

    def wall_nodes(self, wall: str) -> Ints:
        nodes = fem.locate_dofs_topological(self.scalars, 1, self.walls[wall].indices)
        return nodes[nodes < self.size].astype(np.intp)

    def wall_mass(self, wall: str) -> Matrix:
        return assembled(compiled(forms.mass(self.scalars, forms.on_wall(self.scalars, self.walls[wall]))))
