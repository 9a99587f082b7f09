"""Whittle's likelihood in windows all over the picture, for blurs that vary from place to place.

The model is that of `spectrum.py`. Each window has its own scene, and all share one noise. A field's few parameters
are fitted to all windows at once. A place is (down, right) from the picture's middle, with the corners at distance 1.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from adpdeblur.blind.patches import Patches, patches_at
from adpdeblur.blind.polish import minimise
from adpdeblur.blind.spectrum import (
    PRIOR_MEAN,
    RIPPLE_WEIGHT,
    SCENE_TERMS,
    Periodogram,
    Terms,
    deviance,
    deviance_slope,
    weighted_gradient,
)
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.fourier import fast_length, power, transfer

REACH = 32  # of the lags, which bounds the kernels
GRID = (2 * REACH, 2 * REACH)
NODES = 9  # along each side of a field. With 5, a turn's kernels differ so much that their blend is double
_FAINT = 2e-3  # of a kernel's peak

_COUNT, _ACROSS = 36, 4.4  # windows, and how many would fill the shorter side
_LEAST_SIDE, _MOST_SIDE = 80, 160
_TERMS = [0, 1, 2, 3, 4, 5, 8, 9]  # of the scene: a window is too small for the finest waves over direction
_SCENE_MEAN = torch.tensor([0, -0.5, 0, 0, 0, 0, 0, 0])
_SCENE_PRECISION = torch.tensor([1e-6, 0.2, 0.02, 0.02, 0.02, 0.02, 1e-3, 1e-3])
# What all windows share: three terms of the noise, then how this picture's scenes differ from _SCENE_MEAN.
_SHARED_PRECISION = torch.tensor([0, 1e-3, 1e-3, 1e-2, 2e-3, 2e-3, 2e-3, 2e-3, 1e-4, 1e-4])


class Windows:
    """A grid of windows over the picture, without those that are flat or mostly unobserved."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        boxes = _spread_boxes(observation.box)
        patches = patches_at(observation, boxes)
        usable = (patches.valid.mean((1, 2)) > 0.5) & (patches.values.std((1, 2)) > 1e-4)
        self.boxes = [box for box, kept in zip(boxes, usable, strict=True) if kept]
        self.patches = Patches(patches.values[usable], patches.valid[usable])
        centres = torch.tensor(boxes).float().mean(1)[usable]
        self.places = _to_places(centres, observation.box)  # (windows, 2)

    @cached_property
    def spectra(self) -> "LocalSpectra":
        return LocalSpectra(self.patches)


def _spread_boxes(whole: Box) -> list[Box]:
    side = int(np.clip(min(whole.shape) / _ACROSS, _LEAST_SIDE, _MOST_SIDE)) // 8 * 8
    side = min(side, *whole.shape)
    starts = []
    for length in whole.shape:
        count = max(2, min(round(length * math.sqrt(_COUNT / whole.size)), 12))
        starts.append(np.linspace(0, length - side, count).astype(int).tolist())
    return [Box.of((side, side), start) for start in product(*starts)]


def _to_places(pixels: Tensor, whole: Box) -> Tensor:
    shape = torch.tensor(whole.shape).float()
    return (pixels - shape / 2) / (shape.norm() / 2)


def _scene_mean(shared: Tensor) -> Tensor:
    return _SCENE_MEAN + torch.cat([torch.zeros(1), shared[3:]])


