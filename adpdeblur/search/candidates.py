"""The kernels that compete."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.support import compose
from adpdeblur.search import families, tidy
from adpdeblur.search.families import Spectra
from adpdeblur.search.whittle import Fit

# Sharp photographs fit a Gaussian of about 0.5 px. That much belongs to the scene and is not undone.
SCENE_SOFTEST = 0.55
_SCENE_VARIANCE = 0.1
_LENS_SOFTEST = 0.75  # a free-form kernel is the bare path of the shake, and leaves out more


@dataclass(frozen=True, eq=False)
class Candidate:
    kind: str
    kernel: np.ndarray
    fit: Fit
    misfit: float
    spec: str | None = None
    softness: float = 0.0  # σ of the Gaussian that is part of `kernel`
    trail_misfit: float = 0.0  # how much worse than their own kernel it explains the light trails, as a logarithm

    @property
    def length(self) -> float:
        return describe(self.kernel)["extent"][0]

    @property
    def square(self) -> Tensor:
        """The kernel in an odd square frame, with the same origin."""
        reach = max(self.kernel.shape) // 2
        padding = [(reach - side // 2, reach - (side - 1) // 2) for side in self.kernel.shape]
        return torch.from_numpy(np.pad(self.kernel, padding)).float()


def fixed(kind: str, kernel: np.ndarray, spectra: Spectra, spec: str | None = None) -> Candidate:
    fit = spectra.finest.fit(kernel.copy, softest=SCENE_SOFTEST)
    return Candidate(kind, kernel, fit, spectra.misfit(kernel, fit), spec)


def free_form(kernel: Tensor, spectra: Spectra) -> Candidate:
    weights = tidy.centred(kernel, spectra.limit).double().numpy()
    weights /= weights.sum()
    fit = spectra.finest.fit(weights.copy, softest=_LENS_SOFTEST)
    return Candidate("free-form", weights, fit, spectra.misfit(weights, fit))


def from_guess(guess: np.ndarray, spectra: Spectra) -> list[Candidate]:
    """The guess as it is, and with more softness if the picture has that."""
    found = [fixed("guess", guess, spectra)]
    fit = spectra.finest.fit(guess.copy, softness=0.8, softest=spectra.limit / 6)
    if sigma := _extra_softness(fit):
        softened = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        found.append(Candidate("softened guess", softened, fit, spectra.misfit(guess, fit), softness=sigma))
    return found


def spec_of(shape: tuple[float, ...], sigma: float = 0.0) -> str:
    """Of nothing, a disk (radius) or a streak (length, angle), under a Gaussian."""
    terms = []
    if len(shape) == 1:
        terms = [f"disk:{round(shape[0], 2):g}"]
    elif shape:
        terms = [f"motion:{round(shape[0], 1):g}@{round(shape[1], 1) % 180:g}"]
    return "+".join(terms + [f"gaussian:{sigma:g}"] * (sigma > 0)) or "identity"


def _named(kind: str, fit: Fit, spectra: Spectra) -> Candidate:
    sigma = _extra_softness(fit)
    spec, bare = spec_of(fit.shape, sigma), load_kernel(spec_of(fit.shape))
    return Candidate(kind, load_kernel(spec), fit, spectra.misfit(bare, fit), spec, sigma)


def from_families(spectra: Spectra, guess: np.ndarray | None) -> list[Candidate]:
    gaussian = families.fit_gaussian(spectra)
    found = [_named("gaussian", gaussian, spectra), _named("disk", families.fit_disk(spectra, gaussian), spectra)]
    found += [_named("streak", streak, spectra) for streak in families.fit_streaks(spectra, gaussian, guess)]
    return [each for each in found if each.kernel.size > 1]


def streak_like(kernel: np.ndarray, spectra: Spectra) -> list[Candidate]:
    """The best streak near this kernel's length and direction, if it has a direction."""
    described = describe(kernel)
    if described["angle"] is None:
        return []
    start = (described["extent"][0], described["angle"])
    fit = spectra.finest.fit(shapes.streak, start, softest=_LENS_SOFTEST, largest=spectra.limit)
    return [_named("streak", fit, spectra)]


def noise_of(candidates: list[Candidate]) -> float:
    return min(0.02, min(candidates, key=lambda each: each.misfit).fit.noise)  # fine texture can pass for more


def _extra_softness(fit: Fit) -> float:
    if fit.softness <= SCENE_SOFTEST:
        return 0.0
    # A wide Gaussian is measured at low frequencies, where the scene's own softness hardly shows.
    return round(math.sqrt(fit.softness**2 - _SCENE_VARIANCE * (SCENE_SOFTEST / fit.softness) ** 2), 2)
