"""Image files decoded to the numbers that they hold, the right way up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError

if TYPE_CHECKING:
    from PIL.Image import Image as Picture

MAX_IMAGE_BYTES = 1_000_000_000
MAX_PIXELS = 25_000_000
MAX_PAGES = 10_000
_MAX_PIXELS_COMPARED = 4 * MAX_PIXELS

# The numbers of TIFF tags.
_SUBFILE_TYPE = 254
_PHOTOMETRIC = 262
_SAMPLE_FORMAT = 339
# The further frames of these formats are previews or layers of the first.
_SINGLE_PAGE_FORMATS = ("MPO", "PSD")


@dataclass(frozen=True)
class Pixels:
    """One page of an image. The first row of each array is the top one.

    Attributes:
        greys: The grey levels as the file numbers them. Colours are made grey, and what is transparent white.
        labels: The same, but for a palette image, where they are the indices into the palette.
        white_is_zero: Whether a larger grey level is darker.
    """

    greys: NDArray[Any]
    labels: NDArray[Any]
    white_is_zero: bool = False


def read_pixels(content: bytes, page: int | None = None) -> Pixels:
    """The pixels of a page, counted from 1. With no `page`, all of the file's pages must be the same."""
    with _open(content) as picture:
        if page is None:
            return _only_page(picture)
        pages = 0
        for pages, _ in enumerate(_turn_pages(picture), 1):
            if pages == page:
                return _decode(picture)
    raise CaseError(f"the image has only {pages} page{'s' * (pages > 1)}", "page")


def page_readers(content: bytes) -> Iterator[Callable[[], Pixels]]:
    """For each page in turn, what decodes it. That must be called before the next is asked for, or not at all."""
    with _open(content) as picture:
        yield from (partial(_decode, picture) for _ in _turn_pages(picture))


def has_several_pages(content: bytes) -> bool:
    with _open(content) as picture:
        return len(list(islice(_turn_pages(picture), 2))) > 1


def plain_darkness(content: bytes) -> Floats:
    """The first page from 0 for white to 1 for black, taken as 8 or 16 bits whatever it holds, as in release 1."""
    with _open(content) as picture:
        _check_size(picture)
        if picture.mode.startswith("I"):
            return 1 - np.asarray(picture, dtype=float) / 65535
        return 1 - _on_white_paper(picture) / 255


def _open(content: bytes) -> "Picture":
    from PIL import Image, TiffImagePlugin, UnidentifiedImageError

    # Pillow can unpack these layouts, but does not list them: 64-bit floats, and big-endian 16 bits with white at 0.
    layouts: dict[Any, Any] = TiffImagePlugin.OPEN_INFO
    layouts.setdefault((b"MM", 0, (1,), 1, (16,), ()), ("I;16B", "I;16B"))
    for photometric in (0, 1):
        layouts.setdefault((b"II", photometric, (3,), 1, (64,), ()), ("F", "F;64F"))
        layouts.setdefault((b"MM", photometric, (3,), 1, (64,), ()), ("F", "F;64BF"))
    try:
        return Image.open(BytesIO(content))
    except UnidentifiedImageError:
        raise ValueError("its format is not known; save it as a PNG, or as a TIFF of 8, 16 or 32 bits") from None


def _turn_pages(picture: "Picture") -> Iterator[None]:
    """Move the picture to each of its pages in turn. A TIFF's thumbnails are not pages."""
    yield
    if picture.format in _SINGLE_PAGE_FORMATS:
        return
    for frame in count(1):
        try:
            picture.seek(frame)
        except EOFError:
            return
        if frame >= MAX_PAGES:
            raise ValueError(f"it has more than {MAX_PAGES:,} pages")
        is_thumbnail = _tags(picture).get(_SUBFILE_TYPE, 0) & 1
        if not is_thumbnail:
            yield


def _only_page(picture: "Picture") -> Pixels:
    pages = (_decode(picture) for _ in _turn_pages(picture))
    first = next(pages)
    remedy = "choose one with `page`, as in page = 1 for the first"
    for compared, other in enumerate(pages, 1):
        if other.white_is_zero != first.white_is_zero or not np.array_equal(other.greys, first.greys):
            raise CaseError(f"the image has several pages, which differ; {remedy}", "file")
        if compared * first.greys.size > _MAX_PIXELS_COMPARED:
            raise CaseError(f"the image has too many pages to compare; {remedy}", "file")
    return first


def _decode(picture: "Picture") -> Pixels:
    """The page that the picture is at."""
    from PIL import ImageOps

    _check_size(picture)
    _mend_byte_order(picture)
    tags = _tags(picture)
    white_is_zero = tags.get(_PHOTOMETRIC) == 0
    is_unsigned = picture.format == "TIFF" and tags.get(_SAMPLE_FORMAT, (1,))[0] == 1
    picture.load()
    if picture.format != "TIFF":  # loading has already turned a TIFF
        picture = ImageOps.exif_transpose(picture) or picture

    if picture.mode.startswith(("I", "F")):
        greys = np.asarray(picture)
        if picture.mode == "I" and is_unsigned:
            greys = greys.view(np.uint32)
        if not np.isfinite(greys).all():
            raise ValueError("some of its pixels are NaN or infinite; give them a value")
        return Pixels(greys, greys, white_is_zero)

    greys = _on_white_paper(picture)
    if white_is_zero:
        greys = 255 - greys  # Pillow inverts up to 8 bits, and no more
    if picture.mode == "P":
        return Pixels(greys, np.asarray(picture))
    if picture.mode == "1":
        return Pixels(greys, greys // 255, white_is_zero)
    return Pixels(greys, greys, white_is_zero)


def _mend_byte_order(picture: Any) -> None:
    """libtiff hands over a compressed page in the machine's byte order, which Pillow would swap once more."""
    native = {"F;32BF": "F;32NF", "F;64BF": "F;64NF", "I;16BS": "I;16NS", "I;32BS": "I;32NS"}
    if not getattr(picture, "use_load_libtiff", False) or not picture.tile:
        return
    decoder, extent, offset, (layout, *options) = tile = picture.tile[0]
    if layout in native:
        parts = (decoder, extent, offset, (native[layout], *options))
        picture.tile = [tile._make(parts) if hasattr(tile, "_make") else parts]


def _on_white_paper(picture: "Picture") -> NDArray[np.uint8]:
    from PIL import Image

    paper = Image.new("RGBA", picture.size, "white")
    return np.asarray(Image.alpha_composite(paper, picture.convert("RGBA")).convert("L"))


def _tags(picture: "Picture") -> Any:
    return getattr(picture, "tag_v2", {})


def _check_size(picture: "Picture") -> None:
    if picture.width * picture.height > MAX_PIXELS:
        raise ValueError(f"it has more than {MAX_PIXELS:,} pixels")
