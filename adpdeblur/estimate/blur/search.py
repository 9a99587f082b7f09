"""The order of the search: patches, spectral fits, free-form kernels, the choice."""

import math

import numpy as np
import torch

from adpdeblur.estimate.blur import candidates
from adpdeblur.estimate.blur.candidates import Candidate
from adpdeblur.estimate.blur.choice import score
from adpdeblur.estimate.blur.edges import Recipe, kernel_from_edges
from adpdeblur.estimate.blur.families import Spectra
from adpdeblur.estimate.blur.finding import Finding
from adpdeblur.estimate.blur.patches import Patches, choose_patches
from adpdeblur.estimate.blur.polish import polished
from adpdeblur.estimate.blur.verdict import unsearched, verdict
from adpdeblur.estimate.blur.whittle import SCENE_TERMS
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.scene import Scene
from adpdeblur.kernels import describe
from adpdeblur.progress import Progress, Report, silent

_STAGE = "finding the blur"
_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_SMALLEST_PICTURE = 32
# The estimate from edges has local minima, so it starts several times, with unlike settings.
_RECIPES = [Recipe(21, 1.5, 0.05), Recipe(33, 1.5, 0.03), Recipe(45, 3.5, 0.03), Recipe(45, 1.5, 0.06)]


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
    report(Progress(_STAGE))
    # The polish differentiates, which tensors made in inference mode would not allow.
    with torch.inference_mode(False), torch.no_grad():
        patches = choose_patches(Scene(pixels, scale, mask), limit)
        spectra = Spectra(patches, limit)
        if patches.valid.sum() < _SMALLEST_PICTURE**2 or not spectra.shows_detail():
            return unsearched(guess, "the picture has too little detail")
        found = [candidates.fixed("none", np.ones((1, 1)), spectra, "identity")]
        found += candidates.from_families(spectra, guess)
        if guess is not None:
            found += candidates.from_guess(guess, spectra)
        if noise is None:
            levels = min(found, key=lambda each: each.misfit).fit.levels
            noise = min(0.02, math.exp(levels[SCENE_TERMS] / 2))  # fine texture can pass for more
        else:
            noise /= math.sqrt(pixels.shape[2])
        found += _free_forms(patches, spectra, guess, noise, report)
    return verdict(found, guessed=guess is not None)


def _recipes(guess: np.ndarray | None, limit: int) -> list[Recipe]:
    if guess is None:
        recipes = [*_RECIPES, Recipe(limit, 2.5, 0.03)]
    else:
        size = max(25, round(1.5 * describe(guess)["extent"][0])) | 1
        recipes = [Recipe(size, 1.5, 0.05), Recipe(size + 20, 2.5, 0.03)]
    return list(dict.fromkeys(recipe._replace(size=min(recipe.size, limit)) for recipe in recipes))


def _free_forms(
    patches: Patches, spectra: Spectra, guess: np.ndarray | None, noise: float, report: Report
) -> list[Candidate]:
    recipes = _recipes(guess, spectra.limit)
    finalists = min(len(recipes), 2 if guess is None else 1)
    total = 1 + len(recipes) + finalists
    found: list[Candidate] = []
    for recipe in recipes:
        report(Progress(_STAGE, 1 + len(found), total))
        found.append(candidates.free_form(kernel_from_edges(patches, recipe, noise), spectra))
    for rough in sorted(found, key=lambda each: score(each, guess is not None))[:finalists]:
        report(Progress(_STAGE, 1 + len(found), total))
        found.append(candidates.free_form(polished(rough.square, patches, spectra), spectra))
    report(Progress(_STAGE, total, total))
    return found
