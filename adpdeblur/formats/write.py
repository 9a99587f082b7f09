"""Choosing the format of a result, and writing it."""

from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import FORMATS, Format, format_of_suffix
from adpdeblur.formats.convert import fit_page, holds_pixels
from adpdeblur.formats.errors import import_extra, quiet_libraries
from adpdeblur.formats.picture import Picture

_OPTIONAL = {"fits": "astropy.io.fits", "exr": "OpenEXR", "heic": "pillow_heif"}


def check_writable_format(name: str) -> str:
    """The canonical name for a format or suffix that can be written."""
    canonical = format_of_suffix(name)
    if canonical is None or not FORMATS[canonical].is_writable:
        choices = ", ".join(entry.name for entry in FORMATS.values() if entry.is_writable)
        raise InputError(f"format {name!r} cannot be written; choose from {choices}")
    if (family := FORMATS[canonical].family) in _OPTIONAL:
        import_extra(_OPTIONAL[family], family)
    return canonical


def output_format(picture: Picture, requested: str | None = None) -> str:
    """The requested format if the picture can go into it. By default its own, or else PNG or TIFF."""
    if requested is not None:
        target = FORMATS[check_writable_format(requested)]
        if obstacle := _obstacle(picture, target):
            raise InputError(f"format {requested!r} {obstacle}")
        return target.name
    own = FORMATS[picture.format]
    for target in (own, FORMATS["tif" if own.family in ("raw", "microscopes") else "png"]):
        keeps_moving = "frames" in target.holds or not picture.is_animation
        if (
            keeps_moving
            and not _obstacle(picture, target)
            and all(holds_pixels(target, page) for page in picture.pages)
        ):
            return target.name
    return "npy" if picture.is_signal else "tif"


def write_picture(picture: Picture, file: BinaryIO | Path | str, format: str, name: str = "") -> list[str]:
    """Write to a path, whatever its suffix, or to an empty file that can seek. Returns what could not be kept.

    `name` is what an open file will be called, for metadata that refers to files by name.
    """
    name = Path(file).name if isinstance(file, Path | str) else name
    target = FORMATS[output_format(picture, format)]
    warnings: list[str] = []
    source = FORMATS[picture.format]
    pages = [fit_page(page, source, target, warnings.append) for page in picture.with_metadata(file_name=name).pages]
    if picture.is_animation and "frames" not in target.holds:
        warnings.append(f"{target.title} cannot hold an animation, so its frames became pages")
    with Path(file).open("wb") if isinstance(file, Path | str) else nullcontext(file) as stream, quiet_libraries():
        warnings += target.module.write(pages, stream)
    return list(dict.fromkeys(warnings))


def _obstacle(picture: Picture, target: Format) -> str | None:
    if picture.is_signal:
        return None if "signal" in target.holds else "cannot hold a 1D signal; choose npy, csv or txt"
    if "grey-or-rgb" not in target.holds:
        return "cannot hold a picture; choose png, tif or npy"
    shapes = {(page.pixels.shape, page.alpha is None) for page in picture.pages}
    holds_pages = "pages" in target.holds or (picture.is_animation and "frames" in target.holds)
    if len(picture.pages) > 1 and not holds_pages:
        return f"cannot hold {len(picture.pages)} pages; choose tif"
    if len(shapes) > 1 and "sizes" not in target.holds:
        return "cannot hold pages of different sizes; choose tif"
    for (height, width, channels), _ in shapes:
        if channels not in (1, 3) and "channels" not in target.holds:
            return f"cannot hold {channels} channels; choose tif"
        if max(height, width) > target.longest_side:
            return f"cannot hold a side over {target.longest_side:,} px; choose tif"
    return None
