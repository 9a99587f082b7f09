"""What a file says of its pages: their times, channels and depths, their voxel, and the optics that took them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Voxel = tuple[float, float, float]  # along Z, Y and X in µm; NaN where the file does not say
UNKNOWN_VOXEL = (math.nan, math.nan, math.nan)
ABSENT = -1  # in place of a page that lies in another file, or was never taken

_MICRONS = {"å": 1e-4, "nm": 1e-3, "um": 1, "micron": 1, "microns": 1, "micrometer": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}
_INDICES = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.46, "oil": 1.515}


@dataclass(frozen=True)
class Channel:
    """A number is NaN, and a text empty, where the file does not say."""

    name: str = ""
    mode: str = ""  # the kind of microscope, in the words of OME's AcquisitionMode
    aperture: float = math.nan
    index: float = math.nan  # of the immersion
    emission: float = math.nan  # in nm
    excitation: float = math.nan
    pinhole: float = math.nan  # in Airy units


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
    guess: str = ""  # a warning, if the axes are not the file's own word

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

    def channel(self, number: int) -> Channel:
        return self.channels[number] if number < len(self.channels) else Channel()


def hold_each_page_once(scenes: Iterable[Scene], count: int) -> bool:
    return sorted(page for scene in scenes for page in scene.pages[scene.pages != ABSENT].tolist()) == [*range(count)]


def positive(value: object) -> float:
    """Files write 0, −1, a word or nothing for what they do not know. All that becomes NaN."""
    try:
        number = float(str(value))
    except ValueError:
        return math.nan
    return number if 0 < number < math.inf else math.nan


def microns(value: object, unit: str) -> float:
    """ImageJ escapes the µ, and writers of Latin-1 leave a byte that is not UTF-8."""
    plain = re.sub(r"\\u00b5|\\u03bc|[µμ\ufffd]", "u", unit.strip().lower())
    return positive(positive(value) * _MICRONS.get(plain, math.nan))


def immersion_index(stated: object, *media: str | None) -> float:
    """The stated index, or else the usual one of the first medium that is known."""
    usual = (index for name in media for word, index in _INDICES.items() if (name or "").lower().startswith(word))
    return positive(stated) if positive(stated) >= 1 else next(usual, math.nan)
