"""What a file says of its pages: their times, channels and depths, their voxel, and the optics that took them."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

Voxel = tuple[float, float, float]  # along Z, Y and X in µm; NaN where the file does not say
UNKNOWN_VOXEL = (math.nan, math.nan, math.nan)
ABSENT = -1  # in place of a page that lies in another file, or was never taken

_MICRONS = {"å": 1e-4, "nm": 1e-3, "um": 1, "micron": 1, "microns": 1, "micrometer": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}
_INDICES = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.46, "oil": 1.515}
_WITHOUT_FLUORESCENCE = (
    *("Brightfield", "Phase", "DIC", "HoffmanModulation"),
    *("ObliqueIllumination", "PolarizedLight", "Darkfield"),
)


@dataclass(frozen=True)
class Channel:
    """A number is NaN, and a text empty, where the file does not say."""

    name: str = ""
    mode: str = ""  # the kind of microscope, in the words of OME's AcquisitionMode where that has them
    aperture: float = math.nan
    index: float = math.nan  # of the immersion
    emission: float = math.nan  # in nm
    excitation: float = math.nan
    pinhole: float = math.nan  # its diameter in Airy units of the emitted light
    pinhole_microns: float = math.nan  # the same in µm, behind optics that the file does not describe
    magnification: float = math.nan  # of the objective
    colour: tuple[int, int, int] | None = None  # in which it is shown


class Stamp(NamedTuple):
    """When and where a plane was taken. NaN where the file does not say."""

    time: float = math.nan  # in seconds since the acquisition began
    x: float = math.nan  # of the stage, in µm
    y: float = math.nan
    z: float = math.nan


@dataclass(frozen=True, eq=False)
class Scene:
    """One position or series."""

    pages: np.ndarray  # T×C×Z numbers of pages
    voxel: Voxel = UNKNOWN_VOXEL
    channels: tuple[Channel, ...] = ()
    name: str = ""
    interval: float = math.nan  # between times, in seconds
    is_section: bool = False  # an XZ scan, whose rows run along depth
    needs_ome: bool = False  # it was read from metadata that a result may not keep
    has_own_ome: bool = False  # that metadata is OME-XML, which says itself where its absent planes lie
    guess: str = ""  # a warning, if the axes are not the file's own word
    stamps: Mapping[tuple[int, ...], Stamp] = field(default_factory=dict)  # by the place in `pages`
    settings: str = ""  # all that the acquisition program wrote of it, as XML or JSON
    treatment: str = ""  # what has been done to its pixels since they were read, such as "deconvolved"

    @classmethod
    def of(cls, pages: np.ndarray, axes: str, **facts: Any) -> "Scene":
        """Z is depth, C the channel, and other axes lie apart as times do."""
        named = [axes.index(axis) for axis in "CZ" if axis in axes]
        channels, depth = (pages.shape[axes.index(axis)] if axis in axes else 1 for axis in "CZ")
        return cls(np.moveaxis(pages, named, range(-len(named), 0)).reshape(-1, channels, depth), **facts)

    @classmethod
    def along_depth(cls, count: int, **facts: Any) -> "Scene":
        return cls.of(np.arange(count), "Z", **facts)

    def with_voxel(self, voxel: Voxel | None) -> "Scene":
        if voxel is None:
            return self
        return replace(self, voxel=(math.nan, voxel[0], voxel[2]) if self.is_section else voxel)

    def holes(self) -> np.ndarray:
        """N×3: the places of absent planes, in the channels, times and depths between those that are here."""
        is_here = self.pages != ABSENT
        times, depths = np.flatnonzero(is_here.any((1, 2))), np.flatnonzero(is_here.any((0, 1)))
        is_expected = np.zeros_like(is_here)
        is_expected[times[0] : times[-1] + 1, is_here.any((0, 2)), depths[0] : depths[-1] + 1] = True
        return np.argwhere(is_expected & ~is_here)

    def channel(self, number: int) -> Channel:
        return self.channels[number] if number < len(self.channels) else Channel()


def hold_each_page_once(scenes: Iterable[Scene], count: int) -> bool:
    return sorted(page for scene in scenes for page in scene.pages[scene.pages != ABSENT].tolist()) == [*range(count)]


def positive(value: object) -> float:
    """Files write 0, −1, a word or nothing for what they do not know. All that becomes NaN."""
    number = finite(value)
    return number if number > 0 else math.nan


def finite(value: object) -> float:
    """NaN for what is no finite number."""
    try:
        number = float(str(value))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def microns(value: object, unit: str) -> float:
    return positive(positive(value) * microns_in(unit))


def microns_in(unit: str) -> float:
    """ImageJ escapes the µ, and writers of Latin-1 leave a byte that is not UTF-8."""
    plain = re.sub(r"\\u00b5|\\u03bc|[µμ\ufffd]", "u", unit.strip().lower())
    return _MICRONS.get(plain, math.nan)


def airy_units(diameter: float, magnification: float, aperture: float, wavelength: float) -> float:
    """Of a pinhole of so many µm, in an image of that magnification. The wavelength is in nm."""
    return diameter / (magnification * 1.22 * wavelength / 1000 / aperture)


def usual_step(times: Iterable[float]) -> float:
    """The median, so that a pause does not count."""
    steps = np.diff(list(times))
    steps = steps[np.isfinite(steps)]
    return positive(np.median(steps)) if steps.size else math.nan


def mode_of(acquisition: str | None, illumination: str | None, contrast: str | None) -> str:
    """From the AcquisitionMode, IlluminationType and ContrastMethod that OME and CZI share.

    The first names the stand, so it also says "WideField" or "confocal" of light that is no fluorescence.
    """
    if illumination in ("Transmitted", "Oblique") or contrast in _WITHOUT_FLUORESCENCE:
        return "BrightField"
    is_nonlinear = illumination == "NonLinear" or contrast == "MultiPhotonFluorescence"
    if is_nonlinear and acquisition in (None, "", "LaserScanningConfocalMicroscopy"):
        return "MultiPhotonMicroscopy"
    return acquisition or ""


def as_json(settings: object) -> str:
    """For `Scene.settings`, from what a library made of them."""

    def plain(value: object) -> object:
        if isinstance(value, bytes | bytearray):
            return value.hex()
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.dumps(settings, default=plain, skipkeys=True, ensure_ascii=False)


def immersion_index(stated: object, *media: str | None) -> float:
    """The stated index, or else the usual one of the first medium that is known."""
    usual = (index for name in media for word, index in _INDICES.items() if (name or "").lower().startswith(word))
    return positive(stated) if positive(stated) >= 1 else next(usual, math.nan)
