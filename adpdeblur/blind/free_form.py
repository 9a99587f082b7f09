"""Kernels of any shape, by a multi-start: the estimate from edges has local minima.

Several starts are grown to half size, where they are cheap, and compared by their misfit. The best are finished.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from adpdeblur.blind.edges import EdgeOptions, finish_kernel, grow_kernel, regrow_kernel
from adpdeblur.blind.fits import CLEAR, KernelFit, fit_free_form, penalised_misfit
from adpdeblur.blind.kernels import centre_kernel, smooth_kernel, zoom_kernel
from adpdeblur.blind.patches import Patches
from adpdeblur.blind.polish import polish_kernel
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.threads import call_in_threads, map_in_threads
from adpdeblur.progress import Progress, Report

STAGE = "finding the blur"
_BLIND_OPTIONS = [
    EdgeOptions(33),
    EdgeOptions(47, faint=0.06),
    EdgeOptions(15),
    EdgeOptions(23, tolerance=3),
    EdgeOptions(33, first_penalty=3.5, faint=0.06),
    EdgeOptions(47, first_penalty=3.5, faint=0.03, tolerance=3),
    EdgeOptions(65, faint=0.03),
]
_TRIED_FIRST = 2  # of the options
_ALIKE = 0.95  # the correlation above which two starts would end the same
_SECOND_PENALTY = 3.5  # a second attempt begins with the strongest edges alone


@dataclass(frozen=True, eq=False)
class _Start:
    kernel: Tensor  # at half size
    options: EdgeOptions
    fit: KernelFit

    def resembles(self, other: "_Start") -> bool:
        return _correlate(self.kernel, other.kernel) >= _ALIKE


class MultiStart:
    """One search for free-form kernels, which `run` carries out."""

    def __init__(
        self,
        patches: Patches,
        spectra: Spectra,
        others: list[KernelFit],
        coarse: Tensor | None,
        noise: float,
        report: Report,
    ) -> None:
        """`others` are the fits so far, with no blur first. `coarse` (s, s) is the kernel of a coarse estimate."""
        self._patches, self._spectra, self._others = patches, spectra, others
        self._coarse, self._noise, self._report = coarse, noise, report
        self._guess = next((each for each in others if each.kind == "guess"), None)
        self._options = _choose_options(self._guess.square if self._guess else coarse, spectra.limit)
        self._half_spectra = Spectra(patches.downsample(0.5), spectra.limit // 2 + 2 | 1, resolution=64)

    def run(self) -> list[KernelFit]:
        """One to three kernels at full size. Most starts are spared if two of the first agree on a clear blur."""
        first, *rivals = self._first_starts
        self._report(Progress(STAGE, 2, 3))
        finished: dict[_Start, KernelFit] = {}
        # Starts that are sized after a coarse estimate would agree with it for that reason alone.
        if self._coarse is None and any(map(first.resembles, rivals)):
            rough, _ = call_in_threads(partial(self._upsample, first), lambda: self._second_attempt.kernel)
            finished[first] = self._polish(rough)
            if self._is_clear(first, finished[first]):
                return [finished[first]]

        self._report(Progress(STAGE, 3, 3))
        later = [partial(self._grow, options) for options in self._options[_TRIED_FIRST:]]
        leaders: list[_Start] = []
        for start in _rank(self._first_starts + call_in_threads(*later, lambda: self._second_attempt)):
            if len(leaders) < (1 if self._guess else 2) and not any(map(start.resembles, leaders)):
                leaders.append(start)
        unfinished = [each for each in leaders if not any(map(each.resembles, finished))]
        return [*finished.values(), *map_in_threads(lambda start: self._polish(self._upsample(start)), unfinished)]

    @cached_property
    def _first_starts(self) -> list[_Start]:
        """The best first. The guess and the coarse estimate are among them, or else the best streak."""
        self._report(Progress(STAGE, 1, 3))
        starts = map_in_threads(self._grow, self._options[:_TRIED_FIRST])
        seed = self._guess
        if seed is None and self._coarse is None:
            streaks = [each for each in self._others if each.kind == "streak"]
            seed = min(streaks, key=lambda each: each.misfit, default=None)
        for kernel in seed.square if seed else None, self._coarse:
            if kernel is not None and len(kernel) > 5:
                # A streak may show only the bright part of a path, so it needs as much room as the others.
                size = min(max(len(kernel) + 10, self._options[0].size), self._spectra.limit)
                half_size = zoom_kernel(smooth_kernel(kernel.clamp(min=0)), 0.5, size // 2 | 1)
                starts.append(self._score(half_size, EdgeOptions(size)))
        return _rank(starts)

    @cached_property
    def _second_attempt(self) -> _Start:
        first = self._first_starts[0]
        options = first.options._replace(first_penalty=_SECOND_PENALTY)
        return self._score(regrow_kernel(self._patches, first.kernel, options, self._noise), options)

    def _is_clear(self, start: _Start, finished: KernelFit) -> bool:
        """Whether the evidence for a blur is strong, and a second attempt found nothing else that is better."""
        least = min(each.misfit for each in (finished, *self._others))
        if math.log(self._others[0].misfit / least) <= CLEAR:
            return False
        return _rank([start, self._second_attempt])[0].resembles(start)

    def _grow(self, options: EdgeOptions) -> _Start:
        return self._score(grow_kernel(self._patches, options, self._noise), options)

    def _score(self, half_size: Tensor, options: EdgeOptions) -> _Start:
        return _Start(half_size, options, fit_free_form(half_size, self._half_spectra))

    def _upsample(self, start: _Start) -> Tensor:
        return finish_kernel(self._patches, start.kernel, start.options, self._noise)

    def _polish(self, rough: Tensor) -> KernelFit:
        polished = polish_kernel(centre_kernel(rough, self._spectra.limit), self._patches, self._spectra)
        return fit_free_form(polished, self._spectra)


def _rank(starts: list[_Start]) -> list[_Start]:
    return sorted(starts, key=lambda start: penalised_misfit(start.fit, scale=0.5))


def _choose_options(hint: Tensor | None, limit: int) -> list[EdgeOptions]:
    """Sizes around that of a `hint` (s, s), or else of all kinds. None is over `limit`."""
    if hint is None:
        chosen = [options for options in _BLIND_OPTIONS if options.size < 1.5 * limit]
        chosen.append(EdgeOptions(limit, first_penalty=2.5, faint=0.03, tolerance=1))
        chosen.append(EdgeOptions(limit, first_penalty=5, faint=0.02, tolerance=10))
    else:
        size = max(21, round(1.4 * length_of(hint.double()))) | 1
        chosen = [
            EdgeOptions(size),
            EdgeOptions(size + 12, first_penalty=2.5),
            EdgeOptions(size + 26, faint=0.03, tolerance=1),
        ]
    return list(dict.fromkeys(options._replace(size=min(options.size, limit)) for options in chosen))


def _correlate(first: Tensor, second: Tensor) -> float:
    """The normalised correlation of two kernels at the best shift, to a quarter of a pixel."""
    side = 2 * max(len(first), len(second))
    cross = torch.fft.rfft2(first, s=(side, side)) * torch.fft.rfft2(second, s=(side, side)).conj()
    padded = torch.cat([cross[: side // 2], cross.new_zeros(3 * side, cross.shape[1]), cross[side // 2 :]])
    return float(16 * torch.fft.irfft2(padded, s=(4 * side, 4 * side)).max() / (first.norm() * second.norm()))
