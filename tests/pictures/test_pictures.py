"""What the pictures show, checked against the solutions that they were drawn from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import NAMES, awkwardly_named_run, salt
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image

import ghostfem as gf
from ghostfem.pictures import close_up, colours, curves, fields, grid, history, painter
from ghostfem.pictures.sections import sections_of
from ghostfem.pictures.style import new_figure, set_logarithmic
from ghostfem.results.readable import unit_for

STORED = Path(__file__).parent.parent / "stored"
FILES = ["fields.png", "animation.gif", "profiles.png", "history.png", "grid.png"]
GREY = np.full(3, 0xBD / 255)
BULK = {"potential": 0, "concentration": {"K+": 1, "Cl-": 1}}


def millimolar_salt(domain, boundary, end="steady"):
    ions = {name: {"valence": z, "diffusivity": 2e-9, "initial": 1} for name, z in (("K+", 1), ("Cl-", -1))}
    physics = {"temperature": 298.15, "relative_permittivity": 78.5}
    return gf.solve(gf.Case(domain=domain, physics=physics, species=ions, boundary=boundary, time={"end": end}))


def chart(figure, title):
    """The first panel whose title starts so."""
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def colours_at(axes, points):
    """The pixels at points that are given in the panel's own units."""
    renderer = axes.figure.canvas.get_renderer()
    axes.draw(renderer)
    column, row = axes.transData.transform(points).astype(int).T
    return np.asarray(renderer.buffer_rgba())[::-1][row, column, :3] / 255


def share_of_width(axes, start, end):
    ends = (axes.transData + axes.transAxes.inverted()).transform([[start, 1], [end, 1]])
    return abs(ends[1, 0] - ends[0, 0])


def bar_lengths(axes):
    return np.array([[bar.get_width() for bar in series] for series in axes.containers])


@pytest.fixture(scope="module")
def solution():
    return awkwardly_named_run()


@pytest.fixture(scope="module")
def pore():
    return gf.solve(gf.load_case("conical-pore", {"domain.cells": [70, 80], "parameters.voltage": -0.4}))


@pytest.fixture(scope="module")
def tip(pore):
    return close_up.close_up(pore)


@pytest.fixture(scope="module")
def sphere():
    domain = {"symmetry": "spherical", "x": ["20 nm", "5 um"], "cells": [80], "grading": {"left": "0.05 nm"}}
    return millimolar_salt(domain, {"left": {"potential": 0.12}, "right": BULK})


@pytest.fixture(scope="module")
def slab():
    domain = {
        "x": [0, "10 um"],
        "cells": [160],
        "refine": [{"x": "4 um", "size": "0.3 nm"}, {"x": "6 um", "size": "0.3 nm"}],
        "holes": {"slab": {"shape": "rectangle", "x": ["4 um", "6 um"]}},
    }
    return millimolar_salt(domain, {"slab": {"surface_charge": -0.01}, "left": BULK, "right": BULK})


def test_all_pictures_are_drawn(solution, tmp_path):
    solution.save(tmp_path)
    paths = gf.plot_results(tmp_path)
    assert [path.name for path in paths] == FILES
    for path in paths:
        with Image.open(path) as picture:
            assert len(np.unique(np.asarray(picture.convert("L")))) > 50
            assert getattr(picture, "n_frames", 1) == (3 if path.suffix == ".gif" else 1)


@pytest.mark.slow
def test_a_refined_case_gets_a_close_up_too(slab, tmp_path):
    slab.save(tmp_path)
    assert [path.name for path in gf.plot_results(tmp_path)] == [*FILES, "close-up.png"]


@pytest.mark.parametrize("opengl", [pytest.param(True, marks=pytest.mark.renderer), False])
def test_a_painted_field_has_the_right_colours_and_a_round_hole(solution, monkeypatch, opengl):
    if not opengl:
        monkeypatch.setattr(painter, "can_render", lambda: False)
    axes = new_figure(6, 5).add_subplot()
    with painter.Painter(*sections_of(solution)) as brush:
        brush.paint(axes, solution.field(NAMES[0], 0), colours.Scale("viridis", Normalize(1, 4)), "")
    angles = np.linspace(0, 2 * np.pi, 40)
    for radius in (0.22, 0.24, 0.45):
        points = 0.5 + radius * np.c_[np.cos(angles), np.sin(angles)]
        expected = colormaps["viridis"](points @ [1, 2] / 3)[:, :3] if radius > 0.23 else np.tile(GREY, (40, 1))
        assert colours_at(axes, points) == pytest.approx(expected, abs=0.03)


