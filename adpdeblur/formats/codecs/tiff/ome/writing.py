"""New OME-XML, for pages that came without any that stays true."""

import math
import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import ABSENT, Channel, Scene

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)}
TYPES |= {"float32": "float", "float64": "double"}
_MODES = re.compile(  # of those that the schema allows
    "|WideField|BrightField|(SpinningDisk|SlitScan|SweptField)Confocal|(LaserScanningConfocal|MultiPhoton)Microscopy"
    "|StructuredIllumination|TotalInternalReflection|TIRF|SpectralImaging|FluorescenceLifetime|PALM|STORM|STED|SPIM"
)
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def description(scenes: Sequence[Scene], pages: Sequence[Page]) -> bytes:
    """An image for each scene, and an objective for each aperture."""
    root = Element("OME", xmlns=_SCHEMA, Creator="adpdeblur")
    apertures = sorted({lens.aperture for scene in scenes if (lens := _lens(scene))})
    if apertures:
        instrument = _add(root, "Instrument", ID="Instrument:0")
        for number, aperture in enumerate(apertures):
            _add(instrument, "Objective", ID=f"Objective:{number}", LensNA=aperture)
    for number, scene in enumerate(scenes):
        image = _add(root, "Image", ID=f"Image:{number}", Name=scene.name)
        if lens := _lens(scene):
            _add(image, "InstrumentRef", ID="Instrument:0")
            _add(
                image, "ObjectiveSettings", ID=f"Objective:{apertures.index(lens.aperture)}", RefractiveIndex=lens.index
            )
        _add_pixels(image, number, scene, pages[scene.pages.max()])
    # A TIFF's text is ASCII, so other letters become references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii") + b"\0"


def _lens(scene: Scene) -> Channel | None:
    return next((channel for channel in scene.channels if channel.aperture > 0), None)


def _add_pixels(image: Element, number: int, scene: Scene, page: Page) -> None:
    is_here = scene.pages != ABSENT
    times, channels, depths = (np.flatnonzero(is_here.any(others)) for others in [(1, 2), (0, 2), (0, 1)])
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
    for index, channel in enumerate(map(scene.channel, channels.tolist())):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            Name=channel.name,
            SamplesPerPixel=samples,
            AcquisitionMode=channel.mode if _MODES.fullmatch(channel.mode) else "Other",
            EmissionWavelength=channel.emission,
            ExcitationWavelength=channel.excitation,
        )
    for (time, index, depth), at in np.ndenumerate(scene.pages[np.ix_(times, channels, depths)]):
        if at != ABSENT:
            _add(pixels, "TiffData", IFD=at, FirstT=time, FirstC=index, FirstZ=depth, PlaneCount=1)


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    """Without the attributes that are not known."""
    texts = {
        key: ("" if math.isnan(value) else f"{value:.9g}") if isinstance(value, float) else str(value)
        for key, value in attributes.items()
    }
    return ElementTree.SubElement(parent, tag, {key: _NOT_IN_XML.sub(" ", text) for key, text in texts.items() if text})
