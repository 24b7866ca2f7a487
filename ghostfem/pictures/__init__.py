"""Pictures of solutions, drawn with no display: PyVista paints the fields, and matplotlib labels them."""

from functools import partial
from pathlib import Path


def plot_results(folder: str | Path) -> list[Path]:
    """Draw a result folder's pictures and animation into it, and return their paths."""
    from ghostfem.pictures.choice import drawings_of
    from ghostfem.pictures.fields import animation
    from ghostfem.pictures.style import png
    from ghostfem.results.folder import Folder
    from ghostfem.results.reader import load_solution

    solution = load_solution(folder)
    pictures = {f"{name}.png": partial(lambda draw: png(draw()), draw) for name, draw in drawings_of(solution).items()}
    if not solution.case.sweep:
        names = list(pictures)
        names.insert(names.index("fields.png") + 1, "animation.gif")
        pictures = {name: pictures.get(name, partial(animation, solution)) for name in names}
    target = Folder(folder)
    target.check_free(pictures, force=True)
    return [target.write(name, draw()) for name, draw in pictures.items()]