def test_plots_choose_readable_units():
    case = gf.load_case("double-layer")
    units = [
        unit_for(case, *asked)
        for asked in (("length", 1.5e-7), ("concentration", 2), ("potential", 0.2), ("time", 5e3))
    ]
    assert [(unit.name, unit.size) for unit in units] == [("nm", 1e-9), ("mM", 1), ("mV", 1e-3), ("s", 1)]


def test_integrals_have_the_units_of_their_geometry(pore, slab):
    cases = (pore.case, gf.load_case("nanochannel"), slab.case)
    assert [unit_for(case, "current", 2e-9).name for case in cases] == ["nA", "nA/m", "nA/m²"]


def test_a_thin_layer_is_a_curve_on_a_logarithmic_axis(sphere):
    figure = fields.snapshot(sphere)
    potential = chart(figure, "potential (mV)")
    distance, millivolts = potential.lines[0].get_data()
    assert potential.get_xlabel().startswith("distance from r = 20 nm (nm)")
    assert millivolts == pytest.approx(1e3 * sphere.sample("potential", 20e-9 + 1e-9 * distance), abs=1e-6)
    # One Debye length is 0.2% of the radius.
    assert share_of_width(potential, 0, 10) > 0.3
    assert chart(figure, "concentration").get_yscale() == "log"


def test_a_logarithmic_axis_names_the_powers_of_ten_that_its_ticks_stand_at():
    axes = new_figure(4, 4).add_subplot()
    axes.plot([2e-12, 3e-8])
    set_logarithmic(axes)
    labels = {round(np.log10(label.get_position()[1])): label.get_text() for label in axes.get_yticklabels()}
    assert [labels[power] for power in range(-11, -7)] == ["10⁻¹¹", "10⁻¹⁰", "10⁻⁹", "10⁻⁸"]


def test_a_logarithmic_axis_of_one_decade_keeps_the_ticks_between():
    axes = new_figure(4, 4).add_subplot()
    axes.plot([2, 30])
    set_logarithmic(axes)
    assert {3, 5, 20} <= set(axes.get_yticks(minor=True))


def test_a_strip_gets_curves_on_a_linear_axis_if_nothing_is_thin():
    strip = gf.solve(salt("2 + cos(pi * y)", epsilon=1, domain={"cells": (1, 30)}, end=0.01, step=0.01))
    axes = chart(fields.snapshot(strip), "concentration")
    y, cation = axes.lines[0].get_data()
    assert (axes.get_xlabel(), axes.get_xscale()) == ("y", "linear")
    assert cation == pytest.approx(strip.sample("cation", np.c_[0 * y, y]))
    difference = chart(fields.comparison(strip, strip), "difference")
    assert not difference.lines[0].get_ydata().any()


def test_a_hole_is_a_gap_and_both_its_layers_are_opened_out(slab):
    axes = chart(fields.snapshot(slab), "potential")
    x, potential = axes.lines[0].get_data()
    assert x[-1] == pytest.approx(10_000)
    assert list(np.isnan(potential)) == list(abs(x - 5_000) < 999.99)
    assert share_of_width(axes, 3_990, 4_000) > 0.1
    assert share_of_width(axes, 6_000, 6_010) > 0.1


def test_the_grid_in_one_dimension_shows_the_cells_widths(sphere):
    (axes,) = grid.grid_of(sphere).axes
    middles, widths = axes.lines[0].get_data()
    nodes = np.sort(sphere.points[:, 0]) * 1e9
    assert axes.get_ylabel() == "cell width (nm)"
    assert widths == pytest.approx(np.diff(nodes))
    assert 20 + middles == pytest.approx(nodes[:-1] + widths / 2)


