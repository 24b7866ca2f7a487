"""Redraws docs/figures, and the gallery's tables.

python scripts/figures.py                 each shipped case, and the README's picture
python scripts/figures.py CASE ...        those shipped cases alone
python scripts/figures.py STUDY_FOLDER    the plots of the paper's study, from that folder
"""

import io
import os
import re
import sys
import time
from pathlib import Path

import numpy as np
from gallery import ANSWERS
from known_curves import CHARTS, Chart
from matplotlib.figure import Figure
from PIL import Image

import ghostfem
from ghostfem.case.files import shipped_cases
from ghostfem.pictures import colours, fields
from ghostfem.pictures.painter import Painter
from ghostfem.pictures.places import Window, live_axes
from ghostfem.pictures.sections import sections_of
from ghostfem.pictures.streamlines import fill_with_streamlines
from ghostfem.pictures.style import new_figure, png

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
IN_THE_OVERVIEW = ("bubble", "couple-fit", "nanopore-flow")
MOST_DOTS = 70


def store(name: str, content: bytes, *, has_fields: bool) -> None:
    """Curves get a palette, which keeps the repository small. It would break a field's shades into false bands."""
    picture = Image.open(io.BytesIO(content)).convert("RGB")
    if not has_fields:
        picture = picture.quantize(method=Image.Quantize.MAXCOVERAGE)
    picture.save(FIGURES / f"{name}.png", optimize=True)


def store_figure(name: str, figure: Figure) -> None:
    store(name, png(figure), has_fields=any(axes.images for axes in figure.axes))


