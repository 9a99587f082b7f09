"""Kernels by name: `motion5`, `moffat:3,2.5`, and in 3D `gaussian:2,1,1` or `widefield:1.4,1.515,520`."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import Voxel
from adpdeblur.kernels import optics, shapes
from adpdeblur.kernels.support import check_side, stacked

POLYGONS = {"pentagon": 5, "hexagon": 6, "heptagon": 7, "octagon": 8}
_OTHER_USAGES = {
    "identity": "identity",
    "optics": "optics",
    "widefield": "widefield:NA,INDEX,NM",
    "confocal": "confocal:NA,INDEX,NM",
}
_OTHER_NAMES = {"gauss": "gaussian", "disc": "disk", "defocus": "disk", "lorentzian": "lorentz"}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:px|deg|°)?")
# A plus joins two kernels unless it is the sign of a number or of its exponent.
_JOIN = re.compile(r"\+(?!\s*[\d.]+(?:e[+-]?\d+)?\s*(?:$|[+@,°]|deg|px))", re.IGNORECASE)

_MICROSCOPES: dict[str, Callable[..., np.ndarray]] = {
    "widefield": optics.widefield,
    "confocal": optics.confocal,
    "twophoton": optics.two_photon,
}
NARROWEST_PINHOLE, WIDEST_PINHOLE = 0.01, 50  # in Airy units
COARSEST_PIXEL = 30  # in Airy radii


@dataclass(frozen=True)
class Family:
    usage: str
    reach: Callable[..., float]  # known before anything is allocated
    plane: Callable[..., np.ndarray]
    line: Callable[..., np.ndarray]
    separator: str = ""  # before the second number, if there is one
    default: float = 0  # of the second number
    sized: Callable[[int], np.ndarray] | None = None  # the N×N form, as in `motion5`
    sizes: int = 1  # how many of its numbers are lengths


def _gaussian_square(size: int) -> np.ndarray:
    bell = shapes.gaussian_line(size / 5, size)
    return np.outer(bell, bell)


def _refuse_plane(*_: float) -> np.ndarray:
    raise InputError("lorentz and voigt are shapes of spectral lines, for 1D signals; for a picture, try moffat:3,2.5")


def _sum_columns(plane: np.ndarray) -> np.ndarray:
    return plane.sum(0)


def _polygon_family(name: str, sides: int) -> Family:
    return Family(
        f"{name}:RADIUS@ANGLE, such as {name}:8@15",
        reach=lambda radius, _: radius - 0.5,
        plane=partial(shapes.polygon, sides),
        line=lambda radius, degrees: _sum_columns(shapes.polygon(sides, radius, degrees)),
        separator="@",
    )


FAMILIES = {
    "motion": Family(
        "motion:LENGTH@ANGLE, such as motion:12@30",
        reach=lambda length, _: (length - 1) / 2,
        plane=shapes.streak,
        line=lambda length, _: shapes.box_line(length),
        separator="@",
        sized=lambda size: np.eye(size) / size,
    ),
    "gaussian": Family(
        "gaussian:SIGMA, such as gaussian:1.5",
        reach=lambda sigma: shapes.GAUSSIAN_REACH * sigma,
        plane=shapes.gaussian,
        line=shapes.gaussian_line,
        sized=_gaussian_square,
    ),
    "disk": Family(
        "disk:RADIUS, such as disk:3.5",
        reach=lambda radius: radius - 0.5,
        plane=shapes.disk,
        line=lambda radius: shapes.box_line(2 * radius),
        sized=lambda size: shapes.disk_in_square(size / 2, size),
    ),
    "ring": Family(
        "ring:RADIUS,HOLE, such as ring:8,0.4",
        reach=lambda radius, _: radius - 0.5,
        plane=shapes.ring,
        line=lambda radius, hole: _sum_columns(shapes.ring(radius, hole)),
        separator=",",
        default=0.4,
    ),
    **{name: _polygon_family(name, sides) for name, sides in POLYGONS.items()},
    "moffat": Family(
        "moffat:FWHM,BETA, such as moffat:3,2.5",
        reach=shapes.moffat_reach,
        plane=shapes.moffat,
        line=shapes.moffat_line,
        separator=",",
        default=2.5,
    ),
    "airy": Family(
        "airy:RADIUS, such as airy:2.5",
        reach=lambda radius: shapes.AIRY_REACH * radius,
        plane=shapes.airy,
        line=shapes.airy_line,
    ),
    "lorentz": Family(
        "lorentz:FWHM, such as lorentz:4",
        reach=lambda fwhm: shapes.LORENTZ_REACH * fwhm,
        plane=_refuse_plane,
        line=shapes.lorentz_line,
    ),
    "voigt": Family(
        "voigt:GAUSS_FWHM,LORENTZ_FWHM, such as voigt:6,2",
        reach=lambda gauss, lorentz: (
            shapes.GAUSSIAN_REACH * gauss / shapes.FWHM_PER_SIGMA + shapes.LORENTZ_REACH * lorentz
        ),
        plane=_refuse_plane,
        line=shapes.voigt_line,
        separator=",",
        default=-1,  # it must be given
        sizes=2,
    ),
}


def split_terms(spec: str) -> list[str]:
    """`A+B` as `[A, B]`."""
    return [term.strip() for term in _JOIN.split(spec)]


def is_named(term: str) -> bool:
    """Whether this is meant as a named kernel, rightly written or not, rather than as a file."""
    word, rest = _word_and_rest(term)
    if word == "identity":
        return not rest
    return word in FAMILIES and (rest.startswith(":") or re.fullmatch(r"[-+=@,.\d]*", rest) is not None)


def named_kernel(term: str, dimensions: int, unit: float = 1.0) -> np.ndarray:
    """The kernel for a term that `is_named`. Its lengths are in a `unit` of so many samples."""
    word, rest = _word_and_rest(term)
    if word == "identity":
        return np.ones((1,) * dimensions)
    family, name = FAMILIES[word], f"kernel {term!r}"
    if rest.isdecimal() and family.sized:
        check_side(float(rest) * unit, dimensions, name)
        size = int(float(rest))
        if size == 0:
            raise InputError(f"{name}: the size must be at least 1, as in {word}5")
        if dimensions == 2:
            return family.sized(size)
        if unit != 1:
            return shapes.gaussian_line(unit * size / 5) if word == "gaussian" else shapes.box_line(unit * size)
        return shapes.gaussian_line(size / 5, size) if word == "gaussian" else np.full(size, 1 / size)
    numbers = _numbers(rest, family, name)
    if word == "moffat" and not 0.1 <= numbers[1] <= 1000:
        raise InputError(f"{name}: BETA must be from 0.1 to 1000; write {family.usage}")
    if word == "ring" and not 0 <= numbers[1] <= 0.95:
        raise InputError(f"{name}: HOLE is a share of the radius, from 0 to 0.95; write {family.usage}")
    if word == "voigt" and numbers[1] < 0:
        raise InputError(f"{name}: give both widths; write {family.usage}")
    numbers[: family.sizes] = [unit * size for size in numbers[: family.sizes]]
    check_side(2 * float(np.ceil(family.reach(*numbers))) + 1, dimensions, name)
    return (family.plane if dimensions == 2 else family.line)(*numbers)


def unknown_kernel(term: str) -> InputError:
    """The error for a term that is neither a named kernel nor a file that exists."""
    if re.search(r"[/\\]|\.[A-Za-z]\w*$", term):
        return InputError(f"{term}: no such kernel file; check the path")
    word, rest = _word_and_rest(term)
    close = difflib.get_close_matches(word, [*FAMILIES, *_OTHER_USAGES], 1)
    if close:
        if close[0] != word:
            return InputError(f"kernel {term!r} is unknown; did you mean {close[0] + rest!r}?")
        return InputError(f"kernel {term!r}: write {FAMILIES[word].usage if word in FAMILIES else _OTHER_USAGES[word]}")
    return InputError(
        f"kernel {term!r} is unknown; give motion5, motion:12@30, gaussian:1.5, disk:3, moffat:3,2.5, airy:2 or a file"
    )


def _word_and_rest(term: str) -> tuple[str, str]:
    plain = "".join(term.lower().replace("−", "-").split())
    rest = re.sub(r"^[a-z]*", "", plain)
    word = plain.removesuffix(rest)
    return _OTHER_NAMES.get(word, word), rest


def _numbers(rest: str, family: Family, name: str) -> list[float]:
    parts = rest[1:].split(family.separator, 1) if family.separator else [rest[1:]]
    matches = [_NUMBER.fullmatch(part) for part in parts]
    if not rest.startswith(":") or not all(matches):
        cause = "decimals take a point; " if any(re.fullmatch(r"\d+,\d+", part) for part in parts) else ""
        raise InputError(f"{name}: {cause}write {family.usage}")
    numbers = [float(match[1]) for match in matches if match]
    if numbers[0] <= 0 or not all(map(math.isfinite, numbers)):
        raise InputError(f"{name}: the size must be above 0 and numbers finite; write {family.usage}")
    return [*numbers, family.default][:2] if family.separator else numbers


# 3D kernels


class NeedsVoxel(InputError):
    """The spec is sound, and the input's own voxel or optics may still complete it."""


