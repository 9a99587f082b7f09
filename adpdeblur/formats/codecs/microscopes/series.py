"""From the arrays of a microscope's file to pages and scenes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adpdeblur.formats.errors import Refusal, check_page_count, check_pixel_count, check_size
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.scenes import ABSENT, Scene, Stamp, usual_step

Place = dict[str, int]  # of a plane: its index along each axis of its series, and along T, Z and C in any case

_WITHIN_A_SCENE = (*"TZCYXS",)  # S is the samples of a colour


class Series(NamedTuple):
    sizes: dict[str, int]  # in the array's order. Each step along an axis that no scene has is another scene.
    load: Callable[[], np.ndarray]  # masked where nothing was recorded
    facts: dict[str, Any]  # fields of its scenes
    stamp: Callable[[Place], Stamp] = lambda _: Stamp()
    names: Sequence[str] = ()  # of its scenes, if the user gave them any


def picture_of(every: Sequence[Series], limit: int, format: str) -> Picture:
    _check_sizes(every, limit)
    pages: list[Page] = []
    scenes = [scene for series in every for scene in _add_scenes(series, pages)]
    if not pages:
        raise Refusal("it holds no pictures; export them from the microscope's program as OME-TIFF")
    missing = sum(len(scene.holes()) for scene in scenes)
    warnings = [f"{missing} of its planes were never recorded, and are black in the result"] if missing else []
    return Picture(pages, format, warnings).with_metadata(scenes=tuple(scenes))


def _add_scenes(series: Series, pages: list[Page]) -> list[Scene]:
    """The scenes of a series. Their planes are appended to `pages`."""
    outer = {axis: side for axis, side in series.sizes.items() if axis not in _WITHIN_A_SCENE}
    array, scenes = _in_order(series, [*outer, *_WITHIN_A_SCENE]), []
    count = math.prod(outer.values())
    for number, at in enumerate(np.ndindex(*outer.values())):
        numbers, stamps = np.full(array[at].shape[:3], ABSENT), {}
        for time, depth, channel in np.ndindex(numbers.shape):
            plane = array[at][time, depth, channel]
            if np.ma.getmask(plane).all():
                continue
            numbers[time, depth, channel] = len(pages)
            pages.append(_page(plane))
            place = dict(zip(outer, at, strict=True)) | {"T": time, "Z": depth, "C": channel}
            stamps[time, channel, depth] = series.stamp(place)
        if not stamps:
            continue
        scene = Scene.of(numbers, "TZC", **series.facts, stamps=stamps, needs_ome=True)
        name = series.names[number] if len(series.names) == count else ""
        if not name:
            name = f"{scene.name} #{number + 1}".strip() if count > 1 else scene.name
        scenes.append(replace(scene, name=name, interval=_interval(scene)))
    return scenes


def _interval(scene: Scene) -> float:
    """By the clock if the planes are stamped, since an acquisition often runs slower than it was planned."""
    _, channel, depth = next(iter(scene.stamps))
    measured = usual_step(scene.stamps.get((time, channel, depth), Stamp()).time for time in range(len(scene.pages)))
    return scene.interval if math.isnan(measured) else measured


def _check_sizes(every: Sequence[Series], limit: int) -> None:
    pixels = planes = 0
    for sizes in (series.sizes for series in every):
        width, height = sizes.get("X", 1), sizes.get("Y", 1)
        count = math.prod(side for axis, side in sizes.items() if axis not in ("Y", "X", "S"))
        check_size(width, height, limit, count if min(sizes.values(), default=0) > 0 else 0)
        pixels, planes = pixels + width * height * count * math.ceil(sizes.get("S", 1) / 4), planes + count
    check_pixel_count(pixels, limit)
    check_page_count(planes)


def _in_order(series: Series, order: list[str]) -> np.ndarray:
    """Its array, with these axes."""
    sizes = {axis: 1 for axis in order if axis not in series.sizes} | series.sizes
    array = series.load().reshape(*sizes.values())
    if array.dtype.kind not in "uif":
        raise Refusal(f"its {array.dtype.name} samples are not read; export real values as OME-TIFF")
    if array.dtype == np.float16:  # OME has no such type
        array = array.astype(np.float32)
    return array.transpose([list(sizes).index(axis) for axis in order])


def _page(plane: np.ndarray) -> Page:
    gaps = np.ma.getmaskarray(plane) if np.ma.is_masked(plane) else None
    return Page(np.require(np.ma.getdata(plane), requirements=["C", "W"]), None, Metadata(), gaps=gaps)
