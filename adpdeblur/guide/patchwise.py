"""The solve between the network's stages under a spatially varying blur.

The misfit is exact. The step is taken in overlapping patches, each as if its own kernel held everywhere. So it errs
by a share of itself, which the next stage takes back.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.guide.borders import Borders
from adpdeblur.guide.masked import MaskedSolver
from adpdeblur.guide.periodic import CurvedSolver, PeriodicSolver, Solved
from adpdeblur.operators.field import Field, FieldBlur
from adpdeblur.operators.fourier import fast_length, power, smoothed, transfer, zero_filled
from adpdeblur.operators.tone import ToneCurve

_WIDEST = 200  # spacing of the patches. Only those with unknown data iterate, so they are kept small
_OVERLAP = 2  # kernel sizes
_SAMPLED = (0.25, 0.75)  # places in a patch


class _Patch(NamedTuple):
    place: tuple[slice, ...]  # in the batch
    window: Tensor  # the squares of all windows sum to 1
    solver: PeriodicSolver


def _windows(length: int, spacing: float, overlap: int) -> list[tuple[slice, Tensor]]:
    count = max(1, round(length / spacing))
    cuts = torch.linspace(0, length, count + 1)
    cuts[0], cuts[-1] = -math.inf, math.inf
    rises = ((torch.arange(length) + 0.5 - cuts[:, None]) / min(overlap, length / count) + 0.5).clamp(0, 1)
    windows = torch.sin(math.pi / 2 * (rises[:-1] - rises[1:]))
    spans = [slice(int(at[0]), int(at[-1]) + 1) for at in map(torch.nonzero, windows)]
    return [(span, window[span]) for span, window in zip(spans, windows, strict=True)]


def _patches(field: Field, item: int, weights: Tensor, sigma: float) -> list[_Patch]:
    size, lines, patches = max(field.parameter.shape[-2:]), [], []
    for length, side, nodes in zip(weights.shape[2:], field.size, field.parameter.shape[1:3], strict=True):
        lines.append(_windows(length, max(min(side / nodes, _WIDEST), _OVERLAP * size), _OVERLAP * size))
    for (rows, down), (columns, across) in product(*lines):
        place = (slice(item, item + 1), slice(None), rows, columns)
        grid = tuple(fast_length(len(window) + size, 8) for window in (down, across))
        places = (part.start + torch.tensor(_SAMPLED) * (part.stop - part.start) for part in (rows, columns))
        responses = transfer(field.sampled(*places).flatten(1, 2), grid)
        response = responses.mean(1)[None]
        known = 1 - zero_filled(1 - weights[place].sign(), grid)
        if weights[place].any():
            blank = torch.zeros_like(known)
            solver = (
                PeriodicSolver(blank, response) if known.all() else MaskedSolver(blank, response, known, sigma, size)
            )
            # Where the patch's kernels disagree, the step is shorter. Otherwise its error could outgrow it.
            solver.gain = power(responses).mean(1).amax(0)
            patches.append(_Patch(place, (down[:, None] * across).to(weights), solver))
    return patches


class PatchwiseSolver(CurvedSolver):
    def __init__(
        self, data: Tensor, fields: list[Field], weights: Tensor, sigma: float, curve: ToneCurve, borders: Borders
    ) -> None:
        super().__init__(data, curve)
        self.blurs = {False: FieldBlur(fields, self.grid)}
        self.blurs[True] = FieldBlur(fields, self.grid, True) if len(fields[0].parameter) > 1 else self.blurs[False]
        self.weights = torch.ones_like(weights) if borders is Borders.NEVER else weights
        self.fills_once = borders is not Borders.ALWAYS
        self.patches = [
            patch for item, field in enumerate(fields) for patch in _patches(field, item, self.weights, sigma)
        ]

    def blurred(self, x: Tensor, opponent: bool) -> Tensor:
        return self.blurs[opponent](x)

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        if predicted is not None:  # weights concern only what was seen
            misfit = torch.where(self.weights > 0, self.weights.square() * misfit, self.data - predicted)
        total, data = torch.zeros_like(misfit), self.data.clone()
        for place, window, solver in self.patches:
            inside, blank = (slice(None), slice(None), *map(slice, window.shape)), solver.data
            step = solver.step(zero_filled(misfit[place] * window, solver.grid), None, weights[place[0]])
            total[place].addcmul_(step[inside], window)
            if solver.data is not blank:  # it holds the patch's change to the fill
                data[place].addcmul_(solver.data[inside], window)
                solver.data = blank
        if self.fills_once:
            self.patches = [
                each._replace(solver=PeriodicSolver(each.solver.data, each.solver.response)) for each in self.patches
            ]
            self.fills_once = False
        self.data = data
        return total

    def start(self, weights: Tensor) -> Solved:
        # A window's own slope would be sharpened with the picture, so the smooth part stays out of the patches.
        smooth = smoothed(self.data, variance=36)
        x = smooth + self.step(self.data - self.blurred(smooth, opponent=True), None, weights)
        return Solved(x, self.data - self.blurred(x, opponent=True))
