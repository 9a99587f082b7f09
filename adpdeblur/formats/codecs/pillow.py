"""What the formats that go through Pillow have in common."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
from PIL import Image

from adpdeblur.formats.errors import Refusal, Warn, check_size
from adpdeblur.formats.metadata.exif import without_prefix
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.picture import Metadata, Page
from adpdeblur.formats.samples import strips


@contextmanager
def open_image(file: BinaryIO, limit: int) -> Iterator[Image.Image]:
    # Pillow's own limit is a global, and lower than the largest cameras need.
    own_limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(file) as image:
            check_size(*image.size, limit)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = own_limit


def to_page(image: Image.Image, warnings: list[str]) -> Page:
    image.load()
    icc, dpi = image.info.get("icc_profile") or None, image.info.get("dpi")
    dpi = (float(dpi[0]), float(dpi[1])) if dpi and all(0 < value < math.inf for value in dpi) else None
    exif, xmp = without_prefix(image.info.get("exif")), image.info.get("xmp") or None
    if image.mode in ("CMYK", "LAB"):
        image, icc = to_srgb(image, icc, warnings.append)
    elif image.mode in ("P", "PA", "1") or "transparency" in image.info:
        image = image.convert("RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB")
    return upright(Page.from_samples(to_array(image), Metadata(icc, exif, xmp, dpi)))


def to_srgb(image: Image.Image, icc: bytes | None, warn: Warn) -> tuple[Image.Image, bytes]:
    """A CMYK or Lab picture in sRGB, and that profile."""
    from PIL import ImageCms

    space = "CMYK" if image.mode == "CMYK" else "Lab"
    if space == "CMYK" and (icc is None or icc[16:20] != b"CMYK"):
        raise Refusal("it is CMYK without a colour profile, so its colours are unknown; convert it to RGB first")
    source = ImageCms.ImageCmsProfile(io.BytesIO(icc) if icc and space == "CMYK" else ImageCms.createProfile("LAB"))
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    intent, flags = ImageCms.Intent.RELATIVE_COLORIMETRIC, ImageCms.Flags.BLACKPOINTCOMPENSATION
    warn(f"the {space} picture was converted to sRGB")
    return ImageCms.buildTransform(source, srgb, image.mode, "RGB", intent, flags=flags).apply(image), srgb.tobytes()


def to_array(image: Image.Image) -> np.ndarray:
    """A writable copy. `np.array(image)` would make three of the whole picture."""
    pixel = np.asarray(image.crop((0, 0, 1, 1)))
    array = np.empty((image.height, image.width, *pixel.shape[2:]), pixel.dtype)
    for rows in strips(array):
        array[rows] = image.crop((0, rows.start, image.width, rows.stop))
    return array


def to_image(page: Page) -> Image.Image:
    samples = page.samples
    return Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)


def to_frames(image: Image.Image, limit: int) -> list[tuple[Page, float]]:
    """Each whole frame as it is shown, with alpha, and its duration in seconds."""
    frames: list[tuple[Page, float]] = []
    count = getattr(image, "n_frames", 1)
    for index in range(count):
        image.seek(index)
        check_size(*image.size, limit, count)  # a GIF's frame can enlarge it
        is_plain_grey = count == 1 and image.mode == "L"
        page = to_page(image if is_plain_grey else image.convert("RGBA"), [])
        frames.append((page, image.info.get("duration", 0) / 1000))
    return frames
