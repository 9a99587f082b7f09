"""What the trails propose, and what they say of the other candidates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.free_form import polish_kernel
from adpdeblur.blind.kernels import centre_kernel, frame_kernel, prune_kernel, smooth_kernel
from adpdeblur.blind.parametric import KernelFit, Spectra, fit_fixed, fit_free_form, fit_near
from adpdeblur.blind.spectrum import choose_patches
from adpdeblur.kernels import describe
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.operators.colour import SRGB, ToneCurve
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import apply_filter, fast_length, transfer
from adpdeblur.operators.threads import map_in_threads

# --- Finds the bright, thin shapes that a picture shows again and again.

_VIEW = 2000  # side of the middle part that is looked at
_THICKEST = 17  # pixels
_OUTLINE, _BRIGHT = 0.1, 0.3  # above the ground, in the file's full scale: all of a trail, and its brightest point
_SHORTEST = 7
_CLUTTER = 0.35  # the most of its own brightness that may lie around a trail
_LOOKED_AT, _KEPT, _FEWEST = 40, 10, 3
_ALIKE = 0.72  # correlation
_RIM = 5


@dataclass(frozen=True)
class StreakPatches:
    """Square crops (N, C, s, s) in the file's full scale, the thinnest first."""

    values: Tensor
    ground: Tensor  # what would be there without the trail
    weights: Tensor  # (N, 1, s, s): 0 on other bright things
    scene: Observation  # the picture without any of its small lights

    @property
    def depths(self) -> Tensor:
        """(N, s, s): how far each place lies inside its trail."""
        inside = (shape > 0.4 * shape.max() for shape in self.shapes.numpy())
        return torch.from_numpy(np.stack([scipy.ndimage.distance_transform_edt(part) for part in inside])).float()

    @property
    def shapes(self) -> Tensor:
        """(N, s, s)."""
        return ((self.values - self.ground) * self.weights).mean(1).clamp(min=0)


def correlations(first: Tensor, second: Tensor) -> Tensor:
    """(M, N, 2s, 2s) by the shift of each of `second`, for shapes (M, s, s) and (N, s, s)."""
    grid = (2 * max(first.shape[-1], second.shape[-1]),) * 2
    a, b = (torch.fft.rfft2(x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12), s=grid) for x in (first, second))
    return torch.fft.irfft2(a[:, None] * b.conj(), s=grid)


def _lone_shapes(labels: np.ndarray, height: np.ndarray, limit: int) -> list[tuple[int, Box]]:
    """Labels and bounds, of the clearest first."""
    whole, found = Box.of(labels.shape), []
    bounds = scipy.ndimage.find_objects(labels)
    for label in np.unique(labels[height > _BRIGHT]).tolist():
        box = Box(*zip(*((part.start, part.stop) for part in bounds[label - 1]), strict=True))
        near = box.grow(_RIM)
        if _SHORTEST <= max(box.shape) <= limit and near.within(whole) == near:
            own, energy = labels[near.slices] == label, height[near.slices] ** 2
            if (clutter := energy[~own].sum() / energy[own].sum()) < _CLUTTER:
                found.append((float((clutter + 0.05) / energy[own].mean() ** 0.5), label, box))
    return [(label, box) for _, label, box in sorted(found)[:_LOOKED_AT]]


