"""Finds every frame's kernel on a grid of windows: it fits them to the scene, and restores the scene, in turn."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.burst.coadding import gain_over_first, still
from adpdeblur.burst.fitting import Fit, fitted
from adpdeblur.burst.frames import Burst
from adpdeblur.burst.windows import Window
from adpdeblur.estimate.box import Box
from adpdeblur.operators.threads import all_of
from adpdeblur.progress import Progress, Report
from adpdeblur.psf import tidy
from adpdeblur.restore.priors.base import Prior

_SIDE, _MOST_ALONG = 288, 4  # of the windows
_REACH = 40  # px from a kernel's origin, at the most
# Of each round. A guide made for more noise leans less on the errors that all kernels share, but loses texture.
GUIDE_NOISE = 5.0, 3.0, 1.5
_ROUNDS = len(GUIDE_NOISE)
_HOPELESS = 0.5  # of a frame's gradients that no kernel explains, if that is also twice what the others leave


@dataclass(frozen=True)
class Kernels:
    """At the middles of a grid of equal cells."""

    nodes: Tensor  # (rows, columns, frames, h, w)
    weights: Tensor  # (rows, columns, frames), which sum to 1 over the frames
    misfit: float  # the σ of white noise that would leave the coadded frames as far from their model

    def at(self, place: tuple[float, ...], shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The frames' kernels and weights there."""
        rows, columns = (
            (1 - (torch.arange(float(count)) - min(max(at * count / side - 0.5, 0), count - 1)).abs()).clamp(min=0)
            for at, side, count in zip(place, shape, self.nodes.shape, strict=False)
        )
        kernels, weights = (torch.einsum("r,c,rc...->...", rows, columns, each) for each in (self.nodes, self.weights))
        return kernels, weights


def _windows(whole: Box) -> tuple[list[Box], list[int]]:
    counts = [min(max(round(side / _SIDE), 1), _MOST_ALONG) for side in whole.shape]
    sides = [min(-(-side // count), _SIDE) for side, count in zip(whole.shape, counts, strict=True)]
    starts = (
        [round((at + 0.5) * length / count - side / 2) for at in range(count)]
        for length, count, side in zip(whole.shape, counts, sides, strict=True)
    )
    return [Box.of(sides, start) for start in product(*starts)], counts


def _weights(fit: Fit) -> Tensor:
    """The scene has been fitted to the sharpest frames, which flatters their misfit. So the usual one is added.

    No frame outweighs the reference, whose misfit also holds the texture that the scene has lost.
    """
    is_useful = fit.unexplained <= max(_HOPELESS, 2 * float(fit.unexplained.median()))
    is_useful[0] = True
    precisions = is_useful / (fit.misfits + fit.misfits.median(1, keepdim=True).values + 1e-12)
    precisions[:, 0] = precisions.amax(1)
    return precisions / precisions.sum(1, keepdim=True)


def _trimmed(kernels: Tensor) -> Tensor:
    """To the least frame that holds them all, with a rim to grow into."""
    return functional.pad(kernels, [min(0, (tidy.width(kernels.sum((0, 1))) + 6 - kernels.shape[-1]) // 2)] * 4)


def find_kernels(burst: Burst, prior: Prior, report: Report) -> Kernels:
    boxes, counts = _windows(burst.box)
    reach = min(_REACH, min(burst.box.shape) // 10)
    crops = all_of(lambda box: burst.crop(box, reach, grey=True), boxes)
    frames, trust, scenes = (torch.stack(each) for each in zip(*(crop[:3] for crop in crops), strict=True))
    frames, kernels = frames[:, :, 0], functional.pad(torch.ones(*frames.shape[:2], 1, 1), [reach] * 4)
    for done in range(_ROUNDS + 1):
        report(Progress("finding each frame's blur", done, _ROUNDS + 1))
        inner = torch.stack([crop.inner(kernels.shape[-1] // 2) for crop in crops])[:, None]
        fit = fitted(scenes, frames, trust * inner, kernels)
        kernels, weights = _trimmed(fit.kernels), _weights(fit)
        if done < _ROUNDS:
            trust = torch.stack(
                [still(own, crop.known, its) for own, crop, its in zip(frames, crops, kernels, strict=True)]
            )
            # What the reference shows by itself cannot be a shared error.
            guide_noise = GUIDE_NOISE[done] * min(1, gain_over_first(kernels, weights)) ** 2
            windows = [
                Window(crop._replace(scene=scene), believed, own, shares, burst.noise, guide_noise)
                for crop, scene, believed, own, shares in zip(crops, scenes, trust, kernels, weights, strict=True)
            ]
            scenes = torch.stack(all_of(lambda window: window.restored(prior), windows))
    # The squares of white noise's two differences sum to 4σ².
    misfit = float((weights.square() * fit.misfits).sum(1).median() / 4) ** 0.5
    return Kernels(kernels.unflatten(0, counts), weights.unflatten(0, counts), misfit)
