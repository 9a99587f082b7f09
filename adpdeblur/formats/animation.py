"""The frames of an animation, as pages."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adpdeblur.formats.picture import Page
from adpdeblur.formats.samples import full_scale
from adpdeblur.formats.scenes import Scene


def as_animation(frames: Sequence[tuple[Page, float]], plays: int) -> list[Page]:
    """From each whole frame and the seconds for which it is shown. `plays` is 0 for an endless loop."""
    pages = [page for page, _ in frames]
    if all(page.alpha is None or page.alpha.min() == full_scale(page.alpha.dtype) for page in pages):
        pages = [replace(page, alpha=None) for page in pages]
    if len(pages) == 1:
        return pages
    scenes = (Scene.of(np.arange(len(pages)), "T"),)
    return [
        replace(page, metadata=replace(page.metadata, duration=seconds, plays=plays, scenes=scenes))
        for page, (_, seconds) in zip(pages, frames, strict=True)
    ]
