"""Camera raw files, through the `raw` extra. They are developed to linear light, in which blur is a convolution."""

import io
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs import dng
from adpdeblur.formats.errors import Refusal, Warn, check_size, import_extra, nothing_printed
from adpdeblur.formats.metadata import exif, xmp
from adpdeblur.formats.metadata.directories import EXIF_DIRECTORY, GPS_DIRECTORY, LONG, Entry, find
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.streams import read_at

_XMP, _COLOUR_SPACE, _SRGB, _UNCALIBRATED = 700, 40961, 1, 0xFFFF
_D50, _PROPHOTO = (0.3457, 0.3585), (0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001)  # chromaticities
_UNKNOWN_CODEC = "LibRaw cannot unpack this kind of raw data, such as JPEG XL in DNG; develop it to 16-bit TIFF"
_ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # EXIF's, by LibRaw's flip
# Cameras leave room above the highlights. It is taken up until the brightest thousandth is nearly white.
_HIGHLIGHT_QUANTILE, _HIGHLIGHT_LEVEL, _LARGEST_GAIN = 0.999, 0.9, 4.0
_CR3_BOXES = {b"CMT2": EXIF_DIRECTORY, b"CMT4": GPS_DIRECTORY}


def read(file: BinaryIO, limit: int, for_editing: bool = False) -> Picture:
    """In sRGB's colours, or for editing in ProPhoto's."""
    rawpy = import_extra("rawpy", "raw")
    data, warnings = read_at(file, 0), list[str]()
    with nothing_printed(), rawpy.RawPy() as raw:
        try:
            raw.open_buffer(io.BytesIO(data))
        except (rawpy.LibRawFileUnsupportedError, rawpy.LibRawIOError) as error:
            raise Refusal("it is cut short, or a raw file that LibRaw does not know; develop it to TIFF") from error
        try:
            sizes = _checked_sizes(raw, limit)
        except rawpy.LibRawFileUnsupportedError as error:
            raise Refusal(_UNKNOWN_CODEC) from error
        metadata = _metadata(data, raw, _UNCALIBRATED if for_editing else _SRGB, warnings.append)
        tags = dng.read_tags(data)
        dng.apply_gain_maps(raw, tags)
        pixels = raw.postprocess(
            output_color=rawpy.ColorSpace.ProPhoto if for_editing else rawpy.ColorSpace.sRGB,
            output_bps=16,
            gamma=(1, 1),
            user_flip=0,
            no_auto_bright=True,
            adjust_maximum_thr=0,  # or the frame's brightest pixel would be taken for white
            **_white_balance(raw, tags, warnings.append),
        )
    pixels = np.ascontiguousarray(dng.user_crop(_default_crop(pixels, sizes), tags))
    if for_editing:
        metadata = replace(metadata, icc=_linear_prophoto_profile(), exposure=1.0, stays_linear=True)
    else:
        metadata = replace(metadata, icc=_srgb_profile(), exposure=_exposure(pixels))
    colour = pixels if pixels.shape[2] == 3 else pixels[..., :1].repeat(3, 2)  # the profile is one of RGB
    return Picture([upright(Page(colour, None, metadata), _ORIENTATIONS.get(sizes.flip, 1))], "dng", warnings)


def _checked_sizes(raw: Any, limit: int) -> Any:
    sizes = raw.sizes
    stretch = max(sizes.pixel_aspect, 1 / sizes.pixel_aspect)  # to square pixels
    check_size(sizes.raw_width, sizes.raw_height, limit)
    check_size(round(sizes.width * stretch), sizes.height, limit)
    raw.unpack()
    return sizes


def _white_balance(raw: Any, tags: dng.Tags, warn: Warn) -> dict[str, Any]:
    """LibRaw's options. If it finds no multipliers, it takes the scene to be grey on average, even a sunset."""
    if multipliers := dng.white_balance(tags):
        return {"user_wb": multipliers}
    if raw.camera_whitebalance[0] == 0 and raw.num_colors > 1:
        warn("it states no white balance, so it was developed for daylight")
        return {}
    return {"use_camera_wb": True}


