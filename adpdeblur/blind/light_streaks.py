"""A kernel from light streaks: the bright, thin shapes that small lights draw in a shaken picture.

Lone shapes that are alike are each fitted as one round light under a common kernel, seen through sRGB's curve and cut
off at white. The streaks then also say how well every other candidate explains them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.fits import KernelFit, fit_fixed, fit_free_form
from adpdeblur.blind.kernels import centre_kernel, frame_kernel, prune_kernel, smooth_kernel
from adpdeblur.blind.parametric import fit_near
from adpdeblur.blind.patches import choose_patches
from adpdeblur.blind.polish import polish_kernel
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.kernels import describe
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.operators.colour import SRGB, ToneCurve
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import apply_filter, fast_length, from_spectrum, spectrum_of, transfer
from adpdeblur.operators.threads import map_in_threads

# Finding the streaks:
_VIEW = 2000  # px, the side of the middle part that is looked at
_SHORTEST, _THICKEST = 7, 17  # px
_OUTLINE, _BRIGHT = 0.1, 0.3  # above the ground, in the file's full scale: all of a streak, and its brightest point
_CLUTTER = 0.35  # the most of its own brightness that may lie around a streak
_LOOKED_AT, _KEPT, _FEWEST = 40, 10, 3  # streaks
_ALIKE = 0.72  # correlation
_RIM = 5  # px around a streak

# Fitting them:
_CURVE = ToneCurve(SRGB)
_FLOOR = 0.004  # of the fraction that a fit leaves unexplained; cameras sharpen and compress
_COLOUR = 0.15  # the weight of colour, which cameras smear
_GRAIN = 0.05  # smooths the kernel, whose finest detail no light shows
_THIN = 0.3  # the weight of the log of its area. Without it, small lights under a fat kernel would fit as well
_RATE = 0.12
_LONG_FIT, _SHORT_FIT = 80, 35  # steps

# Misfits. Patterns and highlights are alike too, but one kernel does not explain seven eighths of them.
_PROMISING, _CONVINCING = -1.7, -2.05
# A candidate must explain the streaks about as well as their own kernel, and the spectrum not much worse than no blur.
_EXPLAINS, _DENIED = 0.55, 1.15


@dataclass(frozen=True)
class StreakPatches:
    """A square crop around each streak, in the file's full scale."""

    values: Tensor  # (N, C, s, s)
    ground: Tensor  # (N, C, s, s): what would be there without the streak
    weights: Tensor  # (N, 1, s, s): 0 on other bright things

    @cached_property
    def shapes(self) -> Tensor:
        """(N, s, s): the streaks alone, in grey."""
        return ((self.values - self.ground) * self.weights).mean(1).clamp(min=0)

    @cached_property
    def depths(self) -> Tensor:
        """(N, s, s): how far each place lies inside its streak."""
        inside = (shape > 0.4 * shape.max() for shape in self.shapes.numpy())
        return torch.from_numpy(np.stack([scipy.ndimage.distance_transform_edt(part) for part in inside])).float()

    @cached_property
    def seen(self) -> Tensor:
        """(N, 1, pixels): flat indices. Most of a patch has no weight, so only so many as the fullest one needs."""
        return self.weights.flatten(2).topk(int(self.weights.sum((1, 2, 3)).max()), sorted=False).indices

    def gather(self, planes: Tensor) -> Tensor:
        """From (N, C, s, s) to (N, C, pixels), at the places that are `seen`."""
        return planes.flatten(2).take_along_dim(self.seen, 2)


class _StreakFit(NamedTuple):
    kernel: Tensor
    misfit: float  # the mean logarithm of the fraction that is left of each streak


