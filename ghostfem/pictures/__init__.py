"""Pictures of solutions, drawn with no display: PyVista paints the fields, and matplotlib labels them."""

from pathlib import Path


def plot_results(folder: str | Path) -> list[Path]:
    """Draw a result folder's pictures and animation into it, and return their paths."""
    from ghostfem.pictures.files import draw_into

    return draw_into(folder)