def _default_crop(pixels: np.ndarray, sizes: Any) -> np.ndarray:
    """The part that the camera shows. LibRaw counts it from the sensor's corner, and does not apply it."""
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    bottom, right = top + sizes.crop_height, left + sizes.crop_width
    is_inside = 0 <= top < bottom <= sizes.height and 0 <= left < right <= sizes.width
    # One side has grown if the sensor's pixels are oblong. Both have changed if they lie diagonally.
    down, across = pixels.shape[0] / sizes.height, pixels.shape[1] / sizes.width
    if not is_inside or 1 not in (down, across):
        return pixels
    return pixels[round(top * down) : round(bottom * down), round(left * across) : round(right * across)]


def _exposure(pixels: np.ndarray) -> float:
    highlight = float(np.quantile(pixels[::4, ::4].max(2), _HIGHLIGHT_QUANTILE)) / 65535
    return min(max(_HIGHLIGHT_LEVEL / max(highlight, 1e-6), 1), _LARGEST_GAIN)


def _srgb_profile() -> bytes:
    from PIL import ImageCms

    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def _linear_prophoto_profile() -> bytes:
    import imagecodecs

    profile = imagecodecs.cms_profile("rgb", whitepoint=_D50, primaries=_PROPHOTO, gamma=1.0)
    # Editors show its name. ROMM is ProPhoto's name in the standard, and fits in the place of the old one.
    return bytes(profile).replace("RGB built-in".encode("utf-16-be"), "ROMM, linear".encode("utf-16-be"))


def _metadata(data: bytes, raw: Any, colour_space: int, warn: Warn) -> Metadata:
    """The tags about the photograph. Those about the sensor's data would make the result pass for a raw file."""
    block, entries = _own_tags(data)
    if not find(entries, EXIF_DIRECTORY) and find((other := _preview_tags(raw)).first.entries, EXIF_DIRECTORY):
        block, entries = other, other.first.entries
    packet = xmp.without(found.value, xmp.DEVELOP_SETTINGS) if (found := find(entries, _XMP)) else None
    if not (entries := [entry for entry in entries if entry.code in exif.SHARED_WITH_TIFF]):
        warn("its EXIF data could not be read")
        return Metadata(xmp=packet)
    built = exif.Exif(exif.build(entries, block.dialect, warn))
    built.set(_COLOUR_SPACE, [colour_space])
    return Metadata(exif=bytes(built), xmp=packet)


def _own_tags(data: bytes) -> tuple[exif.Exif, list[Entry]]:
    if data.startswith(b"\0MRM") and (match := re.search(rb"\0TTW(....)(?=MM)", data[: 1 << 20], re.DOTALL)):
        data = data[match.end() : match.end() + int.from_bytes(match[1])]  # Minolta keeps them in a block
    if data.startswith((b"II", b"MM")):
        block = exif.Exif(data)
        return block, block.first.entries
    boxes = {  # Canon's CR3 keeps each directory in a box
        match[2]: exif.Exif(data[match.end() : match.start() + int.from_bytes(match[1])])
        for match in re.finditer(rb"(\0...)(CMT[124])(?=II\*\0)", data[: 1 << 20], re.DOTALL)
    }
    block = boxes.get(b"CMT1") or exif.Exif(b"")
    below = [
        Entry(code, LONG, b"", tuple(boxes[name].first.entries)) for name, code in _CR3_BOXES.items() if name in boxes
    ]
    return block, [*(entry for entry in block.first.entries if entry.children is None), *below]


def _preview_tags(raw: Any) -> exif.Exif:
    """Fujifilm keeps the EXIF in the embedded JPEG."""
    from PIL import Image

    with suppress(Exception), Image.open(io.BytesIO(raw.extract_thumb().data)) as image:
        return exif.Exif(exif.without_prefix(image.info.get("exif")) or b"")
    return exif.Exif(b"")
