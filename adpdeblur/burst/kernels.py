"""Multichannel blind deconvolution: every frame's kernel, on a grid of windows.

In turn, the kernels are fitted to an estimate of the scene, and the scene is restored from all frames under them. A
turn of the camera or a little parallax goes into the kernels of each window.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.kernels import prune_kernel, support_width
from adpdeblur.burst.frames import Burst, Crop
from adpdeblur.burst.merging import coadd, common_kernel, find_still, gain_over_reference, measure_diversity
from adpdeblur.models.crops import Borders
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Noise
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import (
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    gaussian_filter,
    grid_of,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.progress import Progress, Report
from adpdeblur.regularisers.prior import Prior
from adpdeblur.solvers.proximal import Stride, accelerate

_SIDE, _MOST_ALONG = 288, 4  # of the windows
_REACHES = 40, 80  # px from a kernel's origin. The wider takes twice the time, and is for kernels that need it
_CUT = 0.25  # of a kernel's peak. A trail that is as bright at the edge of its frame goes on beyond it
_ITERATIONS = 150
_POOLED = 0.15  # the weight of all windows in each, which decides where a window has no detail
_FAINT, _SPECK = 0.015, 0.03  # of a kernel's peak and of its light: what is less is noise
# The factor on σ in each round. A scene that is restored for more noise keeps less of an error that all kernels share.
_NOISE_FACTORS = 5.0, 3.0, 1.5
_HOPELESS = 0.5  # of a frame's gradients that no kernel explains, if that is also twice what the others leave
_GRAIN_VARIANCE, _CELL = 2.25, 16  # px² of the Gaussian under which grain is measured, and the side of its places
_ALIKE = 0.1  # a diversity. Noise alone gives a few hundredths, and a shaking hand over 0.2


@dataclass(frozen=True)
class Kernels:
    """At the middles of a grid of equal cells."""

    nodes: Tensor  # (rows, columns, frames, s, s)
    weights: Tensor  # (rows, columns, frames), which sum to 1 over the frames
    misfit: float  # the σ of white noise that would leave the coadded grey frames as far from their model
    noise: float  # σ of one frame's grain, as the frames show it against each other
    are_alike: bool  # the frames have one blur, so they cannot tell it better than one of them does

    @cached_property
    def common(self) -> Tensor:
        """(s, s): the kernel of the coadded picture."""
        return common_kernel(self.nodes, self.weights)

    def at(self, place: tuple[float, ...], shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The frames' kernels and weights at a place in a picture of this shape, interpolated between the nodes."""
        hats = []
        for at, side, count in zip(place, shape, self.nodes.shape[:2], strict=True):
            node = min(max(at * count / side - 0.5, 0), count - 1)
            hats.append((1 - (torch.arange(count) - node).abs()).clamp(min=0).float())
        rows, columns = hats
        kernels, weights = (torch.einsum("r,c,rc...->...", rows, columns, each) for each in (self.nodes, self.weights))
        return kernels, weights


class _Fit(NamedTuple):
    kernels: Tensor  # (windows, frames, s, s)
    misfits: Tensor  # (windows, frames): the mean square of the gradients that they leave
    unexplained: Tensor  # (frames,): that as a fraction of the gradients' own