def test_an_axisymmetric_section_is_mirrored(pore):
    axes = chart(fields.snapshot(pore), "potential")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("r (µm)", "y (µm)")
    left, right, *solid = colours_at(axes, [[-0.8, 8], [0.8, 8], [-1.2, 2], [1.2, 2]])
    assert left == pytest.approx(colormaps["plasma"](0.0)[:3], abs=0.03)
    assert right == pytest.approx(left, abs=0.02)
    assert solid == pytest.approx(np.array([GREY, GREY]), abs=0.01)


def test_the_close_up_shows_the_tip_with_equal_scales_and_its_own_colours(pore, tip):
    axes = chart(tip, "potential (mV)")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("r (nm)", "y (nm)")
    assert 40 < np.ptp(axes.get_xlim()) < 100
    assert np.ptp(axes.get_xlim()) == pytest.approx(np.ptp(axes.get_ylim()))
    assert axes.get_box_aspect() == pytest.approx(1)

    low, high = axes.child_axes[0].get_ylim()
    assert high - low < 250  # of the 400 mV across the whole pore
    liquid = np.array([[0, 0], [8, 5], [-8, 5], [-20, -10], [20, -10], [0, 20]])
    millivolts = 1e3 * pore.sample("potential", 1e-9 * np.c_[abs(liquid[:, 0]), liquid[:, 1]])
    expected = colormaps["plasma"]((millivolts - low) / (high - low))[:, :3]
    found = colours_at(axes, np.r_[liquid, [[-13, 5], [13, 5]]])
    assert found == pytest.approx(np.r_[expected, [GREY, GREY]], abs=0.03)


def test_the_close_up_is_red_where_enriched_and_blue_where_depleted(tip):
    in_the_pore, at_the_wall = colours_at(chart(tip, "Cl⁻ (mM), white at 10"), [[0, 20], [22, -1]])
    assert in_the_pore[0] > in_the_pore[2] + 0.2
    assert at_the_wall[2] > at_the_wall[0] + 0.2


def test_streamlines_follow_the_current_through_the_mouth(pore, tip):
    (lines,) = chart(tip, "current density").collections
    steps = np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in lines.get_segments()])
    steps = steps[(steps[:, 0] != steps[:, 1]).any(axis=1)]
    middles, along = steps.mean(axis=1), steps[:, 1] - steps[:, 0]
    current = pore.sample("current_density", 1e-9 * np.c_[abs(middles[:, 0]), middles[:, 1]])
    current[:, 0] *= np.sign(middles[:, 0])
    cosines = (along * current).sum(axis=1) / np.linalg.norm(along, axis=1) / np.linalg.norm(current, axis=1)
    assert cosines.min() > 0.98
    assert middles[:, 1].min() < -20 < 20 < middles[:, 1].max()
    assert middles[:, 0].min() == pytest.approx(-middles[:, 0].max(), rel=0.05)


def test_a_layer_at_rest_has_decades_of_colour_and_no_streamlines():
    domain = {"x": [0, "20 um"], "y": [0, "100 nm"], "cells": [9, 40], "refine": {"y": 0, "size": "0.1 nm"}}
    layer = millimolar_salt(domain, {"bottom": {"potential": 0.15}, "top": BULK})
    assert not any("current" in axes.get_title() for axes in close_up.close_up(layer).axes)
    assert chart(fields.snapshot(layer), "Cl⁻").child_axes[0].get_yscale() == "log"
    scale = colours.logarithmic(layer.case, "concentration", np.array([1.0, 100.0]))
    assert scale.shades(np.array([-1, 10, 100])) == pytest.approx([0, 0.5, 1])
    whole = grid.grid_of(layer).axes[0]
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("x (µm)", "y (nm)")


def test_a_pores_profiles_follow_its_axis_and_show_its_tip(pore):
    axes = chart(curves.profiles(pore), "K⁺ (mM)")
    y, potassium = axes.lines[0].get_data()
    assert potassium == pytest.approx(pore.sample("K+", np.c_[0 * y, 1e-9 * y]))
    assert share_of_width(axes, -50, 50) > 0.25


def test_the_grids_close_up_holds_the_pores_rim(pore):
    axes = chart(grid.grid_of(pore), "close-up")
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("r (nm)", "y (nm)")
    assert 5 < left < 10 < right < 15
    assert -10 < bottom < 0 < top < 10


