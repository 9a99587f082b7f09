"""A field that was found, and the nodes that it is given at."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from adpdeblur.blind.free_form import minimise
from adpdeblur.blind.parametric import RIPPLE_WEIGHT
from adpdeblur.blind.spectrum import (
    SCENE_TERMS,
    USUAL,
    Patches,
    Periodogram,
    Terms,
    deviance,
    deviance_slope,
    patches_at,
    weighted_slopes,
)
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.fourier import fast_length, power, transfer

# --- Windows all over the picture, and how well a kernel for each explains their power spectra.
#
# The model is that of `whittle.py`. Each window has its own scene, and all share one noise.

REACH = 32  # of the lags, which bounds the kernels
_COUNT, _ACROSS = 36, 4.4  # windows, and how many would fill the shorter side
_SIDES = 80, 160
_TERMS = [0, 1, 2, 3, 4, 5, 8, 9]  # of the scene: a window is too small for the finest waves over direction
_USUAL = torch.tensor([0, -0.5, 0, 0, 0, 0, 0, 0])
_STIFFNESS = torch.tensor([1e-6, 0.2, 0.02, 0.02, 0.02, 0.02, 1e-3, 1e-3])
# What all windows share: three terms of the noise, then how the picture's usual scene differs from the usual one.
_SHARED_STIFFNESS = torch.tensor([0, 1e-3, 1e-3, 1e-2, 2e-3, 2e-3, 2e-3, 2e-3, 1e-4, 1e-4])


def _boxes(whole: Box) -> list[Box]:
    side = min(int(np.clip(min(whole.shape) / _ACROSS, *_SIDES)) // 8 * 8, *whole.shape)
    counts = (max(2, min(round(length * math.sqrt(_COUNT / whole.size)), 12)) for length in whole.shape)
    starts = (np.linspace(0, length - side, n).astype(int) for length, n in zip(whole.shape, counts, strict=True))
    return [Box.of((side, side), start) for start in product(*(line.tolist() for line in starts))]


def places_of(pixels: Tensor, whole: Box) -> Tensor:
    """(N, 2) from the picture's middle, with the corners at a distance of 1."""
    shape = torch.tensor(whole.shape).float()
    return (pixels - shape / 2) / (shape.norm() / 2)


def _usual(shared: Tensor) -> Tensor:
    return _USUAL + torch.cat([torch.zeros(1), shared[3:]])


class LocalSpectra:
    def __init__(self, observation: Observation) -> None:
        self.observation, boxes = observation, _boxes(observation.box)
        patches = patches_at(observation, boxes)
        usable = (patches.valid.mean((1, 2)) > 0.5) & (patches.values.std((1, 2)) > 1e-4)
        self.boxes = [box for box, kept in zip(boxes, usable, strict=True) if kept]
        self.patches = Patches(patches.values[usable], patches.valid[usable])
        centres = torch.tensor(boxes).float().mean(1)[usable]
        self.places = places_of(centres, observation.box)

    @cached_property
    def spectra(self) -> "WindowSpectra":
        return WindowSpectra(self.patches)


