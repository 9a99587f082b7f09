"""Camera raw files, through the `raw` extra. They are developed to linear light, in which blur is a convolution."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from adpdeblur.formats.errors import Refusal, Warn, check_size, import_extra, nothing_printed
from adpdeblur.formats.metadata import exif, xmp
from adpdeblur.formats.metadata.directories import EXIF_DIRECTORY, GPS_DIRECTORY, LONG, Entry, find, value_of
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

Tags = dict[int, Any]  # numbers as arrays, and other values as bytes

_DNG_VERSION, _ANALOG_BALANCE, _NEUTRAL, _WHITE_XY = 50706, 50727, 50728, 50729
_ACTIVE_AREA, _OPCODES_AFTER_LINEARISING, _USER_CROP = 50829, 51009, 51125
_CALIBRATIONS = ((50778, 50721, 50723), (50779, 50722, 50724))  # illuminant, colour matrix, camera calibration
# By EXIF's LightSource. All the others are daylight.
_KELVINS = {2: 4150, 3: 2850, 10: 6500, 11: 7500, 12: 6400, 13: 5050, 14: 4150, 15: 3525, 16: 2925, 17: 2850}
_KELVINS |= {18: 4870, 19: 6770, 21: 6500, 22: 7500, 23: 5000, 24: 3200}
_DAYLIGHT = 5500
_GAIN_MAP = 9
_GAIN_MAP_HEADER = struct.Struct(">10I4dI")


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
            sizes = _unpack(raw, limit)
        except rawpy.LibRawFileUnsupportedError as error:
            raise Refusal(_UNKNOWN_CODEC) from error
        metadata = _metadata(data, raw, _UNCALIBRATED if for_editing else _SRGB, warnings.append)
        tags = _read_dng_tags(data)
        _apply_gain_maps(raw, tags)
        pixels = raw.postprocess(
            output_color=rawpy.ColorSpace.ProPhoto if for_editing else rawpy.ColorSpace.sRGB,
            output_bps=16,
            gamma=(1, 1),
            user_flip=0,
            no_auto_bright=True,
            adjust_maximum_thr=0,  # or the frame's brightest pixel would be taken for white
            **_white_balance(raw, tags, warnings.append),
        )
    pixels = np.ascontiguousarray(_user_crop(_default_crop(pixels, sizes), tags))
    if for_editing:
        metadata = replace(metadata, icc=_linear_prophoto_profile(), exposure=1.0, stays_linear=True)
    else:
        metadata = replace(metadata, icc=_srgb_profile(), exposure=_exposure(pixels))
    colour = pixels if pixels.shape[2] == 3 else pixels[..., :1].repeat(3, 2)  # the profile is one of RGB
    return Picture([upright(Page(colour, None, metadata), _ORIENTATIONS.get(sizes.flip, 1))], "dng", warnings)


def _unpack(raw: Any, limit: int) -> Any:
    sizes = raw.sizes
    stretch = max(sizes.pixel_aspect, 1 / sizes.pixel_aspect)  # to square pixels
    check_size(sizes.raw_width, sizes.raw_height, limit)
    check_size(round(sizes.width * stretch), sizes.height, limit)
    raw.unpack()
    return sizes


def _white_balance(raw: Any, tags: Tags, warn: Warn) -> dict[str, Any]:
    """LibRaw's options. If it finds no multipliers, it takes the scene to be grey on average, even a sunset."""
    multipliers = _dng_white_balance(tags)
    if multipliers:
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
    if not find(entries, EXIF_DIRECTORY):
        in_preview = _preview_tags(raw)
        if find(in_preview.first.entries, EXIF_DIRECTORY):
            block, entries = in_preview, in_preview.first.entries
    packet = xmp.without(value_of(entries, _XMP), xmp.DEVELOP_SETTINGS) or None
    entries = [entry for entry in entries if entry.code in exif.SHARED_WITH_TIFF]
    if not entries:
        warn("its EXIF data could not be read")
        return Metadata(xmp=packet)
    built = exif.Exif(exif.build(entries, block.dialect, warn))
    built.set(_COLOUR_SPACE, [colour_space])
    return Metadata(exif=bytes(built), xmp=packet)


def _own_tags(data: bytes) -> tuple[exif.Exif, list[Entry]]:
    minolta = re.search(rb"\0TTW(....)(?=MM)", data[: 1 << 20], re.DOTALL) if data.startswith(b"\0MRM") else None
    if minolta:  # it keeps them in a block
        data = data[minolta.end() : minolta.end() + int.from_bytes(minolta[1])]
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


# What a DNG says of its development, and LibRaw does not apply. The chapters are those of Adobe's specification


def _read_dng_tags(data: bytes) -> Tags:
    """Those of the first directory and of the sensor's. Empty for a file that is no DNG."""
    with suppress(Exception), tifffile.TiffFile(io.BytesIO(data)) as file:  # most raw files are no sound TIFF
        first = file.pages.first
        if _DNG_VERSION in first.tags:
            sensor = next(page for page in [first, *(first.pages or ())] if page.aspage().subfiletype == 0).aspage()
            return {
                tag.code: _tag_value(tag) for page in (first, sensor) for tag in page.tags if tag.code > _DNG_VERSION
            }
    return {}


