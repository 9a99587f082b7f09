"""The formats: how each is recognised, and what it can hold.

A format's module has `read(file, limit) -> Picture` and, if it is written, `write(pages, file) -> warnings`.
"""

import importlib
import re
from dataclasses import dataclass
from types import ModuleType


@dataclass(frozen=True)
class Format:
    title: str
    module_name: str
    suffixes: tuple[str, ...]  # the first is the canonical one
    signature: bytes | None  # a pattern for the start of the file
    holds: tuple[str, ...] = ()  # of: grey-or-rgb, channels, signal, pages, alpha, icc, exif, xmp, dpi
    dtypes: tuple[str, ...] = ()  # none listed: any
    longest_side: int = 2**31 - 1

    @property
    def name(self) -> str:
        return self.suffixes[0]

    @property
    def is_writable(self) -> bool:
        return bool(self.holds)

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"adpdeblur.formats.codecs.{self.module_name}")


_PHOTO = ("grey-or-rgb", "icc", "exif", "xmp")
_ANY_PICTURE = ("grey-or-rgb", "channels", "alpha", "pages")
FORMATS = {
    entry.name: entry
    for entry in [
        Format("PNG", "png", ("png",), rb"\x89PNG", (*_PHOTO, "alpha", "dpi"), ("uint8", "uint16"), 1_000_000),
        Format("JPEG", "jpeg", ("jpg", "jpeg", "jpe", "jfif"), rb"\xff\xd8\xff", (*_PHOTO, "dpi"), ("uint8",), 65_500),
        Format("TIFF", "tiff", ("tif", "tiff"), rb"II[*+]\0|MM\0[*+]", (*_PHOTO, *_ANY_PICTURE, "dpi")),
        Format("WebP", "webp", ("webp",), rb"RIFF....WEBP", (*_PHOTO, "alpha"), ("uint8",), 16_383),
        Format("BMP", "bmp", ("bmp",), rb"BM.{12}.\0\0\0", ("grey-or-rgb", "dpi"), ("uint8",)),
        Format(".npy", "npy", ("npy",), rb"\x93NUMPY", (*_ANY_PICTURE, "signal")),
        Format("FITS", "fits", ("fits", "fit", "fts"), rb"SIMPLE  =", ("grey-or-rgb", "channels", "pages")),
        Format("EXR", "exr", ("exr",), rb"v/1\x01", ("grey-or-rgb", "alpha"), ("float16", "float32")),
        Format("AVIF", "read_only", ("avif",), rb"....ftyp(avi[fs]|m[is]f1.{4}(....){0,4}avif)"),
        Format("HEIC", "heic", ("heic", "heif", "hif"), rb"....ftyp(he[iv][cxms]|m[is]f1)"),
        Format("GIF", "read_only", ("gif",), rb"GIF8[79]a"),
        Format("PNM", "read_only", ("pgm", "ppm", "pbm", "pnm"), rb"P[1-6]\s+[#\d]"),
        Format("CSV", "signal_text", ("csv",), None, ("signal",)),
        Format("text", "signal_text", ("txt", "tsv", "dat"), None, ("signal",)),
    ]
}
PICTURE_SUFFIXES = frozenset(f".{suffix}" for entry in FORMATS.values() if entry.signature for suffix in entry.suffixes)
SIGNAL_SUFFIXES = frozenset(f".{suffix}" for name in ("npy", "csv", "txt") for suffix in FORMATS[name].suffixes)


def format_of_suffix(suffix: str) -> str | None:
    """The canonical name for `.TIFF`, `jpeg` and the like."""
    plain = suffix.strip().lower().removeprefix(".")
    return next((entry.name for entry in FORMATS.values() if plain in entry.suffixes), None)


def format_of_content(head: bytes) -> Format | None:
    return next((one for one in FORMATS.values() if one.signature and re.match(one.signature, head, re.DOTALL)), None)
