"""Which pages of a file form a volume, and what the file says of its voxels and its camera."""

import math
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.picture import Picture

Voxel = tuple[float, float, float]  # along Z, Y and X in µm; NaN where the file does not say
UNKNOWN_VOXEL = (math.nan, math.nan, math.nan)


class Volume(NamedTuple):
    """One channel at one time."""

    pages: tuple[int, ...]  # in the order of depth
    channel: int = 0
    voxel: Voxel = UNKNOWN_VOXEL
    sample: int = 0  # which of a colour page's channels

    def of(self, picture: Picture) -> np.ndarray:
        """Z×H×W."""
        return np.stack([picture.pages[index].pixels[..., self.sample] for index in self.pages])


def arranged(sizes: dict[str, int], voxel: Voxel = UNKNOWN_VOXEL) -> list[Volume]:
    """For pages that run through these axes, the last one fastest. Z is depth, C the channel, and others lie apart."""
    sizes = {axis: 1 for axis in "CZ" if axis not in sizes} | sizes
    pages = np.arange(math.prod(sizes.values())).reshape(*sizes.values())
    pages = np.moveaxis(pages, [list(sizes).index(axis) for axis in "CZ"], [-2, -1]).reshape(-1, sizes["Z"])
    return [Volume(tuple(row), index % sizes["C"], voxel) for index, row in enumerate(pages.tolist())]


def volumes_of(picture: Picture) -> list[Volume]:
    """Every sample lies in one of them. Where the file names no axes, the pages run along depth."""
    count, native = len(picture.pages), picture.pages[0].metadata.native
    if picture.format == "tif" and native is not None:
        from adpdeblur.formats.codecs.tiff.axes import described_volumes

        volumes = described_volumes(native, count)
    else:
        leading = getattr(native, "leading", ()) or (count,)
        volumes = arranged({"T": count // leading[-1], "Z": leading[-1]})
    if sorted(index for volume in volumes for index in volume.pages) != list(range(count)):
        volumes = arranged({"Z": count}, volumes[0].voxel if volumes else UNKNOWN_VOXEL)
    return [
        volume._replace(channel=volume.channel * samples + sample, sample=sample)
        for volume in volumes
        for samples in picture.pages[volume.pages[0]].pixels.shape[2:]
        for sample in range(samples)
    ]


def stated_gain(picture: Picture) -> float | None:
    """Counts for one photon, from a FITS header's electrons for one count."""
    return next((1 / value for value in _cards(picture, "EGAIN", "GAIN", "CCDGAIN") if 1e-6 < value < 1e6), None)


def stated_offset(picture: Picture) -> float | None:
    """Counts in the dark. Programs differ in the sign of PEDESTAL, which replaces the bias in a calibrated frame."""
    return next((abs(value) for value in _cards(picture, "PEDESTAL", "BLKLEVEL", "BIASLVL", "BIAS") if value), None)


def _cards(picture: Picture, *keys: str) -> list[float]:
    """The numbers that a FITS header has under these keys."""
    header = picture.pages[0].metadata.native.header if picture.format.startswith("fits") else {}
    return [float(header[key]) for key in keys if type(header.get(key)) in (int, float)]
