"""3D kernels by name: `gaussian:2,1,1`, `widefield:1.4,1.515,520`."""

import math
import re

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import Voxel
from adpdeblur.kernels import optics, shapes
from adpdeblur.kernels.specs import NUMBER, word_and_rest
from adpdeblur.kernels.support import check_side, stacked

MICROSCOPES = {"widefield": optics.widefield, "confocal": optics.confocal}
_COARSEST = 30  # Airy radii in a pixel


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
    matches = [NUMBER.fullmatch(part.removesuffix("nm")) for part in rest[1:].split(",")]
    numbers = [float(match[1]) if match else math.nan for match in matches]
    if word == "gaussian":
        return _gaussian(numbers, name)[..., None]
    lenses = _lenses(numbers, word, name)
    if any(map(math.isnan, voxel)):
        raise NeedsVoxel(f"{name}: the voxel's size is not known; give it in µm, as in --voxel 0.3,0.1,0.1")
    if max(voxel[1:]) > _COARSEST * lenses[0].airy_radius:
        raise InputError(f"{name}: a pixel of {max(voxel[1:]):g} µm is far wider than this PSF; give --voxel in µm")
    return stacked([MICROSCOPES[word](lens, voxel) for lens in lenses])


def _gaussian(sigmas: list[float], name: str) -> np.ndarray:
    if len(sigmas) != 3 or not all(0 < sigma < math.inf for sigma in sigmas):
        raise InputError(f"{name}: write gaussian:Z,Y,X with three σ above 0, in voxels, such as gaussian:2,1.2,1.2")
    check_side(2 * float(np.ceil(shapes.GAUSSIAN_REACH * max(sigmas))) + 1, 3, name)
    return np.einsum("z,y,x->zyx", *map(shapes.gaussian_line, sigmas))


def _lenses(numbers: list[float], word: str, name: str) -> list[optics.Lens]:
    usage = f"write {word}:NA,INDEX,NM, such as {word}:1.4,1.515,520"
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
    return re.match(r"\s*(widefield\s*:|confocal\s*:|optics\s*$)", spec or "", re.IGNORECASE) is not None
