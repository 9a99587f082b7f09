"""Kernels by name: `motion5`, `motion:12@30`, `moffat:3,2.5`."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.kernels import shapes
from adpdeblur.kernels.support import check_side


@dataclass(frozen=True)
class Family:
    usage: str
    reach: Callable[..., float]  # known before anything is allocated
    plane: Callable[..., np.ndarray]
    line: Callable[..., np.ndarray]
    separator: str = ""  # before the second number, if there is one
    default: float = 0  # of the second number
    sized: Callable[[int], np.ndarray] | None = None  # the N×N form, as in `motion5`


def _gaussian_square(size: int) -> np.ndarray:
    bell = shapes.gaussian_line(size / 5, size)
    return np.outer(bell, bell)


def _summed(plane: np.ndarray) -> np.ndarray:
    return plane.sum(0)


def _bladed(name: str, sides: int) -> Family:
    return Family(
        f"{name}:RADIUS@ANGLE, such as {name}:8@15",
        reach=lambda radius, _: radius - 0.5,
        plane=partial(shapes.polygon, sides),
        line=lambda radius, degrees: _summed(shapes.polygon(sides, radius, degrees)),
        separator="@",
    )


POLYGONS = {"pentagon": 5, "hexagon": 6, "heptagon": 7, "octagon": 8}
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
        line=lambda radius, hole: _summed(shapes.ring(radius, hole)),
        separator=",",
        default=0.4,
    ),
    **{name: _bladed(name, sides) for name, sides in POLYGONS.items()},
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
}
_OTHER_USAGES = {
    "identity": "identity",
    "optics": "optics",
    "widefield": "widefield:NA,INDEX,NM",
    "confocal": "confocal:NA,INDEX,NM",
}
_OTHER_NAMES = {"gauss": "gaussian", "disc": "disk", "defocus": "disk"}
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:px|deg|°)?")
# A plus joins two kernels unless it is the sign of a number or of its exponent.
_JOIN = re.compile(r"\+(?!\s*[\d.]+(?:e[+-]?\d+)?\s*(?:$|[+@,°]|deg|px))", re.IGNORECASE)


def split_terms(spec: str) -> list[str]:
    """`A+B` as `[A, B]`."""
    return [term.strip() for term in _JOIN.split(spec)]


def is_named(term: str) -> bool:
    """Whether this is meant as a named kernel, rightly written or not, rather than as a file."""
    word, rest = word_and_rest(term)
    if word == "identity":
        return not rest
    return word in FAMILIES and (rest.startswith(":") or re.fullmatch(r"[-+=@,.\d]*", rest) is not None)


def named_kernel(term: str, dimensions: int) -> np.ndarray:
    """The kernel for a term that `is_named`."""
    word, rest = word_and_rest(term)
    if word == "identity":
        return np.ones((1,) * dimensions)
    family, name = FAMILIES[word], f"kernel {term!r}"
    if rest.isdecimal() and family.sized:
        check_side(float(rest), dimensions, name)
        size = int(float(rest))
        if size == 0:
            raise InputError(f"{name}: the size must be at least 1, as in {word}5")
        if dimensions == 2:
            return family.sized(size)
        return shapes.gaussian_line(size / 5, size) if word == "gaussian" else np.full(size, 1 / size)
    numbers = _numbers(rest, family, name)
    if word == "moffat" and not 0.1 <= numbers[1] <= 1000:
        raise InputError(f"{name}: BETA must be from 0.1 to 1000; write {family.usage}")
    if word == "ring" and not 0 <= numbers[1] <= 0.95:
        raise InputError(f"{name}: HOLE is a share of the radius, from 0 to 0.95; write {family.usage}")
    check_side(2 * float(np.ceil(family.reach(*numbers))) + 1, dimensions, name)
    return (family.plane if dimensions == 2 else family.line)(*numbers)


def unknown_kernel(term: str) -> InputError:
    """The error for a term that is neither a named kernel nor a file that exists."""
    if re.search(r"[/\\]|\.[A-Za-z]\w*$", term):
        return InputError(f"{term}: no such kernel file; check the path")
    word, rest = word_and_rest(term)
    if close := difflib.get_close_matches(word, [*FAMILIES, *_OTHER_USAGES], 1):
        if close[0] != word:
            return InputError(f"kernel {term!r} is unknown; did you mean {close[0] + rest!r}?")
        return InputError(f"kernel {term!r}: write {FAMILIES[word].usage if word in FAMILIES else _OTHER_USAGES[word]}")
    return InputError(
        f"kernel {term!r} is unknown; give motion5, motion:12@30, gaussian:1.5, disk:3, moffat:3,2.5, airy:2 or a file"
    )


def word_and_rest(term: str) -> tuple[str, str]:
    plain = "".join(term.lower().replace("−", "-").split())
    rest = re.sub(r"^[a-z]*", "", plain)
    word = plain.removesuffix(rest)
    return _OTHER_NAMES.get(word, word), rest


def _numbers(rest: str, family: Family, name: str) -> list[float]:
    parts = rest[1:].split(family.separator, 1) if family.separator else [rest[1:]]
    matches = [NUMBER.fullmatch(part) for part in parts]
    if not rest.startswith(":") or not all(matches):
        cause = "decimals take a point; " if any(re.fullmatch(r"\d+,\d+", part) for part in parts) else ""
        raise InputError(f"{name}: {cause}write {family.usage}")
    numbers = [float(match[1]) for match in matches if match]
    if numbers[0] <= 0 or not all(map(math.isfinite, numbers)):
        raise InputError(f"{name}: the size must be above 0 and numbers finite; write {family.usage}")
    return [*numbers, family.default][:2] if family.separator else numbers
