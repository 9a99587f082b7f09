"""The formats: how each is recognised, and what it can hold.

A format's module has `read(file, limit) -> Picture` and, if it is written, `write(pages, file) -> warnings`.
If its own metadata speaks of the samples' values, it has `with_levels(page, levels, old_dtype) -> Page` too.
"""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath
from types import ModuleType
from typing import Any


@dataclass(frozen=True)
class Format:
    title: str
    module_name: str
    suffixes: tuple[str, ...]  # the first is the canonical one
    signature: bytes | None  # a pattern for the start of the file
    # Of: grey-or-rgb, channels, signal, pages, sizes (that differ between pages), frames (of an animation), alpha, icc,
    # colour (as a tag), exif, xmp, photoshop, comment, dpi, attachments, no-data, whole-no-data, orientation (as a tag
    # that viewers obey), and light for a format whose numbers are measurements, with no curve for display.
    holds: tuple[str, ...] = ()
    dtypes: tuple[str, ...] = ()  # none listed: any
    longest_side: int = 2**31 - 1
    is_deep: bool = False  # it holds the top 10 or 12 bits of uint16 too
    packing: str = ""  # as in `read_gzipped`: how the names of its module's functions end

    @property
    def name(self) -> str:
        return self.suffixes[0]

    @property
    def family(self) -> str:
        """Formats of one family understand each other's native metadata."""
        return self.module_name.partition(".")[0]

    @property
    def is_writable(self) -> bool:
        return bool(self.holds)

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"adpdeblur.formats.codecs.{self.module_name}")

    @property
    def read(self) -> Callable[..., Any]:
        return getattr(self.module, f"read{self.packing}")

    @property
    def write(self) -> Callable[..., list[str]]:
        return getattr(self.module, f"write{self.packing}")


