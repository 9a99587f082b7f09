"""Finds every frame's kernel on a grid of windows: it fits them to the scene, and restores the scene, in turn."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.bilevel.preconditioning import Coordinates, Plain, Restricted
from adpdeblur.blind.kernels import prune_kernel, support_width
from adpdeblur.burst.registration import Registered
from adpdeblur.models.crops import Borders, Crops
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Noise
from adpdeblur.observation.pyramid import downsample_box
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.convolution import Convolution, Frames
from adpdeblur.operators.filters import dilate, gradient, gradient_adjoint
from adpdeblur.operators.fourier import (
    Grid,
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    gaussian_filter,
    grid_of,
    outer,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.progress import Progress, Report
from adpdeblur.regularisers.prior import Prior
from adpdeblur.restore.model import Refinement
from adpdeblur.restore.refinement import UpperLevel, core
from adpdeblur.solvers.lower import LowerProblem

# --- The registered frames, as parts of them are needed, at the size at which they are restored.


class Crop(NamedTuple):
    frames: Tensor  # (n, C, H, W)
    known: Tensor  # (n, H, W)
    scene: Tensor  # (C, H, W)
    box: Box
    whole: Box

    def inner(self, reach: int) -> Tensor:
        """(H, W): 0 where a kernel of this reach would leave the crop or the picture, and rising smoothly to 1."""
        ramps = []
        for first, last, end in zip(*self.box, self.whole.stop, strict=True):
            places = torch.arange(first, last) + 0.5
            depth = torch.minimum(places - max(first, 0), min(last, end) - places)
            ramps.append(((depth - reach / 2) / (reach + 1)).clamp(0, 1))
        return outer([(torch.pi / 2 * ramp).sin().square() for ramp in ramps])


@dataclass(frozen=True)
class Burst:
    frames: list[Registered]  # the reference first
    alone: Registered  # its own restoration
    factor: int
    noise: float  # the σ of one frame at that size

    @property
    def box(self) -> Box:
        return downsample_box(self.alone.frame.box, self.factor)

    def crop(self, box: Box, margin: int, grey: bool = False) -> Crop:
        """With at least this margin, on a grid that transforms quickly."""
        read = box.grow(margin)
        read = Box.of([fast_length(side, 8) for side in read.shape], read.start)

        frames, known = map(
            torch.stack, zip(*(each.crop(read, self.factor, grey) for each in self.frames), strict=True)
        )
        return Crop(frames, known, self.alone.crop(read, self.factor, grey)[0], read, self.box)


# --- Many frames as one picture under one kernel, with nothing lost (Zackay and Ofek 2017).
#
# Σ wᵢ ‖bᵢ ∗ x − yᵢ‖² is ‖b ∗ x − y‖² but for a constant, where |B|² = Σ wᵢ |Bᵢ|² and B Y = Σ wᵢ B̄ᵢ Yᵢ.

_LOST = 1e-4  # |B|² below which no frame holds a frequency
_MOVED = 4.0  # times the usual difference from the reference, at which a place counts half
_UNSEEN = 0.004  # a difference that leaves no ghost


def _powers(kernels: Tensor) -> tuple[Tensor, Grid]:
    """|Bᵢ|², on a grid that holds their autocorrelations."""
    grid = (fast_length(2 * kernels.shape[-1], 2),) * 2
    return power(transfer(kernels, grid)), grid


def common_kernel(kernels: Tensor, weights: Tensor) -> Tensor:
    """(h, w), for kernels (..., n, h, w) and weights (..., n) that sum to 1 over the frames."""
    size, (powers, grid) = kernels.shape[-1], _powers(kernels)
    gain = (weights[..., None, None] * powers).sum(-3).reshape(-1, grid[0], grid[1] // 2 + 1)
    kernel = around_origin(torch.fft.irfft2(gain.mean(0).sqrt(), grid), (size, size))
    kernel = kernel * outer([torch.hann_window(size + 2, False)[1:-1].sqrt()] * 2)
    return kernel / kernel.sum()


def gain_over_first(kernels: Tensor, weights: Tensor) -> float:
    """Of the common kernel over the first frame's, as a geometric mean over the frequencies."""
    gains = _powers(kernels)[0] + _LOST
    return float(((weights[..., None, None] * gains).sum(-3) / gains[..., 0, :, :]).log().mean().div(2).exp())


