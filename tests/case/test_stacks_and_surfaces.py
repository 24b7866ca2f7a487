"""Reading stacks and surfaces, and refusing them before any work."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image
from space_cases import CUBE_FACES, boxes_as_obj, diffusion, stack

import ghostfem as gf
from ghostfem.case.files import case_files
from ghostfem.checks.image_metadata import image_warnings
from ghostfem.geometry.level_sets import Region


def as_read(path, **keys):
    """Any of its slices must be the same when they are read alone, as a rank reads them."""
    rock = diffusion(4, rock=gf.Image(file=path, **keys)).domain.holes["rock"]
    assert rock.pixel_counts(3) == rock.dark(3).shape
    for some in (slice(1), slice(1, 3), slice(2, 99)):
        assert np.array_equal(rock.dark_slices(some), rock.dark(3)[some])
    return rock.dark(3)[:, ::-1]


def random_solid(shape=(11, 7, 8)):
    return np.random.default_rng(0).random(shape) < 0.5


def save_slices(folder, greys):
    folder.mkdir()
    for number, page in enumerate(greys):
        Image.fromarray(page).save(folder / f"slice{number}.png")
    return folder


@pytest.mark.parametrize(
    ("shape", "kind", "options"),
    [
        *(((6, 7, 8), kind, {}) for kind in ("bool", "int8", "int64", ">u2", "float16")),
        *(((6, 7, 8), "uint8", {key: True}) for key in ("imagej", "bigtiff", "ome", "truncate")),
        ((6, 7, 8), "uint16", {"compression": "zlib"}),
        ((3, 7, 8), "uint8", {"photometric": "rgb", "planarconfig": "separate"}),
        ((7, 8, 4), "uint8", {"photometric": "rgb"}),
    ],
)
def test_any_tiff_of_an_array_is_that_array(tmp_path, shape, kind, options):
    tifffile.imwrite(tmp_path / "a.tif", random_solid(shape).astype(kind), **options)
    assert np.array_equal(as_read(tmp_path / "a.tif", labels=[1]), random_solid(shape))


def test_a_folder_an_array_and_pages_give_the_same_shape_and_are_stored(tmp_path):
    greys = np.where(random_solid(), 40, 200).astype(np.uint8)
    np.save(tmp_path / "a.npy", greys)
    first, *others = map(Image.fromarray, greys)
    first.save(tmp_path / "a.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for number, path in enumerate([tmp_path / "a.npy", tmp_path / "a.tif", save_slices(tmp_path / "slices", greys)]):
        assert np.array_equal(as_read(path, threshold=100), random_solid())
        stored = tmp_path / str(number)
        stored.mkdir()
        for name, content in case_files(diffusion(4, rock=gf.Image(file=path))).items():
            (stored / name).write_bytes(content)
        assert np.array_equal(gf.load_case(stored / "case.toml").domain.holes["rock"].dark(3)[:, ::-1], random_solid())


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "packed.tif"])
def test_a_rank_decodes_only_its_own_slices(tmp_path, monkeypatch, name):
    solid = np.indices((200, 100, 100))[0] % 3 == 0
    np.save(tmp_path / "a.npy", solid)
    tifffile.imwrite(tmp_path / "a.tif", solid.astype(np.uint8))
    tifffile.imwrite(tmp_path / "packed.tif", solid.astype(np.uint8), compression="zlib")
    monkeypatch.setenv("PMI_SIZE", "64")
    rock = gf.Image(file=tmp_path / name, labels=[1])
    tracemalloc.start()
    dark = diffusion(4, rock=rock).domain.holes["rock"].dark_slices(slice(100, 103))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(dark, solid[100:103])
    assert peak < solid.nbytes / 2


def test_the_last_axis_is_x_and_rows_run_down(tmp_path):
    solid = np.zeros((8, 12, 16), bool)
    solid[:4, :4, 12:] = True
    box = {"x": [0, 16], "y": [0, 24], "z": [0, 32]}
    region = Region(diffusion(4, box=box, rock=stack(tmp_path, solid, voxel_size=[1, 2, 4])))
    points = np.array([[14, 20, 8], [2, 20, 8], [14, 4, 8], [14, 20, 24]], float)
    assert (region(points) > 0).tolist() == [True, False, False, False]


@pytest.mark.parametrize("axes", ["XYZ", "YXZ", "ZXY", "YZX"])
def test_a_stack_is_turned_by_the_axes_that_its_tiff_or_the_case_names(tmp_path, axes):
    stored = np.einsum(f"ZYX->{axes}", random_solid()).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes})
    assert np.array_equal(as_read(tmp_path / "a.tif", labels=[1]), random_solid())
    assert np.array_equal(as_read(tmp_path / "a.tif", labels=[1], axes="zyx"), stored)
    np.save(tmp_path / "a.npy", stored)
    assert np.array_equal(as_read(tmp_path / "a.npy", labels=[1], axes=axes), random_solid())
    with pytest.raises(gf.CaseError, match="axes: is only for a whole stack"):
        gf.Image(file=tmp_path / "a.npy", axes=axes, page=1)


def slab(shape):
    """Solid in its last rows, so that liquid runs along x."""
    greys = np.full(shape, 255, np.uint8)
    greys[:, -2:] = 0
    return greys


@pytest.mark.parametrize(
    ("shape", "options", "holds"),
    [
        ((3, 8, 8), {"imagej": True, "metadata": {"axes": "CYX"}}, "3 channels"),
        ((2, 8, 8), {"ome": True, "metadata": {"axes": "CYX"}}, "2 channels"),
        ((9, 8, 8), {"imagej": True, "metadata": {"axes": "TYX"}}, "9 times"),
        ((9, 8, 8), {"metadata": {"axes": "TYX"}}, "9 times"),
        ((9, 8, 8, 3), {"imagej": True, "metadata": {"axes": "TYXS"}}, "9 times"),
        ((8, 8, 3), {"photometric": "rgb"}, "3 colours"),
        ((3, 8, 8), {"photometric": "rgb", "planarconfig": "separate"}, "3 colours"),
    ],
)
def test_channels_times_and_colours_are_slices_only_if_the_case_says_so(tmp_path, shape, options, holds):
    tifffile.imwrite(tmp_path / "a.tif", slab(shape), **options)
    with pytest.raises(gf.CaseError, match=f"rock.file: it holds one picture in {holds}"):
        gf.solve(diffusion(8, rock=gf.Image(file=tmp_path / "a.tif")))
    assert not image_warnings(diffusion(8, rock=gf.Image(file=tmp_path / "a.tif", axes="zyx")))


def test_many_channels_are_warned_of_and_slices_in_colour_are_not(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", slab((8, 8, 8)), imagej=True)
    (warning,) = gf.solve(diffusion(8, rock=gf.Image(file=tmp_path / "a.tif"))).warnings
    assert "has 8 channels, which are taken for slices" in warning
    for options in ({"imagej": True, "metadata": {"axes": "ZYXS"}}, {"photometric": "rgb"}):
        tifffile.imwrite(tmp_path / "b.tif", slab((8, 8, 8, 3)), **options)
        assert not image_warnings(diffusion(8, rock=gf.Image(file=tmp_path / "b.tif")))


def in_metres(image, micrometres):
    return gf.Case(
        domain={axis: [0, f"{length} um"] for axis, length in zip("xyz", micrometres, strict=False)}
        | {"holes": {"rock": image}},
        physics={"temperature": 298, "migration": False},
        species={"A": {"valence": 0, "diffusivity": 1e-9, "initial": 1}},
        time={"end": 1},
    )


OME_SIZES = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 2}


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "unit": "micron", "spacing": 2}},
        {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 2}},
        {"ome": True, "metadata": {"axes": "ZYX", **OME_SIZES}},
    ],
)
def test_a_voxel_size_that_differs_from_the_files_is_named(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", slab((5, 8, 12)), **options)
    image = gf.Image(file=tmp_path / "a.tif")
    assert not image_warnings(in_metres(image, (6, 2, 10)))
    (warning,) = image_warnings(in_metres(image, (6, 2, 5)))
    assert "5e-07 x 2.5e-07 x 2e-06 m along x, y, z, but the case makes them 5e-07 x 2.5e-07 x 1e-06 m" in warning
    assert not image_warnings(in_metres(gf.Image(file=tmp_path / "a.tif", axes="xyz"), (10, 2, 6)))
    assert not image_warnings(diffusion(4, box={"x": [0, 3], "y": [0, 1], "z": [0, 5]}, rock=image))
    assert image_warnings(diffusion(4, rock=image))


@pytest.mark.parametrize(("per_inch", "is_warned"), [(72, False), (1200, False), (25_400, False), (50_800, True)])
def test_a_plain_resolution_counts_unless_it_is_a_printers(tmp_path, per_inch, is_warned):
    (tmp_path / "slices").mkdir()
    for number, page in enumerate(slab((5, 8, 12))):
        tifffile.imwrite(tmp_path / f"slices/{number}.tif", page, resolution=(per_inch, per_inch), resolutionunit=2)
    assert bool(image_warnings(in_metres(gf.Image(file=tmp_path / "slices"), (12, 8, 99)))) == is_warned
    assert bool(image_warnings(in_metres(gf.Image(file=tmp_path / "slices/0.tif"), (12, 8)))) == is_warned


def cube_corners(low, side):
    return low + side * np.array([[k & 1, k >> 1 & 1, k >> 2] for k in range(8)])


@pytest.mark.parametrize("spelling", [str.lower, str.upper])
def test_a_text_stl_keeps_its_digits_in_either_case(tmp_path, spelling):
    corners = cube_corners(1000.0, 1e-5)  # single precision would make them one point
    lines = ["solid vertex cube"]
    for triangle in (
        face[start : start + 3] for face in np.c_[CUBE_FACES, np.array(CUBE_FACES)[:, 0]] for start in (0, 2)
    ):
        vertices = [f"  vertex {x:.15e} {y:.15e} {z:.15e}" for x, y, z in corners[triangle]]
        lines += ["facet normal 0 0 0", " outer loop", *vertices, " endloop", "endfacet"]
    (tmp_path / "a.stl").write_text(spelling("\r\n".join([*lines, "endsolid"])))
    triangles = gf.Surface(file=tmp_path / "a.stl").triangles()
    assert (len(triangles.corners), triangles.is_oriented) == (12, True)
    assert np.ptp(triangles.points, axis=0) == pytest.approx([1e-5] * 3, rel=1e-6, abs=0)


def test_a_binary_stl_may_start_with_the_word_solid(tmp_path):
    import pyvista

    pyvista.Cube().triangulate().save(tmp_path / "a.stl", binary=True)
    (tmp_path / "a.stl").write_bytes(b"solid cube".ljust(80) + (tmp_path / "a.stl").read_bytes()[80:])
    assert len(gf.Surface(file=tmp_path / "a.stl").triangles().corners) == 12


def test_a_ply_may_count_from_one_and_no_higher(tmp_path):
    def read(first):
        lines = ["ply", "format ascii 1.0", "element vertex 8", *(f"property float {axis}" for axis in "xyz")]
        lines += ["element face 6", "property list uchar int vertex_indices", "end_header"]
        lines += [" ".join(map(str, corner)) for corner in cube_corners(0, 1)]
        lines += ["4 " + " ".join(str(first + corner) for corner in face) for face in CUBE_FACES]
        (tmp_path / "a.ply").write_text("\n".join(lines) + "\n")
        triangles = gf.Surface(file=tmp_path / "a.ply").triangles()
        return triangles.points[triangles.corners]

    assert np.array_equal(read(1), read(0))
    with pytest.raises(gf.CaseError, match="points that it does not have"):
        read(2)


def test_bad_stacks_are_refused(tmp_path):
    pages = [np.eye(5, dtype=np.uint8), np.eye(5, dtype=np.uint8), np.eye(6, dtype=np.uint8)]
    with pytest.raises(gf.CaseError, match=r"uneven: slice2.png has 6 x 6 pixels"):
        as_read(save_slices(tmp_path / "uneven", pages))
    with tifffile.TiffWriter(tmp_path / "uneven.tif") as tiff:
        for page in pages:
            tiff.write(page)
    with pytest.raises(gf.CaseError, match="uneven: page 3"):
        as_read(tmp_path / "uneven.tif")
    (save_slices(tmp_path / "gap", pages[:1] * 5) / "slice2.png").unlink()
    with pytest.raises(gf.CaseError, match="missing between"):
        as_read(tmp_path / "gap")
    tifffile.imwrite(tmp_path / "channels.tif", np.zeros((5, 2, 6, 6), np.uint8), imagej=True)
    with pytest.raises(gf.CaseError, match="one channel"):
        as_read(tmp_path / "channels.tif")
    np.save(tmp_path / "small.npy", random_solid())
    with pytest.raises(gf.CaseError, match=r"give the domain x = \[0, 8e-06\]"):
        as_read(tmp_path / "small.npy", voxel_size=1e-6)


def test_bad_surfaces_are_refused(tmp_path):
    cube = [(0, 0, 0), (500, 500, 500)]
    with pytest.raises(gf.CaseError, match=r"open.*4 of its edges"):
        gf.Surface(file=boxes_as_obj(tmp_path / "open.obj", cube, faces=CUBE_FACES[1:]))
    with pytest.raises(gf.CaseError, match="does not fit the box"):
        diffusion(4, part=gf.Surface(file=boxes_as_obj(tmp_path / "cube.obj", cube), scale=1e-9))
    for name in ("a.stl", "a.ply", "a.obj"):
        (tmp_path / name).write_bytes(b"solid nothing\n")
        with pytest.raises(gf.CaseError, match="as a surface"):
            gf.Surface(file=tmp_path / name)


def test_a_grid_too_large_for_the_memory_is_refused(tmp_path):
    with pytest.raises(gf.CaseError, match="GB of memory"):
        gf.solve(diffusion(3000, rock=stack(tmp_path, random_solid())))
