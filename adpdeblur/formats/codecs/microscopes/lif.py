"""Leica's LIF. liffile reads the container. The series are laid out here, since it cannot read an aborted one."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur.formats.codecs.microscopes.lif_channels import channels_of, main_settings
from adpdeblur.formats.codecs.microscopes.series import Place, Series, picture_of
from adpdeblur.formats.errors import Damaged, check_page_count, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import Stamp, finite, microns, positive
from adpdeblur.formats.streams import Metered

_EMISSION, _EXCITATION, _TILE = "5", "9", "10"  # by DimID, which also names the axes that have no letter here
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_RED_GREEN_BLUE = ["1", "2", "3"]  # by ChannelTag
_DESCRIPTION = "Data/Image/ImageDescription"
_MOST_PADDING = 4  # times the bytes of a series' samples that it may span


class _Axis(NamedTuple):
    side: int
    stride: int  # in bytes
    origin: float = math.nan  # in `unit`
    step: float = math.nan
    unit: str = ""


def read(file: BinaryIO, limit: int) -> Picture:
    liffile = import_extra("liffile", "microscopy", "LIF")
    with liffile.LifFile(Metered(file)) as lif:
        every, empty, others = [], [], []
        for path, element in _elements(lif.xml_element.find("Element"), ""):
            if element.find(f"{_DESCRIPTION}/Dimensions/DimensionDescription[@DimID='1']") is None:
                others.append(path)
            elif (image := _Image(liffile.LifImage(lif, element, path))).has_a_frame:
                every.append(image.series())
            else:
                empty.append(path)
        picture = picture_of(every, limit, "lif")
    if empty:
        picture.warnings.append(f"{', '.join(empty)} ended before a first frame, and so is not in the result")
    if others:
        picture.warnings.append(f"{', '.join(others)} holds no picture, and was left out")
    return picture


def _elements(parent: Element, path: str) -> Iterator[tuple[str, Element]]:
    """Those with data, and their paths. Series may share a path, so liffile's own list can lack some."""
    if not path and parent.find("Data/Image") is not None:  # a single series in place of a project
        yield parent.get("Name", ""), parent
    for element in parent.iterfind("Children/Element"):
        name = path + element.get("Name", "")
        if element.find("Data/Image") is not None or element.find("Data/*[@IsImage='true']") is not None:
            yield name, element
        yield from _elements(element, f"{name}/")


