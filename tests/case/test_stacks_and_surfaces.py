"""Reading stacks and surfaces, and refusing them before any work."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from space_cases import CUBE_FACES, boxes_as_obj, diffusion, stack

import ghostfem as gf
from ghostfem.case.files import case_files
from ghostfem.geometry.level_sets import Region


def as_read(path, **keys):
    return diffusion(4, rock=gf.Image(file=path, **keys)).domain.holes["rock"].dark(3)[:, ::-1]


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


def test_the_last_axis_is_x_and_rows_run_down(tmp_path):
    solid = np.zeros((8, 12, 16), bool)
    solid[:4, :4, 12:] = True
    box = {"x": [0, 16], "y": [0, 24], "z": [0, 32]}
    region = Region(diffusion(4, box=box, rock=stack(tmp_path, solid, voxel_size=[1, 2, 4])))
    points = np.array([[14, 20, 8], [2, 20, 8], [14, 4, 8], [14, 20, 24]], float)
    assert (region(points) > 0).tolist() == [True, False, False, False]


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
