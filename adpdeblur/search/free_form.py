"""Kernels of any shape. The estimate from edges has local minima, so several starts race at half size."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adpdeblur.kernels import describe
from adpdeblur.operators.threads import all_of
from adpdeblur.progress import Progress, Report
from adpdeblur.search import candidates, tidy
from adpdeblur.search.candidates import Candidate
from adpdeblur.search.choice import evidence, priced
from adpdeblur.search.edges import Recipe, full_size_kernel, half_size_kernel
from adpdeblur.search.families import Spectra
from adpdeblur.search.patches import Patches
from adpdeblur.search.polish import polished

STAGE = "finding the blur"
_FIRST_HEAT = 2  # recipes
_BLIND_RECIPES = [
    Recipe(33),
    Recipe(47, faint=0.06),
    Recipe(15),
    Recipe(23, tolerance=3),
    Recipe(33, first_price=3.5, faint=0.06),
    Recipe(47, first_price=3.5, faint=0.03, tolerance=3),
    Recipe(65, faint=0.03),
]
_ALIKE = 0.95  # the correlation above which two starts would end the same
_CLEARLY_RIGHT = 0.7  # evidence


@dataclass(frozen=True, eq=False)
class _Start:
    kernel: Tensor  # at half size
    recipe: Recipe
    entry: Candidate

    def resembles(self, other: "_Start") -> bool:
        return _likeness(self.kernel, other.kernel) >= _ALIKE


def free_forms(
    patches: Patches, spectra: Spectra, others: list[Candidate], lead: Tensor | None, noise: float, report: Report
) -> list[Candidate]:
    """`others` are the candidates so far. `lead` is the blur as a coarser look showed it.

    The lead joins the race, and so does the guess or else the best streak. The race ends after its first heat if two
    starts agree, and the blur is then clear.
    """
    guess = next((each for each in others if each.kind == "guess"), None)
    recipes = _recipes(guess.square if guess else lead, spectra.limit)
    halved = Spectra(patches.shrunk(0.5), spectra.limit // 2 + 2 | 1, resolution=64)

    def entered(recipe: Recipe, kernel: Tensor | None = None) -> _Start:
        kernel = half_size_kernel(patches, recipe, noise) if kernel is None else kernel
        return _Start(kernel, recipe, candidates.free_form(kernel, halved))

    def finished(start: _Start) -> Candidate:
        rough = tidy.centred(full_size_kernel(patches, start.kernel, start.recipe, noise), spectra.limit)
        return candidates.free_form(polished(rough, patches, spectra), spectra)

    report(Progress(STAGE, 1, 3))
    starts = all_of(entered, recipes[:_FIRST_HEAT])
    seed = guess or min((each for each in others if each.kind == "streak"), key=lambda each: each.misfit, default=None)
    for kernel in seed.square if seed else None, lead:
        if kernel is not None and len(kernel) > 5:
            size = min(len(kernel) + 10, spectra.limit)
            starts.append(entered(Recipe(size), tidy.enlarged(tidy.smoothed(kernel.clamp(min=0)), 0.5, size // 2 | 1)))

    (first, *rivals), done = _in_order(starts), {}
    report(Progress(STAGE, 2, 3))
    if any(map(first.resembles, rivals)):
        done[first] = finished(first)
        if max(evidence(each, others) for each in (done[first], *others)) > _CLEARLY_RIGHT:
            return [done[first]]
    report(Progress(STAGE, 3, 3))
    leaders: list[_Start] = []
    for start in _in_order(starts + all_of(entered, recipes[_FIRST_HEAT:])):
        if len(leaders) < (1 if guess else 2) and not any(map(start.resembles, leaders)):
            leaders.append(start)
    return [*done.values(), *all_of(finished, [each for each in leaders if not any(map(each.resembles, done))])]


def _in_order(starts: list[_Start]) -> list[_Start]:
    return sorted(starts, key=lambda start: priced(start.entry, scale=0.5))


def _recipes(hint: Tensor | None, limit: int) -> list[Recipe]:
    if hint is None:
        recipes = [recipe for recipe in _BLIND_RECIPES if recipe.size < 1.5 * limit]
        recipes += [Recipe(limit, 2.5, 0.03, tolerance=1), Recipe(limit, 5, 0.02, tolerance=10)]
    else:
        size = max(21, round(1.4 * describe(hint.double().numpy())["extent"][0])) | 1
        recipes = [Recipe(size), Recipe(size + 12, first_price=2.5), Recipe(size + 26, faint=0.03, tolerance=1)]
    return list(dict.fromkeys(recipe._replace(size=min(recipe.size, limit)) for recipe in recipes))


def _likeness(first: Tensor, second: Tensor) -> float:
    """The correlation at the best shift, to a quarter of a pixel."""
    side = 2 * max(len(first), len(second))
    cross = torch.fft.rfft2(first, s=(side, side)) * torch.fft.rfft2(second, s=(side, side)).conj()
    spread = torch.cat([cross[: side // 2], cross.new_zeros(3 * side, cross.shape[1]), cross[side // 2 :]])
    return float(16 * torch.fft.irfft2(spread, s=(4 * side, 4 * side)).max() / (first.norm() * second.norm()))
