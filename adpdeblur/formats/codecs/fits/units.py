"""The units of a FITS file, and what each is for: a science image, its uncertainty, or something else.

The standard does not say. These are the conventions of STScI, ESO, Rubin, SDSS, Gemini and astropy's CCDData.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adpdeblur.formats.codecs.fits.bayer import Mosaic
from adpdeblur.formats.codecs.fits.header import mend_cards, to_physical
from adpdeblur.formats.errors import Warn, import_extra
from adpdeblur.formats.picture import Picture

_OF_THE_INPUT = "INPUT_"  # before the name of an uncertainty that lies beside a result

# A unit's values, raised to this power, are the variance.
_VARIANCE, _DEVIATION, _INVERSE_VARIANCE, _INVERSE_DEVIATION = 1, 2, -1, -2
_WEIGHTS = ("WHT", "WEIGHT", "WEIGHTS", "WGT")
_POWERS_BY_NAME = {
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), _VARIANCE),
    **dict.fromkeys(("ERR", "ERRS", "ERROR", "ERRORS", "UNC", "UNCERT", "UNCERTAINTY"), _DEVIATION),
    **dict.fromkeys(("SIGMA", "STD", "STDDEV", "RMS", "NOISE"), _DEVIATION),
    **dict.fromkeys(("IVAR", "INVVAR", "IVM", *_WEIGHTS), _INVERSE_VARIANCE),
}
_POWERS_BY_CARD = {
    ("UTYPE", "VARIANCEUNCERTAINTY"): _VARIANCE,
    ("UTYPE", "STDDEVUNCERTAINTY"): _DEVIATION,
    ("UTYPE", "INVERSEVARIANCE"): _INVERSE_VARIANCE,
    ("HDUCLAS3", "MSE"): _VARIANCE,
    ("HDUCLAS3", "RMSE"): _DEVIATION,
    ("HDUCLAS3", "INVMSE"): _INVERSE_VARIANCE,
    ("HDUCLAS3", "INVRMSE"): _INVERSE_DEVIATION,
    ("EXTTYPE", "VARIANCE"): _VARIANCE,
}
_FLAGS = {"DQ", "MASK", "MSK", "FLAG", "FLAGS", "QUAL", "QUALITY", "BPM", "CON", "CTX"}
_SCIENCE = {"SCI", "DATA", "IMAGE", "FLUX"}


class Uncertainty(NamedTuple):
    image: int  # the number of the unit that it describes
    power: int  # its values, raised to this, are the variance
    is_relative: bool  # weights give the variance only up to a factor
    is_total: bool  # and not one term of it, such as VAR_RNOISE


def science_images(headers: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """The numbers of the units to restore: the first image, and those of the same camera's other chips or exposures.

    `shapes` has each unit's shape, which is empty if it is no image.
    """
    images = [at for at, shape in enumerate(shapes) if len(shape) >= 2]
    proper = [at for at in images if not is_ancillary(headers[at])]
    if not proper:
        return images[:1]
    first = proper[0]
    return [
        first,
        *(at for at in proper[1:] if shapes[at] == shapes[first] and _are_alike(headers[at], headers[first])),
    ]


def is_ancillary(header: Any) -> bool:
    """Whether the unit holds uncertainties or flags."""
    return _power(header) is not None or not _FLAGS.isdisjoint(_words(header))


def uncertainty_of(
    index: int, headers: Sequence[Any], shapes: Sequence[tuple[int, ...]], restored: Sequence[int]
) -> Uncertainty | None:
    """How unit `index` describes the noise of one of the `restored` units, if it does.

    A unit without data counts too, since Hubble's files state a constant error by cards alone.
    """
    header, power = headers[index], _power(headers[index])
    if power is None or index in restored or _text(header, "EXTNAME").startswith(_OF_THE_INPUT):
        return None
    words = _words(header)
    qualifiers = set(words) - set(_POWERS_BY_NAME)
    is_constant = not shapes[index] and "PIXVALUE" in header
    images = [
        at
        for at, shape in enumerate(shapes)
        if len(shape) >= 2 and (is_constant or shape[-2:] == shapes[index][-2:]) and not is_ancillary(headers[at])
    ]

    def kinship(at: int) -> tuple[int, ...]:
        """By name, by version, by being restored, and by standing shortly before it."""
        is_same_version = headers[at].get("EXTVER", 1) == header.get("EXTVER", 1)
        return len(qualifiers & set(_words(headers[at]))), is_same_version, at in restored, at < index, -abs(at - index)

    image = max(images, key=kinship, default=None)
    if image is None or image not in restored:
        return None
    is_total = qualifiers <= {*_words(headers[image]), *_SCIENCE} or _stated_power(header) is not None
    return Uncertainty(image, power, is_relative=not set(words).isdisjoint(_WEIGHTS), is_total=is_total)


def _are_alike(header: Any, other: Any) -> bool:
    """Their names differ by a number at most, or both say where they lie on a mosaic of detectors."""
    name, other_name = (re.sub(r"\d", "", _text(each, "EXTNAME")) for each in (header, other))
    return (bool(name) and name == other_name) or ("DETSEC" in header and "DETSEC" in other)


def _power(header: Any) -> int | None:
    named = (_POWERS_BY_NAME[word] for word in reversed(_words(header)) if word in _POWERS_BY_NAME)
    return _stated_power(header) or next(named, None)


def _stated_power(header: Any) -> int | None:
    return next((power for (key, value), power in _POWERS_BY_CARD.items() if _text(header, key) == value), None)


def _words(header: Any) -> list[str]:
    return re.findall(r"[A-Z]+|\d+", _text(header, "EXTNAME"))


def _text(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip().upper()


# What is remembered of a file in order to write it back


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


# The file's own account of its noise. It holds for the input, and not for a result


class Variance(NamedTuple):
    values: np.ndarray  # H×W×C, upright and cropped like the page. Infinite where the file gives none.
    is_relative: bool  # it comes from weights, and so is known only up to a factor
    unit: str  # the name of the unit that it came from


def stated_variance(picture: Picture, number: int = 0) -> Variance | None:
    """The variance of page `number`, from the file's unit of variances, errors or weights. A Bayer mosaic has C = 1."""
    page = picture.pages[number]
    source = page.metadata.native
    if not isinstance(source, Source):
        return None
    stated = []
    for unit in source.units:
        kind = unit.uncertainty
        if kind and kind.is_total and kind.image == source.index and unit.shape in (source.shape, source.shape[-2:]):
            stated.append((unit, kind))
    if not stated:
        return None
    unit, kind = min(stated, key=lambda pair: pair[1].is_relative)
    with unit.opened() as read:
        stored, blank = to_physical(read.data, read.header)
    planes = np.broadcast_to(stored, source.shape).reshape(-1, *source.shape[-2:])
    if source.shape[:-2] == (3,):
        plane = np.moveaxis(planes, 0, -1)
    else:
        earlier = sum(other.metadata.native.index == source.index for other in picture.pages[:number])
        plane = planes[earlier, ..., None]
    (left, top), (width, height) = page.corner, page.size
    plane = (plane[::-1] if source.is_bottom_up else plane)[top : top + height, left : left + width]
    is_known = (plane > 0) & np.isfinite(plane) & (plane != blank)
    values = np.power(plane, kind.power, out=np.full(plane.shape, np.inf), where=is_known, dtype=float)
    return Variance(values, kind.is_relative, unit.name)


def relabel_as_inputs(unit: Unit, warn: Warn) -> Unit:
    """The same numbers, under labels by which no program takes them for the uncertainty of a result."""
    with unit.opened(disable_image_compression=True) as read:
        data = unit.content[len(unit.content) - read.fileinfo()["datSpan"] :]
        header = read.header = mend_cards(read.header, warn)
        name = _OF_THE_INPUT + str(header.get("EXTNAME") or "ERR").strip()
        header["EXTNAME"] = name
        for key in ("EXTTYPE", "HDUCLAS2"):
            if key in header:
                header[key] = f"{_OF_THE_INPUT}{header[key]}"
        header.add_comment("This describes the noise of adpdeblur's input, and not of its result.")
        if "CHECKSUM" in header:
            read.add_checksum()
        content = read.header.tostring().encode() + data
    warn(f"the FITS unit {unit.name} describes the input's noise, so it is called {name} in the result")
    return replace(unit, content=content, name=name)
