"""Zeiss's CZI, in the layouts of libCZI's documentation.

czifile decodes the subblocks. They are joined here, since its releases differ in how they do that.
"""

import math
import re
import struct
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from adpdeblur.formats.codecs.microscopes.series import Place, Series, picture_of
from adpdeblur.formats.errors import Damaged, Refusal, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import Channel, Stamp, finite, immersion_index, microns, mode_of, positive
from adpdeblur.formats.streams import Metered, read_at, size_of

_EXPORT = "export it from ZEN as OME-TIFF"

_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_VALID_PIXELS = uuid.UUID("CBE3EA67-5BFC-492B-A16A-ECE378031448").bytes_le
_TAG = re.compile(rb"<(AcquisitionTime|Stage[XY]Position|FocusPosition)>([^<]*)")

_IMAGE = ".//Information/Image"
# A ChannelType that begins so was computed from several exposures or detectors, whatever its AcquisitionMode.
_MODES_BY_TYPE = {"AiryScan": "Airyscan", "Sim": "StructuredIllumination", "Pal": "PALM", "Heightmap": "a height map"}
_ATTACHED_PICTURES = ("Label", "SlidePreview", "Prescan")
_ATTACHMENT_HEADER = 32 + 256
_PYRAMID_STEP = 1.5  # levels are at least twice as coarse, less the rounding of a small tile


# Subblocks. This is all that differs between czifile's releases


class Block(NamedTuple):
    scene: int
    tile: int  # later ones lie on top
    pixel_type: str
    spans: dict[str, range]  # as shown, by axis, with the samples of a colour last
    stored: tuple[int, int]  # the height and width of its pixels, which a level of a pyramid has fewer of
    segment: Callable[[], Any]  # czifile's view of it in the file
    decode: Callable[[Any], np.ndarray]  # from the segment

    @property
    def scale(self) -> tuple[float, float]:
        """The height and width of a stored pixel, in shown ones."""
        return len(self.spans["Y"]) / self.stored[0], len(self.spans["X"]) / self.stored[1]


def _block_of(entry: Any, czi: Any) -> Block:
    """From an entry of czifile's directory."""
    if not hasattr(entry, "dims"):
        return _block_of_2019(entry)
    spans = dict(zip(entry.dims, map(range, entry.start, entry.stop), strict=True))
    stored = dict(zip(entry.dims, entry.stored_shape, strict=True))
    return Block(
        scene=max(entry.scene_index, 0),
        tile=entry.mosaic_index,
        pixel_type=str(entry.pixel_type),
        spans=spans,
        stored=(stored["Y"], stored["X"]),
        segment=lambda: entry.read_segment_data(czi),
        decode=lambda segment: segment.data(),
    )


def _block_of_2019(entry: Any) -> Block:
    """The last release for Python 3.11. Its S is the scene, and its 0 the samples."""
    spans = {axis: range(at, at + side) for axis, at, side in zip(entry.axes, entry.start, entry.shape, strict=True)}
    stored = dict(zip(entry.axes, entry.stored_shape, strict=True))
    scene = spans.pop("S", range(1)).start
    spans["S"] = spans.pop("0")
    return Block(
        scene=scene,
        tile=entry.mosaic_index or 0,
        pixel_type=str(entry.pixel_type),
        spans=spans,
        stored=(stored["Y"], stored["X"]),
        segment=entry.data_segment,
        decode=_decode_in_2019,
    )


def _decode_in_2019(segment: Any) -> np.ndarray:
    """That release lacks zstd, which is ZEN's usual compression, and its LZW fails under NumPy 2."""
    if segment.compression in (_NONE, _JPEG, _JPEG_XR):
        samples = segment.data(resize=False)
        return samples[..., ::-1] if segment.compression == _JPEG else samples  # it takes JPEG's colours for BGR
    if segment.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        raise Refusal(f"its compression is not read; {_EXPORT}")
    data, dtype = segment.data(raw=True), np.dtype(segment.dtype).base
    size = int(np.prod(segment.stored_shape)) * dtype.itemsize
    header = data[: data[0]] if segment.compression == _ZSTD_WITH_HEADER else b""
    decode = imagecodecs.lzw_decode if segment.compression == _LZW else imagecodecs.zstd_decode
    plain = np.frombuffer(decode(data[len(header) :], out=size), np.uint8)
    if header == b"\3\1\1" and dtype.itemsize == 2:  # all the low bytes come before all the high ones
        plain = plain.reshape(2, -1).T.ravel()
    samples = plain.view(dtype).reshape(segment.stored_shape)
    return samples[..., [2, 1, 0, 3][: samples.shape[-1]]] if samples.shape[-1] >= 3 else samples  # from BGR


