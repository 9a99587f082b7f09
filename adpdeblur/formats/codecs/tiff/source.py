"""What is remembered of a TIFF page in order to write it back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adpdeblur.formats.codecs.tiff.palette import Palette
from adpdeblur.formats.metadata.directories import Dialect, Entry


@dataclass(frozen=True)
class Source:
    """The defaults serve a picture that came from another format."""

    dialect: Dialect | None = None
    entries: tuple[Entry, ...] = ()  # all tags but those of the layout, and those that `Metadata` holds
    resolution: tuple[Any, Any, int] | None = None
    shape: tuple[int, ...] = ()  # as stored
    is_compressed: bool = True
    is_planar: bool = False
    is_grey: bool = False
    is_inverted: bool = False
    extra_samples: tuple[int, ...] = ()  # the kind of each sample after the colours
    has_mask_page: bool = False  # its alpha was a page of its own
    palette: Palette | None = None
    lookup_table: np.ndarray | None = field(default=None, repr=False)  # only says how intensities are shown
