"""Leica's LIF. liffile reads the container. The series are laid out here, since it cannot read an aborted one."""

import copy
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur.formats.codecs.microscopes.series import Place, Series, picture_of
from adpdeblur.formats.errors import Damaged, check_page_count, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import Channel, Stamp, finite, immersion_index, microns, positive
from adpdeblur.formats.streams import Metered

_EMISSION, _EXCITATION, _TILE = "5", "9", "10"  # by DimID, which also names the axes that have no letter here
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_RED_GREEN_BLUE = ["1", "2", "3"]  # by ChannelTag
_DESCRIPTION = "Data/Image/ImageDescription"
_MOST_PADDING = 4  # times the bytes of a series' samples that it may span

_SETTINGS = "Data/Image/Attachment[@Name='HardwareSetting']"
_COLOURS = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "cyan": (0, 255, 255),
    "magenta": (255, 0, 255),
    "yellow": (255, 255, 0),
    "gray": (255, 255, 255),
}
_DECONVOLVED = re.compile(r"_(Lng|SVCC|LVCC)(?![a-z])")  # what LIGHTNING and THUNDER append to a series' name
_LONGEST_VISIBLE_LINE = 800  # nm; a white light laser ends at 790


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
                continue
            image = _Image(liffile.LifImage(lif, element, path))
            if image.has_a_frame:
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
        self.settings = _main_settings(self.element)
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
        channels = _channels_of(self.element, self.described[:: self.samples], emissions, excitations)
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

        def arrange(buffer: Any, dtypes: list[np.dtype]) -> np.ndarray:
            """Λ×λ×C×…×S."""
            views = [
                np.ndarray(shape, dtype, buffer, _offset(one), strides)
                for one, dtype in zip(self.described, dtypes, strict=True)
            ]
            scans = [1 + list(self.axes).index(name) for name in (_EXCITATION, _EMISSION) if name in self.axes]
            array = np.moveaxis(np.stack(views).reshape(-1, self.samples, *shape), 1, -1)
            return np.moveaxis(array, scans, range(len(scans)))

        if needed <= self.size:
            return arrange(memory, dtypes)
        is_missing = np.zeros(needed, bool)
        is_missing[self.size :] = True
        return np.ma.masked_array(arrange(memory, dtypes), arrange(is_missing, [np.dtype(bool)] * len(dtypes)))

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


# The optics of a series' channels, from its hardware settings


def _main_settings(image: Element) -> Element:
    return next(image.iterfind(f"{_SETTINGS}/*[@NumericalAperture]"), Element(""))


def _channels_of(
    image: Element, described: list[Element], emissions: list[float], excitations: list[float]
) -> tuple[Channel, ...]:
    """One for each of the `described` channels, at each step of a scan of the excitation and of the emission.

    The scans' steps are in nm, and [NaN] where there is no scan.
    """
    channels = []
    for excitation in excitations:
        for emission in emissions:
            for channel, description in zip(_listed_channels(image, len(described), emission), described, strict=True):
                channel = replace(channel, colour=_COLOURS.get(description.get("LUTName", "").lower()))
                if excitation > 0:
                    channel = replace(channel, excitation=excitation)
                if _DECONVOLVED.search(image.get("Name", "")):
                    channel = replace(channel, mode="deconvolved data")
                channels.append(channel)
    return tuple(channels)


def _listed_channels(image: Element, count: int, band_start: float) -> list[Channel]:
    """The settings list the active detectors, for each step of a sequence if there is one."""
    main = _main_settings(image)
    lens = Channel(
        aperture=positive(main.get("NumericalAperture")),
        index=immersion_index(main.get("RefractionIndex"), main.get("Immersion")),
        magnification=positive(main.get("Magnification")),
    )
    for steps in (image.findall(f"{_SETTINGS}//LDM_Block_Sequential_List/*"), [main]):
        channels = []
        for step in steps:
            detectors = step.iterfind("DetectorList/Detector[@IsActive='1']")
            channels += [_of_detector(detector, step, main, lens, band_start) for detector in detectors]
            cameras = step.iterfind("WideFieldChannelConfigurator/WideFieldChannelInfo")
            channels += [_of_camera(info, lens) for info in cameras]
        if len(channels) == count:
            return channels
    return [lens] * count


def _of_detector(detector: Element, step: Element, main: Element, lens: Channel, band_start: float) -> Channel:
    """Its wavelength is the middle of its band. In an emission scan, the settings hold only the last step's band."""
    stated = main.attrib | step.attrib
    bands = {band.get("Channel"): band for setting in (main, step) for band in setting.iterfind("Spectro/MultiBand")}
    band = bands.get(detector.get("Channel"), Element(""))
    low, high = positive(band.get("LeftWorld")), positive(band.get("RightWorld"))
    if band_start > 0:
        low, high = band_start, band_start + high - low
    emission = (low + high) / 2
    name = band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name", "")
    if detector.get("ScanType") == "TLD":
        return replace(lens, name=name, mode="BrightField")
    mode, excitation = _excitation(step if step.find("AotfList") is not None else main, low, high)
    # LAS X counts Airy units at one wavelength for all channels.
    pinhole, reference = (
        positive(stated.get(key)) for key in ("PinholeAiry", "EmissionWavelengthForPinholeAiryCalculation")
    )
    if reference > 0:
        pinhole *= reference / emission
    return replace(
        lens,
        name=name,
        mode="STED" if stated.get("IsSTEDActive") == "1" else mode,
        emission=emission,
        excitation=excitation,
        pinhole=pinhole if detector.get("ScanType", "Internal") == "Internal" else math.nan,  # others lie before it
    )


def _excitation(settings: Element, low: float, high: float) -> tuple[str, float]:
    """The mode and the wavelength that the lit lasers give to a detector of the band from `low` to `high` nm."""
    shut = {one.get("LightSourceName") for one in settings.iterfind("ShutterList/Shutter[@IsActive='0']")} - {None}
    visible, infrared = list[float](), list[float]()
    for source in settings.iterfind("AotfList/Aotf"):
        name = source.get("LightSourceName", "")
        for line in source.iterfind("LaserLineSetting"):
            wavelength = positive(line.get("LaserLine"))
            if name not in shut and wavelength > 0 and positive(line.get("IntensityDev")) > 0:
                is_pulsed_infrared = name.startswith("MP") or wavelength > _LONGEST_VISIBLE_LINE
                (infrared if is_pulsed_infrared else visible).append(wavelength)
    shorter = [wavelength for wavelength in visible if wavelength < low]
    if infrared and shorter:
        return "a mix of one- and two-photon light", math.nan
    if infrared:
        return "MultiPhotonMicroscopy", min(infrared)
    if not shorter and any(low <= wavelength <= high for wavelength in visible):
        return "reflected light", math.nan
    return "LaserScanningConfocalMicroscopy", max(shorter, default=math.nan)


def _of_camera(info: Element, lens: Channel) -> Channel:
    """TL is transmitted light, and IL incident light that is reflected."""
    method = info.get("ContrastingMethodName", "")
    modes = {"TL": "BrightField", "IL": "reflected light", "TIRF": "TIRF"}
    return replace(
        lens,
        name=info.get("UserDefName") or info.get("FluoCubeName", ""),
        mode=next((mode for start, mode in modes.items() if method.startswith(start)), "WideField"),
        emission=positive(info.get("EmissionWavelength")),
    )
