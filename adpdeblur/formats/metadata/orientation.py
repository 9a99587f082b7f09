"""A page as a viewer shows it, and as its file stores it. EXIF's orientation, 1 to 8, says how the two differ."""

from dataclasses import replace

import numpy as np

from adpdeblur.formats.metadata.exif import ORIENTATION, Exif
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import Scene, Voxel

_UPSIDE_DOWN, _MIRRORED = (3, 4, 7, 8), (2, 3, 6, 7)  # after the axes are swapped, from 5 on
_INVERSE = {6: 8, 8: 6}  # the others undo themselves


def upright(page: Page, orientation: int | None = None) -> Page:
    """The page as a viewer shows it. `orientation` overrides its own EXIF, which goes on describing the stored page."""
    orientation = orientation or (Exif(page.metadata.exif or b"").get(ORIENTATION) or [1])[0]
    if not 2 <= orientation <= 8:
        return page
    page = _turn_page(page, orientation)
    return replace(page, metadata=replace(page.metadata, turn=orientation))


def as_stored(page: Page) -> Page:
    """Undoes `upright`. A crop becomes the same part of the stored page."""
    turn = page.metadata.turn
    if turn == 1:
        return page
    page = _turn_page(page, inverse_turn(turn))
    metadata = replace(page.metadata, turn=1, scenes=turn_scenes(page.metadata.scenes, turn))
    if metadata.given_voxel and turn >= 5:
        metadata = replace(metadata, given_voxel=_transpose(metadata.given_voxel))
    return replace(page, metadata=metadata)


def inverse_turn(orientation: int) -> int:
    return _INVERSE.get(orientation, orientation)


def reversed_axes(orientation: int) -> tuple[int, ...]:
    """Of rows (0) and columns (1), those that run backwards once the two have been swapped, as they are from 5 on."""
    return tuple(axis for axis, flipped in enumerate((_UPSIDE_DOWN, _MIRRORED)) if orientation in flipped)


def remaining_turn(applied: int, wanted: int) -> int:
    """The orientation that shows pixels as `wanted` would, after `applied` has turned them."""
    probe = np.arange(6, dtype=np.uint8).reshape(2, 3, 1)
    start, goal = turn_pixels(probe, applied), turn_pixels(probe, wanted)
    return next(number for number in range(1, 9) if np.array_equal(turn_pixels(start, number), goal))


def turn_scenes(scenes: tuple[Scene, ...], orientation: int) -> tuple[Scene, ...]:
    if orientation < 5:
        return scenes
    return tuple(replace(scene, voxel=_transpose(scene.voxel)) for scene in scenes)


def turn_pixels(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """H×W×C, from stored to shown."""
    # Moving a pixel as one item is twice as fast as moving its channels.
    items = np.ascontiguousarray(pixels).view(f"V{pixels.shape[2] * pixels.itemsize}")
    if orientation >= 5:
        items = items.swapaxes(0, 1)
    down, across = (-1 if orientation in flipped else 1 for flipped in (_UPSIDE_DOWN, _MIRRORED))
    return items[::down, ::across].copy().view(pixels.dtype)


def turn_point(x: float, y: float, size: tuple[float, float], orientation: int) -> tuple[float, float]:
    """From stored to shown. It counts from the corner of the first pixel, and `size` is the shown width and height."""
    if orientation >= 5:
        x, y = y, x
    return size[0] - x if orientation in _MIRRORED else x, size[1] - y if orientation in _UPSIDE_DOWN else y


def _turn_page(page: Page, orientation: int) -> Page:
    size, corner, whole_size, dpi = page.size, page.corner, page.whole_size, page.metadata.dpi
    if orientation >= 5:
        size, corner, whole_size, dpi = size[::-1], corner[::-1], whole_size and whole_size[::-1], dpi and dpi[::-1]
    width, height = whole_size or size
    left = width - size[0] - corner[0] if orientation in _MIRRORED else corner[0]
    top = height - size[1] - corner[1] if orientation in _UPSIDE_DOWN else corner[1]
    return replace(
        page,
        pixels=turn_pixels(page.pixels, orientation),
        alpha=None if page.alpha is None else turn_pixels(page.alpha[..., None], orientation)[..., 0],
        gaps=None if page.gaps is None else turn_pixels(page.gaps, orientation),
        corner=(left, top),
        whole_size=whole_size,
        metadata=replace(page.metadata, dpi=dpi),
    )


def _transpose(voxel: Voxel) -> Voxel:
    return voxel[0], voxel[2], voxel[1]