def is_optics(term: str) -> bool:
    return _word_and_rest(term) == ("optics", "")


def is_named_volume(term: str) -> bool:
    word, rest = _word_and_rest(term)
    if word in _MICROSCOPES:
        return rest.startswith(":") or not rest
    return is_optics(term) or (word == "gaussian" and rest.startswith(":") and rest.count(",") >= 2)


def named_volume_kernel(term: str, voxel: Voxel) -> np.ndarray:
    """Z×H×W×C for a term that `is_named`, with a channel for each wavelength."""
    (word, rest), name = _word_and_rest(term), f"kernel {term!r}"
    if is_optics(term):
        raise NeedsVoxel(f"{name} takes the PSF from an input file; here, write widefield:NA,INDEX,NM or confocal:…")
    parts = rest[1:].split(",")
    named = [part for part in parts if "=" in part and word == "confocal"]
    numbers = [_number(part) for part in parts if part not in named]
    if word == "gaussian":
        return _gaussian(numbers, name)[..., None]
    lenses, options = _lenses(numbers, word, name), _confocal_options(named, name)
    if any(map(math.isnan, voxel)):
        raise NeedsVoxel(f"{name}: the voxel's size is not known; give it in µm, as in --voxel 0.3,0.1,0.1")
    if max(voxel[1:]) > COARSEST_PIXEL * lenses[0].airy_radius:
        raise InputError(f"{name}: a pixel of {max(voxel[1:]):g} µm is far wider than this PSF; give --voxel in µm")
    return stacked([_MICROSCOPES[word](lens, voxel, **options) for lens in lenses])


