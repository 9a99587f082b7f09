"""Windows all over the picture, and how well a kernel for each explains their power spectra.

The model is that of `whittle.py`. Each window has its own scene, and all share one noise.
"""

import math
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.fourier import fast_length, power, transfer
from adpdeblur.psf.patches import Patches, patches_at
from adpdeblur.psf.periodogram import Periodogram, weighted_slopes
from adpdeblur.psf.whittle import SCENE_TERMS, USUAL, Terms, deviance, deviance_slope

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


class Survey:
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
