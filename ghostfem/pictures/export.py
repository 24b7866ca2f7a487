"""Figures as files, in a format and at a resolution of the user's choice."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

from ghostfem.errors import CaseError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
SCREEN_DPI, PRINT_DPI = 110, 300
LEAST_DPI, MOST_DPI = 30, 1200
_MOST_SHAPES = 5_000  # in one collection of a vector file. More are stored as an image, or the file would be huge
_MOST_PAINTED_PIXELS = 4096  # along one side: any OpenGL can render that

_dpi: ContextVar[float] = ContextVar("dpi", default=SCREEN_DPI)


@contextmanager
def resolution(dpi: float | None) -> Iterator[None]:
    """Figures that are drawn within have this many dots an inch. Fields are painted as a figure is made."""
    if dpi is not None and not (isinstance(dpi, Real) and LEAST_DPI <= dpi <= MOST_DPI):
        raise CaseError(f"dpi must be a number from {LEAST_DPI} to {MOST_DPI}, not {dpi!r:.40}")
    token = _dpi.set(dpi or _dpi.get())
    try:
        yield
    finally:
        _dpi.reset(token)


def present_dpi() -> float:
    return _dpi.get()


def painted_pixels(on_screen: float) -> int:
    """The side of an image that has so many pixels at the screen's resolution."""
    return round(min(on_screen * max(present_dpi() / SCREEN_DPI, 1), _MOST_PAINTED_PIXELS))


@dataclass(frozen=True)
class Export:
    """In PDF and SVG, curves and text are vectors, and `dpi` is that of the painted fields."""

    format: str = "png"
    dpi: float = SCREEN_DPI

    @classmethod
    def of(cls, format: str, dpi: float | None) -> "Export":
        """From what a user gave."""
        name = str(format).lower().lstrip(".")
        if name not in FORMATS:
            raise CaseError(f"the format of pictures must be png, pdf or svg, not {format!r:.40}")
        with resolution((SCREEN_DPI if name == "png" else PRINT_DPI) if dpi is None else dpi):
            return cls(name, present_dpi())

    def content(self, figure: "Figure") -> bytes:
        from matplotlib import rc_context
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        content = io.BytesIO()
        if self.format == "png":
            FigureCanvasAgg(figure).print_png(content, pil_kwargs={"compress_level": 3})  # `savefig` would draw twice
            return content.getvalue()
        for collection in (one for axes in figure.axes for one in axes.collections):
            if max(len(collection.get_paths()), len(collection.get_offsets())) > _MOST_SHAPES:  # type: ignore[arg-type]
                collection.set_rasterized(True)
        with rc_context({"pdf.fonttype": 42}):  # TrueType, since publishers refuse Type 3 fonts
            figure.savefig(content, format=self.format, dpi=self.dpi)
        return content.getvalue()
