"""The kernels that compete."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.specs import POLYGONS
from adpdeblur.kernels.support import compose
from adpdeblur.psf import families, tidy
from adpdeblur.psf.families import Spectra
from adpdeblur.psf.whittle import Fit

# Sharp photographs fit a Gaussian of about 0.5 px. That much belongs to the scene and is not undone.
SCENE_SOFTEST = 0.55
_SCENE_VARIANCE = 0.1
_LENS_SOFTEST = 0.75  # a free-form kernel is the bare path of the shake, and leaves out more
BETTER = 0.92  # the share of a plainer shape's misfit that a finer one must get under
_LEAST_APERTURE = 3.5  # radius


@dataclass(frozen=True, eq=False)
class Candidate:
    kind: str
    kernel: np.ndarray
    fit: Fit
    misfit: float
    spec: str | None = None
    softness: float = 0.0  # σ of the Gaussian that is part of `kernel`
    trail_misfit: float = 0.0  # how much worse than their own kernel it explains the light trails, as a logarithm
    family: str = ""  # the first word of `spec`

    @cached_property
    def length(self) -> float:
        return describe(self.kernel)["extent"][0]

    @property
    def area(self) -> float:
        """The pixels that it covers: n, for n equal weights."""
        return float(np.sqrt(self.kernel).sum()) ** 2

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


def spec_of(family: str, shape: tuple[float, ...], sigma: float = 0.0) -> str:
    """The family's size, then its angle or its hole, under a Gaussian."""
    terms = []
    if family == "ring":
        terms = [f"ring:{round(shape[0], 2):g},{round(families.hole_of(shape[1]), 2):g}"]
    elif family == "motion":
        terms = [f"motion:{round(shape[0], 1):g}@{round(shape[1], 1) % 180:g}"]
    elif family in POLYGONS:
        terms = [f"{family}:{round(shape[0], 2):g}@{round(shape[1] % (360 / POLYGONS[family]), 1):g}"]
    elif family == "disk":
        terms = [f"disk:{round(shape[0], 2):g}"]
    return "+".join(terms + [f"gaussian:{sigma:g}"] * (sigma > 0)) or "identity"


def _named(family: str, fit: Fit, spectra: Spectra) -> Candidate:
    sigma, kind = _extra_softness(fit), {"gaussian": "gaussian", "motion": "streak"}.get(family, "disk")
    spec, bare = spec_of(family, fit.shape, sigma), load_kernel(spec_of(family, fit.shape))
    return Candidate(kind, load_kernel(spec), fit, spectra.misfit(bare, fit), spec, sigma, family=family)


def _apertures(disk: Candidate, spectra: Spectra) -> list[Candidate]:
    """The best other shape, if it clearly beats the disk."""
    fits = families.fit_apertures(spectra, disk.fit)
    best = min((_named(family, fit, spectra) for family, fit in fits.items()), key=lambda each: each.misfit)
    if best.misfit > BETTER * disk.misfit:
        return []
    # The spectrum does not tell which way up a pentagon stands.
    upside_down = replace(best.fit, shape=(best.fit.shape[0], best.fit.shape[1] + 180))
    return [best, _named("pentagon", upside_down, spectra)] if best.family == "pentagon" else [best]


def from_families(spectra: Spectra, guess: np.ndarray | None) -> list[Candidate]:
    gaussian = families.fit_gaussian(spectra)
    found = [
        _named("gaussian", gaussian, spectra),
        disk := _named("disk", families.fit_disk(spectra, gaussian), spectra),
    ]
    found += [_named("motion", streak, spectra) for streak in families.fit_streaks(spectra, gaussian, guess)]
    if disk.fit.shape[0] > _LEAST_APERTURE and disk.misfit == min(each.misfit for each in found):
        found += _apertures(disk, spectra)
    return [each for each in found if each.kernel.size > 1]


def streak_like(kernel: np.ndarray, spectra: Spectra) -> list[Candidate]:
    """The best streak near this kernel's length and direction, if it has a direction."""
    described = describe(kernel)
    if described["angle"] is None:
        return []
    start = (described["extent"][0], described["angle"])
    fit = spectra.finest.fit(shapes.streak, start, softest=_LENS_SOFTEST, largest=spectra.limit)
    return [_named("motion", fit, spectra)]


def noise_of(candidates: list[Candidate]) -> float:
    return min(0.02, min(candidates, key=lambda each: each.misfit).fit.noise)  # fine texture can pass for more


def _extra_softness(fit: Fit) -> float:
    if fit.softness <= SCENE_SOFTEST:
        return 0.0
    # A wide Gaussian is measured at low frequencies, where the scene's own softness hardly shows.
    return round(math.sqrt(fit.softness**2 - _SCENE_VARIANCE * (SCENE_SOFTEST / fit.softness) ** 2), 2)
