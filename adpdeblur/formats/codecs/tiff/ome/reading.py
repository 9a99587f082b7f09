"""The images that OME-XML places in its own file, and what it says of their voxels and optics."""

import copy
import math
import re
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from adpdeblur.formats.errors import MOST_PAGES
from adpdeblur.formats.scenes import Channel, Stamp, finite, immersion_index, microns, microns_in, mode_of, positive

PINHOLE_KEY = "PinholeSizeAiry"  # in a channel's annotation, since the schema has only a size in µm

_ROOT = re.compile(rb"<(?:\w+:)?OME[\s>]")
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600}
_NONE = Element("")

ByName = dict[str | None, Element]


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
    pinholes = [note.findtext(f".//{{*}}M[@K='{PINHOLE_KEY}']") for note in _notes(channel, annotations)]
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
