"""Which pages of a file form a volume, and what a result says of them."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import ABSENT, UNKNOWN_VOXEL, Channel, Scene, Voxel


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
        holes = scene.holes() if scene.needs_ome and not scene.has_own_ome else np.empty((0, 3), int)
        if len(holes):
            last = pages[numbers.max()]
            alpha = None if last.alpha is None else np.zeros_like(last.alpha)
            black = replace(last, pixels=np.zeros_like(last.pixels), alpha=alpha, gaps=None)
            numbers[tuple(holes.T)] = len(pages) + np.arange(len(holes))
            pages += [black] * len(holes)
        scenes.append(replace(scene, pages=numbers))
    if len(pages) == len(picture.pages):
        return picture
    return replace(picture, pages=pages).with_metadata(scenes=tuple(scenes))