def test_a_box_is_sliced_through_its_middle():
    domain = {"cells": (4, 3, 5), "x": (0, 1), "y": (0, 1), "z": (0, 2)}
    box = gf.solve(salt("1 + x + 2 * y + 3 * z", epsilon=1, domain=domain, end=1e-3, step=1e-3))
    slices = [axes for axes in fields.snapshot(box, 0).axes if axes.get_title().startswith("cation")]
    assert [axes.get_title().split("\n")[1] for axes in slices] == ["z = 1", "y = 0.5", "x = 0.5"]
    for axes, value in zip(slices, (1 + 0.2 + 1.4 + 3, 1 + 0.2 + 1 + 2.1, 1 + 0.5 + 0.4 + 2.1), strict=True):
        shade = Normalize(*axes.child_axes[0].get_ylim())(value)
        assert colours_at(axes, [[0.2, 0.7]])[0] == pytest.approx(colormaps["viridis"](shade)[:3], abs=0.03)
    assert [len(axes.lines[0].get_xdata()) for axes in grid.grid_of(box).axes] == [4, 3, 5]


def test_a_steady_history_shows_each_ions_share_of_the_current(pore):
    figure = history.history(pore)
    total, potassium, chloride = bar_lengths(chart(figure, "ion current out of the liquid (pA)"))
    assert total == pytest.approx([1e12 * pore.history[f"current:{wall}"][-1] for wall in pore.case.boundary])
    assert potassium + chloride == pytest.approx(total)
    assert potassium[-1] > chloride[-1] > 0
    (charges,) = bar_lengths(chart(figure, "charge on the wall (fC)"))
    assert charges[0] == pytest.approx(1e15 * pore.history["charge:membrane"][-1])


def test_round_off_is_not_drawn_as_a_signal(slab, solution):
    balances = history.history(slab)
    assert not any("ion current" in axes.get_title() for axes in balances.axes)
    assert "no ion current" in balances.get_suptitle()
    assert np.ptp(chart(history.history(solution), "relative change of amount").get_ylim()) > 1e-10


def test_results_of_release_1_are_drawn(tmp_path):
    shutil.copytree(STORED / "format-1-steady-strip", tmp_path / "strip")
    assert [path.name for path in gf.plot_results(tmp_path / "strip")] == FILES
    old = gf.load_solution(STORED / "format-1")
    assert [axes.get_title() for axes in fields.snapshot(old).axes] == ["Na⁺ (mM)", "Cl⁻ (mM)", "potential (mV)"]
    assert chart(history.history(old), "step length").lines


def test_a_close_up_needs_no_vector_fields(pore):
    bare = gf.Solution(pore.case, pore.times, {}, {}, pore.summary, pore.mesh, [pore.fields(t) for t in pore.times])
    assert close_up.close_up(bare).axes[-1].get_title() == "potential (mV)"


CALLER = """
import os, sys
import pyvista
import ghostfem
from ghostfem.pictures.fields import snapshot

def own_window():
    plotter = pyvista.Plotter(off_screen=True, window_size=[60, 60])
    plotter.add_mesh(pyvista.Cube())
    return plotter.render_window.GetClassName(), plotter.screenshot(return_img=True).tobytes()

environment = dict(os.environ)
before = own_window()
snapshot(ghostfem.load_solution(sys.argv[1]))
assert dict(os.environ) == environment
assert own_window() == before
"""


@pytest.mark.renderer
@pytest.mark.slow
def test_drawing_leaves_the_callers_own_windows_alone():
    environment = {name: value for name, value in os.environ.items() if name != "VTK_DEFAULT_OPENGL_WINDOW"}
    command = [sys.executable, "-c", CALLER, STORED / "format-1"]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.renderer
def test_the_callers_theme_does_not_reach_the_pictures(solution, monkeypatch):
    import pyvista

    def painted():
        axes = new_figure(2, 2).add_subplot()
        with painter.Painter(*sections_of(solution)) as brush:
            brush.paint(axes, solution.field("potential"), colours.Scale("plasma", Normalize(0, 1)), "")
        return axes.images[0].get_array()

    plain = painted()
    monkeypatch.setattr(pyvista.global_theme, "show_edges", True)
    assert np.array_equal(painted(), plain)
    assert pyvista.global_theme.show_edges
