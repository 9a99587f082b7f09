"""Which pages of a file form a volume, what a result says of them, and what the file says of its camera."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import ABSENT, UNKNOWN_VOXEL, Channel, Scene, Voxel

_COARSEST = 5.0  # µm of a microscope's pixel. A flatbed scanner's is larger


class Volume(NamedTuple):
    """One channel at one time."""

    pages: tuple[int, ...]  # in the order of depth
    channel: int = 0
    voxel: Voxel = UNKNOWN_VOXEL
    sample: int = 0  # which of a colour page's channels
    optics: Channel = Channel()

    def of(self, picture: Picture) -> np.ndarray:
        """Z×H×W."""
        return np.stack([picture.pages[index].pixels[..., self.sample] for index in self.pages])


def volumes_of(picture: Picture) -> list[Volume]:
    """Every sample lies in one of them."""
    return [volume for scene in picture.scenes for volume in volumes_in(scene, picture)]


def volumes_in(scene: Scene, picture: Picture) -> list[Volume]:
    """An absent plane ends a volume, since the planes on its two sides are no neighbours."""
    volumes = []
    for time, channel in np.ndindex(scene.pages.shape[:2]):
        for is_here, run in groupby(scene.pages[time, channel].tolist(), lambda page: page != ABSENT):
            if not is_here:
                continue
            pages = tuple(run)
            samples = picture.pages[pages[0]].pixels.shape[2]
            for sample in range(samples):
                number = channel * samples + sample
                # Some files list the samples of a page as channels, and others the pages.
                optics = scene.channel(number if len(scene.channels) > scene.pages.shape[1] else channel)
                volumes.append(Volume(pages, number, scene.voxel, sample, optics))
    return volumes


def mark_treated(picture: Picture, treatment: str) -> Picture:
    """So that its file will say that the pixels were "deconvolved", for example."""
    return picture.with_metadata(scenes=tuple(replace(scene, treatment=treatment) for scene in picture.scenes))


def fill_unrecorded(picture: Picture) -> Picture:
    """With a black page for each plane that is missing among the recorded ones. This is for writing only.

    Bio-Formats shows the wrong pixels, or fails, if a plane that OME-XML declares has no page.
    """
    pages, scenes = list(picture.pages), []
    for scene in picture.scenes:
        numbers = scene.pages.copy()
        if scene.needs_ome and not scene.has_own_ome and len(holes := scene.holes()):
            last = pages[numbers.max()]
            alpha = None if last.alpha is None else np.zeros_like(last.alpha)
            black = replace(last, pixels=np.zeros_like(last.pixels), alpha=alpha, gaps=None)
            numbers[tuple(holes.T)] = len(pages) + np.arange(len(holes))
            pages += [black] * len(holes)
        scenes.append(replace(scene, pages=numbers))
    if len(pages) == len(picture.pages):
        return picture
    return replace(picture, pages=pages).with_metadata(scenes=tuple(scenes))


def stated_gain(picture: Picture) -> float | None:
    """Counts for one photon, from a FITS header's electrons for one count."""
    return next((1 / value for value in _cards(picture, "EGAIN", "GAIN", "CCDGAIN") if 1e-6 < value < 1e6), None)


def stated_offset(picture: Picture) -> float | None:
    """Counts in the dark. Programs differ in the sign of PEDESTAL, which replaces the bias in a calibrated frame."""
    return next((abs(value) for value in _cards(picture, "PEDESTAL", "BLKLEVEL", "BIASLVL", "BIAS") if value), None)


def stated_saturation(picture: Picture) -> float | None:
    return next((value for value in _cards(picture, "SATURATE", "SATLEVEL", "SATURLEV", "MAXLIN") if value > 0), None)


def is_from_instrument(picture: Picture) -> bool:
    """By its format, or by a microscope's axes or optics. A stained section in 8-bit colour is a photograph."""
    pixels = picture.pages[0].pixels
    if picture.is_signal or (pixels.shape[2] == 3 and pixels.itemsize == 1):
        return False
    is_described = any(scene.pages.shape[1] > 1 or scene.voxel[2] < _COARSEST for scene in picture.scenes)
    return (
        picture.format.startswith("fits")
        or is_described
        or any(each.aperture > 0 for scene in picture.scenes for each in scene.channels)
    )


def stated_oversampling(picture: Picture) -> float | None:
    """A PSF's samples along one pixel. STPSF's OVERSAMP is that of its Fourier transforms, so DET_SAMP comes first."""
    factor = next(iter(_cards(picture, "DET_SAMP", "OVERSAMP", "OVERSMPL", "OVERSAMPLING")), 1)
    return factor if 1 < factor < 1000 else None


def _cards(picture: Picture, *keys: str) -> list[float]:
    """The numbers that a FITS header has under these keys."""
    header = picture.pages[0].metadata.native.header if picture.format.startswith("fits") else {}
    return [float(header[key]) for key in keys if type(header.get(key)) in (int, float)]
