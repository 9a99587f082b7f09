"""What is remembered of a FITS file in order to write it back."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from adpdeblur.formats.codecs.fits.bayer import Mosaic
from adpdeblur.formats.codecs.fits.roles import Uncertainty
from adpdeblur.formats.errors import import_extra


@dataclass(frozen=True)
class Unit:
    content: bytes  # header and data, as in the file; empty for an image that became pages
    name: str
    shape: tuple[int, ...] = ()  # of an image
    has_data: bool = True
    uncertainty: Uncertainty | None = None

    @property
    def is_primary(self) -> bool:
        return self.content.startswith(b"SIMPLE")

    @contextmanager
    def opened(self, **options: bool) -> Iterator[Any]:
        """As astropy's HDU, with its numbers as they are stored. The options are those of `fits.open`."""
        content = self.content if self.is_primary else empty_primary() + self.content
        with astropy().open(io.BytesIO(content), do_not_scale_image_data=True, **options) as units:
            yield units[0 if self.is_primary else 1]


@dataclass(frozen=True)
class Source:
    """One image of a file."""

    header: Any
    shape: tuple[int, ...]
    units: tuple[Unit, ...]  # of the whole file
    index: int = 0  # of this image among them
    is_tiled: bool = False
    mosaic: Mosaic | None = None

    @property
    def is_bottom_up(self) -> bool:
        """Viewers draw the first row at the bottom, unless the header says otherwise."""
        return str(self.header.get("ROWORDER", "")).strip().upper() != "TOP-DOWN"


def astropy() -> Any:
    return import_extra("astropy.io.fits", "fits")


def empty_primary() -> bytes:
    return str(astropy().PrimaryHDU().header.tostring()).encode()