class WindowSpectra:
    grid = (2 * REACH, 2 * REACH)

    def __init__(self, patches: Patches) -> None:
        slopes, weight = weighted_slopes(patches)
        grid = [fast_length(side + REACH, 8) for side in patches.shape]
        correlations = irfft2(power(rfft2(slopes.double(), s=grid)).sum(0)) / weight.square().sum((1, 2), keepdim=True)
        each = [Periodogram(correlation.numpy(), REACH) for correlation in correlations]
        self._layout = layout = each[0]
        self.power = torch.from_numpy(np.stack([periodogram.power for periodogram in each])).float()
        terms = Terms(layout.down, layout.right, ridge=0.6 / REACH)
        arrays = layout.weights, terms.scene[:, _TERMS], terms.scene_unit, terms.noise[:, :3], terms.laplacian
        self.weights, self._scene, self._unit, self._noise, self.steepness = (torch.tensor(a).float() for a in arrays)
        self._products = (self._scene[:, :, None] * self._scene[:, None]).flatten(1)
        self._trust = torch.tensor(layout.trust).flatten()[layout.kept].sqrt().float()
        self._far = torch.tensor(layout.far).float()
        floor = (self.power / self.steepness).quantile(0.2, 1).quantile(0.3)
        self.first_shared = math.log(floor) * (torch.arange(len(_SHARED_STIFFNESS)) == 0).float()

    def gains(self, responses: Tensor) -> Tensor:
        gains = power(responses) if responses.is_complex() else responses.square()
        return self._layout.smoothed(gains).flatten(-2)[..., self._layout.kept]

    def kernel_gains(self, kernels: Tensor) -> Tensor:
        return self.gains(transfer(kernels, self.grid))

    def _parts(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        signal = gains * self._unit * (scenes @ self._scene.T).exp()
        return signal, signal + self.steepness * (self._noise @ shared[:3]).exp()

    def scenes(self, gains: Tensor, shared: Tensor, start: Tensor | None = None, steps: int = 4) -> Tensor:
        """(..., windows, terms) by Fisher scoring, for gains (..., windows or 1, frequencies)."""
        if start is None:
            low = self.steepness < 0.3
            level = (self.power[:, low].mean(-1) / gains[..., low].mean(-1)).log()
            start = _USUAL + level[..., None] * (torch.arange(len(_TERMS)) == 0)
        for _ in range(steps):
            signal, total = self._parts(gains, start, shared)
            share = signal / total
            slope = (self.weights * share * deviance_slope(self.power / total)) @ self._scene
            curvature = ((self.weights * share.square()) @ self._products).unflatten(-1, (len(_TERMS), -1))
            step = torch.linalg.solve_ex(
                curvature + (_STIFFNESS + 1e-4).diag(), slope + _STIFFNESS * (start - _usual(shared))
            )[0]
            start = start - step / (step.abs().amax(-1, keepdim=True) / 2).clamp(min=1)
        return start

    def levels(self, scenes: Tensor, shared: Tensor) -> np.ndarray:
        """Those of `whittle.py`, for a typical window."""
        levels = np.zeros(len(USUAL))
        levels[_TERMS], levels[SCENE_TERMS : SCENE_TERMS + 3] = scenes.mean(0), shared[:3]
        return levels

    def cepstra(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> Tensor:
        """What the fit leaves unexplained in each window, by lag."""
        ratios = self.power / self._parts(gains, scenes, shared)[1]
        plane = ratios.new_zeros(*ratios.shape[:-1], 2 * REACH * (REACH + 1))
        return irfft2(
            plane.index_copy(-1, self._layout.kept, ratios.log() * self._trust).unflatten(-1, (2 * REACH, -1))
        )

    def ripples(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> Tensor:
        """As `Whittle.ripple`."""
        return (self.cepstra(gains, scenes, shared).square() * self._far).sum((-2, -1)) / 2

    def misfits(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> Tensor:
        """(..., windows)."""
        misfits = deviance(self.power / self._parts(gains, scenes, shared)[1], torch.log) @ self.weights
        return misfits + ((scenes - _usual(shared)).square() @ _STIFFNESS + shared.square() @ _SHARED_STIFFNESS) / 2


# --- Disks and bells as responses on the survey's grid, differentiable in their sizes.

RADII = torch.arange(0, 0.4 * REACH, 0.5)  # that every window tries
LAGS = torch.fft.fftfreq(2 * REACH) * 2 * REACH
DISTANCE = torch.hypot(LAGS[:, None], LAGS)
_POINT = 0.08  # variance of a bell that lies within one pixel


def _response(periodic: Tensor) -> Tensor:
    return torch.fft.rfft2(periodic / periodic.sum((-2, -1), keepdim=True)).real


def _gaussian(squares: Tensor) -> Tensor:
    return _response(torch.exp(-(squares / 2).clamp(max=30)))


def disks(radii: Tensor) -> Tensor:
    """The rim is a ramp one pixel wide."""
    return _response((radii.abs()[:, None, None] + 0.5 - DISTANCE).clamp(0, 1))


def bell(variance: Tensor) -> Tensor:
    return _gaussian(DISTANCE.square() / (variance + _POINT))


def oval_bells(places: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """With these variances along the direction of each place and across it."""
    down, right = (places / (places.norm(dim=1, keepdim=True) + 1e-6)).T[..., None, None]
    radial = (down * LAGS[:, None] + right * LAGS).square()
    return _gaussian(
        radial / (along[:, None, None] + _POINT) + (DISTANCE.square() - radial) / (across[:, None, None] + _POINT)
    )


# --- Fits the few numbers of a field to all windows at once.


def typical(misfits: Tensor) -> float:
    """The geometric mean, so that a few windows full of bricks or print do not decide."""
    return float(misfits.log().mean().exp())


class FieldFit(NamedTuple):
    numbers: Tensor
    shared: Tensor
    scenes: Tensor
    misfits: Tensor  # of each window, with the weight on ripples that kernels are compared by

    @property
    def misfit(self) -> float:
        return typical(self.misfits)


def misfits_of(spectra: WindowSpectra, responses: Tensor) -> Tensor:
    """(responses, windows): every window tries every one."""
    gains, shared = spectra.gains(responses)[:, None], spectra.first_shared
    scenes = spectra.scenes(gains, shared, steps=3)
    return spectra.misfits(gains, scenes, shared) + RIPPLE_WEIGHT * spectra.ripples(gains, scenes, shared)


def fit_field(
    spectra: WindowSpectra,
    gains: Callable[[Tensor], Tensor],
    start: Tensor,
    shared: Tensor,
    evaluations: int,
    price: Callable[[Tensor], Tensor | float] = lambda numbers: 0.0,
) -> FieldFit:
    """Each window's scene is fitted anew at every trial, so the descent sees only the field and the noise."""
    scenes, least, count = spectra.scenes(gains(start), shared), math.inf, len(shared)

    def loss(point: Tensor) -> Tensor:
        nonlocal scenes, least
        trial = gains(point[count:])
        with torch.no_grad():
            refitted = spectra.scenes(trial, point[:count], scenes, steps=1)
        total = spectra.misfits(trial, refitted, point[:count]).mean() + price(point[count:])
        if total.item() < least:  # the scenes of a wild trial would be a poor start
            scenes, least = refitted, total.item()
        return total

    shared, numbers = minimise(loss, torch.cat([shared, start]), evaluations, first_step=0.2).split([count, len(start)])
    best = gains(numbers)
    scenes = spectra.scenes(best, shared, scenes, steps=2)
    return FieldFit(
        numbers,
        shared,
        scenes,
        spectra.misfits(best, scenes, shared) + RIPPLE_WEIGHT * spectra.ripples(best, scenes, shared),
    )


# --- A field that was found, and the nodes that it is given at.

NODES = 9  # along each side. With 5, a turn's kernels differ so much from node to node that their blend is double
_FAINT = 2e-3  # of a kernel's peak


class Variation(NamedTuple):
    vary: str
    kind: str  # of candidate that its kernels resemble
    kernels: Tensor  # (1 or C, rows, columns, h, w), in the pixels of the picture that was surveyed
    words: str  # with lengths in the picture's own pixels
    misfit: float  # of the windows


def node_places(whole: Box) -> Tensor:
    return places_of(torch.cartesian_prod(*(torch.linspace(0, side, NODES) for side in whole.shape)), whole)


def on_nodes(kernels: Tensor) -> Tensor:
    """From centred, odd squares (..., nodes, side, side): without their faint outskirts, in the least common frame."""
    kernels = kernels * (kernels > _FAINT * kernels.amax((-2, -1), keepdim=True))
    middle = kernels.shape[-1] // 2
    down, across = (kernels.flatten(0, -3).amax(0).nonzero() - middle).abs().amax(0).tolist()
    kernels = kernels[..., middle - down : middle + down + 1, middle - across : middle + across + 1].double()
    return (kernels / kernels.sum((-2, -1), keepdim=True)).reshape(-1, NODES, NODES, *kernels.shape[-2:])