_PHOTO = ("grey-or-rgb", "icc", "exif", "xmp")
_PNG = (*_PHOTO, "alpha", "dpi", "colour", "photoshop", "comment", "frames")
_JPEG = (*_PHOTO, "dpi", "attachments", "photoshop", "comment", "orientation")
_HEIF = (*_PHOTO, "alpha", "colour", "attachments", "pages", "sizes")
_ANY_PICTURE = ("grey-or-rgb", "channels", "alpha", "pages")
_TIFF = (*_PHOTO, *_ANY_PICTURE, "sizes", "dpi", "no-data", "photoshop", "orientation")
_FITS = ("grey-or-rgb", "channels", "pages", "light", "whole-no-data")
_RAW_SUFFIXES: tuple[str, ...] = ("dng", "3fr", "arw", "cr2", "cr3", "crw", "dcr", "erf", "fff", "iiq", "kdc", "mef")
_RAW_SUFFIXES += ("mos", "mrw", "nef", "nrw", "orf", "pef", "raf", "rw2", "rwl", "sr2", "srf", "srw", "x3f")
_SPECTRUM_SUFFIXES = ("xy", "xye", "chi", "dpt")
_RAW_SIGNATURE = rb"FUJIFILM|IIR[OS]|MMOR|IIU\0|....ftypcrx |II....HEAPCCDR|\0MRM|FOVb"
_AVIF_SIGNATURE = rb"....ftyp(avi[fs]|m[is]f1.{4}(....){0,4}avif)"
_HEIC_SIGNATURE = rb"....ftyp(he[iv][cxms]|m[is]f1)"
FORMATS = {
    entry.name: entry
    for entry in [
        Format("PNG", "png", ("png",), rb"\x89PNG", _PNG, ("uint8", "uint16"), 1_000_000),
        Format("JPEG", "jpeg", ("jpg", "jpeg", "jpe", "jfif"), rb"\xff\xd8\xff", _JPEG, ("uint8",), 65_500),
        Format("TIFF", "tiff", ("tif", "tiff"), rb"II[*+]\0|MM\0[*+]", _TIFF),
        Format("WebP", "webp", ("webp",), rb"RIFF....WEBP", (*_PHOTO, "alpha", "frames"), ("uint8",), 16_383),
        Format("BMP", "bmp", ("bmp",), rb"BM.{12}.\0\0\0", ("grey-or-rgb", "dpi", "icc"), ("uint8",)),
        Format(".npy", "npy", ("npy",), rb"\x93NUMPY", (*_ANY_PICTURE, "signal", "light")),
        Format("FITS", "fits", ("fits", "fit", "fts"), rb"SIMPLE  =", _FITS),
        Format("FITS", "fits", ("fits.gz", "fit.gz", "fts.gz"), rb"\x1f\x8b", _FITS, packing="_gzipped"),
        Format("FITS", "fits", ("fits.fz", "fit.fz", "fts.fz", "fz"), rb"SIMPLE  =", _FITS, packing="_tiled"),
        Format("EXR", "exr", ("exr",), rb"v/1\x01", ("grey-or-rgb", "alpha", "light"), ("float16", "float32")),
        Format("camera raw", "raw", _RAW_SUFFIXES, _RAW_SIGNATURE),
        Format("CZI", "microscopes.czi", ("czi",), rb"ZISRAWFILE"),
        Format("ND2", "microscopes.nd2", ("nd2",), rb"\xda\xce\xbe\x0a"),
        Format("LIF", "microscopes.lif", ("lif",), rb"\x70\0\0\0....\x2a....<\0"),
        Format("AVIF", "avif", ("avif",), _AVIF_SIGNATURE, _HEIF, ("uint8",), 16_384, is_deep=True),
        Format("HEIC", "heic", ("heic", "heif", "hif"), _HEIC_SIGNATURE, _HEIF, ("uint8",), 16_384, is_deep=True),
        Format("GIF", "gif", ("gif",), rb"GIF8[79]a"),
        Format("PNM", "pnm", ("pgm", "ppm", "pbm", "pnm"), rb"P[1-6]\s+[#\d]"),
        Format("CSV", "signal_text", ("csv",), None, ("signal",)),
        Format("text", "signal_text", ("txt", "tsv", "dat", "asc", "prn", *_SPECTRUM_SUFFIXES), None, ("signal",)),
    ]
}
HEAD_BYTES = 512  # from the start of a file, which tell its format
PICTURE_SUFFIXES = frozenset(f".{suffix}" for entry in FORMATS.values() if entry.signature for suffix in entry.suffixes)
FOLDER_SUFFIXES = PICTURE_SUFFIXES | {f".{suffix}" for suffix in _SPECTRUM_SUFFIXES}  # other text may be anything
SIGNAL_SUFFIXES = frozenset(f".{suffix}" for name in ("npy", "csv", "txt") for suffix in FORMATS[name].suffixes)


def suffix_of(path: PurePath) -> str:
    """Like `path.suffix`, but `.fits.gz` is one suffix."""
    double = "".join(path.suffixes[-2:])
    return double if double.lower() in PICTURE_SUFFIXES else path.suffix


def stem_of(path: PurePath) -> str:
    return path.name.removesuffix(suffix_of(path))


def result_stem_of(path: PurePath) -> str:
    """A microscope's own file becomes an OME-TIFF, which viewers know by its name."""
    named = FORMATS.get(format_of_suffix(path.suffix) or "")
    return stem_of(path) + (".ome" if named and named.family == "microscopes" else "")


def format_of_suffix(suffix: str) -> str | None:
    """The canonical name for `.TIFF`, `jpeg` and the like."""
    plain = suffix.strip().lower().removeprefix(".")
    return next((entry.name for entry in FORMATS.values() if plain in entry.suffixes), None)


def format_of_content(head: bytes) -> Format | None:
    return next((one for one in FORMATS.values() if one.signature and re.match(one.signature, head, re.DOTALL)), None)
