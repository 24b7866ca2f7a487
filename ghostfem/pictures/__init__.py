"""Pictures of solutions, drawn with no display: PyVista paints the fields, and matplotlib labels them."""

from pathlib import Path


def plot_results(folder: str | Path) -> list[Path]:
    """Draw a result folder's pictures and animation into it, and return their paths."""
    from ghostfem.pictures import close_up, curves, fields, grid, history
    from ghostfem.pictures.places import refinements
    from ghostfem.pictures.style import png
    from ghostfem.results.folder import Folder
    from ghostfem.results.reader import load_solution

    stored = load_solution(folder)
    solution = stored.in_liquid
    pictures = {
        "fields.png": lambda: png(fields.snapshot(stored)),
        "animation.gif": lambda: fields.animation(stored),
        "profiles.png": lambda: png(curves.profiles(solution)),
        "history.png": lambda: png(history.history(solution)),
        "grid.png": lambda: png(grid.grid_of(solution)),
    }
    if refinements(solution.case.domain):
        pictures["close-up.png"] = lambda: png(close_up.close_up(solution))
    target = Folder(folder)
    target.check_free(pictures, force=True)
    return [target.write(name, draw()) for name, draw in pictures.items()]