@dataclass(frozen=True)
class LightStreaks:
    """A picture's streaks, and the kernel that explains them."""

    patches: StreakPatches
    lights: np.ndarray  # (H, W), true on all small lights
    kernel: Tensor
    misfit: float

    def compare(self, scene: Observation, others: list[KernelFit], limit: int) -> list[KernelFit]:
        """No blur (the first of `others`), the guess, and the fits that explain the streaks, their own included.

        All are fitted anew to the rest of the `scene`. Empty if that denies them: the shapes are then real things.
        """
        patches = choose_patches(scene.without(self.lights), limit)
        spectra = Spectra(patches, limit)
        fits = [replace(each, misfit=fit_fixed(each.kind, each.kernel, spectra).misfit) for each in others]
        fits.append(fit_free_form(self.kernel, spectra))
        fits.append(fit_free_form(polish_kernel(self.kernel, patches, spectra), spectra))
        described = describe(self.kernel.double().numpy())
        if described["angle"] is not None:
            fits.append(fit_near("streak", described["extent"][0], described["angle"], spectra))

        fits = map_in_threads(self._add_misfit, fits)
        explaining = [each for each in fits if each.trail_misfit < _EXPLAINS]
        if not any(each.misfit < _DENIED * fits[0].misfit for each in explaining):
            return []
        return [each for each in fits if each in explaining or each.kind in ("none", "guess")]

    def _add_misfit(self, fit: KernelFit) -> KernelFit:
        misfit = _fit_streaks(self.patches, fit.square, _SHORT_FIT, refine=False).misfit
        return replace(fit, trail_misfit=misfit - self.misfit)


def find_light_streaks(observation: Observation, limit: int) -> LightStreaks | None:
    """Streaks up to `limit` pixels long. None unless one kernel explains several."""
    found = _find_patches(observation, limit)
    if found is None:
        return None
    patches, lights = found

    def start_from(index: int) -> _StreakFit:
        return _fit_streaks(patches, _trace_streak(patches, index), _SHORT_FIT, refine=True)

    best = min(map_in_threads(start_from, (0, 1)), key=lambda start: start.misfit)
    if best.misfit < _PROMISING:
        best = _fit_streaks(patches, best.kernel, _LONG_FIT, refine=True)
    if not best.misfit < _CONVINCING:
        return None
    kernel = centre_kernel(prune_kernel(best.kernel, faint=0.01, speck=0.02), limit)
    return LightStreaks(patches, lights, kernel, best.misfit)


def _find_patches(observation: Observation, limit: int) -> tuple[StreakPatches, np.ndarray] | None:
    """The streaks that are alike, the thinnest first, and a mask (H, W) of all small lights. None if there are few."""
    view = observation.box.centred((_VIEW, _VIEW))
    values = (observation.part(view).read_filled() * observation.scale.span + observation.scale.offset).clamp(0, 1)
    height = scipy.ndimage.white_tophat(values.mean(0).numpy(), _THICKEST)
    labels, _ = scipy.ndimage.label(height > _OUTLINE, np.ones((3, 3)))
    shapes = _find_lone_shapes(labels, height, limit)
    if len(shapes) < _FEWEST:
        return None

    lengths = torch.tensor([max(box.shape) for _, box in shapes])
    side = int(lengths.max()) + 2 * _RIM | 1
    crops = [_crop_streak(values, labels, label, box, side) for label, box in shapes]
    parts = [torch.stack(part) for part in zip(*crops, strict=True)]
    kept = _choose_alike(StreakPatches(*parts).shapes, lengths)
    if len(kept) < _FEWEST:
        return None

    cut = (side - int(lengths[kept].max()) - 2 * _RIM) // 2
    values, ground, weights = (part[kept][..., cut : side - cut, cut : side - cut] for part in parts)
    lights = np.zeros(observation.box.shape, bool)
    lights[view.slices] = scipy.ndimage.maximum_filter(np.isin(labels, labels[height > _BRIGHT]), _RIM)
    return StreakPatches(values, ground, weights), lights