def _tag_value(tag: tifffile.TiffTag) -> Any:
    if isinstance(tag.value, bytes | str | dict):
        return tag.value
    numbers = np.ravel(tag.value).astype(float)
    is_rational = tag.dtype in (tifffile.DATATYPE.RATIONAL, tifffile.DATATYPE.SRATIONAL)
    return numbers[::2] / numbers[1::2] if is_rational else numbers


def _dng_white_balance(tags: Tags) -> list[float] | None:
    """LibRaw's four multipliers, if the white is stated as a chromaticity.

    The camera sees it as AnalogBalance · CameraCalibration · ColorMatrix · XYZ. Two calibrations are interpolated
    in the inverse of the colour temperature ("Mapping Camera Color Space to CIE XYZ Space").
    """
    calibrations = [codes for codes in _CALIBRATIONS if codes[1] in tags]
    if _NEUTRAL in tags or _WHITE_XY not in tags or not calibrations:
        return None
    x, y = tags[_WHITE_XY]
    slope = (x - 0.3320) / (0.1858 - y)
    kelvins = max(float(np.polyval([449, 3525, 6823.3, 5520.33], slope)), 1000)  # McCamy 1992
    inverses = [1 / _KELVINS.get(int(tags.get(light, [0])[0]), _DAYLIGHT) for light, _, _ in calibrations]
    span = inverses[-1] - inverses[0]
    share = np.clip((1 / kelvins - inverses[0]) / span, 0, 1) if span else 0.0
    matrices = [tags[code].reshape(-1, 3) for _, code, _ in calibrations]
    colours = len(matrices[0])
    corrections = [tags.get(code, np.eye(colours)).reshape(colours, colours) for _, _, code in calibrations]
    matrix, correction = ((1 - share) * pair[0] + share * pair[-1] for pair in (matrices, corrections))
    neutral = tags.get(_ANALOG_BALANCE, 1) * (correction @ matrix @ [x / y, 1, (1 - x - y) / y])
    if not (np.isfinite(neutral) & (neutral > 0)).all():
        return None
    multipliers = (neutral.max() / neutral).tolist()
    return [*multipliers, multipliers[1]][:4]  # the second green of three colours is the fourth


def _user_crop(pixels: np.ndarray, tags: Tags) -> np.ndarray:
    """The aspect or digital zoom that was chosen. `pixels` are H×W×C, cut to the default crop and not yet turned."""
    if len(tags.get(_USER_CROP, ())) != 4:
        return pixels
    top, left, bottom, right = tags[_USER_CROP]
    if not (0 <= top < bottom <= 1 and 0 <= left < right <= 1):
        return pixels
    height, width = pixels.shape[:2]
    crop = pixels[round(top * height) : round(bottom * height), round(left * width) : round(right * width)]
    return crop if crop.size else pixels


def _apply_gain_maps(raw: Any, tags: Tags) -> None:
    """To the counts of rawpy's unpacked `raw`, in place. Without them, a phone's corners are dark and tinted."""
    for parameters in _gain_maps(tags.get(_OPCODES_AFTER_LINEARISING, b"")):
        top, left, bottom, right, plane, planes, row_pitch, column_pitch, *grid = _GAIN_MAP_HEADER.unpack_from(
            parameters
        )
        down, across, row_spacing, column_spacing, row_origin, column_origin, map_planes = grid
        gains = np.frombuffer(parameters, ">f4", down * across * map_planes, _GAIN_MAP_HEADER.size)
        gains = gains.reshape(down, across, map_planes)
        sensor = np.atleast_3d(raw.raw_image)
        first_row, first_column, last_row, last_column = map(int, tags.get(_ACTIVE_AREA, (0, 0, *sensor.shape[:2])))
        active = np.s_[first_row:last_row, first_column:last_column]
        height, width = sensor[active].shape[:2]
        window = np.s_[top : bottom or height : row_pitch, left : right or width : column_pitch]
        by_row = _interpolation(((np.arange(height)[window[0]] + 0.5) / height - row_origin) / row_spacing, down)
        by_column = _interpolation(
            ((np.arange(width)[window[1]] + 0.5) / width - column_origin) / column_spacing, across
        )
        blacks = np.array(raw.black_level_per_channel, np.float32)
        for index in range(plane, min(plane + planes, sensor.shape[2])):
            counts = sensor[active][window][..., index]
            black = blacks[raw.raw_colors[active][window]] if raw.raw_image.ndim == 2 else blacks[index]
            gain = by_row @ gains[..., min(index - plane, map_planes - 1)] @ by_column.T
            counts[:] = np.rint(black + (counts - black) * gain).clip(0, raw.white_level)


def _gain_maps(opcodes: bytes) -> Iterator[bytes]:
    """The parameters of each, from a list of opcodes ("Opcode List Processing")."""
    at = 4
    while at + 16 <= len(opcodes):
        kind, _, _, size = struct.unpack_from(">4I", opcodes, at)
        if kind == _GAIN_MAP:
            yield opcodes[at + 16 : at + 16 + size]
        at += 16 + size


def _interpolation(places: np.ndarray, count: int) -> np.ndarray:
    """len(places)×count: the weights that interpolate linearly between so many points, and repeat the outer ones."""
    distances = np.abs(np.nan_to_num(places).clip(0, count - 1)[:, None] - np.arange(count))
    return (1 - distances).clip(0).astype(np.float32)
