"""What a file says of the camera or the instrument that took it."""

from dataclasses import dataclass

from adpdeblur.formats.metadata.exif import names_a_camera
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.stack import is_from_instrument, stated_gain, stated_offset, stated_saturation


@dataclass(frozen=True)
class Header:
    """Levels are in the file's own numbers, and None where it does not state them."""

    from_camera: bool = False  # its EXIF has an exposure time
    from_instrument: bool | None = None  # a microscope or a telescope; None leaves it to the pixels to tell
    is_sky: bool = False
    gain: float | None = None  # counts for one photon
    offset: float | None = None  # counts in the dark
    saturation: float | None = None


NO_HEADER = Header()


def read_header(picture: Picture) -> Header:
    return Header(
        from_camera=names_a_camera(picture.pages[0].metadata.exif),
        from_instrument=is_from_instrument(picture) or None,
        is_sky=picture.format.startswith("fits"),
        gain=stated_gain(picture),
        offset=stated_offset(picture),
        saturation=stated_saturation(picture),
    )