class _Image:
    """A series. Each channel is a view of one block of memory, by an offset and a stride for each axis."""

    def __init__(self, image: Any) -> None:
        self.image, self.element = image, image.xml_element
        self.size = image.memory_block.size if self.element.find("Memory[@Size='0']") is None else 0
        self.axes = _axes(self.element, self.size)
        self.described = sorted(self.element.iterfind(f"{_DESCRIPTION}/Channels/ChannelDescription"), key=_offset)
        self.samples = 1
        is_interleaved = len(self.described) > 2 and _offset(self.described[2]) < self.axes["X"].stride
        if is_interleaved and sorted(one.get("ChannelTag", "") for one in self.described[:3]) == _RED_GREEN_BLUE:
            self.samples = 3
            triples = [self.described[at : at + 3] for at in range(0, len(self.described), 3)]
            self.described = [
                one for triple in triples for one in sorted(triple, key=lambda one: one.attrib["ChannelTag"])
            ]
        self.rows = "Z" if "Y" not in self.axes and "Z" in self.axes else "Y"  # an XZ scan's rows run along depth
        self.times = np.empty(0)
        with suppress(Exception):  # the pixels are sound without them
            self.times = (image.timestamps - image.timestamps[0]) / np.timedelta64(1, "s")
        self.settings = main_settings(self.element)
        self.tile_scan = next(self.element.iterfind("Data/Image/Attachment[@Name='TileScanInfo']"), Element(""))
        self.tiles = self.tile_scan.findall("Tile")

    @property
    def has_a_frame(self) -> bool:
        fastest = list(self.axes.values())[-2:]
        return self.size > sum((axis.side - 1) * axis.stride for axis in fastest)

    def series(self) -> Series:
        """The steps of a spectral scan become channels."""
        check_page_count(math.prod(self.axes[name].side for name in (_EMISSION, _EXCITATION) if name in self.axes))
        emissions, excitations = (self._wavelengths(name) for name in (_EMISSION, _EXCITATION))
        channels = channels_of(self.element, self.described[:: self.samples], emissions, excitations)
        sides = {
            self._name(name): axis.side for name, axis in self.axes.items() if name not in (_EMISSION, _EXCITATION)
        }
        steps = {self._name(name): axis for name, axis in self.axes.items()}
        time = steps.get("T", _Axis(1, 0))
        own = copy.copy(self.element)
        own[:] = [part for part in own if part.tag != "Children"]
        facts = {
            "voxel": tuple(microns(abs(steps[at].step), steps[at].unit) if at in steps else math.nan for at in "ZYX"),
            "channels": channels,
            "name": self.image.path,
            "interval": positive(time.step) if time.unit == "s" else math.nan,
            "is_section": self.rows == "Z",
            "settings": ElementTree.tostring(own, "unicode"),
        }
        return Series({"C": len(channels), **sides, "S": self.samples}, self._load, facts, self._stamp)

    def _name(self, axis: str) -> str:
        return "Y" if axis == self.rows else axis

    def _wavelengths(self, name: str) -> list[float]:
        axis = self.axes.get(name, _Axis(1, 0))
        return [1000 * microns(axis.origin + at * axis.step, axis.unit) for at in range(axis.side)]

    def _load(self) -> np.ndarray:
        """Masked past the end of the memory, where an aborted series stops."""
        shape, strides = [axis.side for axis in self.axes.values()], [axis.stride for axis in self.axes.values()]
        dtypes = [_dtype(one) for one in self.described]
        last = sum((side - 1) * stride for side, stride in zip(shape, strides, strict=True))
        needed = last + max(_offset(one) + dtype.itemsize for one, dtype in zip(self.described, dtypes, strict=True))
        if needed > _MOST_PADDING * math.prod(shape) * sum(dtype.itemsize for dtype in dtypes):
            raise Damaged(f"the layout of the series {self.image.path!r} is impossible")
        memory = self.image.memory_block.read().ljust(needed, b"\0")

        def arranged(buffer: Any, dtypes: list[np.dtype]) -> np.ndarray:
            """Λ×λ×C×…×S."""
            views = [
                np.ndarray(shape, dtype, buffer, _offset(one), strides)
                for one, dtype in zip(self.described, dtypes, strict=True)
            ]
            scans = [1 + list(self.axes).index(name) for name in (_EXCITATION, _EMISSION) if name in self.axes]
            array = np.moveaxis(np.stack(views).reshape(-1, self.samples, *shape), 1, -1)
            return np.moveaxis(array, scans, range(len(scans)))

        if needed <= self.size:
            return arranged(memory, dtypes)
        is_missing = np.zeros(needed, bool)
        is_missing[self.size :] = True
        return np.ma.masked_array(arranged(memory, dtypes), arranged(is_missing, [np.dtype(bool)] * len(dtypes)))

    def _stamp(self, place: Place) -> Stamp:
        """The frames' times are listed in the order in which they are stored."""
        scans = [self.axes.get(name, _Axis(1, 0)).side for name in (_EXCITATION, _EMISSION)]
        excitation, emission, channel = np.unravel_index(place["C"], (*scans, len(self.described) // self.samples))
        indices = place | {_EXCITATION: int(excitation), _EMISSION: int(emission)}
        offset = _offset(self.described[channel * self.samples])
        offset += sum(indices.get(name, 0) * axis.stride for name, axis in self.axes.items())
        frame = offset * len(self.times) // self.size
        time = float(self.times[frame]) if frame < len(self.times) else math.nan

        x, y = (1e6 * finite(self.settings.get(f"StagePos{axis}")) for axis in "XY")
        if place.get(_TILE, 0) < len(self.tiles):
            x, y = (1e6 * finite(self.tiles[place.get(_TILE, 0)].get(f"Pos{axis}")) for axis in "XY")
        # The stage's axes are turned to the picture's, as Bio-Formats turns them, so that tiles can be stitched.
        turns = self.settings.attrib | self.tile_scan.attrib
        if turns.get("SwapXY") == "1":
            x, y = y, x
        x, y = (-x if turns.get("FlipX") == "1" else x), (-y if turns.get("FlipY") == "1" else y)
        depth = self.axes.get("Z", _Axis(1, 0)) if self.rows == "Y" else _Axis(1, 0)
        return Stamp(time, x, y, 1e6 * (depth.origin + place["Z"] * depth.step))


def _axes(image: Element, size: int) -> dict[str, _Axis]:
    """The slowest first, and that one only as far as the `size` bytes of memory reach, unless channels are slower."""
    axes: dict[str, _Axis] = {}
    described = image.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    for one in sorted(described, key=_offset, reverse=True):
        name, side = _LETTERS.get(one.attrib["DimID"], one.attrib["DimID"]), int(one.attrib["NumberOfElements"])
        if side > 1 or name == "X":
            step = finite(one.get("Length")) / max(side - 1, 1)  # a length runs from the first sample to the last
            axis = _Axis(side, _offset(one), finite(one.get("Origin")), step, one.get("Unit", ""))
            axes[name if name not in axes else f"{name}.{len(axes)}"] = axis
    name, slowest = next(iter(axes.items()))
    channels = image.iterfind(f"{_DESCRIPTION}/Channels/ChannelDescription")
    if len(axes) > 2 and slowest.stride > max(map(_offset, channels)):
        axes[name] = slowest._replace(side=min(slowest.side, max(math.ceil(size / slowest.stride), 1)))
    return axes


def _offset(description: Element) -> int:
    return int(description.attrib["BytesInc"])


def _dtype(channel: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")