class LocalSpectra:
    """The windows' periodograms, and their misfit under a model in three parts.

    `gains` (..., windows or 1, frequencies) are the kernels' |K|². `scenes` (..., windows, terms) are the coefficients
    of each window's log S. `shared` are those that all windows have in common.
    """

    def __init__(self, patches: Patches) -> None:
        slopes, weight = weighted_gradient(patches)
        grid = [fast_length(side + REACH, 8) for side in patches.shape]
        correlations = irfft2(power(rfft2(slopes.double(), s=grid)).sum(0)) / weight.square().sum((1, 2), keepdim=True)
        periodograms = [Periodogram(correlation.numpy(), REACH) for correlation in correlations]
        self._power = torch.from_numpy(np.stack([each.power for each in periodograms])).float()

        self._layout = layout = periodograms[0]
        self._weights = torch.tensor(layout.weights).float()
        self._reliability = torch.tensor(layout.reliability).flatten()[layout.kept].sqrt().float()
        self._far = torch.tensor(layout.far).float()

        terms = Terms(layout.down, layout.right, ridge=0.6 / REACH)
        self._scene_terms = torch.tensor(terms.scene[:, _TERMS]).float()
        self._scene_unit = torch.tensor(terms.scene_unit).float()
        self._noise_terms = torch.tensor(terms.noise[:, :3]).float()
        self._laplacian = torch.tensor(terms.laplacian).float()
        self._products = (self._scene_terms[:, :, None] * self._scene_terms[:, None]).flatten(1)

        # A start for `shared`: white noise at the level of the weakest frequencies in the calmer windows.
        self.first_shared = torch.zeros(len(_SHARED_PRECISION))
        self.first_shared[0] = math.log((self._power / self._laplacian).quantile(0.2, 1).quantile(0.3))

    def gains(self, responses: Tensor) -> Tensor:
        """For frequency responses on GRID."""
        gains = power(responses) if responses.is_complex() else responses.square()
        return self._layout.smooth(gains).flatten(-2)[..., self._layout.kept]

    def kernel_gains(self, kernels: Tensor) -> Tensor:
        """For kernels (..., h, w)."""
        return self.gains(transfer(kernels, GRID))

    def _predict(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        """|K|² S, and P."""
        signal = gains * self._scene_unit * (scenes @ self._scene_terms.T).exp()
        return signal, signal + self._laplacian * (self._noise_terms @ shared[:3]).exp()

    def fit_scenes(self, gains: Tensor, shared: Tensor, scenes: Tensor | None = None, steps: int = 4) -> Tensor:
        """By Fisher scoring, from `scenes` or else from each window's level at the low frequencies."""
        if scenes is None:
            low = self._laplacian < 0.3
            level = (self._power[:, low].mean(-1) / gains[..., low].mean(-1)).log()
            scenes = _SCENE_MEAN + level[..., None] * (torch.arange(len(_TERMS)) == 0)
        for _ in range(steps):
            signal, total = self._predict(gains, scenes, shared)
            fraction = signal / total
            gradient = (self._weights * fraction * deviance_slope(self._power / total)) @ self._scene_terms
            gradient = gradient + _SCENE_PRECISION * (scenes - _scene_mean(shared))
            information = ((self._weights * fraction.square()) @ self._products).unflatten(-1, (len(_TERMS), -1))
            step, _ = torch.linalg.solve_ex(information + (_SCENE_PRECISION + 1e-4).diag(), gradient)
            scenes = scenes - step / (step.abs().amax(-1, keepdim=True) / 2).clamp(min=1)
        return scenes

    def levels(self, scenes: Tensor, shared: Tensor) -> np.ndarray:
        """Those of a `Fit`, for a typical window."""
        levels = np.zeros(len(PRIOR_MEAN))
        levels[_TERMS] = scenes.mean(0)
        levels[SCENE_TERMS : SCENE_TERMS + 3] = shared[:3]
        return levels

    def misfits(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> Tensor:
        """(..., windows), with the priors' terms."""
        _, total = self._predict(gains, scenes, shared)
        misfits = deviance(self._power / total, torch.log) @ self._weights
        priors = (scenes - _scene_mean(shared)).square() @ _SCENE_PRECISION + shared.square() @ _SHARED_PRECISION
        return misfits + priors / 2

    def misfits_with_ripples(self, gains: Tensor, scenes: Tensor, shared: Tensor) -> Tensor:
        """(..., windows): what kernels are compared by. See `Whittle.ripple`."""
        _, total = self._predict(gains, scenes, shared)
        residual = (self._power / total).log() * self._reliability
        plane = residual.new_zeros(*residual.shape[:-1], 2 * REACH * (REACH + 1))
        cepstra = irfft2(plane.index_copy(-1, self._layout.kept, residual).unflatten(-1, (2 * REACH, -1)))
        ripples = (cepstra.square() * self._far).sum((-2, -1)) / 2
        return self.misfits(gains, scenes, shared) + RIPPLE_WEIGHT * ripples

    def try_responses(self, responses: Tensor) -> Tensor:
        """Misfits (responses, windows): every window tries every one."""
        gains = self.gains(responses)[:, None]
        scenes = self.fit_scenes(gains, self.first_shared, steps=3)
        return self.misfits_with_ripples(gains, scenes, self.first_shared)


class FieldFit(NamedTuple):
    parameters: Tensor
    shared: Tensor
    scenes: Tensor
    misfits: Tensor  # of each window, with the weight on ripples

    @property
    def misfit(self) -> float:
        """The geometric mean, so that a few windows full of bricks or print do not decide."""
        return float(self.misfits.log().mean().exp())


def fit_field(
    spectra: LocalSpectra,
    gains: Callable[[Tensor], Tensor],
    start: Tensor,
    shared: Tensor,
    evaluations: int,
    penalty: Callable[[Tensor], Tensor | float] = lambda parameters: 0.0,
) -> FieldFit:
    """Fits a field's parameters from `start`, and the noise from `shared`. `gains` and `penalty` take the parameters.

    Each window's scene is fitted anew at every evaluation, so the descent does not see those unknowns.
    """
    scenes = spectra.fit_scenes(gains(start), shared)
    least = math.inf
    count = len(shared)

    def loss(point: Tensor) -> Tensor:
        nonlocal scenes, least
        trial = gains(point[count:])
        with torch.no_grad():
            refitted = spectra.fit_scenes(trial, point[:count], scenes, steps=1)
        total = spectra.misfits(trial, refitted, point[:count]).mean() + penalty(point[count:])
        if total.item() < least:  # the scenes of a wild trial would be a poor start
            scenes, least = refitted, total.item()
        return total

    best = minimise(loss, torch.cat([shared, start]), evaluations, first_step=0.2)
    shared, parameters = best[:count], best[count:]
    best_gains = gains(parameters)
    scenes = spectra.fit_scenes(best_gains, shared, scenes, steps=2)
    return FieldFit(parameters, shared, scenes, spectra.misfits_with_ripples(best_gains, scenes, shared))


class Variation(NamedTuple):
    """A field that was found."""

    vary: str
    kind: str  # of candidate that its kernels resemble
    kernels: Tensor  # (1 or C, NODES, NODES, h, w), in the pixels of the windows
    words: str  # with lengths in the picture's own pixels
    misfit: float  # of the windows


def node_places(whole: Box) -> Tensor:
    """(NODES², 2), row by row."""
    rows, columns = (torch.linspace(0, side, NODES) for side in whole.shape)
    return _to_places(torch.cartesian_prod(rows, columns), whole)


def arrange_on_nodes(kernels: Tensor) -> Tensor:
    """A `Variation`'s kernels from centred odd squares (..., NODES², s, s): without faint outskirts, and trimmed."""
    kernels = kernels * (kernels > _FAINT * kernels.amax((-2, -1), keepdim=True))
    middle = kernels.shape[-1] // 2
    down, across = (kernels.flatten(0, -3).amax(0).nonzero() - middle).abs().amax(0).tolist()
    kernels = kernels[..., middle - down : middle + down + 1, middle - across : middle + across + 1].double()
    return (kernels / kernels.sum((-2, -1), keepdim=True)).reshape(-1, NODES, NODES, *kernels.shape[-2:])