def _find_lone_shapes(labels: np.ndarray, height: np.ndarray, limit: int) -> list[tuple[int, Box]]:
    """The labels and bounds of bright shapes with little around them, the clearest first."""
    whole = Box.of(labels.shape)
    bounds = scipy.ndimage.find_objects(labels)
    found = []
    for label in np.unique(labels[height > _BRIGHT]).tolist():
        rows, columns = bounds[label - 1]
        box = Box((rows.start, columns.start), (rows.stop, columns.stop))
        near = box.grow(_RIM)
        if not _SHORTEST <= max(box.shape) <= limit or near.within(whole) != near:
            continue
        own = labels[near.slices] == label
        energy = height[near.slices] ** 2
        clutter = energy[~own].sum() / energy[own].sum()
        if clutter < _CLUTTER:
            found.append((float((clutter + 0.05) / energy[own].mean() ** 0.5), label, box))
    return [(label, box) for _, label, box in sorted(found)[:_LOOKED_AT]]


def _crop_streak(values: Tensor, labels: np.ndarray, label: int, box: Box, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """The values, the ground and the weights of a square around one shape. Beyond the picture, its border repeats."""
    rows, columns = (
        (np.arange(side) + (first + last - side) // 2).clip(0, length - 1)
        for first, last, length in zip(box.start, box.stop, labels.shape, strict=True)
    )
    crop = values[:, torch.from_numpy(rows)[:, None], torch.from_numpy(columns)]
    labels = labels[np.ix_(rows, columns)]
    distance = torch.from_numpy(scipy.ndimage.distance_transform_edt(labels != label))[None]
    others = torch.from_numpy(scipy.ndimage.binary_dilation((labels > 0) & (labels != label)))
    ground = fill_holes(crop[None], ((distance > 2.5) & ~others).float()[None])[0]
    return crop, ground, ((distance < 2 * _RIM) & ~others).float()


def _choose_alike(shapes: Tensor, lengths: Tensor) -> Tensor:
    """The indices of the shapes (N, s, s) that resemble the most typical thin one, the thinnest first."""
    side = fast_length(3 * shapes.shape[-1] // 2, 2)  # they are centred, so no good match lies further off
    spectra = spectrum_of(_normalise(shapes), (side, side))
    likeness = torch.stack([from_spectrum(spectra, (side, side), each.conj()).amax((1, 2)) for each in spectra])
    # Large lights are alike too, but they are round.
    thinness = lengths * shapes.norm(dim=(1, 2)) / shapes.sum((1, 2))
    support = ((likeness - _ALIKE).clamp(min=0).fill_diagonal_(0) @ thinness) * thinness
    to_leader = likeness[support.argmax()]
    support = support * (to_leader > _ALIKE - 0.1)
    kept = support.argsort(descending=True)[: min(int((support > 0).sum()), _KEPT)]
    merit = thinness * to_leader.clamp(max=_ALIKE + 0.05) ** 2
    return kept[merit[kept].argsort(descending=True)]


def _normalise(shapes: Tensor) -> Tensor:
    return shapes / (shapes.norm(dim=(1, 2), keepdim=True) + 1e-12)


def _locate(kernel: Tensor, shapes: Tensor) -> Tensor:
    """(N, 2): where in each of the shapes (N, s, s) the middle of a kernel (s, s) matches best."""
    side = len(kernel)
    grid = 2 * side, 2 * side
    matches = from_spectrum(spectrum_of(shapes, grid), grid, spectrum_of(kernel, grid).conj())
    peaks = matches.flatten(1).argmax(1)
    shifts = torch.stack([peaks // (2 * side), peaks % (2 * side)], 1)
    return (shifts + side) % (2 * side) - side + side // 2


def _trace_streak(patches: StreakPatches, index: int) -> Tensor:
    """A first kernel from one streak: its light, along its middle."""
    light = (_CURVE.light(patches.values[index]) - _CURVE.light(patches.ground[index])) * patches.weights[index]
    depth = smooth_kernel(patches.depths[index])
    kernel = light.mean(0).clamp(min=0) * torch.exp(2 * (depth - dilate(depth, (2, 2)))) + 1e-9
    return kernel / kernel.sum()


def _fit_streaks(patches: StreakPatches, kernel: Tensor, steps: int, refine: bool) -> _StreakFit:
    """Fits each light's place, radius and colour under a kernel (s, s), and with `refine` the kernel too."""
    count, channels, side, _ = patches.values.shape
    grid = (fast_length(side + 8, 2),) * 2
    axis = torch.arange(grid[0])
    kernel = frame_kernel(kernel.clamp(min=0), side)
    kernel = kernel / (kernel.sum() + 1e-12)
    ground = _CURVE.light(patches.ground)
    energy = patches.shapes.square().sum((1, 2))

    # Each light's first place, radius and flux. The unknowns are the changes from these.
    places = _locate(smooth_kernel(kernel).sqrt(), patches.shapes)
    radii = (patches.depths.amax((1, 2)) - 1.5).clamp(min=0.7)[:, None, None]
    fluxes = ((_CURVE.light(patches.values) - ground) * patches.weights).clamp(min=0).sum((2, 3)) + 1e-3

    values, ground, weights = map(patches.gather, (patches.values, ground, patches.weights))
    seen_on_grid = patches.seen // side * grid[1] + patches.seen % side

    def misfit_of(lights: Tensor, trial: Tensor) -> Tensor:
        """`lights` (N, 3 + C) hold half the move down and across, and the logs of factors on radius and flux."""
        down, across = (axis - (places + 2 * lights[:, :2])[..., None]).unbind(1)
        distance = (down[:, :, None] ** 2 + across[:, None] ** 2 + 0.05).sqrt()
        disks = (4 * (radii * lights[:, 2, None, None].exp() - distance)).clamp(min=-30).sigmoid()
        disks = disks / disks.sum((1, 2), keepdim=True)
        streaks = apply_filter(disks, transfer(trial, grid)).flatten(1)[:, None].gather(2, seen_on_grid)
        light = ground + streaks * (fluxes * lights[:, 3:].exp())[..., None]
        below_white = functional.leaky_relu(1 - _CURVE.values(light), 0.002)
        error = (below_white - (1 - values)) * weights
        squares = error.mean(1).square().lerp(error.square().mean(1), _COLOUR)
        return (squares.sum(1) / energy + _FLOOR).log().mean()

    # The kernel's unknowns are the roots of its weights. A weight of zero would stay zero, so the start is spread.
    start = kernel.lerp(smooth_kernel(smooth_kernel(kernel)), 0.2) if refine else kernel
    roots = start.sqrt() / kernel.max().sqrt()
    with torch.enable_grad():
        lights = torch.zeros(count, 3 + channels, requires_grad=True)
        optimiser = _Adam([(lights, 1.0), (roots.requires_grad_(), 0.25)] if refine else [(lights, 1.0)])
        for step in range(steps):
            trial = smooth_kernel(roots.square(), _GRAIN) if refine else roots.square()
            trial = trial / trial.sum()
            misfit = misfit_of(lights, trial)
            area = (smooth_kernel(trial) + 1e-6).sqrt().sum().square()
            optimiser.step(misfit + _THIN * area.log(), _RATE * min(1, 2.5 * (1 - step / steps)))
    return _StreakFit(trial.detach(), float(misfit.detach()))


class _Adam:
    """Adam, with steps that shrink where a gradient is far below its tensor's usual one.

    torch's own has no such floor, and its first step imports the compiler, which takes seconds.
    """

    def __init__(self, parameters: list[tuple[Tensor, float]]) -> None:
        """Each parameter comes with its factor on the rate."""
        self._parameters = parameters
        self._moments = [(torch.zeros_like(part), torch.zeros_like(part)) for part, _ in parameters]
        self._steps = 0

    def step(self, loss: Tensor, rate: float) -> None:
        self._steps += 1
        gradients = torch.autograd.grad(loss, [part for part, _ in self._parameters])
        for (part, factor), (mean, square), gradient in zip(self._parameters, self._moments, gradients, strict=True):
            mean.lerp_(gradient, 0.3)
            square.lerp_(gradient.square(), max(0.05, 1 / self._steps))
            part.detach().sub_(rate * factor * mean / (square + 0.1 * square.mean() + 1e-20).sqrt())
