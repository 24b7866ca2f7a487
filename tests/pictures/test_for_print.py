"""Pictures that can go into a paper: formats, resolution, typeset labels, and nothing blank or banded."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest
from exact import salt
from matplotlib import colormaps
from PIL import Image

import ghostfem as gf
from ghostfem.pictures import fields
from ghostfem.pictures.labels import typeset, with_powers
from ghostfem.pictures.style import new_figure, png
from ghostfem.results.readable import Unit


@pytest.fixture(scope="module")
def neutral():
    return gf.solve(salt("2 + cos(pi * x) * cos(pi * y)", epsilon=1e-12, cells=8, end=0.01, step=0.01))


@pytest.mark.parametrize(
    ("name", "valence", "printed"),
    [
        ("K+", 1, "K⁺"),
        ("NH4+", 1, "NH₄⁺"),
        ("Ca2+", 2, "Ca²⁺"),
        ("Ca++", 2, "Ca²⁺"),
        ("Ca+2", 2, "Ca²⁺"),
        ("SO4^2-", -2, "SO₄²⁻"),
        ("SO42-", -2, "SO₄²⁻"),
        ("[Fe(CN)6]3-", -3, "[Fe(CN)₆]³⁻"),
        ("CO2(aq)", 0, "CO₂(aq)"),
        ("SiO-*", -1, "SiO⁻*"),
        ("Red2", 0, "Red2"),
        ("P1", 0, "P1"),
        ("Ox", 1, "Ox"),
        ("salt-2", 0, "salt-2"),
    ],
)
def test_ions_are_typeset_and_other_names_are_not(name, valence, printed):
    species = {name: {"valence": valence, "diffusivity": 1, "initial": 1}}
    case = gf.Case(domain={"cells": [4]}, physics={"epsilon": 1}, species=species, time={"end": 1})
    assert typeset(case, name) == printed


def test_units_and_powers_are_typeset():
    assert Unit("ohm m^2").label("R") == "R (Ω m²)"
    assert with_powers("1e-05, 2.5e+12 and 0.01") == "10⁻⁵, 2.5×10¹² and 0.01"
    figure = new_figure(2, 2)
    figure.add_subplot().plot([0, 3e-9])
    png(figure)
    assert figure.axes[0].yaxis.get_offset_text().get_text() == "×10⁻⁹"


def test_a_field_of_one_colour_is_named_and_not_painted(neutral):
    figure = neutral.plot("fields")
    assert [axes.get_title() for axes in figure.axes] == ["cation", "anion", "potential"]
    assert "the liquid is neutral" in figure.get_suptitle()
    uniform = gf.solve(salt(2, epsilon=1, cells=4, end=0.01, step=0.01)).plot("fields")
    assert len(uniform.axes) == 1
    assert "anion is 2 throughout" in uniform.get_suptitle()


@pytest.mark.renderer
def test_a_higher_resolution_paints_the_fields_finer(neutral):
    plain, fine = (neutral.plot("fields", dpi=dpi) for dpi in (None, 220))
    assert len(fine.axes[0].images[0].get_array()) == 2 * len(plain.axes[0].images[0].get_array())
    assert (plain.dpi, fine.dpi, neutral.plot("history").dpi) == (110, 220, 110)


@pytest.mark.slow
def test_the_commands_write_the_format_and_the_resolution_that_are_asked_for(cli, neutral, tmp_path):
    neutral.save(tmp_path / "out")
    assert cli("plot", "out", "--format", "PDF").exit_code == 0
    document = (tmp_path / "out/fields.pdf").read_bytes()
    assert document.startswith(b"%PDF") and b"/FontFile2" in document and b"/Type3" not in document
    paths = gf.plot_results(tmp_path / "out", format="svg")
    assert [ElementTree.parse(path).getroot().tag[-3:] for path in paths] == ["svg"] * 4
    widths = []
    for options in ([], ["--dpi", "55"]):
        assert cli("run", "randles", "--force", *options).exit_code == 0
        with Image.open(tmp_path / "results/randles/impedance.png") as picture:
            widths.append(picture.width)
    assert widths[0] == pytest.approx(2 * widths[1], abs=1)
    assert cli("fit", "couple-fit", "--format", "svg").exit_code == 0
    assert [path.name for path in tmp_path.glob("results/*-fit/fit.[ps]*")] == ["fit.svg"]


@pytest.mark.parametrize(
    ("option", "value"), [("--format", "jpeg"), ("--dpi", "1201"), ("--dpi", "0"), ("--dpi", "nan")]
)
def test_a_bad_choice_is_refused_before_the_run(cli, tmp_path, option, value):
    result = cli("run", "randles", option, value)
    assert result.exit_code == 2
    assert "must be" in result.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("colours", ["viridis", "plasma", "RdBu_r"])
def test_a_smooth_field_has_no_bands_in_a_gif(colours):
    smooth = colormaps[colours](np.tile(np.linspace(0, 1, 600), (40, 1)), bytes=True)[..., :3]
    Image.fromarray(smooth).save(content := io.BytesIO(), "PNG")
    stored = np.asarray(Image.open(io.BytesIO(fields.still(content.getvalue()))).convert("RGB"))
    assert len(np.unique(stored[0], axis=0)) > 65
    assert np.abs(stored - smooth.astype(int)).max() < 10  # of 255


def test_a_viewer_opens_a_steady_run_on_its_answer(tmp_path):
    import pyvista

    solution = gf.solve(gf.load_case("double-layer"))
    solution.save(tmp_path)
    (shown,) = pyvista.read(tmp_path / "fields.pvd")
    assert shown["Cl-"].max() == solution.field("Cl-").max() > 1000
    assert gf.load_solution(tmp_path).times.tolist() == solution.times.tolist()
