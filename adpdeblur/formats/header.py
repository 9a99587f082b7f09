"""What a file says of the camera or the instrument that took it."""

from dataclasses import dataclass

from adpdeblur.formats.metadata.directories import DESCRIPTION, is_imagej, value_of
from adpdeblur.formats.metadata.exif import names_a_camera
from adpdeblur.formats.picture import Picture

_COARSEST = 5.0  # µm of a microscope's pixel. A flatbed scanner's is larger


@dataclass(frozen=True)
class Header:
    """Levels are in the file's own numbers, and None where it does not state them."""

    from_camera: bool = False  # its EXIF has an exposure time
    from_instrument: bool | None = None  # a microscope or a telescope; None leaves it to the pixels to tell
    is_bare_tiff: bool = False  # in grey, or from ImageJ: as a microscope's software saves a frame, with nothing said
    is_sky: bool = False
    is_linear_light: bool = False  # camera raw
    gain: float | None = None  # counts for one photon
    offset: float | None = None  # counts in the dark
    saturation: float | None = None


NO_HEADER = Header()


def read_header(picture: Picture) -> Header:
    return Header(
        from_camera=names_a_camera(picture.pages[0].metadata.exif),
        from_instrument=is_from_instrument(picture) or None,
        is_bare_tiff=_is_bare_tiff(picture),
        is_sky=picture.is_fits,
        is_linear_light=picture.is_linear_light,
        gain=stated_gain(picture),
        offset=stated_offset(picture),
        saturation=stated_saturation(picture),
    )


def _is_bare_tiff(picture: Picture) -> bool:
    page = picture.pages[0]
    if picture.format != "tif" or picture.is_signal:
        return False
    description = value_of(getattr(page.metadata.native, "entries", ()), DESCRIPTION)
    return page.pixels.shape[2] == 1 or is_imagej(description)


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
        picture.is_fits or is_described or any(each.aperture > 0 for scene in picture.scenes for each in scene.channels)
    )


def states_depth(picture: Picture) -> bool:
    """Whether its pages are the planes of a volume, and no mere series."""
    return is_from_instrument(picture) or any(scene.voxel[0] > 0 for scene in picture.scenes)


def stated_oversampling(picture: Picture) -> float | None:
    """A PSF's samples along one pixel. STPSF's OVERSAMP is that of its Fourier transforms, so DET_SAMP comes first."""
    factor = next(iter(_cards(picture, "DET_SAMP", "OVERSAMP", "OVERSMPL", "OVERSAMPLING")), 1)
    return factor if 1 < factor < 1000 else None


def _cards(picture: Picture, *keys: str) -> list[float]:
    """The numbers that a FITS header has under these keys."""
    header = picture.pages[0].metadata.native.header if picture.is_fits else {}
    return [float(header[key]) for key in keys if type(header.get(key)) in (int, float)]
