"""A blur that varies over the picture, as users hold it."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.orientation import inverse_turn, reversed_axes
from adpdeblur.kernels.resampling import resample_kernel, resampled_side
from adpdeblur.kernels.support import check_side

KINDS = ("shake", "lens", "focus", "local", "layers")
MOST_NODES = 65  # along one side
MOST_LAYERS = 64
MOST_ENTRIES = 100_000_000  # of all the kernels together
USE_THE_MIDDLE = "give the kernel of its middle, NAME.kernel.npy, which `adpdeblur kernel FIELD -o FILE.npy` also saves"

_CLOCKWISE, _ANTICLOCKWISE = 6, 8
_SAME_SCALE = 0.005  # a raw file has a few more rows and columns than its JPEG


def checksum(pixels: np.ndarray) -> int:
    """Of a sample of a picture's first channel, which tells it from the others of a series."""
    step = max(1, min(pixels.shape[:2]) // 64)
    return zlib.crc32(np.atleast_3d(pixels)[::step, ::step, 0].astype("<f4").tobytes())


@dataclass(frozen=True, eq=False)
class KernelField:
    """Kernels on an even grid of nodes, blended bilinearly between. The outer nodes lie on the sides of a rectangle.

    The rectangle is the picture's outline, unless a part was cut out of that picture.
    """

    kernels: np.ndarray  # (rows, columns, h, w, 1 or C) in float64, with odd h and w. Each plane sums to 1
    size: tuple[float, ...]  # the rectangle's height and width, in pixels
    kind: str  # one of KINDS
    blurred: np.ndarray | None = None  # a coarse map of the rectangle, from 0 (sharp) to 255 (under the kernels)
    corner: tuple[float, ...] = (0.0, 0.0)  # the rectangle's top left, from the picture's
    picture: tuple[int, ...] | None = None  # that picture's height and width, if they may differ from `size`
    orientation: int = 1  # the EXIF orientation that turned it upright from the sensor's rows and columns
    layers: np.ndarray | None = None  # (K, h, w): further kernels, for all channels
    shares: np.ndarray | None = None  # (K, rows, columns): their maps of the rectangle, as `blurred` is the nodes'
    layers_factor: int = 1  # by which the picture is downsampled for the blur-map network
    source: int | None = None  # the `checksum` of the picture whose blur the maps show

    @property
    def picture_shape(self) -> tuple[int, ...]:
        return self.picture or tuple(map(round, self.size))

    def laid_on(self, pixels: np.ndarray, orientation: int) -> "KernelField":
        """As the field of this whole picture."""
        source = None if self.blurred is None else self.source or checksum(pixels)
        return replace(self, picture=pixels.shape[:2], orientation=orientation, source=source)

    def relative_to(self, top: float, left: float) -> "KernelField":
        """For a crop that starts there."""
        return replace(self, corner=(self.corner[0] - top, self.corner[1] - left))

    @property
    def middle(self) -> np.ndarray:
        """As (h, w) or (h, w, C)."""
        rows, columns = (slice((count - 1) // 2, count // 2 + 1) for count in self.kernels.shape[:2])
        kernel = self.kernels[rows, columns].mean((0, 1))
        return kernel[..., 0] if kernel.shape[2] == 1 else kernel


# Laying a field on another picture from the same camera, which may be turned or resized


def fitted(field: KernelField, pixels: np.ndarray, orientation: int, warn: Warn) -> KernelField:
    """For a whole picture, which that EXIF orientation has made upright."""
    shape = pixels.shape[:2]
    if field.source is not None and field.source == checksum(_as_held(pixels, orientation, field.orientation)):
        field = replace(field, source=checksum(pixels))
    field = _turn_to(field, shape, orientation, warn)
    if field.picture_shape != shape:
        warn(
            f"the field is for {_in_words(field.picture_shape)} px, and was resized to this {_in_words(shape)} picture"
        )
        field = _resize(field, shape)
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
    for turn in inverse_turn(orientation), other:
        pixels = np.flip(pixels.swapaxes(0, 1) if turn >= 5 else pixels, reversed_axes(turn))
    return pixels


def _turn_to(field: KernelField, shape: tuple[int, ...], orientation: int, warn: Warn) -> KernelField:
    own = field.picture_shape
    if _is_similar(own[::-1] if (field.orientation >= 5) != (orientation >= 5) else own, shape):
        return _turn(_turn(field, inverse_turn(field.orientation)), orientation)
    # An editor has turned one of the two pictures for good, and dropped its tag.
    if _is_similar(own, shape):
        warn("only one of this picture and the field's says how the camera was held; it was taken to be the same way")
        return field
    if _is_similar(own[::-1], shape):
        turn, way = (_CLOCKWISE, "clockwise") if shape[0] > shape[1] else (_ANTICLOCKWISE, "anticlockwise")
        warn(f"no tag says which way the camera was turned, so the field was turned {way}; it may be upside down")
        return _turn(field, turn)
    raise InputError(
        f"the field is for {_in_words(own)} px, and this {_in_words(shape)} picture has other proportions; "
        f"use the uncropped picture with --region, or {USE_THE_MIDDLE}"
    )


def _is_similar(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    rounding = 1 / min(*first, *second)
    return abs(math.log(first[0] * second[1] / (first[1] * second[0]))) <= max(_SAME_SCALE, rounding)


def _turn(field: KernelField, orientation: int) -> KernelField:
    kernels, picture = field.kernels, field.picture_shape
    size, corner, backwards = field.size, field.corner, reversed_axes(orientation)
    if orientation >= 5:
        kernels, size, corner, picture = kernels.transpose(1, 0, 3, 2, 4), size[::-1], corner[::-1], picture[::-1]

    def planes(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return np.flip(values.mT if orientation >= 5 else values, tuple(axis - 2 for axis in backwards)).copy()

    return replace(
        field,
        kernels=np.flip(kernels, tuple(axis + by for axis in backwards for by in (0, 2))).copy(),
        blurred=planes(field.blurred),
        layers=planes(field.layers),
        shares=planes(field.shares),
        size=size,
        corner=tuple(picture[i] - size[i] - at if i in backwards else at for i, at in enumerate(corner)),
        picture=picture,
    )


def _resize(field: KernelField, shape: tuple[int, ...]) -> KernelField:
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
