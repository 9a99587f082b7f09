"""XMP sidecars: the files in which photo managers keep a picture's rating, keywords, faces and edits."""

import os
import re
from pathlib import Path

from adpdeblur.formats.catalogue import FORMATS, format_of_suffix, stem_of, suffix_of
from adpdeblur.formats.convert import keeps_orientation
from adpdeblur.formats.errors import Warn, reading
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.orientation import as_stored, remaining_turn
from adpdeblur.formats.metadata.renewal import renew_xmp
from adpdeblur.formats.picture import Picture

_OWNER = re.compile(rb"""SidecarForExtension(?:\s*=\s*["']|>)(\w+)""")
_OWNER_PROPERTY = r"ns\.adobe\.com/photoshop/1\.0/SidecarForExtension"


def sidecar_names(picture: Path) -> list[Path]:
    """Where its sidecars may lie: photo.jpg.xmp as darktable and digiKam name them, and photo.xmp as Adobe does."""
    return [
        picture.parent / f"{name}.{suffix}" for name in (picture.name, stem_of(picture)) for suffix in ("xmp", "XMP")
    ]


def read_sidecars(source: Path, result: Path) -> dict[Path, bytes]:
    """The content of the sidecars of `source`, by the names that they get beside `result`."""
    found: dict[Path, bytes] = {}
    long_name, _, short_name, _ = sidecar_names(result)
    for own, new in zip(sidecar_names(source), (long_name, long_name, short_name, short_name), strict=True):
        if not os.path.isfile(own):  # noqa: PTH113 (it does not raise on a name that is too long)
            continue
        with reading(own):
            packet = own.read_bytes()
        owner = _OWNER.search(packet)
        if owner and format_of_suffix(owner[1].decode()) != format_of_suffix(suffix_of(source)):
            continue  # a JPEG shares its stem with the raw file that the sidecar is for
        if os.path.realpath(new.with_suffix("")) == os.path.realpath(own.with_suffix("")):
            new = long_name  # photo.tif beside photo.dng must leave photo.xmp to the raw file
        found.setdefault(new, packet)
    return found


def fit_sidecar(packet: bytes, picture: Picture, written_format: str, warn: Warn) -> bytes:
    """A sidecar of the input, made true of the `picture` that is written in its place."""
    source, target = FORMATS[picture.format], FORMATS[written_format]
    page = picture.pages[0]
    if source.family == "raw" or page.is_cropped:
        bare = xmp.without(packet, xmp.DEVELOP_SETTINGS)
        if bare != packet:
            warn("the sidecar's develop settings fit only the input, and are not in the result's sidecar")
        packet = bare
    if source != target:
        packet = xmp.without(packet, _OWNER_PROPERTY)
    stated = xmp.number(packet, "tiff:Orientation")
    if keeps_orientation(source, target):
        page = as_stored(page)
    elif stated:
        packet = xmp.with_numbers(packet, {"tiff:Orientation": remaining_turn(page.metadata.turn, stated)})
    return renew_xmp(packet, page, warn)