def still(frames: Tensor, known: Tensor, kernels: Tensor) -> Tensor:
    """(n, H, W): `known`, but 0 where a frame shows something else than the first.

    b₁ ∗ yᵢ = bᵢ ∗ y₁ whatever the scene is, so no error of a restoration passes for movement.
    """
    responses = transfer(kernels, grid_of(frames))
    crossed = apply_filter(frames, responses[:1]) - apply_filter(frames[:1], responses)
    misses = gaussian_filter(gaussian_filter(crossed, 1).square(), 9).clamp(min=0)
    usual = torch.stack(
        [each[seen > 0].median() if seen.any() else each.max() for each, seen in zip(misses, known, strict=True)]
    )
    moved = misses / (_MOVED**2 * usual[:, None, None] + _UNSEEN**2)
    reach = kernels.shape[-1] // 8  # a thing shows beyond its place
    coarse = dilate(functional.max_pool2d(moved, 4, ceil_mode=True), [reach] * 2)
    shares = functional.interpolate((1 / (1 + coarse**2))[None], scale_factor=4, mode="bilinear")[0]
    return known * shares[:, : known.shape[1], : known.shape[2]]


def coadd(frames: Tensor, trust: Tensor, kernels: Tensor, weights: Tensor, kernel: Tensor, x: Tensor) -> Tensor:
    """(C, H, W) under `kernel`, from frames (n, C, H, W) that are believed by `trust` (n, H, W).

    Only what they add to the estimate x is summed. So x stands in wherever they say nothing.
    """
    grid, spectrum = grid_of(x), spectrum_of(x)
    responses = transfer(kernels, grid)
    total = torch.zeros_like(spectrum)
    for frame, believed, response, weight in zip(frames, trust, responses, weights, strict=True):
        total += spectrum_of(
            believed * (frame - from_spectrum(spectrum, grid, response)), response=weight * response.conj_physical()
        )
    gain = (weights[:, None, None] * power(responses)).sum(0)
    return from_spectrum(spectrum + total / (gain + _LOST), grid, transfer(kernel, grid))


# --- Each frame's kernel in each window, given an estimate of the scene: non-negative least squares on gradients.

_ITERATIONS = 50
_POOLED = 0.15  # the say of all windows in each, which decides where a window has no detail
_FAINT = 0.03  # of a kernel's peak: what is fainter is noise


class Fit(NamedTuple):
    kernels: Tensor  # (windows, frames, h, w)
    misfits: Tensor  # (windows, frames): the mean square of the gradients that they leave
    unexplained: Tensor  # (frames,): that as a share of the gradients' own


def _misses(x: Tensor, frames: Tensor, kernels: Tensor) -> Tensor:
    return gradient((frames - apply_filter(x, transfer(kernels, grid_of(x))))[None])[:, 0]


