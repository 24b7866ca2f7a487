"""Redraws docs/figures: each shipped case, and the plots of the paper's study from the folder given."""

import io
import sys
from pathlib import Path

from PIL import Image

import ghostfem
from ghostfem.case.files import shipped_cases
from ghostfem.pictures import curves, fields
from ghostfem.pictures.style import png

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
FROM_THE_STUDY = (
    "time-orders-well-prepared",
    "time-orders-clipped",
    "neutrality",
    "profiles",
    "snapping",
    "node-classes",
)
SHOWN_AT = {"four-ions": 3.0, "porous": 2.0}


def store(name: str, content: bytes) -> None:
    """With a palette, which keeps the repository small."""
    Image.open(io.BytesIO(content)).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        FIGURES / f"{name}.png", optimize=True
    )


def draw(name: str) -> bytes:
    solution = ghostfem.solve(ghostfem.load_case(name))
    if name == "bubble":
        return png(fields.sequence(solution, ("cation", "anion"), (0, 1e-5, 3e-5, 0.01), ""))
    if solution.case.domain.cells[1] == 1:
        return png(curves.profiles(solution))
    return png(fields.snapshot(solution, SHOWN_AT.get(name)))


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    for case in shipped_cases():
        store(case, draw(case))
    for plot in FROM_THE_STUDY:
        store(plot, Path(sys.argv[1], f"{plot}.png").read_bytes())
