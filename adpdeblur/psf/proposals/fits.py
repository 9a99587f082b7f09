"""Single kernels, each with its fit to the spectrum of the picture in which it was found."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels import load_kernel, shapes
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.specs import POLYGONS
from adpdeblur.kernels.support import compose
from adpdeblur.psf import tidy
from adpdeblur.psf.proposals import families
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.whittle import Fit

# Sharp photographs fit a Gaussian of about 0.5 px. That much belongs to the scene and is not undone.
SCENE_SOFTEST = 0.55
_SCENE_VARIANCE = 0.1
_LENS_SOFTEST = 0.75  # a free-form kernel is the bare path of the shake, and leaves out more
CLEAR = 0.7  # a fall in log(misfit) from no blur that only a true kernel reaches
BETTER = 0.92  # the share of a plainer shape's misfit that a finer one must get under
_LEAST_APERTURE = 3.5  # radius


@dataclass(frozen=True, eq=False)
class KernelFit:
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
        return length_of(self.kernel)

    @property
    def area(self) -> float:
        """The pixels that it covers: n, for n equal weights."""
        return float(np.sqrt(self.kernel).sum()) ** 2

    @property
    def square(self) -> Tensor:
        """The kernel in an odd square frame, with the same origin."""
        return tidy.framed_to(torch.from_numpy(self.kernel).float())


def penalised(found: KernelFit, scale: float = 1) -> float:
    """log(misfit), with a prior that keeps a path thin. It orders the fits. `scale` is that of their picture."""
    total = math.log(found.misfit) + 0.7 * found.trail_misfit
    if found.kind != "free-form":
        return total
    # A wide haze can mimic the scene's own patterns, and a near point the lens of a sharp picture.
    return total + 0.1 + found.area / (1500 * scale**2) + 0.15 * float(found.kernel.max() * scale**2 > 0.2)


def fixed(kind: str, kernel: np.ndarray, spectra: Spectra, spec: str | None = None) -> KernelFit:
    fit = spectra.finest.fit(kernel.copy, softest=SCENE_SOFTEST)
    return KernelFit(kind, kernel, fit, spectra.misfit(kernel, fit), spec)


def without_blur(spectra: Spectra) -> KernelFit:
    return fixed("none", families.point(), spectra, "identity")


def free_form(kernel: Tensor, spectra: Spectra) -> KernelFit:
    weights = tidy.centred(kernel, spectra.limit).double().numpy()
    weights /= weights.sum()
    fit = spectra.finest.fit(weights.copy, softest=_LENS_SOFTEST)
    return KernelFit("free-form", weights, fit, spectra.misfit(weights, fit))


def from_guess(guess: np.ndarray, spectra: Spectra) -> list[KernelFit]:
    """The guess as it is, and with more softness if the picture has that."""
    found = [fixed("guess", guess, spectra)]
    fit = spectra.finest.fit(guess.copy, softness=0.8, softest=spectra.limit / 6)
    if sigma := _extra_softness(fit):
        softened = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        found.append(KernelFit("softened guess", softened, fit, spectra.misfit(guess, fit), softness=sigma))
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


def _named(family: str, fit: Fit, spectra: Spectra) -> KernelFit:
    sigma, kind = _extra_softness(fit), {"gaussian": "gaussian", "motion": "streak"}.get(family, "disk")
    spec, bare = spec_of(family, fit.shape, sigma), load_kernel(spec_of(family, fit.shape))
    return KernelFit(kind, load_kernel(spec), fit, spectra.misfit(bare, fit), spec, sigma, family=family)


def _apertures(disk: KernelFit, spectra: Spectra) -> list[KernelFit]:
    """The best other shape, if it clearly beats the disk."""
    fits = families.fit_apertures(spectra, disk.fit)
    best = min((_named(family, fit, spectra) for family, fit in fits.items()), key=lambda each: each.misfit)
    if best.misfit > BETTER * disk.misfit:
        return []
    # The spectrum does not tell which way up a pentagon stands.
    upside_down = replace(best.fit, shape=(best.fit.shape[0], best.fit.shape[1] + 180))
    return [best, _named("pentagon", upside_down, spectra)] if best.family == "pentagon" else [best]


def from_families(spectra: Spectra, guess: np.ndarray | None) -> list[KernelFit]:
    gaussian = families.fit_gaussian(spectra)
    found = [
        _named("gaussian", gaussian, spectra),
        disk := _named("disk", families.fit_disk(spectra, gaussian), spectra),
    ]
    found += [_named("motion", streak, spectra) for streak in families.fit_streaks(spectra, gaussian, guess)]
    if disk.fit.shape[0] > _LEAST_APERTURE and disk.misfit == min(each.misfit for each in found):
        found += _apertures(disk, spectra)
    return [each for each in found if each.kernel.size > 1]


def plainest(found: list[KernelFit]) -> list[KernelFit]:
    """Where a Gaussian explains a blur as well as any shape does, the shapes go. No blur is the first."""
    bells = [each for each in found if each.kind == "gaussian" and each.misfit < BETTER * found[0].misfit]
    if not bells or min(map(penalised, found)) < penalised(bells[0]) + math.log(BETTER):
        return found
    return [each for each in found if each.kind not in ("disk", "streak", "free-form")]


def near(kind: str, length: float, degrees: float, spectra: Spectra) -> KernelFit:
    """The best disk or streak from starts around this length, since zeros make many local minima."""
    lengths = [length * share for share in (0.75, 0.87, 1, 1.15, 1.33)]
    if kind == "disk":
        return _named("disk", families.best_fit(spectra, shapes.disk, [(each / 2,) for each in lengths], 2), spectra)
    return _named(
        "motion", families.best_fit(spectra, shapes.streak, [(each, degrees) for each in lengths], 1), spectra
    )


def noise_of(candidates: list[KernelFit]) -> float:
    return min(0.02, min(candidates, key=lambda each: each.misfit).fit.noise)  # fine texture can pass for more


def _extra_softness(fit: Fit) -> float:
    if fit.softness <= SCENE_SOFTEST:
        return 0.0
    # A wide Gaussian is measured at low frequencies, where the scene's own softness hardly shows.
    return round(math.sqrt(fit.softness**2 - _SCENE_VARIANCE * (SCENE_SOFTEST / fit.softness) ** 2), 2)
