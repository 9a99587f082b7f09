"""What each unit of a FITS file is for: a science image, its uncertainty, or something else.

The standard does not say. These are the conventions of STScI, ESO, Rubin, SDSS, Gemini and astropy's CCDData.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

OF_THE_INPUT = "INPUT_"  # before the name of an uncertainty that lies beside a result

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
    if power is None or index in restored or _text(header, "EXTNAME").startswith(OF_THE_INPUT):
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
