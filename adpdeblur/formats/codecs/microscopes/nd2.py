"""Nikon's ND2."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.microscopes.series import Place, Series, picture_of
from adpdeblur.formats.errors import MOST_PAGES, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import (
    UNKNOWN_VOXEL,
    Channel,
    Stamp,
    Voxel,
    airy_units,
    as_json,
    finite,
    immersion_index,
    positive,
)
from adpdeblur.formats.streams import Metered

# A channel has several flags, and the first of these decides.
_MODES = {
    **dict.fromkeys(("brightfield", "phaseContrast", "diContrast", "transmitDetector"), "BrightField"),
    **dict.fromkeys(("SIM", "iSIM", "sora", "liveSR"), "StructuredIllumination"),
    **dict.fromkeys(("dsdConfocal", "RCM", "VCS"), "Other"),
    "multiphoton": "MultiPhotonMicroscopy",
    "TIRF": "TIRF",
    "laserScanConfocal": "LaserScanningConfocalMicroscopy",
    "spinningDiskConfocal": "SpinningDiskConfocal",
    "sweptFieldConfocalPinhole": "SweptFieldConfocal",
    "sweptFieldConfocalSlit": "SlitScanConfocal",
    "fluorescence": "WideField",
}
_WITHIN_A_FRAME = ("C", "Y", "X", "S")

Record = dict[str, Any]  # what was logged with a frame


def read(file: BinaryIO, limit: int) -> Picture:
    with import_extra("nd2", "microscopy", "ND2").ND2File(Metered(file)) as nd2:
        # For the log, the library lists every frame that was planned, which an open-ended plan makes endless.
        has_log = _planned(nd2) <= MOST_PAGES
        events = _optional(nd2.events, []) if has_log else []
        records = {event["Index"]: event for event in events if "Index" in event}
        channels = nd2.metadata.channels or []
        times = _loop(nd2, "TimeLoop")
        facts = {
            "voxel": _voxel(channels[0].volume, _loop(nd2, "ZStackLoop")) if channels else UNKNOWN_VOXEL,
            "channels": tuple(map(_channel, channels)),
            "interval": positive(times.periodDiff.avg) / 1000 if times else math.nan,
            "settings": _settings(nd2, events),
        }
        frame = {axis: side for axis, side in nd2.sizes.items() if axis in _WITHIN_A_FRAME}
        points = getattr(_loop(nd2, "XYPosLoop"), "points", [])
        first_point = _optional(lambda: [nd2.frame_metadata(0).channels[0].position], []) if has_log else []
        every = []
        for first, loops in _runs(nd2):
            load = partial(_frames, nd2, first, math.prod(loops.values()))
            stamp = partial(_stamp, records, first, loops, points or first_point)
            every.append(Series(loops | frame, load, facts, stamp, [point.name or "" for point in points]))
        if len(every) > 1:
            every[1] = every[1]._replace(facts=facts | {"name": "further frames"}, names=())
        picture = picture_of(every, limit, "nd2")
        if has_log and _optional(lambda: nd2.binary_data, None):
            picture.warnings.append("its binary layers were drawn on the input, and were left out")
        return picture


def _optional(read: Callable[[], Any], default: Any) -> Any:
    """The library raises anything at all where a file lacks some metadata, and old files lack most."""
    with suppress(Exception):
        return read()
    return default


def _loop(nd2: Any, kind: str) -> Any:
    return next((loop.parameters for loop in nd2.experiment if loop.type == kind), None)


def _planned(nd2: Any) -> int:
    """The number of frames."""
    return math.prod(side for axis, side in nd2.sizes.items() if axis not in _WITHIN_A_FRAME)


def _runs(nd2: Any) -> list[tuple[int, dict[str, int]]]:
    """The first frame and the loops of each series. An experiment may stop early, or run on past its plan."""
    loops = {axis: side for axis, side in nd2.sizes.items() if axis not in _WITHIN_A_FRAME}
    planned, recorded = _planned(nd2), nd2.attributes.sequenceCount
    if not loops or (nd2.experiment[0].type.endswith("TimeLoop") and "T" not in loops):
        loops = {"T": 1} | loops
    outermost = next(iter(loops))
    if recorded > planned and outermost != "T":  # nothing says where these frames belong
        return [(0, loops), (planned, {"T": recorded - planned})]
    return [(0, loops | {outermost: math.ceil(recorded * loops[outermost] / planned)})]


def _frames(nd2: Any, first: int, count: int) -> np.ndarray:
    """count×samples, masked where none was recorded. The library would make those up as zeros."""
    planned = _planned(nd2)
    frames = np.ma.masked_array(np.zeros((count, nd2.size // planned), nd2.dtype))
    for at, index in enumerate(range(first, first + count)):
        frame = None
        if index < min(planned, nd2.attributes.sequenceCount):
            frame = nd2.read_frame(index)
        elif index < nd2.attributes.sequenceCount:  # that count may include frames that were discarded
            with suppress(LookupError):
                frame = nd2.read_frame(index)
        if frame is None or (index >= planned and not frame.any()):
            frames[at] = np.ma.masked
        else:
            frames[at] = (frame[..., ::-1] if "S" in nd2.sizes else frame).ravel()  # colours are stored as BGR
    return frames


def _stamp(records: dict[int, Record], first: int, loops: dict[str, int], points: list[Any], place: Place) -> Stamp:
    """As it was logged. Where the stage was not, which the log shows by zeros, its planned point stands in."""
    record = records.get(first + int(np.ravel_multi_index([place[axis] for axis in loops], [*loops.values()])), {})
    x, y, z = (finite(record.get(f"{axis} Coord [µm]")) for axis in "XYZ")
    if not abs(x) + abs(y) > 0:
        is_planned = place.get("P", 0) < len(points) and not first
        x, y, z = points[place.get("P", 0)].stagePositionUm if is_planned else (math.nan,) * 3
        z = z if z and "Z" not in loops else math.nan
    return Stamp(finite(record.get("Time [s]")), x, y, z)


def _settings(nd2: Any, events: list[Record]) -> str:
    parts = {
        "text": _optional(lambda: nd2.text_info, {}),
        "metadata": _optional(nd2.unstructured_metadata, {}),
        "custom": _optional(lambda: nd2.custom_data, {}),
        "regions": _optional(lambda: list(nd2.rois.values()), []),
        "events": events,
    }
    return as_json(parts)


def _voxel(volume: Any, stack: Any) -> Voxel:
    """The rows of a line scan are times."""
    x, y, _ = (
        positive(side) if is_calibrated and kind == "distance" else math.nan
        for side, is_calibrated, kind in zip(
            volume.axesCalibration, volume.axesCalibrated, volume.axesInterpretation, strict=True
        )
    )
    return positive(abs(stack.stepUm)) if stack else math.nan, y, x


def _channel(channel: Any) -> Channel:
    microscope, light = channel.microscope, channel.channel
    flags = microscope.modalityFlags or []
    own = Channel(
        name=light.name,
        mode=next((mode for flag, mode in _MODES.items() if flag in flags), ""),
        aperture=positive(microscope.objectiveNumericalAperture),
        index=immersion_index(microscope.immersionRefractiveIndex),
        emission=positive(light.emissionLambdaNm),
        excitation=positive(light.excitationLambdaNm),
        magnification=positive(microscope.objectiveMagnification),
        colour=(light.color.r, light.color.g, light.color.b) if any(light.color[:3]) else None,
    )
    if "nonDescannedDetector" in flags or own.mode in ("WideField", "BrightField"):
        return own
    # The pinhole's size is stated in the objective's image. A tube lens enlarges that, and a scanner's zoom does not.
    zoom = 1.0 if "laserScanConfocal" in flags else microscope.zoomMagnification or 1.0
    diameter = positive(microscope.pinholeDiameterUm)
    pinhole = positive(airy_units(diameter, own.magnification * zoom, own.aperture, own.emission))
    return replace(own, pinhole=pinhole, pinhole_microns=diameter)
