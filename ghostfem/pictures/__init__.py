"""Pictures of solutions, drawn with no display: PyVista paints the fields, and matplotlib labels them."""

from pathlib import Path


def plot_results(folder: str | Path) -> list[Path]:
    """Draw a result folder's pictures and animation into it, and return their paths."""
    from ghostfem.pictures import curves, fields, grid
    from ghostfem.pictures.style import png
    from ghostfem.results.folder import Folder
    from ghostfem.results.reader import load_solution

    solution, target = load_solution(folder), Folder(folder)
    pictures = {
        "fields.png": lambda: png(fields.snapshot(solution)),
        "animation.gif": lambda: fields.animation(solution),
        "profiles.png": lambda: png(curves.profiles(solution)),
        "history.png": lambda: png(curves.history(solution)),
        "grid.png": lambda: png(grid.grid_of(solution)),
    }
    target.check_free(pictures, force=True)
    return [target.write(name, draw()) for name, draw in pictures.items()]
