"""Pictures of solutions, drawn with no display: PyVista paints the fields, and matplotlib labels them."""

from pathlib import Path

from ghostfem.pictures.export import Export


def plot_results(folder: str | Path, *, format: str = "png", dpi: float | None = None) -> list[Path]:
    """Draw a result folder's pictures and animation into it, and return their paths.

    Args:
        format: "png", "pdf" or "svg". The animation is a GIF, and comes with "png" alone.
        dpi: Dots an inch, from 30 to 1200. By default a PNG has 110, and the painted fields of a PDF or an SVG 300.
    """
    from ghostfem.pictures.files import draw_into

    return draw_into(folder, Export.of(format, dpi))