def store_film(name: str, solution: ghostfem.Solution) -> None:
    """Of the last species round a moving bubble. It has one small panel and no dithering, to keep the file small."""
    species, times, frames = list(solution.case.species)[-1], solution.times[:-1], []
    scale = fields.plain_scale(solution.case, species, np.concatenate([solution.field(species, t) for t in times]))
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours.gif_palette())
    for t in times:
        (section,) = sections_of(solution.at(t), Window(np.full(2, 0.2), np.full(2, 0.8)))
        figure, ((axes,),) = fields.panels_for([section], 1)
        with Painter(section) as painter:
            painter.paint(axes, solution.field(species, t), scale, f"{species} at t = {t:.3f}")
        frame = Image.open(io.BytesIO(png(figure))).convert("RGB")
        frame.thumbnail((340, 340))
        frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    frames[0].save(FIGURES / f"{name}.gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


def over_the_known(charts: list[Chart]) -> Figure:
    figure = new_figure(1.4 + 4.4 * len(charts), 3.7)
    for chart, axes in zip(charts, figure.subplots(1, len(charts), squeeze=False)[0], strict=True):

        def curve(values: np.ndarray, x: np.ndarray | None = chart.x) -> tuple[np.ndarray, np.ndarray]:
            return (values.real, values.imag) if x is None else (x, values)

        if chart.known is not None:
            is_scattered = not np.isfinite(np.diff(chart.known)).any()
            look = {"marker": "o", "markersize": 11, "linewidth": 0} if is_scattered else {"linewidth": 5}
            axes.plot(*curve(chart.known), color="#f5b971", label=chart.theory, **look)
        marker = "o" if len(chart.computed) <= MOST_DOTS else ""
        axes.plot(*curve(chart.computed), color="#174a7c", marker=marker, markersize=3, linewidth=1, label="ghostfem")
        axes.set(xlabel=chart.xlabel, ylabel=chart.ylabel, **chart.look)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def draw(name: str, solution: ghostfem.Solution) -> Figure:
    if name in CHARTS:
        return over_the_known(CHARTS[name](solution))
    if name == "bubble":
        return fields.sequence(solution, ("cation", "anion"), (0, 1e-5, 3e-5, 0.01), "")
    if name == "surfactant-trap":
        return fields.sequence(solution, ("anion",), (0, 3e-3, 0.02, 0.1), "")
    if name == "charging-sphere":  # the salt outside the thin layer hardly changes
        return fields.sequence(solution, ("potential",), solution.times[1:3], "")
    if solution.case.fit:
        return ghostfem.fit(ghostfem.load_case(name)).plot()
    if name == "tomogram":
        return solution.plot("walls")
    if name in SHOWN_AT:
        return fields.snapshot(solution, SHOWN_AT[name])
    if name in ANSWERS or solution.case.sweep:
        return solution.plot()
    return solution.plot(
        "profiles" if len(live_axes(solution)) == 1 else "close-up" if solution.case.domain.refine else "fields"
    )


def enter_answer(name: str, solution: ghostfem.Solution, seconds: float) -> None:
    """Rewrite the row of the table that follows the case's picture."""
    answer = ANSWERS[name]
    computed = answer.computed(solution)
    values = [f"{value / answer.size:#.4g} {answer.unit}" for value in (computed, answer.known)]
    cells = [
        answer.quantity,
        *values,
        f"{100 * abs(computed / answer.known - 1):.2f}%",
        f"{seconds:.{int(seconds < 10)}f} s",
    ]
    page = FIGURES.parent / "gallery.md"
    before, picture, after = page.read_text("utf-8").partition(f"figures/{name}.png")
    after = re.sub(r"(?<=--- \|\n).*", "| " + " | ".join(cells) + " |", after, count=1)
    page.write_text(before + picture + after, "utf-8")


def overview(solutions: dict[str, ghostfem.Solution]) -> Figure:
    """The README's picture."""
    figure = new_figure(13, 3.9)
    bubble_chart, fit_chart, flow_chart = figure.subplots(1, 3, width_ratios=(1, 1.2, 1), gridspec_kw={"wspace": 0.08})

    bubble = solutions["bubble"]
    cations = bubble.field("cation", 3e-5)
    with Painter(*sections_of(bubble)) as painter:
        painter.paint(
            bubble_chart, cations, fields.plain_scale(bubble.case, "cation", cations), "cations round a bubble"
        )

    curves = ghostfem.fit(ghostfem.load_case("couple-fit")).curves
    for curve, rate in zip(curves, ("50 mV/s", "500 mV/s"), strict=True):
        (model,) = fit_chart.plot(curve.axes["potential"], 1e6 * curve.model, label=rate)
        dots = curve.axes["potential"][::3], 1e6 * curve.data[::3]
        fit_chart.plot(*dots, "o", color=model.get_color(), markersize=4, fillstyle="none")
    fit_chart.set(title="two voltammograms, and their fit", xlabel="potential (V)", ylabel="current (µA)")
    fit_chart.legend(frameon=False)

    pore = solutions["nanopore-flow"]
    (section,) = sections_of(pore, Window(np.array([0, -20e-9]), np.array([20e-9, 20e-9])))
    speed = np.linalg.norm(pore.field("velocity"), axis=1)
    with Painter(section) as painter:
        painter.paint(flow_chart, speed, colours.linear(pore.case, "speed", speed), "electro-osmosis in a nanopore")
    fill_with_streamlines(flow_chart, pore, section, "velocity")
    return figure


def main(arguments: list[str]) -> None:
    if arguments and Path(arguments[0]).is_dir():
        for plot in FROM_THE_STUDY:
            store(plot, Path(arguments[0], f"{plot}.png").read_bytes(), has_fields=False)
        return
    os.environ["GHOSTFEM_THREADS"] = "1"
    ghostfem.solve(ghostfem.load_case("dielectric-pore", {"domain.tolerance": 0.3}))  # so that no timed run compiles
    solutions = {}
    for name in arguments or shipped_cases():
        began = time.process_time()
        solution = ghostfem.solve(ghostfem.load_case(name))
        if name in ANSWERS:
            enter_answer(name, solution, time.process_time() - began)
        store_figure(name, draw(name, solution))
        if solution.case.moving_shapes:
            store_film(name, solution)
        solutions |= {name: solution} if name in IN_THE_OVERVIEW else {}
    if len(solutions) == len(IN_THE_OVERVIEW):
        store_figure("overview", overview(solutions))


if __name__ == "__main__":
    main(sys.argv[1:])