def _number(text: str) -> float:
    match = _NUMBER.fullmatch(text.removesuffix("nm").removesuffix("au"))
    return float(match[1]) if match else math.nan


def _confocal_options(parts: list[str], name: str) -> dict[str, float]:
    """From texts such as `pinhole=2`, the arguments of `optics.confocal`."""
    options = {}
    for key, _, text in (part.partition("=") for part in parts):
        value = _number(text)
        if key == "pinhole" and NARROWEST_PINHOLE <= value <= WIDEST_PINHOLE:
            options[key] = value
        elif key == "excitation" and 100 <= value <= 20_000:
            options[key] = value / 1000
        else:
            raise InputError(
                f"{name}: write pinhole= in Airy units, up to {WIDEST_PINHOLE}, and excitation= in nanometres, "
                "as in confocal:1.4,1.515,520,pinhole=2.5,excitation=488"
            )
    return options


def _gaussian(sigmas: list[float], name: str) -> np.ndarray:
    if len(sigmas) != 3 or not all(0 < sigma < math.inf for sigma in sigmas):
        raise InputError(f"{name}: write gaussian:Z,Y,X with three σ above 0, in voxels, such as gaussian:2,1.2,1.2")
    check_side(2 * float(np.ceil(shapes.GAUSSIAN_REACH * max(sigmas))) + 1, 3, name)
    return np.einsum("z,y,x->zyx", *map(shapes.gaussian_line, sigmas))


def _lenses(numbers: list[float], word: str, name: str) -> list[optics.Lens]:
    usage = f"write {word}:NA,INDEX,NM, such as {word}:1.4,1.515,{920 if word == 'twophoton' else 520}"
    if len(numbers) < 3 or not all(map(math.isfinite, numbers)):
        raise InputError(f"{name}: {usage}")
    aperture, index, *wavelengths = numbers
    if not 1 <= index <= 3:
        raise InputError(f"{name}: INDEX must be from 1 (air) to 3, and decimals take a point; {usage}")
    if not 0.01 <= aperture < index:
        raise InputError(f"{name}: NA must be from 0.01 to below INDEX; {usage}")
    if not all(100 <= wavelength <= 20_000 for wavelength in wavelengths):
        raise InputError(f"{name}: NM is in nanometres, from 100 to 20000, and decimals take a point; {usage}")
    return [optics.Lens(aperture, index, wavelength / 1000) for wavelength in wavelengths]


def names_optics(spec: str | None) -> bool:
    """Whether it is a microscope's PSF."""
    return re.match(r"\s*((widefield|confocal|twophoton)\s*:|optics\s*$)", spec or "", re.IGNORECASE) is not None
