"""Kernels of any shape. The estimate from edges has local minima, so several starts race at half size."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from adpdeblur.kernels.description import length_of
from adpdeblur.operators.threads import all_of, together
from adpdeblur.progress import Progress, Report
from adpdeblur.psf import tidy
from adpdeblur.psf.patches import Patches
from adpdeblur.psf.proposals import fits
from adpdeblur.psf.proposals.edges import Recipe, full_size_kernel, half_size_kernel, regrown
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.proposals.fits import CLEAR, KernelFit
from adpdeblur.psf.proposals.polish import polished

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
_SECOND_PRICE = 3.5  # a second attempt begins with the strongest edges alone


@dataclass(frozen=True, eq=False)
class _Start:
    kernel: Tensor  # at half size
    recipe: Recipe
    entry: KernelFit

    def resembles(self, other: "_Start") -> bool:
        return _likeness(self.kernel, other.kernel) >= _ALIKE


class Race:
    """`others` are the fits so far, with no blur first. `lead` is the blur as a coarser look showed it.

    The lead and the guess join the race, or else the best streak. A race without a lead ends after its first heat if
    two starts agree, a second attempt finds nothing better, and the blur is then clear.
    """

    def __init__(
        self,
        patches: Patches,
        spectra: Spectra,
        others: list[KernelFit],
        lead: Tensor | None,
        noise: float,
        report: Report,
    ) -> None:
        self.patches, self._spectra, self._others = patches, spectra, others
        self._lead, self._noise, self._report = lead, noise, report
        self._guess = next((each for each in others if each.kind == "guess"), None)
        self._recipes = _recipes(self._guess.square if self._guess else lead, spectra.limit)
        self._halved = Spectra(patches.shrunk(0.5), spectra.limit // 2 + 2 | 1, resolution=64)

    def winners(self) -> list[KernelFit]:
        done = self._agreed
        if self._is_clear:
            return list(done.values())
        self._report(Progress(STAGE, 3, 3))
        leaders: list[_Start] = []
        later = [partial(self._entered, recipe) for recipe in self._recipes[_FIRST_HEAT:]]
        for start in _in_order(self._first_heat + together(*later, lambda: self._second_attempt)):
            if len(leaders) < (1 if self._guess else 2) and not any(map(start.resembles, leaders)):
                leaders.append(start)
        unfinished = [each for each in leaders if not any(map(each.resembles, done))]
        return [*done.values(), *all_of(self._finished, unfinished)]

    @cached_property
    def _first_heat(self) -> list[_Start]:
        self._report(Progress(STAGE, 1, 3))
        starts = all_of(self._entered, self._recipes[:_FIRST_HEAT])
        streaks = (each for each in self._others if each.kind == "streak" and self._lead is None)
        seed = self._guess or min(streaks, key=lambda each: each.misfit, default=None)
        for kernel in seed.square if seed else None, self._lead:
            if kernel is not None and len(kernel) > 5:
                # A streak may show only the bright part of a path, so it needs as much room as the others.
                size = min(max(len(kernel) + 10, self._recipes[0].size), self._spectra.limit)
                half_size = tidy.enlarged(tidy.smoothed(kernel.clamp(min=0)), 0.5, size // 2 | 1)
                starts.append(self._entered(Recipe(size), half_size))
        return starts

    @cached_property
    def _second_attempt(self) -> _Start:
        first = _in_order(self._first_heat)[0]
        recipe = first.recipe._replace(first_price=_SECOND_PRICE)
        return self._entered(recipe, regrown(self.patches, first.kernel, recipe, self._noise))

    @cached_property
    def _agreed(self) -> dict[_Start, KernelFit]:
        """The first heat's winner at full size, if another start resembles it. A lead would agree with its own kin."""
        first, *rivals = _in_order(self._first_heat)
        self._report(Progress(STAGE, 2, 3))
        if self._lead is not None or not any(map(first.resembles, rivals)):
            return {}
        rough, _ = together(lambda: self._at_full_size(first), lambda: self._second_attempt.kernel)
        return {first: self._polished(rough)}

    @property
    def _is_clear(self) -> bool:
        least = min(each.misfit for each in (*self._agreed.values(), *self._others))
        if not self._agreed or math.log(self._others[0].misfit / least) <= CLEAR:
            return False
        return any(map(_in_order([*self._agreed, self._second_attempt])[0].resembles, self._agreed))

    def _entered(self, recipe: Recipe, kernel: Tensor | None = None) -> _Start:
        kernel = half_size_kernel(self.patches, recipe, self._noise) if kernel is None else kernel
        return _Start(kernel, recipe, fits.free_form(kernel, self._halved))

    def _finished(self, start: _Start) -> KernelFit:
        return self._polished(self._at_full_size(start))

    def _at_full_size(self, start: _Start) -> Tensor:
        return full_size_kernel(self.patches, start.kernel, start.recipe, self._noise)

    def _polished(self, rough: Tensor) -> KernelFit:
        best = polished(tidy.centred(rough, self._spectra.limit), self.patches, self._spectra)
        return fits.free_form(best, self._spectra)


def _in_order(starts: list[_Start]) -> list[_Start]:
    return sorted(starts, key=lambda start: fits.penalised(start.entry, scale=0.5))


def _recipes(hint: Tensor | None, limit: int) -> list[Recipe]:
    if hint is None:
        recipes = [recipe for recipe in _BLIND_RECIPES if recipe.size < 1.5 * limit]
        recipes += [Recipe(limit, 2.5, 0.03, tolerance=1), Recipe(limit, 5, 0.02, tolerance=10)]
    else:
        size = max(21, round(1.4 * length_of(hint.double()))) | 1
        recipes = [Recipe(size), Recipe(size + 12, first_price=2.5), Recipe(size + 26, faint=0.03, tolerance=1)]
    return list(dict.fromkeys(recipe._replace(size=min(recipe.size, limit)) for recipe in recipes))


def _likeness(first: Tensor, second: Tensor) -> float:
    """The correlation at the best shift, to a quarter of a pixel."""
    side = 2 * max(len(first), len(second))
    cross = torch.fft.rfft2(first, s=(side, side)) * torch.fft.rfft2(second, s=(side, side)).conj()
    spread = torch.cat([cross[: side // 2], cross.new_zeros(3 * side, cross.shape[1]), cross[side // 2 :]])
    return float(16 * torch.fft.irfft2(spread, s=(4 * side, 4 * side)).max() / (first.norm() * second.norm()))
