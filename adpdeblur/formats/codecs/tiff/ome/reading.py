"""The images that OME-XML places in its own file, and what it says of their voxels and optics."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from adpdeblur.formats.errors import MOST_PAGES
from adpdeblur.formats.scenes import Channel, immersion_index, microns, positive

_ROOT = re.compile(rb"<(?:\w+:)?OME[\s>]")
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600}
_NONE = Element("")


class Images(NamedTuple):
    xml: str  # for tifffile, with each image's number for its name
    facts: dict[str, dict[str, Any]]  # the fields of each one's `Scene`, by that name


def describes(description: bytes) -> bool:
    return bool(_ROOT.search(description))


def own_images(description: bytes, file_name: str) -> Images:
    """Each file of a set describes all of them. Shown that, tifffile would open the others."""
    root = ElementTree.fromstring(description.decode(errors="replace"))
    own, facts, planes = _own_file(root, file_name), {}, 0.0
    objectives = {one.get("ID"): one for one in root.iterfind("{*}Instrument/{*}Objective")}
    for number, image in enumerate(root.iterfind("{*}Image")):
        pixels = _child(image, "Pixels")
        pixels[:] = [part for part in pixels if _file(_child(part, "UUID")) in (own, _file(_NONE))]
        for data in pixels.iterfind("{*}TiffData"):
            del data[:]  # planes that name no file lie in this one
        if pixels.find("{*}TiffData") is not None:
            facts[str(number)] = _facts(image, pixels, objectives)
            planes += _claimed_planes(pixels)
        image.set("Name", str(number))
    for axis in root.iterfind(".//{*}Modulo/*[@Start]"):
        planes += abs((float(axis.attrib["End"]) - float(axis.attrib["Start"])) / float(axis.get("Step", 1)))
    if not planes <= 10 * MOST_PAGES:  # tifffile makes room for all that is claimed
        raise ValueError("too many planes")
    return Images(ElementTree.tostring(root, "unicode"), facts)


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


def _facts(image: Element, pixels: Element, objectives: dict[str | None, Element]) -> dict[str, Any]:
    settings = _child(image, "ObjectiveSettings")
    objective = objectives.get(settings.get("ID"), next(iter(objectives.values())) if len(objectives) == 1 else _NONE)
    index = immersion_index(settings.get("RefractiveIndex"), settings.get("Medium"), objective.get("Immersion"))
    channels = tuple(
        Channel(
            name=one.get("Name") or one.get("Fluor", ""),
            mode=one.get("AcquisitionMode", ""),
            aperture=positive(objective.get("LensNA")),
            index=index,
            emission=1000 * _length(one, "EmissionWavelength", "nm"),
            excitation=1000 * _length(one, "ExcitationWavelength", "nm"),
        )
        for one in pixels.iterfind("{*}Channel")
    )
    return {
        "voxel": tuple(_length(pixels, f"PhysicalSize{axis}", "um") for axis in "ZYX"),
        "channels": channels,
        "name": image.get("Name", ""),
        "interval": positive(
            positive(pixels.get("TimeIncrement")) * _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
        ),
    }


def _length(element: Element, key: str, usual_unit: str) -> float:
    return microns(element.get(key), element.get(f"{key}Unit", usual_unit))
