"""A stack's axes, as tifffile reads them from the description of ImageJ, OME or an acquisition program."""

import math
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import tifffile

from adpdeblur.formats.codecs.tiff import descriptions, ome
from adpdeblur.formats.codecs.tiff.samples import Source
from adpdeblur.formats.errors import MOST_PAGES
from adpdeblur.formats.metadata.directories import DESCRIPTION, is_imagej
from adpdeblur.formats.scenes import (
    ABSENT,
    UNKNOWN_VOXEL,
    Scene,
    Voxel,
    as_json,
    hold_each_page_once,
    microns,
    positive,
    usual_step,
)
from adpdeblur.formats.streams import Metered, name_of

# tifffile's kinds of series that name axes, the most telling first.
_KINDS = ("ome", "shaped", "lsm", "mmstack", "imagej", "fluoview", "stk", "sis", "scanimage")
_PROGRAMS = {"mmstack": "micromanager"} | {kind: kind for kind in ("lsm", "fluoview", "stk", "sis", "scanimage")}
_BY_RESOLUTION_UNIT = {3: "cm", 4: "mm", 5: "um"}  # inches are what every program writes when it knows nothing
_UNNAMED = "QI"  # tifffile's letters for an axis of unknown meaning
_GUESS = (
    "its description does not tell the axes of these pages, so all were taken as depth; "
    "if they hold channels or times, save it from Fiji as a hyperstack"
)

Planes = dict[int, range]  # the numbers of a directory's pages, by its offset


def scenes_of(stream: BinaryIO, first: tifffile.TiffPage, source: Source, planes: Planes) -> tuple[Scene, ...]:
    """By the first description that accounts for every page."""
    count = sum(map(len, planes.values()))
    texts = [entry.value.rstrip(b"\0") for entry in source.entries if entry.code == DESCRIPTION]
    xml, voxel = next(filter(ome.describes, texts), b""), _voxel(first, texts, source)
    kinds = [kind for kind in _KINDS if _is_of_kind(first, kind, xml)]
    for kind in kinds:
        with suppress(Exception):  # tifffile raises anything at all on a damaged description
            images = ome.own_images(xml, name_of(stream)) if kind == "ome" else ome.Images("", {})
            if kind == "ome" and not images.facts:  # it only names another file
                continue
            scenes = _scenes(stream, kind, kinds, images, voxel, planes)
            if kind == "shaped" and len(scenes) == count > 1:  # pages that were appended one by one
                return (Scene.along_depth(count, voxel=voxel),)
            if hold_each_page_once(scenes, count):
                return scenes
    return (Scene.along_depth(count, voxel=voxel, guess=_GUESS if kinds and count > 1 else ""),)


def _is_of_kind(first: tifffile.TiffPage, kind: str, xml: bytes) -> bool:
    return bool(xml if kind == "ome" else getattr(first, "is_micromanager" if kind == "mmstack" else f"is_{kind}"))


def _scenes(
    stream: BinaryIO, kind: str, kinds: list[str], images: ome.Images, voxel: Voxel, planes: Planes
) -> tuple[Scene, ...]:
    """By this one of the file's kinds of description."""
    flags: dict[str, Any] = {f"is_{other}": False for other in kinds if other != kind}
    with tifffile.TiffFile(Metered(stream), omexml=images.xml or None, **flags) as file:  # type: ignore[arg-type]
        if kind == "mmstack":
            _check_index_map(file)
        facts = {"voxel": voxel, "needs_ome": kind not in ("imagej", "shaped")}
        if kind in _PROGRAMS:
            with suppress(Exception):  # the axes are sound without them
                facts |= _acquisition(getattr(file, f"{_PROGRAMS[kind]}_metadata"), kind)
        return tuple(
            _scene(series, planes, facts | images.facts.get(series.name, {}))
            for series in file.series
            if series.kind == kind and not series.keyframe.is_reduced
        )


def _acquisition(settings: dict[str, Any], kind: str) -> dict[str, Any]:
    """The fields of a scene, from the block of a program's own that a result's tags cannot keep."""
    facts: dict[str, Any] = {"settings": as_json(settings) if settings else ""}
    if kind == "lsm":
        measured = usual_step(settings.get("TimeStamps", ()))
        facts["interval"] = positive(settings.get("TimeIntervall")) if math.isnan(measured) else measured
    return facts


def _check_index_map(file: tifffile.TiffFile) -> None:
    """tifffile makes room for every plane that lies between the places which Micro-Manager lists."""
    places = (file.micromanager_metadata or {})["IndexMap"][:, :4]
    if math.prod(int(side) + 1 for side in np.ptp(places, axis=0)) > MOST_PAGES:
        raise ValueError("too many planes")


def _scene(series: tifffile.TiffPageSeries, planes: Planes, facts: dict[str, Any]) -> Scene:
    pages = [page for stored in series for page in (planes[stored.offset] if stored and stored.offset else [ABSENT])]
    shape = list(series.shape)
    while math.prod(shape) > len(pages):  # the axes within a page
        shape.pop()
    if math.prod(series.shape[len(shape) :]) != series.keyframe.size:
        raise ValueError("the series does not consist of its pages")
    axes = series.axes[: len(shape)].upper()
    depth = max(map(axes.rfind, _UNNAMED))
    if "Z" not in axes and depth >= 0:
        axes = f"{axes[:depth]}Z{axes[depth + 1 :]}"
    return Scene.of(np.reshape(pages, shape), axes, **facts)


def _voxel(first: tifffile.TiffPage, texts: list[bytes], source: Source) -> Voxel:
    lsm = first.tags.valueof("CZ_LSMINFO")
    if isinstance(lsm, dict):
        z, y, x = (microns(lsm.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
        return z, y, x
    facts = descriptions.imagej_facts(next(filter(is_imagej, texts), b""))
    unit = facts.get("unit", "")
    depth = microns(facts.get("spacing", 1 if "slices" in facts else 0), facts.get("zunit", unit))  # 1 is left out
    if source.resolution is None:
        return depth, *UNKNOWN_VOXEL[1:]
    across, down, code = source.resolution
    own = _BY_RESOLUTION_UNIT.get(code, "")
    return (
        depth,
        microns(down[1] / down[0], facts.get("yunit", unit) or own),
        microns(across[1] / across[0], unit or own),
    )