def _segment_of(block: Block, file: BinaryIO) -> Any:
    """czifile makes room for whatever sizes a segment claims, so they are checked first."""
    segment = block.segment()
    sizes = segment.metadata_size, segment.data_size, segment.attachment_size
    if min(sizes) < 0 or segment.data_offset + segment.data_size + segment.attachment_size > size_of(file):
        raise Damaged("a block of pixels reaches past its end")
    return segment


def _valid_pixels(block: Block, segment: Any, file: BinaryIO) -> np.ndarray | None:
    """H×W as stored, if the block has a mask. What a mask does not cover is not valid."""
    chunks = read_at(file, segment.data_offset + segment.data_size, segment.attachment_size)
    start = chunks.find(_VALID_PIXELS) + 20  # past the chunk's name and size
    if start < 20:
        return None
    width, height, layout, stride = struct.unpack_from("<4I", chunks, start)
    if layout != 0:
        return None
    rows = np.frombuffer(chunks, np.uint8, height * stride, start + 16).reshape(height, stride)
    bits = np.unpackbits(rows, axis=1)[: block.stored[0], : min(width, block.stored[1])]
    valid = np.zeros(block.stored, bool)
    valid[: len(bits), : bits.shape[1]] = bits
    return valid


def _stamp_of(segment: Any, file: BinaryIO) -> Stamp:
    """Its time counts from 1970."""
    notes = read_at(file, segment.data_offset - segment.metadata_size, segment.metadata_size)
    tags = {key.decode(): value.decode(errors="replace") for key, value in _TAG.findall(notes)}
    try:
        time = datetime.fromisoformat(tags.get("AcquisitionTime", "")).timestamp()
    except (ValueError, OverflowError, OSError):
        time = np.nan
    x, y, z = (finite(tags.get(key)) for key in ("StageXPosition", "StageYPosition", "FocusPosition"))
    return Stamp(time, x, y, z)


# Scenes


@dataclass(frozen=True)
class _Document:
    """What holds for all the scenes of a file."""

    file: BinaryIO
    xml: str
    root: Element
    clock: Sequence[float]  # the seconds of each time point
    began: float  # in seconds since 1970


def read(file: BinaryIO, limit: int) -> Picture:
    with import_extra("czifile", "microscopy", "CZI").CziFile(Metered(file)) as czi:
        if czi.header.file_part or any(entry.file_part for entry in czi.subblock_directory):
            raise Refusal(f"it is one of several files that hold one experiment; {_EXPORT}")
        blocks = _without_pyramids([_block_of(entry, czi) for entry in czi.subblock_directory])
        xml = czi.metadata().rstrip("\0") if czi.header.metadata_position else ""
        attached = (
            {one.name: one for one in czi.attachment_directory} if czi.header.attachment_directory_position else {}
        )
        began = np.fmin.reduce([_stamp_of(_segment_of(block, file), file).time for block in blocks], initial=np.nan)
        root = ElementTree.fromstring(xml or "<none/>")
        document = _Document(file, xml, root, _clock(attached.get("TimeStamps"), file), float(began))
        picture = picture_of([_Mosaic(group, document).series() for group in _groups(blocks)], limit, "czi")
    names = [name for name in _ATTACHED_PICTURES if name in attached]
    if names:
        picture.warnings.append(f"its overview pictures ({', '.join(names)}) were left out")
    return picture


