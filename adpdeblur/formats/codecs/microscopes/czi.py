"""Zeiss's CZI. czifile decodes the subblocks. They are joined here, since its releases differ in how they do that."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur.formats.codecs.microscopes.series import Series, picture_of
from adpdeblur.formats.errors import Refusal, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import Channel, immersion_index, microns, positive
from adpdeblur.formats.streams import Metered

_EXPORT = "export it from ZEN as OME-TIFF"
_OLD_CODECS = (0, 1, 4)  # none, JPEG and JPEG XR
_TRANSMITTED = ("Brightfield", "Phase", "DIC", "Darkfield")


class _Block(NamedTuple):
    scene: int
    tile: int  # later ones lie on top
    spans: dict[str, range]  # by axis, with the samples of a colour last
    is_resampled: bool  # as the levels of a pyramid are
    load: Callable[[], np.ndarray]


def read(file: BinaryIO, limit: int) -> Picture:
    with import_extra("czifile", "microscopy", "CZI").CziFile(Metered(file)) as czi:
        if czi.header.file_part or any(entry.file_part for entry in czi.subblock_directory):
            raise Refusal(f"it is one of several files that hold one experiment; {_EXPORT}")
        groups = defaultdict(list)
        for entry in czi.subblock_directory:
            block = _block(entry, czi) if hasattr(entry, "dims") else _block_of_2019(entry)
            groups[block.scene, str(entry.pixel_type)].append(block)
        root = ElementTree.fromstring(czi.metadata().rstrip("\0") if czi.header.metadata_position else "<none/>")
        return picture_of([_series(blocks, root) for _, blocks in sorted(groups.items())], limit, "czi")


def _block(entry: Any, czi: Any) -> _Block:
    spans = dict(zip(entry.dims, map(range, entry.start, entry.stop), strict=True))
    scene = max(entry.scene_index, 0)
    return _Block(scene, entry.mosaic_index, spans, entry.is_pyramid, lambda: entry.read_segment_data(czi).data())


def _block_of_2019(entry: Any) -> _Block:
    """The last release for Python 3.11. Its S is the scene, and its 0 the samples."""
    if entry.compression not in _OLD_CODECS:
        raise Refusal(f"its compression is read only under Python 3.12 or newer; use that, or {_EXPORT}")
    spans = {axis: range(at, at + side) for axis, at, side in zip(entry.axes, entry.start, entry.shape, strict=True)}
    scene = spans.pop("S", range(1)).start
    spans["S"] = spans.pop("0")

    def load() -> np.ndarray:
        samples = entry.data_segment().data()
        return samples[..., ::-1] if entry.compression == 1 else samples  # it takes JPEG's colours for BGR

    return _Block(scene, entry.mosaic_index or 0, spans, entry.shape != entry.stored_shape, load)


def _series(blocks: list[_Block], root: Element) -> Series:
    blocks = sorted((block for block in blocks if not block.is_resampled), key=lambda block: block.tile)
    if not blocks:
        raise Refusal(f"its pixels are stored at another size than they are shown; {_EXPORT}")
    whole = {
        axis: range(min(one.spans[axis].start for one in blocks), max(one.spans[axis].stop for one in blocks))
        for axis in blocks[0].spans
    }
    scales = {one.get("Id"): microns(one.findtext("Value"), "m") for one in root.iterfind(".//Scaling/Items/Distance")}
    names = {one.get("Index"): one.get("Name", "") for one in root.iterfind(".//Dimensions/S/Scenes/Scene")}
    listed = root.findall(".//Information/Image/Dimensions/Channels/Channel")[whole.get("C", range(1)).start :]
    facts = {
        "voxel": tuple(scales.get(axis, np.nan) for axis in "ZYX"),
        "channels": tuple(_channel(one, root) for one in listed[: len(whole.get("C", range(1)))]),
        "name": names.get(str(blocks[0].scene), ""),
        "interval": positive(root.findtext(".//Dimensions/T/Positions/Interval/Increment")),
    }
    return Series({axis: len(span) for axis, span in whole.items()}, partial(_joined, blocks, whole), facts)


def _joined(blocks: list[_Block], whole: dict[str, range]) -> np.ndarray:
    shape = [len(span) for span in whole.values()]
    joined, is_missing = None, np.ones(shape, bool)
    for block in blocks:
        samples = block.load()
        joined = np.zeros(shape, samples.dtype) if joined is None else joined
        spans = [(block.spans[axis], span.start) for axis, span in whole.items()]
        place = tuple(slice(span.start - first, span.stop - first) for span, first in spans)
        joined[place], is_missing[place] = samples.reshape(joined[place].shape), False
    return np.ma.masked_array(joined, is_missing if is_missing.any() else np.ma.nomask)


def _channel(channel: Element, root: Element) -> Channel:
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    objectives = root.findall(".//Information/Instrument/Objectives/Objective")
    objective = next((one for one in objectives if used is None or one.get("Id") == used.get("Id")), Element(""))
    index, medium = (
        root.findtext(f".//Information/Image/ObjectiveSettings/{key}") for key in ("RefractiveIndex", "Medium")
    )
    is_transmitted = channel.findtext("ContrastMethod") in _TRANSMITTED
    return Channel(
        name=channel.get("Name") or channel.findtext("Fluor", ""),
        mode="BrightField" if is_transmitted else channel.findtext("AcquisitionMode", ""),
        aperture=positive(objective.findtext("LensNA")),
        index=immersion_index(
            index or objective.findtext("ImmersionRefractiveIndex"), medium, objective.findtext("Immersion")
        ),
        emission=positive(channel.findtext("EmissionWavelength")),
        excitation=positive(channel.findtext("ExcitationWavelength")),
        pinhole=positive(channel.findtext("PinholeSizeAiry")),
    )
