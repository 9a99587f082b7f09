"""The frames that a file holds for `stack`, each as a picture of its own with a page for each channel."""

from dataclasses import replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.codecs.tiff.descriptions import IMAGEJ_TAGS, imagej_for_one_frame, is_structured
from adpdeblur.formats.metadata.directories import Entry
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.scenes import ABSENT, Scene


def split_frames(picture: Picture) -> list[Picture]:
    """In the file's order. Pages along depth count as frames, since most programs save a series so.

    A frame that lacks a channel, as the last of an aborted series may, is skipped.
    """
    frames = []
    for scene in picture.scenes:
        times, channels, depths = scene.pages.shape
        if min(times, depths) > 1:
            raise InputError(f"holds {times} volumes of {depths} planes; give the frames of one plane, or use deblur")
        if scene.pages.size == len(picture.pages) == channels:
            return [picture]
        for numbers in np.moveaxis(scene.pages, 1, -1).reshape(-1, channels).tolist():
            if ABSENT not in numbers:
                frames.append(_take_pages(picture, scene, numbers))
    if not frames:
        raise InputError("has no frame with all its channels; save the series as one file")
    return frames


def _take_pages(picture: Picture, scene: Scene, numbers: list[int]) -> Picture:
    """With metadata that describe these pages alone."""
    pages = [picture.pages[number] for number in numbers]
    has_imagej = False
    if picture.format == "tif":
        imagej = imagej_for_one_frame(picture.pages[0].metadata.native, len(pages))
        pages = [_describe(page, [] if index else imagej) for index, page in enumerate(pages)]
        has_imagej = bool(imagej)
    own = replace(
        scene,
        pages=np.arange(len(pages)).reshape(1, -1, 1),
        voxel=(np.nan, *scene.voxel[1:]),
        interval=np.nan,
        needs_ome=scene.needs_ome or (len(pages) > 1 and not has_imagej),
        has_own_ome=False,
        guess="",
        stamps={},
    )
    return replace(picture, pages=pages).with_metadata(scenes=(own,), duration=None)


def _describe(page: Page, description: list[Entry]) -> Page:
    """A TIFF's page with this description, in place of the tags that speak of the whole series."""
    source = page.metadata.native
    kept = [entry for entry in source.entries if entry.code not in IMAGEJ_TAGS and not is_structured(entry.value)]
    return replace(page, metadata=replace(page.metadata, native=replace(source, entries=(*kept, *description))))