def _clock(attachment: Any, file: BinaryIO) -> list[float]:
    if attachment is None:
        return []
    start = attachment.file_position + _ATTACHMENT_HEADER
    count = int.from_bytes(read_at(file, start + 4, 4), "little")
    data = read_at(file, start + 8, 8 * min(count, 1 << 20))
    times = np.frombuffer(data, "<f8", len(data) // 8)
    return (times - times[:1]).tolist()


def _without_pyramids(blocks: list[Block]) -> list[Block]:
    """The finest blocks of each plane. Fast Airyscan and PALM store even those at another size than they are shown."""

    def plane_of(block: Block) -> tuple[object, ...]:
        return block.scene, *(span for axis, span in block.spans.items() if axis not in "YX")

    finest: dict[tuple[object, ...], float] = defaultdict(lambda: math.inf)
    for block in blocks:
        finest[plane_of(block)] = min(finest[plane_of(block)], math.prod(block.scale))
    return [block for block in blocks if math.prod(block.scale) < _PYRAMID_STEP * finest[plane_of(block)]]


def _groups(blocks: list[Block]) -> list[list[Block]]:
    """The blocks that fit into one array, in the order of their scenes and channels."""
    groups = defaultdict(list)
    for block in sorted(blocks, key=lambda block: (block.scene, block.spans.get("C", range(1)).start)):
        groups[block.scene, block.pixel_type, *(round(side, 1) for side in block.scale)].append(block)
    return list(groups.values())


class _Mosaic:
    """Blocks of one scene, type and scale, and the array of stored pixels that they make up."""

    def __init__(self, blocks: list[Block], document: _Document) -> None:
        self.blocks, self.document = sorted(blocks, key=lambda block: block.tile), document
        self.scale = max(blocks, key=lambda block: math.prod(block.stored)).scale
        self.channels = sorted({block.spans.get("C", range(1)).start for block in blocks})
        spans = [self._spans(block) for block in blocks]
        self.whole = {
            axis: range(min(one[axis].start for one in spans), max(one[axis].stop for one in spans))
            for axis in spans[0]
        }
        self.axes = [axis for axis in self.whole if axis not in "YXS"]  # those that tell planes apart
        self.stamps: dict[tuple[int, ...], list[Stamp]] = defaultdict(list)  # of each plane's tiles, once it is loaded
        scenes = document.root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
        self.scene = next((one for one in scenes if one.get("Index") == str(blocks[0].scene)), Element(""))

    def series(self) -> Series:
        root = self.document.root
        scales = {one.get("Id"): one.findtext("Value") for one in root.iterfind(".//Scaling/Items/Distance")}
        depth, height, width = (microns(scales.get(axis), "m") for axis in "ZYX")
        channels = [_channel(number, root) for number in self.channels]
        if len(self.whole.get("H", ())) > 1:  # the phases of a grid, as the ApoTome takes them
            channels = [
                replace(one, mode="StructuredIllumination") if one.mode == "WideField" else one for one in channels
            ]
        facts = {
            "voxel": (depth, height * self.scale[0], width * self.scale[1]),
            "channels": tuple(channels),
            "name": self.scene.get("Name", ""),
            "interval": positive(root.findtext(".//Dimensions/T/Positions/Interval/Increment")),
            "settings": self.document.xml,
        }
        return Series({axis: len(span) for axis, span in self.whole.items()}, self._load, facts, self._stamp)

    def _spans(self, block: Block) -> dict[str, range]:
        """In stored pixels, and with the channels counted within this mosaic."""
        spans = dict(block.spans)
        for axis, scale, side in zip("YX", self.scale, block.stored, strict=True):
            start = round(spans[axis].start / scale)
            spans[axis] = range(start, start + side)
        if "C" in spans:
            start = self.channels.index(spans["C"].start)
            spans["C"] = range(start, start + len(spans["C"]))
        return spans

    def _load(self) -> np.ndarray:
        shape = [len(span) for span in self.whole.values()]
        joined, is_missing = None, np.ones(shape, bool)
        for block in self.blocks:
            segment, spans = _segment_of(block, self.document.file), self._spans(block)
            samples = block.decode(segment)
            joined = np.zeros(shape, samples.dtype) if joined is None else joined
            starts = {axis: spans[axis].start - span.start for axis, span in self.whole.items()}
            window = tuple(slice(start, start + len(spans[axis])) for axis, start in starts.items())
            mask = _valid_pixels(block, segment, self.document.file)
            valid = True if mask is None else mask.reshape([len(spans[axis]) if axis in "YX" else 1 for axis in starts])
            np.copyto(joined[window], samples.reshape(joined[window].shape), where=valid)
            np.copyto(is_missing[window], False, where=valid)
            self.stamps[tuple(starts[axis] for axis in self.axes)].append(_stamp_of(segment, self.document.file))
        return np.ma.masked_array(joined, is_missing if is_missing.any() else np.ma.nomask)

    def _stamp(self, place: Place) -> Stamp:
        """The time of a plane's first tile, and the middle of its tiles. Laser scanners stamp only each time point."""
        tiles = np.array(self.stamps.get(tuple(place[axis] for axis in self.axes), [Stamp()]))
        least, greatest = np.fmin.reduce(tiles), np.fmax.reduce(tiles)
        _, x, y, z = ((least + greatest) / 2).tolist()
        time, point = float(least[0]) - self.document.began, self.whole.get("T", range(1))[place["T"]]
        if math.isnan(time) and 0 <= point < len(self.document.clock):
            time = finite(self.document.clock[point])
        if math.isnan(x + y):
            x, y = _position(self.scene)
        return Stamp(time, x, y, z)


def _position(scene: Element) -> tuple[float, float]:
    """Of the stage, in µm. Laser scanners list it as a first position, and cameras as a centre."""
    listed = next(scene.iterfind("Positions/Position"), Element(""))
    across, _, down = scene.findtext("CenterPosition", "").partition(",")
    return finite(across or listed.get("X")), finite(down or listed.get("Y"))


def _channel(number: int, root: Element) -> Channel:
    channel, shown = (
        dict(enumerate(root.iterfind(f"{parent}/Channels/Channel"))).get(number, Element(""))
        for parent in (f"{_IMAGE}/Dimensions", ".//DisplaySetting")
    )
    used = root.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")
    objectives = root.findall(".//Information/Instrument/Objectives/Objective")
    objective = next((one for one in objectives if used is None or one.get("Id") == used.get("Id")), Element(""))
    index, medium = (root.findtext(f"{_IMAGE}/ObjectiveSettings/{key}") for key in ("RefractiveIndex", "Medium"))
    colour = re.fullmatch(r"#(?:..)?([\dA-Fa-f]{6})", shown.findtext("Color") or channel.findtext("Color", ""))
    laser = channel.findtext("LightSourcesSettings/LightSourceSettings/Wavelength")
    return Channel(
        name=channel.get("Name") or channel.findtext("Fluor", ""),
        mode=_mode(channel),
        aperture=positive(objective.findtext("LensNA")),
        index=immersion_index(
            index or objective.findtext("ImmersionRefractiveIndex"), medium, objective.findtext("Immersion")
        ),
        emission=_emission(channel),
        excitation=positive(laser if positive(laser) > 0 else channel.findtext("ExcitationWavelength")),
        pinhole=positive(channel.findtext("PinholeSizeAiry")),
        magnification=positive(objective.findtext("NominalMagnification")),
        colour=tuple(bytes.fromhex(colour[1])) if colour else None,  # type: ignore[arg-type]
    )


def _mode(channel: Element) -> str:
    kind = channel.findtext("ChannelType", "")
    stated = mode_of(
        channel.findtext("AcquisitionMode"), channel.findtext("IlluminationType"), channel.findtext("ContrastMethod")
    )
    return next((mode for start, mode in _MODES_BY_TYPE.items() if kind.startswith(start)), stated)


def _emission(channel: Element) -> float:
    """The dye's peak, or the middle of the detector's band if that lies beside it, as in an emission scan."""
    peak = positive(channel.findtext("EmissionWavelength"))
    low, _, high = channel.findtext("DetectionWavelength/Ranges", "").partition("-")
    middle = (positive(low) + positive(high)) / 2  # NaN for several bands
    return peak if math.isnan(middle) or positive(low) <= peak <= positive(high) else middle
