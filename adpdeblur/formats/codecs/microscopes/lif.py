"""Leica's LIF."""

import math
from dataclasses import replace
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element

from adpdeblur.formats.codecs.microscopes.series import Series, picture_of
from adpdeblur.formats.errors import Damaged, import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import Channel, immersion_index, microns, positive
from adpdeblur.formats.streams import Metered

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_SETTINGS = "Data/Image/Attachment[@Name='HardwareSetting']"


def read(file: BinaryIO, limit: int) -> Picture:
    with import_extra("liffile", "microscopy", "LIF").LifFile(Metered(file)) as lif:
        images = [image for image in lif.images if image.xml_element.find("Data/Image") is not None]
        pictures = [image for image in images if "X" in image.sizes]
        picture = picture_of([_series(image) for image in pictures], limit, "lif")
        if others := len(lif.images) - len(pictures):
            picture.warnings.append(f"{others} of its series are no pictures, and were left out")
        return picture


def _series(image: Any) -> Series:
    if image.memory_block.size < image.nbytes:
        raise Damaged(f"the series {image.name!r} lacks some of its pixels")
    sizes, steps = dict(image.sizes), _steps(image.xml_element)
    if is_section := "Y" not in sizes and "Z" in sizes:
        sizes = {"Y" if axis == "Z" else axis: side for axis, side in sizes.items()}
        steps["Y"] = steps.pop("Z", math.nan)
    facts = {
        "voxel": tuple(steps.get(axis, math.nan) for axis in "ZYX"),
        "channels": _channels(image.xml_element, sizes.get("C", 1)),
        "name": image.path,
        "interval": steps.get("T", math.nan),
        "is_section": is_section,
    }
    return Series(sizes, image.asarray, facts)


def _steps(image: Element) -> dict[str, float]:
    """In µm and seconds. A length runs from the first sample to the last."""
    steps = {}
    for axis in image.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        step = abs(float(axis.attrib["Length"])) / positive(int(axis.attrib["NumberOfElements"]) - 1)
        unit = axis.get("Unit", "")
        steps[_AXES.get(axis.attrib["DimID"], "")] = positive(step) if unit == "s" else microns(step, unit)
    return steps


def _channels(image: Element, count: int) -> tuple[Channel, ...]:
    """The hardware's settings list them, for each step of a sequence if there is one."""
    main = [*image.iterfind(f"{_SETTINGS}/*[@NumericalAperture]"), Element("")][0]
    index = immersion_index(main.get("RefractionIndex"), main.get("Immersion"))
    lens = Channel(aperture=positive(main.get("NumericalAperture")), index=index)
    for steps in (image.findall(f"{_SETTINGS}//LDM_Block_Sequential_List/*"), [main]):
        channels = [one for step in steps for one in (*_of_detectors(step, main, lens), *_of_camera(step, lens))]
        if len(channels) == count:
            return tuple(channels)
    return (lens,) * count


def _of_detectors(step: Element, main: Element, lens: Channel) -> list[Channel]:
    """A detector's wavelength is the middle of its band."""
    bands = {band.get("Channel"): band for setting in (main, step) for band in setting.iterfind("Spectro/MultiBand")}
    channels = []
    for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element(""))
        channel = replace(
            lens,
            name=band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name", ""),
            mode="BrightField" if detector.get("ScanType") == "TLD" else "LaserScanningConfocalMicroscopy",
            emission=(positive(band.get("LeftWorld")) + positive(band.get("RightWorld"))) / 2,
            pinhole=positive(step.get("PinholeAiry") or main.get("PinholeAiry")),
        )
        channels.append(channel)
    return channels


def _of_camera(step: Element, lens: Channel) -> list[Channel]:
    return [
        replace(
            lens,
            name=info.get("UserDefName") or info.get("FluoCubeName", ""),
            mode="BrightField" if info.get("ContrastingMethodName", "").startswith("TL") else "WideField",
            emission=positive(info.get("EmissionWavelength")),
        )
        for info in step.iterfind("WideFieldChannelConfigurator/WideFieldChannelInfo")
    ]
