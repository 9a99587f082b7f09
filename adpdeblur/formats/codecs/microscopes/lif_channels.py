"""The optics of a LIF series' channels, from its hardware settings."""

import math
import re
from dataclasses import replace
from xml.etree.ElementTree import Element

from adpdeblur.formats.scenes import Channel, immersion_index, positive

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


def main_settings(image: Element) -> Element:
    return next(image.iterfind(f"{_SETTINGS}/*[@NumericalAperture]"), Element(""))


def channels_of(
    image: Element, described: list[Element], emissions: list[float], excitations: list[float]
) -> tuple[Channel, ...]:
    """One for each of the `described` channels, at each step of a scan of the excitation and of the emission.

    The scans' steps are in nm, and [NaN] where there is no scan.
    """
    channels = []
    for excitation in excitations:
        for emission in emissions:
            for channel, description in zip(_listed(image, len(described), emission), described, strict=True):
                channel = replace(channel, colour=_COLOURS.get(description.get("LUTName", "").lower()))
                if excitation > 0:
                    channel = replace(channel, excitation=excitation)
                if _DECONVOLVED.search(image.get("Name", "")):
                    channel = replace(channel, mode="deconvolved data")
                channels.append(channel)
    return tuple(channels)


def _listed(image: Element, count: int, band_start: float) -> list[Channel]:
    """The settings list the active detectors, for each step of a sequence if there is one."""
    main = main_settings(image)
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
