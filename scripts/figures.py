"""Redraws docs/figures.

python scripts/figures.py STUDY_FOLDER    each shipped case, and the plots of the paper's study from that folder
python scripts/figures.py CASE ...        those shipped cases alone
"""

import io
import sys
from pathlib import Path

from PIL import Image

import ghostfem
from ghostfem.case.files import shipped_cases
from ghostfem.pictures import close_up, curves, fields
from ghostfem.pictures.places import live_axes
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
SHOWN_AT = {"four-ions": 3.0, "porous": 2.0, "charging-sphere": 1e-5}
IN_FULL_COLOUR = ("conical-pore",)  # a palette would break its pale shades into false bands


def store(name: str, content: bytes) -> None:
    """With a palette where one will do, which keeps the repository small."""
    picture = Image.open(io.BytesIO(content)).convert("RGB")
    if name not in IN_FULL_COLOUR:
        picture = picture.quantize(method=Image.Quantize.MAXCOVERAGE)
    picture.save(FIGURES / f"{name}.png", optimize=True)


def draw(name: str) -> bytes:
    solution = ghostfem.solve(ghostfem.load_case(name))
    if name == "bubble":
        return png(fields.sequence(solution, ("cation", "anion"), (0, 1e-5, 3e-5, 0.01), ""))
    if len(live_axes(solution)) == 1:
        return png(curves.profiles(solution))
    if solution.case.domain.refine:
        return png(close_up.close_up(solution))
    return png(fields.snapshot(solution, SHOWN_AT.get(name)))


def main(arguments: list[str]) -> None:
    if not arguments:
        sys.exit(__doc__)
    FIGURES.mkdir(exist_ok=True)
    names_cases = set(arguments) <= set(shipped_cases())
    for case in arguments if names_cases else shipped_cases():
        store(case, draw(case))
    if not names_cases:
        for plot in FROM_THE_STUDY:
            store(plot, Path(arguments[0], f"{plot}.png").read_bytes())


if __name__ == "__main__":
    main(sys.argv[1:])
