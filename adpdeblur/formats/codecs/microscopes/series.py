"""From the arrays of a microscope's file to pages and scenes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adpdeblur.formats.errors import Refusal, check_page_count, check_pixel_count, check_size
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.scenes import ABSENT, Scene

_WITHIN_A_SCENE = "TCZYXS"  # S is the samples of a colour


class Series(NamedTuple):
    sizes: dict[str, int]  # in the array's order. Each step along an axis that no scene has is another scene.
    load: Callable[[], np.ndarray]  # masked where nothing was recorded
    facts: dict[str, Any]  # fields of its scenes


def picture_of(every: Sequence[Series], limit: int, format: str) -> Picture:
    _check_sizes(every, limit)
    pages: list[Page] = []
    scenes: list[Scene] = []
    missing = 0
    for series in every:
        arrays, name = _by_scene(series), series.facts.get("name", "")
        for number, array in enumerate(arrays, 1):
            numbers = np.full(array.shape[:3], ABSENT)
            for place in np.ndindex(numbers.shape):
                if np.ma.getmask(array[place]).all():
                    missing += 1
                else:
                    numbers[place] = len(pages)
                    pages.append(_page(array[place]))
            if numbers.max() != ABSENT:
                own = {"name": f"{name} #{number}".strip() if len(arrays) > 1 else name, "needs_ome": True}
                scenes.append(Scene.of(numbers, "TZC", **series.facts | own))
    if not pages:
        raise Refusal("it holds no pictures; export them from the microscope's program as OME-TIFF")
    warnings = [f"{missing} of its planes were never recorded, and are missing from the result too"] if missing else []
    lost = f"the {format.upper()} file's further acquisition settings"
    return Picture(pages, format, warnings).with_metadata(scenes=tuple(scenes), native_name=lost)


def _check_sizes(every: Sequence[Series], limit: int) -> None:
    pixels = planes = 0
    for sizes, _, _ in every:
        width, height = sizes.get("X", 1), sizes.get("Y", 1)
        count = math.prod(side for axis, side in sizes.items() if axis not in ("Y", "X", "S"))
        check_size(width, height, limit, count if min(sizes.values(), default=0) > 0 else 0)
        pixels, planes = pixels + width * height * count * math.ceil(sizes.get("S", 1) / 4), planes + count
    check_pixel_count(pixels, limit)
    check_page_count(planes)


def _by_scene(series: Series) -> np.ndarray:
    """N×T×Z×C×Y×X×S."""
    sizes = {axis: 1 for axis in _WITHIN_A_SCENE if axis not in series.sizes} | series.sizes
    array = series.load().reshape(*sizes.values())
    if array.dtype.kind not in "uif":
        raise Refusal(f"its {array.dtype.name} samples are not read; export real values as OME-TIFF")
    order = [axis for axis in sizes if axis not in [*_WITHIN_A_SCENE]] + [*"TZCYXS"]
    array = array.transpose([list(sizes).index(axis) for axis in order])
    return array.reshape(-1, *array.shape[-6:])


def _page(plane: np.ndarray) -> Page:
    gaps = np.ma.getmaskarray(plane) if np.ma.is_masked(plane) else None
    return Page(np.require(np.ma.getdata(plane), requirements=["C", "W"]), None, Metadata(), gaps=gaps)
