"""New OME-XML, for pages that came without any that stays true."""

import math
import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from adpdeblur import __version__
from adpdeblur.formats.codecs.tiff.ome.reading import PINHOLE_KEY
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import ABSENT, Channel, Scene, Stamp

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)}
TYPES |= {"float32": "float", "float64": "double"}
_MODES = re.compile(  # of those that the schema allows
    "|WideField|BrightField|(SpinningDisk|SlitScan|SweptField)Confocal|(LaserScanningConfocal|MultiPhoton)Microscopy"
    "|StructuredIllumination|TotalInternalReflection|TIRF|SpectralImaging|FluorescenceLifetime|PALM|STORM|STED|SPIM"
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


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
                self._new(airy_units, "MapAnnotation", "adpdeblur/optics"), "M", K=PINHOLE_KEY
            ).text = f"{airy_units:.9g}"
        _add(channel, "AnnotationRef", ID=self._names[airy_units])

    def _new(self, content: str | float, tag: str, namespace: str) -> Element:
        """Its empty value."""
        self._names[content] = f"Annotation:{len(self._names)}"
        return _add(_add(self.element, tag, ID=self._names[content], Namespace=namespace), "Value")


def description(scenes: Sequence[Scene], pages: Sequence[Page]) -> bytes:
    """An image for each scene, and an objective for each aperture."""
    root, annotations = Element("OME", xmlns=_SCHEMA, Creator=f"adpdeblur {__version__}"), _Annotations()
    lenses = {lens.aperture: lens for scene in scenes if (lens := _lens(scene))}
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
        if lens := _lens(scene):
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
