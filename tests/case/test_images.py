"""Images as microscopes and segmentation tools save them."""

import hashlib
import pickle
import struct
import zlib

import numpy as np
import pytest
from PIL import Image as Pillow

import ghostfem as gf
from ghostfem.case import image_files
from ghostfem.case.files import case_files
from ghostfem.results.checkpoint import check_same_problem

# An L, which every turn and every mirror changes. The first row is the top one.
SOLID = np.zeros((24, 40), bool)
SOLID[2:20, 4:12] = SOLID[14:20, 4:30] = True
THIRD = np.zeros_like(SOLID)
THIRD[2:8, 20:36] = True
NOISE = np.random.default_rng(0).normal(size=SOLID.shape)

CHANNEL = """
[domain]
x = [0, "100 um"]
y = [0, "100 um"]
cells = [50, 50]
holes.solid = { shape = "image", file = "labels.tif" }

[physics]
temperature = 298.15
relative_permittivity = 78.5

[species]
"K+" = { valence = 1, diffusivity = 2e-9, initial = 100 }
"Cl-" = { valence = -1, diffusivity = 2e-9, initial = 100 }

[boundary]
left = { potential = 0.01, concentration = { "K+" = 100, "Cl-" = 100 } }
right = { potential = 0, concentration = { "K+" = 100, "Cl-" = 100 } }

[time]
end = "steady"
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def two_phases(solid, liquid, kind):
    return np.where(SOLID, solid, liquid).astype(kind)


def write_tiff(values, *, white_is_zero=False, orientation=1, deflate=False):
    """A TIFF of one strip, written from the specification, in the byte order of the values."""
    order = ">" if values.dtype.byteorder == ">" else "<"
    strip = zlib.compress(values.tobytes()) if deflate else values.tobytes()
    tags = {
        256: values.shape[1],
        257: values.shape[0],
        258: 8 * values.itemsize,
        259: 8 if deflate else 1,
        262: 0 if white_is_zero else 1,
        273: 8 + 2 + 12 * 10 + 4,
        274: orientation,
        278: values.shape[0],
        279: len(strip),
        339: "uif".index(values.dtype.kind) + 1,
    }
    header = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}HIH", 42, 8, len(tags))
    entries = b"".join(struct.pack(f"{order}HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    with open("image.tif", "wb") as file:  # noqa: PTH123
        file.write(header + entries + bytes(4) + strip)
    return "image.tif"


def write_pages(name, *pages):
    first, *others = (Pillow.fromarray(page) for page in pages)
    first.save(name, save_all=True, append_images=others)
    return name


def shape_in(file, **keys):
    return gf.Image(file=file, **keys).dark_pixels()[::-1]


def case_with(file, **keys):
    return gf.load_case("bubble", {"domain.holes.bubble": gf.Image(file=file, **keys)})


@pytest.mark.slow
def test_a_channel_drawn_in_labels_conducts_by_ohms_law(tmp_path):
    labels = np.zeros((100, 100), np.uint8)
    labels[30:70] = 1
    Pillow.fromarray(labels).save("labels.tif", compression="tiff_adobe_deflate")
    (tmp_path / "labels.toml").write_text(CHANNEL)
    history = gf.solve(gf.load_case("labels.toml")).history
    # 2 F^2 D c / RT, times 10 mV, times a width of 0.4 lengths.
    assert abs(history["current:left"][-1]) == pytest.approx(0.0060086, rel=1e-4)


@pytest.mark.parametrize("deflate", [False, True])
@pytest.mark.parametrize(
    ("solid", "liquid", "kind"),
    [
        (0, 1, "u1"),
        (1, 2, "u1"),
        (0, 255, "u1"),
        (0, 1, "<u2"),
        (0, 4095, ">u2"),
        (-1000, 300, ">i2"),
        (0, 7, ">i4"),
        (0, 2**32 - 1, "<u4"),
        (0, 1, "<f4"),
        (0.1, 0.3, ">f4"),
        (0, 1, "<f8"),
        (-0.3, 0.1, ">f8"),
    ],
)
def test_the_lower_of_two_values_is_the_shape(solid, liquid, kind, deflate):
    assert (shape_in(write_tiff(two_phases(solid, liquid, kind), deflate=deflate)) == SOLID).all()


@pytest.mark.parametrize(
    ("solid", "liquid", "noise", "kind"),
    [
        (300, 3800, 100, "u2"),
        (2300, 3300, 80, "u2"),
        (5000, 20000, 1000, "u2"),
        (20, 90, 4, "u1"),
        (0.2, 0.8, 0.04, "f4"),
        (900, 2000, 80, "f4"),
        (-2e-3, 1e-3, 2e-4, "f4"),
    ],
)
def test_noisy_phases_are_parted_on_any_scale(solid, liquid, noise, kind):
    values = two_phases(solid, liquid, float) + noise * NOISE.clip(-3, 3)
    assert (shape_in(write_tiff(values.astype(kind))) == SOLID).all()


@pytest.mark.parametrize(("top", "kind"), [(255, "u1"), (1023, "u2"), (4095, "u2"), (65535, "u2"), (1, "f4")])
def test_a_blurred_edge_lies_at_half_of_the_scale(top, kind):
    radius = np.hypot(*np.mgrid[-40:40, -40:40])
    greys = top * (1 + np.tanh((radius - 20.3) / 2)) / 2
    assert (shape_in(write_tiff(greys.astype(kind))) == (radius < 20.3)).all()


@pytest.mark.parametrize(("black", "kind"), [(255, "u1"), (1, "u1"), (65535, "<u2"), (4095, ">u2"), (1, "f4")])
def test_white_may_be_zero(black, kind):
    file = write_tiff(two_phases(black, 0, kind), white_is_zero=True)
    for keys in ({}, {"labels": black}, {"threshold": black / 2}):
        assert (shape_in(file, **keys) == SOLID).all()


# What is stored under each value of the tag, from where the specification puts the first row and the first column.
STORED = {
    1: lambda shown: shown,
    2: lambda shown: shown[:, ::-1],
    3: lambda shown: shown[::-1, ::-1],
    4: lambda shown: shown[::-1],
    5: lambda shown: shown.T,
    6: lambda shown: shown[:, ::-1].T,
    7: lambda shown: shown[::-1, ::-1].T,
    8: lambda shown: shown[::-1].T,
}


@pytest.mark.parametrize("orientation", STORED)
def test_an_image_is_turned_as_its_tag_says(orientation):
    stored = STORED[orientation](two_phases(0, 255, "u1"))
    exif = Pillow.Exif()
    exif[274] = orientation
    for file in ("image.png", "image.jpg"):
        Pillow.fromarray(stored).save(file, exif=exif, quality=95)
        assert np.array_equal(shape_in(file), SOLID)
    for kind, deflate in (("u1", False), ("u1", True), ("u2", False), ("f4", True)):
        file = write_tiff(stored.astype(kind), orientation=orientation, deflate=deflate)
        assert np.array_equal(shape_in(file), SOLID)


@pytest.mark.parametrize("file", ["image.png", "image.tif"])
@pytest.mark.parametrize(
    ("solid", "palette"),
    [(1, [255, 255, 255, 0, 0, 0]), (0, [0, 0, 0, 128, 0, 0]), (0, [0, 0, 0, 1, 1, 1]), (0, [0] * 6)],
)
def test_a_palette_gives_the_greys_and_its_indices_the_labels(file, solid, palette):
    picture = Pillow.fromarray(two_phases(solid, 1 - solid, "u1"))
    picture.putpalette(palette)
    picture.save(file)
    assert (shape_in(file) == SOLID).all()
    assert (shape_in(file, labels=[1 - solid]) == ~SOLID).all()


def test_an_ordinary_picture_is_cut_at_mid_grey():
    greys = np.random.default_rng(1).integers(0, 180, SOLID.shape).astype("u1")
    for mode in ("L", "RGB", "RGBA", "P"):
        Pillow.fromarray(greys).convert(mode).save("image.png")
        assert (shape_in("image.png") == (greys < 128)).all()
    assert gf.Image(file="image.png").darkness()[::-1] == pytest.approx(1 - greys / 255)
    Pillow.fromarray(np.dstack([0 * SOLID, 255 * SOLID]).astype("u1")).save("image.png")
    assert (shape_in("image.png") == SOLID).all()  # black ink on nothing


@pytest.mark.parametrize(("step", "kind"), [(1, "u1"), (50, "u1"), (2000, "u2"), (1, "i4"), (1, "f4")])
def test_three_labels_must_be_told_apart(step, kind):
    file = write_tiff((step * (two_phases(0, 1, int) + THIRD)).astype(kind))
    with pytest.raises(gf.CaseError, match=rf"labels 0, {step}, {2 * step}; .* labels = \[0\], or give a `threshold`"):
        shape_in(file)
    assert (shape_in(file, labels=[0, 2 * step]) == SOLID | THIRD).all()
    assert (shape_in(file, threshold=1.5 * step) == ~THIRD).all()


def test_numbered_grains_are_not_taken_for_greys():
    grains = np.kron(np.arange(400).reshape(20, 20), np.pad(np.ones((4, 4)), 2))
    with pytest.raises(gf.CaseError, match=r"labels 0, 1, 2, .* \.\.\. 399;"):
        shape_in(write_tiff(grains.astype("u2")))


@pytest.mark.parametrize("file", ["stack.tif", "stack.png", "stack.gif"])
def test_pages_that_differ_need_a_choice(file):
    first = two_phases(0, 255, "u1")
    write_pages(file, first, 255 - first)
    with pytest.raises(gf.CaseError, match=r"several pages.*page = 1"):
        shape_in(file)
    assert (shape_in(file, page=1) == SOLID).all()
    assert (shape_in(file, page=2) == ~SOLID).all()
    with pytest.raises(gf.CaseError, match="page: the image has only 2 pages"):
        shape_in(file, page=3)
    assert (shape_in(write_pages(file, first, first, first)) == SOLID).all()


@pytest.mark.parametrize(
    ("values", "keys", "words"),
    [
        (2000 + 100 * NOISE, {}, "do not fall into a dark and a light group; .* threshold = "),
        (np.where(THIRD, np.nan, SOLID), {}, "NaN"),
        (SOLID, {"threshold": 128}, "threshold: must lie among the image's values, from 0 to 1"),
        (SOLID, {"labels": [255]}, "labels: no pixel has such a label; the image holds 0, 1"),
        (SOLID, {"labels": [0], "threshold": 0.5}, "not both"),
        (SOLID, {"labels": []}, "from 1 to 10,000 labels"),
        (SOLID, {"labels": [0] * 10_001}, "from 1 to 10,000 labels"),
        (SOLID, {"page": 0}, "from 1 to 10000"),
    ],
)
def test_what_cannot_be_read_is_refused(values, keys, words):
    with pytest.raises(gf.CaseError, match=words):
        shape_in(write_tiff(values.astype("f4")), **keys)


def test_the_count_of_pages_is_limited(monkeypatch):
    monkeypatch.setattr(image_files, "MAX_PAGES", 4)
    with pytest.raises(gf.CaseError, match="more than 4 pages"):
        shape_in(write_pages("stack.tif", *[two_phases(0, 9, "u1")] * 5))


def stored_copy(case, folder):
    for name, content in case_files(case).items():
        (folder / name).write_bytes(content)
    return gf.load_case(folder / "case.toml")


@pytest.mark.parametrize("keys", [{}, {"labels": 0}, {"threshold": 0.5, "page": 1}])
def test_the_reading_survives_storing_and_pickling(tmp_path, keys):
    case = case_with(write_tiff(two_phases(0, 1, "u1")), **keys)
    (tmp_path / "image.tif").unlink()
    for copy in (stored_copy(case, tmp_path), pickle.loads(pickle.dumps(case)), case.with_changes({"time.end": 1})):
        assert (copy.domain.holes["bubble"].dark_pixels()[::-1] == SOLID).all()
        check_same_problem(case_files(case)["case.toml"].decode(), copy)


@pytest.mark.parametrize("kind", ["ordinary", "pages", "turned"])
def test_a_result_of_release_1_keeps_the_shape_that_it_was_computed_for(tmp_path, kind):
    greys = two_phases(0, 255, "u1")
    exif = Pillow.Exif()
    exif[274] = 3 if kind == "turned" else 1
    further = [Pillow.fromarray(255 - greys)] * (kind == "pages")
    Pillow.fromarray(greys).save("image.png", exif=exif, save_all=bool(further), append_images=further)
    content = (tmp_path / "image.png").read_bytes()
    name = f"shape-{hashlib.sha256(content).hexdigest()[:12]}.png"
    (tmp_path / name).write_bytes(content)

    assert (shape_in(name) == SOLID).all()
    stored = case_files(case_with(name))["case.toml"].decode()
    assert name in stored
    assert not any(key in stored for key in ("threshold", "labels", "page"))
    if kind == "ordinary":
        check_same_problem(stored, case_with("image.png"))
    if kind == "turned":
        with pytest.raises(gf.CaseError, match="cannot resume"):
            check_same_problem(stored, case_with("image.png"))
