"""Runs a .geo script in a process of its own, since a script can end the process or crash it.

python script.py SCRIPT RESULT DIMENSION ORDER BOX_SIZE NUMBERS_AS_JSON
"""

import json
import sys
from typing import Any

FAILED = 3


def main(script: str, result: str, dimension: str, order: str, box_size: str, numbers: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Until gmsh knows the model's size it takes that for 1, and would join all points of a model in nanometres.
    gmsh.option.setNumber("Geometry.Tolerance", 1e-8 * min(float(box_size), 1))
    for name, value in json.loads(numbers).items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(script)
    if not len(gmsh.model.mesh.getElementTypes(int(dimension))):
        gmsh.model.mesh.generate(int(dimension))
    set_order(gmsh, int(order))
    for name, value in {"SaveAll": 1, "Binary": 1, "MshFileVersion": 4.1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(result)  # this applies Mesh.ScalingFactor


def set_order(gmsh: Any, order: int) -> None:
    """Curve the triangles' edges on walls for quadratic elements, unless that would fold a cell."""
    mesh = gmsh.model.mesh
    kinds = mesh.getElementTypes(2)
    if any(mesh.getElementProperties(kind)[2] != order for kind in kinds):
        mesh.setOrder(order)
    if order > 1 and len(kinds):
        cells = [tag for tags in mesh.getElements(2)[1] for tag in tags]
        if mesh.getElementQualities(cells, "minSJ").min() <= 0:
            mesh.setOrder(1)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        print(error, file=sys.stderr)
        sys.exit(FAILED)