def find_streak_patches(observation: Observation, limit: int) -> StreakPatches | None:
    """Of trails up to `limit` pixels long. None unless several are alike."""
    view = Box.of([_VIEW] * 2, [(side - _VIEW) // 2 for side in observation.box.shape]).within(observation.box)
    values, seen = observation.crop(view)
    values = (fill_holes(values[None], seen[None])[0] * observation.scale.span + observation.scale.offset).clamp(0, 1)
    height = scipy.ndimage.white_tophat(values.mean(0).numpy(), _THICKEST)
    labels, _ = scipy.ndimage.label(height > _OUTLINE, np.ones((3, 3)))
    shapes = _lone_shapes(labels, height, limit)
    if len(shapes) < _FEWEST:
        return None
    side = max(max(box.shape) for _, box in shapes) + 2 * _RIM | 1
    crops = []
    for label, box in shapes:
        middle = [(first + last - side) // 2 for first, last in zip(*box, strict=True)]
        places = np.ix_(*(np.arange(at, at + side).clip(0, n - 1) for at, n in zip(middle, view.shape, strict=True)))
        own, others = labels[places] == label, (labels[places] > 0) & (labels[places] != label)
        distance = torch.from_numpy(scipy.ndimage.distance_transform_edt(~own))[None]
        crop, others = (
            values[:, torch.from_numpy(places[0]), torch.from_numpy(places[1])],
            torch.from_numpy(scipy.ndimage.binary_dilation(others)),
        )
        ground = fill_holes(crop[None], ((distance > 2.5) & ~others).float()[None])[0]
        crops.append((crop, ground, ((distance < 2 * _RIM) & ~others).float()))
    lights = np.zeros(observation.box.shape, bool)
    lights[view.slices] = scipy.ndimage.maximum_filter(np.isin(labels, labels[height > _BRIGHT]), _RIM)
    stacked, grounds, weights = map(torch.stack, zip(*crops, strict=True))
    found = StreakPatches(stacked, grounds, weights, observation.without(lights))

    shapes_seen = found.shapes
    likeness = torch.stack([correlations(shape[None], shapes_seen)[0].amax((1, 2)) for shape in shapes_seen])
    # Large lamps are alike too, but they are round.
    thinness = (
        torch.tensor([max(box.shape) for _, box in shapes]) * shapes_seen.norm(dim=(1, 2)) / shapes_seen.sum((1, 2))
    )
    support = ((likeness - _ALIKE).clamp(min=0).fill_diagonal_(0) @ thinness) * thinness
    leader = support.argmax()
    order = (support * (likeness[leader] > _ALIKE - 0.1)).argsort(descending=True)
    kept = order[: min(int(((likeness[leader] > _ALIKE - 0.1) & (support > 0)).sum()), _KEPT)]
    if len(kept) < _FEWEST:
        return None
    kept = kept[(thinness * likeness[leader].clamp(max=_ALIKE + 0.05) ** 2)[kept].argsort(descending=True)]
    cut = (side - max(max(shapes[index][1].shape) for index in kept.tolist()) - 2 * _RIM) // 2
    inner = slice(cut, side - cut)
    stacked, grounds, weights = (part[kept][..., inner, inner] for part in (stacked, grounds, weights))
    return StreakPatches(stacked, grounds, weights, found.scene)


# --- Explains each trail as one round lamp under the kernel, seen through the camera's curve and cut off at white.

_CURVE = ToneCurve(SRGB)
_FLOOR = 0.004  # of the share that a fit leaves unexplained; cameras sharpen and compress
_COLOUR = 0.15  # the weight of colour, which cameras smear
_GRAIN = 0.05  # smooths the kernel, whose finest detail no lamp shows
_THIN = 0.3  # the price of the log of its area. Without it, small lamps under a fat kernel would fit as well
_RATE = 0.12


class StreakFit(NamedTuple):
    kernel: Tensor
    misfit: float  # the mean logarithm of the share that is left of each trail


def fit_streak_kernel(portraits: StreakPatches, index: int) -> Tensor:
    """A first guess from one trail: its light, along its middle."""
    light = (_CURVE.light(portraits.values[index]) - _CURVE.light(portraits.ground[index])) * portraits.weights[index]
    depth = smooth_kernel(portraits.depths[index])
    kernel = light.mean(0).clamp(min=0) * torch.exp(2 * (depth - dilate(depth, (2, 2)))) + 1e-9
    return kernel / kernel.sum()


def explain_streaks(portraits: StreakPatches, kernel: Tensor, steps: int, learn: bool) -> StreakFit:
    """Fits each lamp's place, radius and colour, and with `learn` the kernel too."""
    count, channels, side, _ = portraits.values.shape
    kernel, grid = frame_kernel(kernel.clamp(min=0), side), (fast_length(side + 8, 2),) * 2
    kernel = kernel / (kernel.sum() + 1e-12)
    peaks = correlations(portraits.shapes, smooth_kernel(kernel).sqrt()[None]).flatten(1).argmax(1)
    first = (torch.stack([peaks // (2 * side), peaks % (2 * side)], 1) + side) % (2 * side) - side + side // 2
    ground = _CURVE.light(portraits.ground)
    flux = ((_CURVE.light(portraits.values) - ground) * portraits.weights).clamp(min=0).sum((2, 3)) + 1e-3
    usual = kernel.max().sqrt()
    energy = portraits.shapes.square().sum((1, 2))
    radii = (portraits.depths.amax((1, 2)) - 1.5).clamp(min=0.7)[:, None, None]
    axis = torch.arange(grid[0])

    with torch.enable_grad():
        lamps = torch.zeros(count, 3 + channels, requires_grad=True)
        roots = (kernel.lerp(smooth_kernel(smooth_kernel(kernel)), 0.2 * learn).sqrt() / usual).requires_grad_(learn)
        optimiser = _Adam([lamps, roots] if learn else [lamps], [1.0, 0.25])
        for step in range(steps):
            trial = smooth_kernel(roots.square(), _GRAIN) if learn else roots.square()
            trial = trial / trial.sum()
            down, across = (axis - (first + 2 * lamps[:, :2])[..., None]).unbind(1)
            distance = (down[:, :, None] ** 2 + across[:, None] ** 2 + 0.05).sqrt()
            lamp = (4 * (radii * lamps[:, 2, None, None].exp() - distance)).clamp(min=-30).sigmoid()
            lamp = lamp / lamp.sum((1, 2), keepdim=True)
            trail = apply_filter(lamp, transfer(trial, grid))[:, None, :side, :side]
            light = ground + trail * (flux * lamps[:, 3:].exp())[..., None, None]
            error = (
                functional.leaky_relu(1 - _CURVE.values(light), 0.002) - (1 - portraits.values)
            ) * portraits.weights
            squares = error.mean(1).square().lerp(error.square().mean(1), _COLOUR)
            misfit = (squares.sum((1, 2)) / energy + _FLOOR).log().mean()
            area = (smooth_kernel(trial) + 1e-6).sqrt().sum().square()
            optimiser.step(misfit + _THIN * area.log(), _RATE * min(1, 2.5 * (1 - step / steps)))
    return StreakFit(trial.detach(), float(misfit.detach()))


class _Adam:
    """torch's own takes seconds to import."""

    def __init__(self, parameters: list[Tensor], shares: list[float]) -> None:
        self.parameters, self.shares, self.steps = parameters, shares, 0
        self.moments = [(torch.zeros_like(part), torch.zeros_like(part)) for part in parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        self.steps += 1
        gradients = torch.autograd.grad(loss, self.parameters)
        for part, gradient, (mean, square), share in zip(
            self.parameters, gradients, self.moments, self.shares, strict=False
        ):
            mean.lerp_(gradient, 0.3)
            square.lerp_(gradient.square(), max(0.05, 1 / self.steps))
            part.detach().sub_(rate * share * mean / (square + 0.1 * square.mean() + 1e-20).sqrt())


# --- What the trails propose, and what they say of the other candidates.

_LEARNING_STEPS, _JUDGING_STEPS = 80, 35
# Misfits. Patterns and highlights are alike too, but one kernel does not explain seven eighths of them.
_PROMISING, _CONVINCING = -1.7, -2.05
# A candidate must explain the trails about as well as their own kernel, and the spectrum not much worse than no blur.
_EXPLAINS, _DENIED = 0.55, 1.15


@dataclass(frozen=True)
class LightStreaks:
    portraits: StreakPatches
    kernel: Tensor
    misfit: float

    def _judged(self, candidate: KernelFit) -> KernelFit:
        misfit = explain_streaks(self.portraits, candidate.square, _JUDGING_STEPS, learn=False).misfit
        return replace(candidate, trail_misfit=misfit - self.misfit)

    def compared(self, others: list[KernelFit], limit: int) -> list[KernelFit] | None:
        """No blur and the guess, and the fits that explain them, their own included.

        None if the rest of the scene denies those: the shapes are then real.
        """
        patches = choose_patches(self.portraits.scene, limit)
        spectra = Spectra(patches, limit)
        others = [replace(each, misfit=fit_fixed(each.kind, each.kernel, spectra).misfit) for each in others]
        own = [fit_free_form(kernel, spectra) for kernel in (self.kernel, polish_kernel(self.kernel, patches, spectra))]
        if (described := describe(self.kernel.double().numpy()))["angle"] is not None:
            own.append(fit_near("streak", described["extent"][0], described["angle"], spectra))
        judged = map_in_threads(self._judged, others + own)
        if not any(each.trail_misfit < _EXPLAINS and each.misfit < _DENIED * others[0].misfit for each in judged):
            return None
        return [each for each in judged if each.trail_misfit < _EXPLAINS or each.kind in ("none", "guess")]


def find_light_streaks(observation: Observation, limit: int) -> LightStreaks | None:
    if (portraits := find_streak_patches(observation, limit)) is None:
        return None
    starts = map_in_threads(
        lambda index: explain_streaks(portraits, fit_streak_kernel(portraits, index), _JUDGING_STEPS, True), (0, 1)
    )
    best = min(starts, key=lambda start: start.misfit)
    if best.misfit < _PROMISING:
        best = explain_streaks(portraits, best.kernel, _LEARNING_STEPS, learn=True)
    if not best.misfit < _CONVINCING:
        return None
    return LightStreaks(portraits, centre_kernel(prune_kernel(best.kernel, faint=0.01, speck=0.02), limit), best.misfit)
