"""Kernels of any shape. The estimate from edges has local minima, so several starts race at half size."""

import torch
from torch import Tensor

from adpdeblur.kernels import describe
from adpdeblur.progress import Progress, Report
from adpdeblur.search import candidates, tidy
from adpdeblur.search.candidates import Candidate
from adpdeblur.search.choice import ranked
from adpdeblur.search.edges import Recipe, full_size_kernel, half_size_kernel
from adpdeblur.search.families import Spectra
from adpdeblur.search.patches import Patches
from adpdeblur.search.polish import polished

STAGE = "finding the blur"
_BLIND_RECIPES = [
    Recipe(15),
    Recipe(23, tolerance=3),
    Recipe(33),
    Recipe(33, first_price=3.5, faint=0.06),
    Recipe(47, first_price=3.5, faint=0.03, tolerance=3),
    Recipe(47, faint=0.06),
    Recipe(65, faint=0.03),
]
_ALIKE = 0.95  # the correlation above which two starts would end the same


def free_forms(
    patches: Patches, spectra: Spectra, others: list[Candidate], lead: Tensor | None, noise: float, report: Report
) -> list[Candidate]:
    """`others` are the candidates so far. `lead` is the blur as a coarser look showed it.

    The lead joins the race, and so does the guess or else the best streak.
    """
    guess = next((each for each in others if each.kind == "guess"), None)
    recipes = _recipes(guess.square if guess else lead, spectra.limit)
    places = 1 if guess else 2
    total = 1 + len(recipes) + places

    starts: list[tuple[Tensor, Recipe]] = []
    for recipe in recipes:
        report(Progress(STAGE, 1 + len(starts), total))
        starts.append((half_size_kernel(patches, recipe, noise), recipe))
    seed = guess or min((each for each in others if each.kind == "streak"), key=lambda each: each.misfit, default=None)
    for kernel in seed.square if seed else None, lead:
        if kernel is not None and len(kernel) > 5:
            size = min(len(kernel) + 10, spectra.limit)
            starts.append((tidy.enlarged(tidy.smoothed(kernel.clamp(min=0)), 0.5, size // 2 | 1), Recipe(size)))

    found = []
    for place, (kernel, recipe) in enumerate(_leaders(starts, patches, spectra.limit)[:places]):
        report(Progress(STAGE, 1 + len(recipes) + place, total))
        rough = tidy.centred(full_size_kernel(patches, kernel, recipe, noise), spectra.limit)
        found.append(candidates.free_form(polished(rough, patches, spectra), spectra))
    report(Progress(STAGE, total, total))
    return found


def _recipes(hint: Tensor | None, limit: int) -> list[Recipe]:
    if hint is None:
        recipes = [recipe for recipe in _BLIND_RECIPES if recipe.size < 1.5 * limit]
        recipes += [Recipe(limit, 2.5, 0.03, tolerance=1), Recipe(limit, 5, 0.02, tolerance=10)]
    else:
        size = max(21, round(1.4 * describe(hint.double().numpy())["extent"][0])) | 1
        recipes = [Recipe(size), Recipe(size + 12, first_price=2.5), Recipe(size + 26, faint=0.03, tolerance=1)]
    return list(dict.fromkeys(recipe._replace(size=min(recipe.size, limit)) for recipe in recipes))


def _leaders(starts: list[tuple[Tensor, Recipe]], patches: Patches, limit: int) -> list[tuple[Tensor, Recipe]]:
    """Best first, without near copies."""
    spectra = Spectra(patches.shrunk(0.5), limit // 2 + 2 | 1, resolution=64)
    entries = [candidates.free_form(kernel, spectra) for kernel, _ in starts]
    leaders: list[tuple[Tensor, Recipe]] = []
    for _, entry in ranked(entries, scale=0.5):
        kernel, recipe = starts[entries.index(entry)]
        if all(_likeness(kernel, other) < _ALIKE for other, _ in leaders):
            leaders.append((kernel, recipe))
    return leaders


def _likeness(first: Tensor, second: Tensor) -> float:
    """The correlation at the best shift, to a quarter of a pixel."""
    side = 2 * max(len(first), len(second))
    cross = torch.fft.rfft2(first, s=(side, side)) * torch.fft.rfft2(second, s=(side, side)).conj()
    spread = torch.cat([cross[: side // 2], cross.new_zeros(3 * side, cross.shape[1]), cross[side // 2 :]])
    return float(16 * torch.fft.irfft2(spread, s=(4 * side, 4 * side)).max() / (first.norm() * second.norm()))
