"""What a DNG says of its development, and LibRaw does not apply. The chapters are those of Adobe's specification."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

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


def read_tags(data: bytes) -> Tags:
    """Those of the first directory and of the sensor's. Empty for a file that is no DNG."""
    with suppress(Exception), tifffile.TiffFile(io.BytesIO(data)) as file:  # most raw files are no sound TIFF
        first = file.pages.first
        if _DNG_VERSION in first.tags:
            sensor = next(page for page in [first, *(first.pages or ())] if page.aspage().subfiletype == 0).aspage()
            return {tag.code: _value(tag) for page in (first, sensor) for tag in page.tags if tag.code > _DNG_VERSION}
    return {}


def _value(tag: tifffile.TiffTag) -> Any:
    if isinstance(tag.value, bytes | str | dict):
        return tag.value
    numbers = np.ravel(tag.value).astype(float)
    is_rational = tag.dtype in (tifffile.DATATYPE.RATIONAL, tifffile.DATATYPE.SRATIONAL)
    return numbers[::2] / numbers[1::2] if is_rational else numbers


def white_balance(tags: Tags) -> list[float] | None:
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


def user_crop(pixels: np.ndarray, tags: Tags) -> np.ndarray:
    """The aspect or digital zoom that was chosen. `pixels` are H×W×C, cut to the default crop and not yet turned."""
    if len(tags.get(_USER_CROP, ())) != 4:
        return pixels
    top, left, bottom, right = tags[_USER_CROP]
    if not (0 <= top < bottom <= 1 and 0 <= left < right <= 1):
        return pixels
    height, width = pixels.shape[:2]
    crop = pixels[round(top * height) : round(bottom * height), round(left * width) : round(right * width)]
    return crop if crop.size else pixels


def apply_gain_maps(raw: Any, tags: Tags) -> None:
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