def _equations(x: Tensor, frames: Tensor, weights: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """The autocorrelation that stands for the normal matrix, and the exact descent at `kernels`."""
    grid, size = grid_of(x), kernels.shape[-1]
    pulled = gradient_adjoint((weights * _misses(x, frames, kernels))[:, None])[0]
    descent = apply_filter(pulled, spectrum_of(x).conj_physical())
    lags = torch.fft.irfft2(power(spectrum_of(weights.sqrt() * gradient(x[None])[:, 0])).sum(0), grid)
    return around_origin(lags, (2 * size - 1,) * 2), around_origin(descent, (size, size))


def _sums(x: Tensor, frames: Tensor, weights: Tensor, kernels: Tensor) -> Tensor:
    """(3, frames): of the squared gradients that are left, of those that there were, and of the weights."""
    squares = (each.square().sum(0) for each in (_misses(x, frames, kernels), gradient(frames[None])[:, 0]))
    return torch.stack([(weights * each).sum((-2, -1)) for each in (*squares, torch.ones(1))])


def _non_negative(lags: Tensor, descent: Tensor, start: Tensor) -> Tensor:
    """FISTA for min ½ dᵀA d − dᵀ descent over start + d ≥ 0, where A is the Toeplitz matrix of `lags`."""
    size = start.shape[-1]
    grid = (fast_length(2 * size - 1, 2),) * 2
    response = transfer(lags, grid)
    step = 1 / (response.abs().amax((-2, -1), keepdim=True) + 1e-12)
    kernels = ahead = start
    for taken in range(_ITERATIONS):
        slope = from_spectrum(spectrum_of(ahead - start, grid), grid, response)[..., :size, :size] - descent
        kernels, last = (ahead - step * slope).clamp_(min=0), kernels
        ahead = kernels + taken / (taken + 3) * (kernels - last)
    return kernels


def fit_kernels(scenes: Tensor, frames: Tensor, weights: Tensor, start: Tensor) -> Fit:
    """For scenes (windows, 1, H, W), and frames with their weights (windows, frames, H, W)."""
    lags, descent = map(
        torch.stack,
        zip(
            *map_in_threads(lambda each: _equations(*each), list(zip(scenes, frames, weights, start, strict=True))),
            strict=True,
        ),
    )
    if len(start) > 1:
        size = start.shape[-1]
        grid = (fast_length(2 * size - 1, 2),) * 2

        def times(lags: Tensor, kernels: Tensor) -> Tensor:
            return apply_filter(functional.pad(kernels, (0, grid[0] - size) * 2), transfer(lags, grid))[
                ..., :size, :size
            ]

        pooled = lags.mean(0, keepdim=True).expand_as(lags)
        descent = descent + _POOLED * ((descent + times(lags, start)).mean(0) - times(pooled, start))
        lags = lags + _POOLED * pooled
    kernels = _non_negative(lags, descent, start)
    pruned = [
        prune_kernel(new, _FAINT, _FAINT) if new.any() else old
        for new, old in zip(kernels.flatten(0, 1), start.flatten(0, 1), strict=True)
    ]
    kernels = torch.stack(pruned).view(start.shape)
    left, whole, count = torch.stack(list(map(_sums, scenes, frames, weights, kernels)), 1)
    return Fit(kernels, left / (count + 1e-6), left.sum(0) / (whole.sum(0) + 1e-12))


# --- The bilevel problem of one window. Its lower level has a data term for each frame.


@dataclass(frozen=True)
class Window:
    crop: Crop  # in grey
    trust: Tensor  # (frames, H, W)
    kernels: Tensor
    weights: Tensor
    noise: float  # of one frame
    guide_noise: float  # the factor on it that the guide is made for

    @property
    def _sigma(self) -> float:
        return self.noise * float(self.weights.norm())

    def _crops(self, prior: Prior) -> Crops:
        """Of the coadded frames, which have the same minimiser."""
        kernel, inner = common_kernel(self.kernels, self.weights), self.crop.inner(self.kernels.shape[-1] // 4)
        data = coadd(self.crop.frames, self.trust * inner, self.kernels, self.weights, kernel, self.crop.scene)[None]
        noise = Noise(self.guide_noise * self._sigma)
        return prior.prepare(data, torch.ones_like(data), Uniform(kernel[None]), noise, borders=Borders.ONCE)

    def restored(self, prior: Prior) -> Tensor:
        crops = self._crops(prior)
        return crops.picture(prior.solve(crops).x)[0]

    def refine(self, upper: UpperLevel) -> Refinement:
        """ADP-β on all kernels at once. The planes of the result are the frames'."""
        prior, given = upper.prior.for_refinement(), self.kernels.double()
        level = prior.lower_level(self._crops(prior))
        frame, x = level.crops.frame, level.x.double()
        weights = frame.embed(self.weights.sqrt()[:, None, None] * self.trust)[None].double()
        data = frame.extend(self.crop.frames[:, 0])[None].double()
        lower = LowerProblem(Frames(given, frame.grid), data, weights, level.problem.regulariser)
        problem = upper.problem(lower, given, self._sigma / len(given) ** 0.5)
        # The other frames hold the scene, so it takes back next to nothing of a change in one kernel.
        held = replace(lower, operator=Convolution(torch.zeros_like(given), frame.grid))
        supports = torch.stack([core(each[None]) for each in given])
        within = replace(problem, first=held).whitening(x, supports.any(0)) if upper.settings.whiten else Plain()
        problem = replace(problem, coordinates=_OnSupports(within, supports))
        outcome = upper.descend(problem, x)
        return Refinement(
            Uniform(problem.parameter(outcome.theta)), outcome.stop, outcome.proved, history=upper.history
        )


class _OnSupports:
    """Each kernel changes only near its own path, and keeps its sum."""

    def __init__(self, inner: Coordinates, supports: Tensor) -> None:
        self.inner, self.supports, self.held = inner, supports, Restricted(Plain(), [supports.double()])

    def change(self, theta: Tensor) -> Tensor:
        return self.held.change(self.supports * self.inner.change(theta))

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self.inner.pull_back(self.supports * self.held.pull_back(gradient))


# --- Finds every frame's kernel on a grid of windows: it fits them to the scene, and restores the scene, in turn.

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
    return functional.pad(kernels, [min(0, (support_width(kernels.sum((0, 1))) + 6 - kernels.shape[-1]) // 2)] * 4)


def find_kernels(burst: Burst, prior: Prior, report: Report) -> Kernels:
    boxes, counts = _windows(burst.box)
    reach = min(_REACH, min(burst.box.shape) // 10)
    crops = map_in_threads(lambda box: burst.crop(box, reach, grey=True), boxes)
    frames, trust, scenes = (torch.stack(each) for each in zip(*(crop[:3] for crop in crops), strict=True))
    frames, kernels = frames[:, :, 0], functional.pad(torch.ones(*frames.shape[:2], 1, 1), [reach] * 4)
    for done in range(_ROUNDS + 1):
        report(Progress("finding each frame's blur", done, _ROUNDS + 1))
        inner = torch.stack([crop.inner(kernels.shape[-1] // 2) for crop in crops])[:, None]
        fit = fit_kernels(scenes, frames, trust * inner, kernels)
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
            scenes = torch.stack(map_in_threads(lambda window: window.restored(prior), windows))
    # The squares of white noise's two differences sum to 4σ².
    misfit = float((weights.square() * fit.misfits).sum(1).median() / 4) ** 0.5
    return Kernels(kernels.unflatten(0, counts), weights.unflatten(0, counts), misfit)
