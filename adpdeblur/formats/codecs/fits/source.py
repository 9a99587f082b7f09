"""What is remembered of a FITS file in order to write it back."""

from dataclasses import dataclass
from typing import Any

from adpdeblur.formats.codecs.fits.bayer import Mosaic


@dataclass(frozen=True)
class Unit:
    content: bytes  # header and data, as in the file
    name: str
    shape: tuple[int, ...] = ()  # of an image
    has_data: bool = True


@dataclass(frozen=True)
class Source:
    header: Any
    shape: tuple[int, ...]
    before: tuple[Unit, ...] = ()
    after: tuple[Unit, ...] = ()
    is_tiled: bool = False
    mosaic: Mosaic | None = None

    @property
    def is_bottom_up(self) -> bool:
        """Viewers draw the first row at the bottom, unless the header says otherwise."""
        return str(self.header.get("ROWORDER", "")).strip().upper() != "TOP-DOWN"
