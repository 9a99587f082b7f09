"""Laying a field on another picture from the same camera, which may be turned or resized."""

import math
from dataclasses import replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.kernels.field_files import USE_THE_MIDDLE
from adpdeblur.kernels.fields import MOST_ENTRIES, KernelField, checksum
from adpdeblur.kernels.load import Warn
from adpdeblur.kernels.resampling import resample_kernel, resampled_side
from adpdeblur.kernels.support import check_side

# By EXIF orientation: from 5 on the axes are swapped, and then these are reversed.
_REVERSED = {1: (), 2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (1,), 7: (0, 1), 8: (0,)}
_CLOCKWISE, _ANTICLOCKWISE = 6, 8
_INVERSE = {_CLOCKWISE: _ANTICLOCKWISE, _ANTICLOCKWISE: _CLOCKWISE}  # each of the others undoes itself
_SAME_SCALE = 0.005  # a raw file has a few more rows and columns than its JPEG


def fitted(field: KernelField, pixels: np.ndarray, orientation: int, warn: Warn) -> KernelField:
    """For a whole picture, which that EXIF orientation has made upright."""
    shape = pixels.shape[:2]
    if field.source is not None and field.source == checksum(_as_held(pixels, orientation, field.orientation)):
        field = replace(field, source=checksum(pixels))
    field = _turned_to(field, shape, orientation, warn)
    if field.picture_shape != shape:
        warn(
            f"the field is for {_in_words(field.picture_shape)} px, and was resized to this {_in_words(shape)} picture"
        )
        field = _resized(field, shape)
    if math.prod(field.size) < 0.9 * math.prod(shape):
        warn("the field was found in a region of its picture; beyond that, the blur at the region's edge is assumed")
    return replace(field, picture=shape, orientation=orientation)


def check_map(field: KernelField, pixels: np.ndarray, warn: Warn) -> None:
    """A map of where things were blurred restores only its own picture. `field` is `fitted` to the pixels."""
    if field.blurred is None:
        return
    if field.source is None:
        warn("this field maps where one picture is blurred, and does not say which; it is wrong for any other")
    elif field.source != checksum(pixels):
        raise InputError(f"the field maps where another picture is blurred; leave it out, or {USE_THE_MIDDLE}")


def _as_held(pixels: np.ndarray, orientation: int, other: int) -> np.ndarray:
    """Pixels that one EXIF orientation has made upright, as the other would have turned them."""
    for turn in _INVERSE.get(orientation, orientation), other:
        pixels = np.flip(pixels.swapaxes(0, 1) if turn >= 5 else pixels, _REVERSED[turn])
    return pixels


def _turned_to(field: KernelField, shape: tuple[int, ...], orientation: int, warn: Warn) -> KernelField:
    own = field.picture_shape
    if _is_similar(own[::-1] if (field.orientation >= 5) != (orientation >= 5) else own, shape):
        return _turned(_turned(field, _INVERSE.get(field.orientation, field.orientation)), orientation)
    # An editor has turned one of the two pictures for good, and dropped its tag.
    if _is_similar(own, shape):
        warn("only one of this picture and the field's says how the camera was held; it was taken to be the same way")
        return field
    if _is_similar(own[::-1], shape):
        turn, way = (_CLOCKWISE, "clockwise") if shape[0] > shape[1] else (_ANTICLOCKWISE, "anticlockwise")
        warn(f"no tag says which way the camera was turned, so the field was turned {way}; it may be upside down")
        return _turned(field, turn)
    raise InputError(
        f"the field is for {_in_words(own)} px, and this {_in_words(shape)} picture has other proportions; "
        f"use the uncropped picture with --region, or {USE_THE_MIDDLE}"
    )


def _is_similar(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    rounding = 1 / min(*first, *second)
    return abs(math.log(first[0] * second[1] / (first[1] * second[0]))) <= max(_SAME_SCALE, rounding)


def _turned(field: KernelField, orientation: int) -> KernelField:
    kernels, picture = field.kernels, field.picture_shape
    size, corner, reversed_axes = field.size, field.corner, _REVERSED[orientation]
    if orientation >= 5:
        kernels, size, corner, picture = kernels.transpose(1, 0, 3, 2, 4), size[::-1], corner[::-1], picture[::-1]

    def planes(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return np.flip(values.mT if orientation >= 5 else values, tuple(axis - 2 for axis in reversed_axes)).copy()

    return replace(
        field,
        kernels=np.flip(kernels, tuple(axis + by for axis in reversed_axes for by in (0, 2))).copy(),
        blurred=planes(field.blurred),
        layers=planes(field.layers),
        shares=planes(field.shares),
        size=size,
        corner=tuple(picture[i] - size[i] - at if i in reversed_axes else at for i, at in enumerate(corner)),
        picture=picture,
    )


def _resized(field: KernelField, shape: tuple[int, ...]) -> KernelField:
    scales = [new / old for new, old in zip(shape, field.picture_shape, strict=True)]
    size, corner = (tuple(np.multiply(pair, scales).tolist()) for pair in (field.size, field.corner))
    kernels, scale = field.kernels, math.sqrt(math.prod(scales))
    if abs(scale - 1) > _SAME_SCALE:
        sides = [resampled_side(side, scale, cubic=True) for side in kernels.shape[2:4]]
        check_side(max(sides), 2, "the resized field")
        if kernels[:, :, 0, 0].size * math.prod(sides) > MOST_ENTRIES:
            raise InputError(f"the field would have over {MOST_ENTRIES:,} entries at this size; shrink the picture")
        kernels = np.moveaxis(resample_kernel(np.moveaxis(kernels, 4, 2), scale, cubic=True), 2, 4)
        if field.layers is not None:
            factor = max(1, round(field.layers_factor * scale))
            field = replace(field, layers=resample_kernel(field.layers, scale, cubic=True), layers_factor=factor)
    return replace(field, kernels=kernels, size=size, corner=corner)


def _in_words(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[0]}"
