"""3D kernels by name: `gaussian:2,1,1`, `widefield:1.4,1.515,520`."""

import math
import re
from collections.abc import Callable

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import Voxel
from adpdeblur.kernels import optics, shapes
from adpdeblur.kernels.specs import NUMBER, word_and_rest
from adpdeblur.kernels.support import check_side, stacked

MICROSCOPES: dict[str, Callable[..., np.ndarray]] = {
    "widefield": optics.widefield,
    "confocal": optics.confocal,
    "twophoton": optics.two_photon,
}
NARROWEST_PINHOLE, WIDEST_PINHOLE = 0.01, 50  # in Airy units
COARSEST_PIXEL = 30  # in Airy radii


class NeedsVoxel(InputError):
    """The spec is sound, and the input's own voxel or optics may still complete it."""


def is_optics(term: str) -> bool:
    return word_and_rest(term) == ("optics", "")


def is_named(term: str) -> bool:
    word, rest = word_and_rest(term)
    if word in MICROSCOPES:
        return rest.startswith(":") or not rest
    return is_optics(term) or (word == "gaussian" and rest.startswith(":") and rest.count(",") >= 2)


def named_kernel(term: str, voxel: Voxel) -> np.ndarray:
    """Z×H×W×C for a term that `is_named`, with a channel for each wavelength."""
    (word, rest), name = word_and_rest(term), f"kernel {term!r}"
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
    return stacked([MICROSCOPES[word](lens, voxel, **options) for lens in lenses])


def _number(text: str) -> float:
    match = NUMBER.fullmatch(text.removesuffix("nm").removesuffix("au"))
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
