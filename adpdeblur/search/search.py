"""The order of the search: patches, spectral fits, free-form kernels, the choice."""

import math

import numpy as np
import torch

from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.search import candidates
from adpdeblur.search.choice import choose
from adpdeblur.search.families import Spectra
from adpdeblur.search.finding import Finding
from adpdeblur.search.free_form import STAGE, free_forms
from adpdeblur.search.patches import choose_patches
from adpdeblur.search.verdict import unsearched, verdict

_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_SMALLEST_PICTURE = 32


def find_blur(
    pixels: np.ndarray,
    guess: np.ndarray | None,
    *,
    mask: np.ndarray | None = None,
    max_size: int | None = None,
    noise: float | None = None,
    scale: Scale,
    report: Report = silent,
) -> Finding:
    """The blur of an H×W×C picture.

    `guess` is a 2D kernel, `mask` is true at observed pixels, `max_size` bounds the side of the kernels tried, and
    `noise` is in the working values of `scale`.
    """
    side = min(pixels.shape[:2])
    if side < _SMALLEST_PICTURE:
        return unsearched(guess, "the picture is too small")
    limit = max_size or max(_USUAL_LIMIT, 0 if guess is None else round(1.5 * describe(guess)["extent"][0]))
    limit = max(3, (min(limit, side // (2 if max_size else 3)) - 1) | 1)
    report(Progress(STAGE))
    with torch.no_grad():
        patches = choose_patches(Observation(pixels, scale, mask), limit)
        spectra = Spectra(patches, limit)
        if patches.valid.sum() < _SMALLEST_PICTURE**2 or not spectra.shows_detail():
            return unsearched(guess, "the picture has too little detail")
        found = [candidates.fixed("none", np.ones((1, 1)), spectra, "identity")]
        found += candidates.from_families(spectra, guess)
        if guess is not None:
            found += candidates.from_guess(guess, spectra)
        if noise is None:
            noise = min(0.02, min(found, key=lambda each: each.misfit).fit.noise)  # fine texture can pass for more
        else:
            noise /= math.sqrt(pixels.shape[2])
        found += free_forms(patches, spectra, found, noise, report)
        return verdict(choose(found, patches), found)