def find_kernels(burst: Burst, prior: Prior, report: Report) -> Kernels:
    """`prior` restores the scene in each round."""
    boxes, counts = _spread_windows(burst.box)
    report(Progress("finding each frame's blur", 0, len(_NOISE_FACTORS)))
    for reach in sorted({min(each, min(burst.box.shape) // 10) for each in _REACHES}):
        crops = map_in_threads(partial(burst.crop, margin=reach, grey=True), boxes)
        still = torch.stack([crop.known for crop in crops])
        # From a point, the frequencies that the scene lacks would stay, as a false peak.
        nothing = torch.zeros(len(crops), len(burst.frames), 2 * reach + 1, 2 * reach + 1)
        fit = _fit_kernels(crops, still, nothing)
        if not _find_cut(fit.kernels).any():
            break
    if burst.highlights.any():  # their streaks would outweigh the rest of a dark scene
        still = torch.stack([find_still(crop, kernels) for crop, kernels in zip(crops, fit.kernels, strict=True)])
        fit = _fit_kernels(crops, still, nothing)
    are_alike = measure_diversity(fit.kernels, _weigh_frames(fit)) < _ALIKE
    noise = _measure_grain(crops, fit.kernels) * burst.scene.frame.channels**0.5
    for done, factor in enumerate(() if are_alike else _NOISE_FACTORS, 1):
        crops, still = _restore_scenes(crops, fit, factor * max(burst.noise, noise), prior)
        fit = _fit_kernels(crops, still, fit.kernels)
        report(Progress("finding each frame's blur", done, len(_NOISE_FACTORS)))

    weights = _weigh_frames(fit)
    # The squares of white noise's two differences sum to 4σ².
    misfit = float((weights.square() * fit.misfits).sum(1).median() / 4) ** 0.5
    return Kernels(fit.kernels.unflatten(0, counts), weights.unflatten(0, counts), misfit, noise, are_alike)


def _spread_windows(whole: Box) -> tuple[list[Box], list[int]]:
    """One in the middle of each cell, row by row, and how many cells lie along each axis."""
    counts, sides, starts = [], [], []
    for length in whole.shape:
        count = min(max(round(length / _SIDE), 1), _MOST_ALONG)
        side = min(-(-length // count), _SIDE)
        counts.append(count)
        sides.append(side)
        starts.append([round((index + 0.5) * length / count - side / 2) for index in range(count)])
    return [Box.of(sides, start) for start in product(*starts)], counts


def _find_cut(kernels: Tensor) -> Tensor:
    """(frames,): true where the kernels (windows, frames, s, s) are too small to hold the blur."""
    smooth = functional.avg_pool2d(kernels.mean(0), 3, stride=1)
    peaks = smooth.amax((1, 2))
    smooth[:, 1:-1, 1:-1] = 0
    return smooth.amax((1, 2)) > _CUT * peaks


def _weigh_frames(fit: _Fit) -> Tensor:
    """(windows, frames), by the inverse of each misfit. The usual one is added, since the scene flatters the sharpest.

    No frame outweighs the reference, whose misfit also holds the texture that the scene has lost.
    """
    is_useful = fit.unexplained <= max(_HOPELESS, 2 * float(fit.unexplained.median()))
    is_useful &= ~_find_cut(fit.kernels)
    is_useful[0] = True
    precisions = is_useful / (fit.misfits + fit.misfits.median(1, keepdim=True).values + 1e-12)
    precisions[:, 0] = precisions.amax(1)
    return precisions / precisions.sum(1, keepdim=True)


def _measure_grain(crops: list[Crop], kernels: Tensor) -> float:
    """σ of white noise that is as strong at the scale of edges as what the scene leaves of the other frames.

    A camera smooths its finest noise away, and one frame cannot tell the coarser rest from texture. It is read in the
    calmest places. As far as even those have more detail than residual, that may be the kernels' error instead.
    """

    def energies(gradients: Tensor) -> Tensor:
        return functional.avg_pool2d(gaussian_filter(gradients, _GRAIN_VARIANCE).square().sum(0), _CELL).flatten(1)

    residuals, details = [], []
    for crop, own in zip(crops, kernels, strict=True):
        left = _residual_gradients(crop, own)[:, 1:]
        is_seen = functional.avg_pool2d(crop.known[1:] * crop.taper(own.shape[-1] // 2), _CELL).flatten(1) > 0.99
        residuals.append(energies(left)[is_seen])
        details.append(energies(gradient(crop.frames[1:, 0], 2) - left)[is_seen])
    calmest = torch.cat(details).argsort()[: sum(map(len, details)) // 4]
    residual, detail = (float(torch.cat(each)[calmest].median().nan_to_num()) for each in (residuals, details))
    of_white = 1 / (4 * torch.pi * _GRAIN_VARIANCE**2)  # the energy of such noise with σ = 1
    return (residual / of_white) ** 0.5 * residual / (residual + detail + 1e-30)


def _restore_scenes(crops: list[Crop], fit: _Fit, noise: float, prior: Prior) -> tuple[list[Crop], Tensor]:
    """The crops with new scenes for frames of this noise, and the data weights (windows, frames, H, W) of those."""
    weights = _weigh_frames(fit)
    # What the reference shows by itself cannot be a shared error.
    noise *= min(1, gain_over_reference(fit.kernels, weights)) ** 2

    def restore_one(index: int) -> tuple[Crop, Tensor]:
        crop, kernels = crops[index], fit.kernels[index]
        still = find_still(crop, kernels)
        kernel = common_kernel(kernels, weights[index])
        inner = still * crop.taper(kernels.shape[-1] // 4)
        data = coadd(crop.frames, inner, kernels, weights[index], kernel, crop.scene)[None]
        sigma = noise * float(weights[index].norm())
        prepared = prior.prepare(data, torch.ones_like(data), Uniform(kernel[None]), Noise(sigma), borders=Borders.ONCE)
        return crop._replace(scene=prepared.picture(prior.solve(prepared).x)[0]), still

    restored = map_in_threads(restore_one, range(len(crops)))
    return [crop for crop, _ in restored], torch.stack([still for _, still in restored])


def _fit_kernels(crops: list[Crop], still: Tensor, start: Tensor) -> _Fit:
    """Non-negative least squares on the gradients, from kernels `start` (windows, frames, s, s)."""
    size = start.shape[-1]
    weights = still * torch.stack([crop.taper(size // 2) for crop in crops])[:, None]
    equations = map_in_threads(lambda at: _normal_equations(crops[at], weights[at], start[at]), range(len(crops)))
    lags = torch.stack([lags for lags, _ in equations])
    descent = torch.stack([descent for _, descent in equations])

    # A is the Toeplitz matrix of the lags, and b = descent + A start.
    side = fast_length(2 * size - 1, 2)
    matrix = transfer(lags, (side, side)).real

    def apply(matrix: Tensor, kernels: Tensor) -> Tensor:
        return from_spectrum(spectrum_of(kernels, (side, side)), (side, side), matrix)[..., :size, :size]

    target = descent + apply(matrix, start)
    matrix, target = (each + _POOLED * each.mean(0) for each in (matrix, target))
    norm = matrix.amax((-2, -1), keepdim=True) + 1e-12
    matrix, target = matrix / norm, target / norm

    def solve(at: int) -> Tensor:
        def descend(kernels: Tensor) -> Tensor:
            return (kernels + target[at]).sub_(apply(matrix[at], kernels)).clamp_(min=0)

        solved = accelerate(descend, Stride(start[at], start[at]), _ITERATIONS).x
        point = functional.pad(torch.ones(1, 1), [size // 2] * 4)
        return torch.stack([prune_kernel(kernel, _FAINT, _SPECK) if kernel.any() else point for kernel in solved])

    kernels = torch.stack(map_in_threads(solve, range(len(crops))))
    left, whole = [], []
    for crop, own_weights, own_kernels in zip(crops, weights, kernels, strict=True):
        left.append((own_weights * _residual_gradients(crop, own_kernels).square().sum(0)).sum((1, 2)))
        whole.append((own_weights * gradient(crop.frames[:, 0], 2).square().sum(0)).sum((1, 2)))
    misfits = torch.stack(left) / (weights.sum((2, 3)) + 1e-6)
    return _Fit(_trim(kernels), misfits, torch.stack(left).sum(0) / (torch.stack(whole).sum(0) + 1e-12))


def _residual_gradients(crop: Crop, kernels: Tensor) -> Tensor:
    """∇(yᵢ − bᵢ ∗ x): (2, frames, H, W)."""
    return gradient(crop.frames[:, 0] - apply_filter(crop.scene, transfer(kernels, grid_of(crop.scene))), 2)


def _normal_equations(crop: Crop, weights: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, the autocorrelation that stands for the normal matrix, and the exact descent at `kernels`."""
    x, size = crop.scene, kernels.shape[-1]
    pulled = gradient_adjoint(weights * _residual_gradients(crop, kernels))
    descent = apply_filter(pulled, spectrum_of(x).conj_physical())
    lags = torch.fft.irfft2(power(spectrum_of(weights.sqrt() * gradient(x, 2))).sum(0), grid_of(x))
    return around_origin(lags, (2 * size - 1, 2 * size - 1)), around_origin(descent, (size, size))


def _trim(kernels: Tensor) -> Tensor:
    """To the least frame that holds them all, with a rim to grow into."""
    excess = max(0, kernels.shape[-1] - support_width(kernels.sum((0, 1))) - 6) // 2
    return functional.pad(kernels, [-excess] * 4)
