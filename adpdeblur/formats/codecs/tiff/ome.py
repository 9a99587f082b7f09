"""OME-XML, the description of a microscope's TIFF: reading it, keeping it true, and writing it anew.

ElementTree reads and writes it. The input's own XML is patched as text, so that all else keeps its bytes. ome-types
takes 0.6 s of CPU to import, and refuses a whole description for one value outside the schema or a µ in Latin-1.
"""

import copy
import html
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur import __version__
from adpdeblur.formats.errors import MOST_PAGES, Warn
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import (
    ABSENT,
    Channel,
    Scene,
    Stamp,
    Voxel,
    finite,
    immersion_index,
    microns,
    microns_in,
    mode_of,
    positive,
)

_PINHOLE_KEY = "PinholeSizeAiry"  # in a channel's annotation, since the schema has only a size in µm

_ROOT = re.compile(rb"<(?:\w+:)?OME[\s>]")
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600}
_NONE = Element("")

ByName = dict[str | None, Element]

_OWN_UUID = re.compile(rb"""(<(?:\w+:)?OME\b[^>]*?)\s+UUID\s*=\s*["']([^"']*)["']""")
_FILE = re.compile(rb"<(?:\w+:)?UUID\b([^>]*?)(?:/>|>\s*([^<\s]*)\s*</(?:\w+:)?UUID>)")
_FILE_NAME = re.compile(rb"""FileName\s*=\s*(["'])(.*?)\1""")
_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\b[^>]*>")

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)}
TYPES |= {"float32": "float", "float64": "double"}
_MODES = re.compile(  # of those that the schema allows
    "|WideField|BrightField|(SpinningDisk|SlitScan|SweptField)Confocal|(LaserScanningConfocal|MultiPhoton)Microscopy"
    "|StructuredIllumination|TotalInternalReflection|TIRF|SpectralImaging|FluorescenceLifetime|PALM|STORM|STED|SPIM"
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


# Reading: the images that lie in this file, with their voxels and optics


class Images(NamedTuple):
    xml: str  # for tifffile, with each image's number for its name
    facts: dict[str, dict[str, Any]]  # the fields of each one's `Scene`, by that name


def describes(description: bytes) -> bool:
    return bool(_ROOT.search(description))


def own_images(description: bytes, file_name: str) -> Images:
    """Each file of a set describes all of them. Shown that, tifffile would open the others."""
    root = ElementTree.fromstring(description.decode(errors="replace"))
    text = _without_layout(root)
    own, facts, planes = _own_file(root, file_name), {}, 0.0
    objectives = {one.get("ID"): one for one in root.iterfind("{*}Instrument/{*}Objective")}
    annotations = {one.get("ID"): one for one in root.iterfind("{*}StructuredAnnotations/*")}
    for number, image in enumerate(root.iterfind("{*}Image")):
        pixels = _child(image, "Pixels")
        pixels[:] = [part for part in pixels if _file(_child(part, "UUID")) in (own, _file(_NONE))]
        for data in pixels.iterfind("{*}TiffData"):
            del data[:]  # planes that name no file lie in this one
        if pixels.find("{*}TiffData") is not None:
            facts[str(number)] = _facts(image, pixels, objectives, annotations) | {
                "settings": text,
                "has_own_ome": True,
            }
            planes += _claimed_planes(pixels)
        image.set("Name", str(number))
    for axis in root.iterfind(".//{*}Modulo/*[@Start]"):
        planes += abs((float(axis.attrib["End"]) - float(axis.attrib["Start"])) / float(axis.get("Step", 1)))
    if not planes <= 10 * MOST_PAGES:  # tifffile makes room for all that is claimed
        raise ValueError("too many planes")
    return Images(ElementTree.tostring(root, "unicode"), facts)


def _without_layout(root: Element) -> str:
    """The XML less the places of its pixels, which name the input's files."""
    root = copy.deepcopy(root)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        pixels[:] = [part for part in pixels if not part.tag.endswith("TiffData")]
    return ElementTree.tostring(root, "unicode")


def _child(element: Element, name: str) -> Element:
    return next(element.iterfind("{*}" + name), Element(""))


def _file(link: Element) -> str:
    return (link.text or "").strip() or link.get("FileName", "")


def _own_file(root: Element, file_name: str) -> str:
    """By its UUID, by its name, or as the only one."""
    names = {_file(link): link.get("FileName") for link in root.iterfind(".//{*}TiffData/{*}UUID")}
    if root.get("UUID") in names:
        return root.attrib["UUID"]
    return next((file for file, name in names.items() if name == file_name or len(names) == 1), "")


def _claimed_planes(pixels: Element) -> int:
    depth, channels, times = (abs(int(pixels.attrib[f"Size{axis}"])) for axis in "ZCT")
    runs = (abs(int(data.get(key, 0))) for data in pixels for key in ("PlaneCount", "NumPlanes"))
    return max(depth * channels * times, *runs)


def _facts(image: Element, pixels: Element, objectives: ByName, annotations: ByName) -> dict[str, Any]:
    settings = _child(image, "ObjectiveSettings")
    objective = objectives.get(settings.get("ID"), next(iter(objectives.values())) if len(objectives) == 1 else _NONE)
    lens = Channel(
        aperture=positive(objective.get("LensNA")),
        index=immersion_index(settings.get("RefractiveIndex"), settings.get("Medium"), objective.get("Immersion")),
        magnification=positive(objective.get("NominalMagnification")),
    )
    channels = [_channel(one, lens, annotations) for one in pixels.iterfind("{*}Channel")]
    # A further axis, such as that of an emission scan, is folded into Z, C or T. The planes' indices then differ.
    folded = [axis for note in _notes(image, annotations) for axis in note.iterfind(".//{*}Modulo/*")]
    if any(axis.get("Type") == "lambda" for axis in folded):
        channels = [replace(channel, mode="SpectralImaging") for channel in channels]
    return {
        "voxel": tuple(_length(pixels, f"PhysicalSize{axis}", "um") for axis in "ZYX"),
        "channels": tuple(channels),
        "name": image.get("Name", ""),
        "interval": positive(_seconds(pixels, "TimeIncrement")),
        "stamps": {} if folded else dict(map(_stamp, pixels.iterfind("{*}Plane"))),
    }


def _channel(channel: Element, lens: Channel, annotations: ByName) -> Channel:
    pinholes = [note.findtext(f".//{{*}}M[@K='{_PINHOLE_KEY}']") for note in _notes(channel, annotations)]
    colour = int(channel.attrib["Color"]) if re.fullmatch(r"-?\d+", channel.get("Color", "")) else None  # RGBA
    return replace(
        lens,
        name=channel.get("Name") or channel.get("Fluor", ""),
        mode=mode_of(channel.get("AcquisitionMode"), channel.get("IlluminationType"), channel.get("ContrastMethod")),
        emission=1000 * _length(channel, "EmissionWavelength", "nm"),
        excitation=1000 * _length(channel, "ExcitationWavelength", "nm"),
        pinhole=positive(next(filter(None, pinholes), None)),
        pinhole_microns=_length(channel, "PinholeSize", "um"),
        colour=None if colour is None else (colour >> 24 & 255, colour >> 16 & 255, colour >> 8 & 255),
    )


def _stamp(plane: Element) -> tuple[tuple[int, ...], Stamp]:
    """With its time, channel and depth. Micro-Manager names no unit for a position, and means µm."""
    x, y, z = (
        finite(plane.get(f"Position{axis}")) * microns_in(plane.get(f"Position{axis}Unit", "um")) for axis in "XYZ"
    )
    return tuple(int(plane.get(f"The{axis}", 0)) for axis in "TCZ"), Stamp(_seconds(plane, "DeltaT"), x, y, z)


def _notes(owner: Element, annotations: ByName) -> list[Element]:
    return [annotations.get(link.get("ID"), _NONE) for link in owner.iterfind("{*}AnnotationRef")]


def _seconds(element: Element, key: str) -> float:
    return finite(element.get(key)) * _SECONDS.get(element.get(f"{key}Unit", "s"), math.nan)


def _length(element: Element, key: str, usual_unit: str) -> float:
    return microns(element.get(key), element.get(f"{key}Unit", usual_unit))


# The input's XML, kept true. Readers take the pixels from the files that it names, so none may be the input


def renew(xml: bytes, page: Page, warn: Warn) -> bytes:
    match = _OWN_UUID.search(xml)
    own = match[2] if match else None
    files = {(_stated_file_name(attributes), uuid) for attributes, uuid in _FILE.findall(xml)}
    if re.search(rb"<(?:\w+:)?BinaryOnly\b", xml):
        warn("its OME metadata lies in another file, which names the input; the link to it was left out")
        return b""
    if len({name or uuid for name, uuid in files}) == 1:
        xml = _OWN_UUID.sub(rb"\1", _FILE.sub(b"", xml))  # planes that name no file lie in this one
    elif (page.metadata.file_name, own) in files:
        warn("it is part of an OME set; restore the other files into the same folder, under their own names")
    elif files:
        warn(
            "its OME metadata lists a set of files by name, so it was written anew for this file alone; "
            "use --out-dir to keep the names"
        )
        return b""
    if not page.is_cropped and page.metadata.turn == 1:
        return xml
    if re.search(rb"<(?:\w+:)?ROI\b|Position[XY]\s*=", xml):
        warn("the regions and stage positions in the OME metadata still refer to the whole input")

    def size(match: re.Match[bytes]) -> bytes:
        return b"%s%d" % (match[1], page.size[match[2] == b"Y"])

    return _PIXELS.sub(lambda pixels: re.sub(rb"""(\sSize([XY])\s*=\s*["'])\d+""", size, pixels[0]), xml)


def with_voxel(xml: bytes, voxel: Voxel) -> bytes:
    """µm is the unit where none is named."""

    def calibrated(pixels: re.Match[bytes]) -> bytes:
        bare = re.sub(rb"""\sPhysicalSize[XYZ](?:Unit)?\s*=\s*(["']).*?\1""", b"", pixels[0])
        return bare.replace(b"Pixels", b'Pixels PhysicalSizeZ="%r" PhysicalSizeY="%r" PhysicalSizeX="%r"' % voxel, 1)

    return _PIXELS.sub(calibrated, xml)


def as_floats(xml: bytes) -> bytes:
    def retyped(pixels: re.Match[bytes]) -> bytes:
        typed = re.sub(rb"""(\s(?:Pixel)?Type\s*=\s*["'])\w+""", rb"\1float", pixels[0])
        return re.sub(rb"""\sSignificantBits\s*=\s*["']\d+["']""", b"", typed)

    return _PIXELS.sub(retyped, xml)


def _stated_file_name(attributes: bytes) -> str:
    match = _FILE_NAME.search(attributes)
    return html.unescape(match[2].decode(errors="replace")) if match else ""


# New XML, for pages that came without any that stays true


class _Annotations:
    """What the schema has no attribute for. Each is written once, however many elements refer to it."""

    def __init__(self) -> None:
        self.element = Element("StructuredAnnotations")
        self._names: dict[str | float, str] = {}

    def add_settings(self, image: Element, text: str) -> None:
        if text not in self._names:
            self._new(text, "CommentAnnotation", "adpdeblur/input-settings").text = _NOT_IN_XML.sub(" ", text)
        _add(image, "AnnotationRef", ID=self._names[text])

    def add_pinhole(self, channel: Element, airy_units: float) -> None:
        if airy_units not in self._names:
            _add(
                self._new(airy_units, "MapAnnotation", "adpdeblur/optics"), "M", K=_PINHOLE_KEY
            ).text = f"{airy_units:.9g}"
        _add(channel, "AnnotationRef", ID=self._names[airy_units])

    def _new(self, content: str | float, tag: str, namespace: str) -> Element:
        """Its empty value."""
        self._names[content] = f"Annotation:{len(self._names)}"
        return _add(_add(self.element, tag, ID=self._names[content], Namespace=namespace), "Value")


def new_description(scenes: Sequence[Scene], pages: Sequence[Page]) -> bytes:
    """An image for each scene, and an objective for each aperture."""
    root, annotations = Element("OME", xmlns=_SCHEMA, Creator=f"adpdeblur {__version__}"), _Annotations()
    lenses = {lens.aperture: lens for lens in map(_lens, scenes) if lens}
    if lenses:
        instrument = _add(root, "Instrument", ID="Instrument:0")
        for number, (aperture, one) in enumerate(lenses.items()):
            _add(
                instrument,
                "Objective",
                ID=f"Objective:{number}",
                LensNA=aperture,
                NominalMagnification=one.magnification,
            )
    for number, scene in enumerate(scenes):
        image = _add(root, "Image", ID=f"Image:{number}", Name=scene.name)
        if scene.treatment:
            _add(image, "Description").text = f"The data were {scene.treatment} by adpdeblur {__version__}."
        lens = _lens(scene)
        if lens:
            _add(image, "InstrumentRef", ID="Instrument:0")
            objective = f"Objective:{list(lenses).index(lens.aperture)}"
            _add(image, "ObjectiveSettings", ID=objective, RefractiveIndex=lens.index)
        _add_pixels(image, number, scene, pages[scene.pages.max()], annotations)
        if scene.settings:
            annotations.add_settings(image, scene.settings)
    if len(annotations.element):
        root.append(annotations.element)
    # In UTF-8, although a TIFF's text is ASCII: Bio-Formats spoils character references, and then rejects the unit µm.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "utf-8") + b"\0"


def _lens(scene: Scene) -> Channel | None:
    return next((channel for channel in scene.channels if channel.aperture > 0), None)


def _add_pixels(image: Element, number: int, scene: Scene, page: Page, annotations: _Annotations) -> None:
    is_here = scene.pages != ABSENT
    times, channels, depths = (np.flatnonzero(is_here.any(others)).tolist() for others in [(1, 2), (0, 2), (0, 1)])
    samples = page.pixels.shape[2] + (page.alpha is not None)
    sizes = (*page.size, len(depths), len(channels) * samples, len(times))
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XYCZT",
        Type=TYPES[page.pixels.dtype.name],
        **{f"Size{axis}": size for axis, size in zip("XYZCT", sizes, strict=True)},
        **{f"PhysicalSize{axis}": side for axis, side in zip("ZYX", scene.voxel, strict=True)},
        TimeIncrement=scene.interval,
    )
    for index, channel in enumerate(map(scene.channel, channels)):
        element = _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            Name=channel.name,
            SamplesPerPixel=samples,
            AcquisitionMode=channel.mode if _MODES.fullmatch(channel.mode) else "Other",
            EmissionWavelength=channel.emission,
            ExcitationWavelength=channel.excitation,
            PinholeSize=channel.pinhole_microns,
            Color=int.from_bytes(bytes([*channel.colour, 255]), signed=True) if channel.colour and samples == 1 else "",
        )
        if channel.pinhole > 0:
            annotations.add_pinhole(element, channel.pinhole)
    planes = [(place, at) for place, at in np.ndenumerate(scene.pages[np.ix_(times, channels, depths)]) if at != ABSENT]
    for (time, index, depth), at in planes:
        _add(pixels, "TiffData", IFD=at, FirstT=time, FirstC=index, FirstZ=depth, PlaneCount=1)
    if not all(math.isnan(value) for stamp in scene.stamps.values() for value in stamp):
        for (time, index, depth), _ in planes:
            stamp = scene.stamps.get((times[time], channels[index], depths[depth]), Stamp())
            plane = _add(pixels, "Plane", TheT=time, TheC=index, TheZ=depth, DeltaT=stamp.time)
            for axis, position in zip("XYZ", (stamp.x, stamp.y, stamp.z), strict=True):
                if not math.isnan(position):  # unlike other lengths, a position is not in µm unless it says so
                    plane.attrib |= {f"Position{axis}": f"{position:.9g}", f"Position{axis}Unit": "µm"}


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    """Without the attributes that are not known."""
    texts = {
        key: ("" if math.isnan(value) else f"{value:.9g}") if isinstance(value, float) else str(value)
        for key, value in attributes.items()
    }
    return ElementTree.SubElement(parent, tag, {key: _NOT_IN_XML.sub(" ", text) for key, text in texts.items() if text})
