"""A kernel with its fit to the spectrum, and the candidate that it makes for the picture at its own size."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.candidates import Candidate, Description, Evidence, KernelError, uniform
from adpdeblur.blind.kernels import centre_kernel, frame_kernel, frame_square
from adpdeblur.blind.spectrum import Fit, Spectra
from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.specs import POLYGONS
from adpdeblur.kernels.support import compose
from adpdeblur.observation.pyramid import upsample_kernel
from adpdeblur.operators.blur import downsample_kernel

CLEAR = 0.7  # a log ratio of misfits against no blur that only a true kernel reaches
BETTER = 0.92  # the fraction of a plainer shape's misfit that a finer one must get under

# Sharp photographs fit a Gaussian of about 0.5 px. That much belongs to the scene and is not undone.
SCENE_SOFTEST = 0.55
_SCENE_VARIANCE = 0.1
_LENS_SOFTEST = 0.75  # a free-form kernel is the bare path of the shake, and leaves out more

_KERNEL_ERROR = 0.004  # as noise, for a path 20 px long and a log ratio of 1
_MOST_NOISE_FACTOR = 3.0
_LIGHT_STREAK_BETA = 100.0  # they show a kernel better than the dim scene between them, which is all that MAID sees
# (Log ratios, the model mismatch at each). The zeros of a disk or a streak pin it down, so these earn trust sooner.
_MISMATCH_WITH_ZEROS = (0.3, 0.65), (1.0, 0.0)
_MISMATCH_OTHERWISE = (0.5, 0.9), (1.0, 0.4)
_PROJECTIONS = 20


@dataclass(frozen=True, eq=False)
class KernelFit:
    """One kernel, in the pixels of the (perhaps downsampled) picture whose spectrum it was fitted to."""

    kind: str
    kernel: np.ndarray  # (h, w)
    fit: Fit
    misfit: float  # with the weight on ripples
    spec: str | None = None
    softness: float = 0.0  # σ of the Gaussian that is part of `kernel`
    trail_misfit: float = 0.0  # how much worse than their own kernel it explains the light streaks, as a logarithm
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
        return frame_square(torch.from_numpy(self.kernel).float())


def point() -> np.ndarray:
    """The kernel of no blur."""
    return np.ones((1, 1))


def penalised_misfit(found: KernelFit, scale: float = 1) -> float:
    """log(misfit), with a prior that keeps a path thin. It orders the fits. `scale` is that of their picture."""
    total = math.log(found.misfit) + 0.7 * found.trail_misfit
    if found.kind != "free-form":
        return total
    # A wide haze can mimic the scene's own patterns, and a near point the lens of a sharp picture.
    total = total + 0.1 + found.area / (1500 * scale**2)
    is_nearly_a_point = found.kernel.max() * scale**2 > 0.2
    return total + 0.15 if is_nearly_a_point else total


def fit_fixed(kind: str, kernel: np.ndarray, spectra: Spectra, spec: str | None = None) -> KernelFit:
    """Fits only the scene and the noise."""
    fit = spectra.finest.fit(kernel.copy, softest=SCENE_SOFTEST)
    return KernelFit(kind, kernel, fit, spectra.misfit(kernel, fit), spec)


def fit_no_blur(spectra: Spectra) -> KernelFit:
    return fit_fixed("none", point(), spectra, "identity")


def fit_free_form(kernel: Tensor, spectra: Spectra) -> KernelFit:
    """Centres an estimated kernel (s, s), and fits the scene and the noise under it."""
    weights = centre_kernel(kernel, spectra.limit).double().numpy()
    weights /= weights.sum()
    fit = spectra.finest.fit(weights.copy, softest=_LENS_SOFTEST)
    return KernelFit("free-form", weights, fit, spectra.misfit(weights, fit))


def fit_guess(guess: np.ndarray, spectra: Spectra) -> list[KernelFit]:
    """The guess (h, w) as it is, and with more softness if the picture has that."""
    found = [fit_fixed("guess", guess, spectra)]
    fit = spectra.finest.fit(guess.copy, softness=0.8, softest=spectra.limit / 6)
    sigma = extra_softness(fit)
    if sigma:
        softened = _soften(guess, sigma)
        found.append(KernelFit("softened guess", softened, fit, spectra.misfit(guess, fit), softness=sigma))
    return found


def _soften(kernel: np.ndarray, sigma: float) -> np.ndarray:
    return compose(kernel[..., None], shapes.gaussian(sigma)[..., None])[..., 0]


def extra_softness(fit: Fit) -> float:
    """σ of the fitted Gaussian, without the scene's own softness."""
    if fit.softness <= SCENE_SOFTEST:
        return 0.0
    # A wide Gaussian is measured at low frequencies, where the scene's own softness hardly shows.
    return round(math.sqrt(fit.softness**2 - _SCENE_VARIANCE * (SCENE_SOFTEST / fit.softness) ** 2), 2)


def noise_of(fits: list[KernelFit]) -> float:
    """σ under the best of them. It is capped, since fine texture can pass for more."""
    return min(0.02, min(fits, key=lambda each: each.misfit).fit.noise)


def hole_of(percent: float) -> float:
    """A ring's, as a share of its radius. It is fitted in percent, which moves as an angle in degrees does."""
    return min(max(percent / 100, 0), 0.9)


def spec_of(family: str, shape: tuple[float, ...], sigma: float = 0.0) -> str:
    """The text that `--kernel` takes. `shape` is the family's size, then its angle or its hole."""
    terms = []
    if family == "ring":
        terms.append(f"ring:{round(shape[0], 2):g},{round(hole_of(shape[1]), 2):g}")
    elif family == "motion":
        terms.append(f"motion:{round(shape[0], 1):g}@{round(shape[1], 1) % 180:g}")
    elif family in POLYGONS:
        terms.append(f"{family}:{round(shape[0], 2):g}@{round(shape[1] % (360 / POLYGONS[family]), 1):g}")
    elif family == "disk":
        terms.append(f"disk:{round(shape[0], 2):g}")
    if sigma > 0:
        terms.append(f"gaussian:{sigma:g}")
    return "+".join(terms) or "identity"


def expect_kernel_error(kind: str, evidence: Evidence, length: float = 0.0) -> KernelError:
    """From the strength of the evidence for a kernel that is `length` px long."""
    if kind == "guess":
        return KernelError(may_be_exact=True)
    is_free_form = kind == "free-form"
    log_ratio = evidence.log_ratio + evidence.field_log_ratio + 0.4 * evidence.trail_log_ratio
    log_ratios, mismatches = _MISMATCH_WITH_ZEROS if kind in ("disk", "streak") else _MISMATCH_OTHERWISE
    # The few numbers of a preset are known well, but a long real blur is seldom exactly of its shape.
    error = _KERNEL_ERROR * math.sqrt(length / 20) / max(log_ratio, 0.1) if is_free_form or length > 25 else 0.0
    return KernelError(
        noise_factor=min(_MOST_NOISE_FACTOR, math.hypot(1, error / evidence.noise)),
        mismatch=float(np.interp(log_ratio, log_ratios, mismatches)),
        may_be_exact=not is_free_form,
        beta_factor=_LIGHT_STREAK_BETA if evidence.trail_log_ratio else 1.0,
        is_fitted=is_free_form,
    )


def make_candidate(
    found: KernelFit, none: KernelFit, factor: int, guess: np.ndarray | None = None, in_light: bool = False
) -> Candidate:
    """From a fit to the picture downsampled by `factor`. `none` is the fit of no blur to the same data.

    `guess` is the user's, at full size. `in_light` says that the tone curve was undone first.
    """
    evidence = Evidence(
        misfit=found.misfit,
        log_ratio=math.log(none.misfit / found.misfit),
        smooth_log_ratio=math.log(none.fit.misfit / found.fit.misfit),
        trail_misfit=found.trail_misfit,
        trail_log_ratio=none.trail_misfit - found.trail_misfit,
        softness=found.fit.softness,
        noise=found.fit.noise,
    )
    large = _upsample_fit(found, guess, factor)
    description = Description(found.kind, _describe_fit(large), large.spec)
    error = expect_kernel_error(found.kind, evidence, found.length)
    return Candidate(uniform(large.kernel), description, error, evidence, factor, in_light)


def _upsample_fit(found: KernelFit, guess: np.ndarray | None, factor: int) -> KernelFit:
    """With the kernel, the spec, the shape and the softness in the picture's own pixels."""
    if factor == 1:
        return found
    if found.kind == "free-form":
        return replace(found, kernel=_upsample_path(found.kernel, factor))
    if guess is not None and found.kind == "guess":
        return replace(found, kernel=guess)
    if guess is not None and found.kind == "softened guess":
        sigma = round(factor * found.softness, 2)
        return replace(found, kernel=_soften(guess, sigma), softness=sigma)
    shape, variance = found.fit.shape, (factor * found.softness) ** 2
    if shape:  # a disk or a streak is drawn over whole pixels, which softens it by their width
        shape = (factor * shape[0], *shape[1:])
        variance += (factor**2 - 1) / 12
    sigma = round(math.sqrt(variance), 2)
    spec = spec_of(found.family, shape, sigma)
    return replace(found, kernel=load_kernel(spec), spec=spec, softness=sigma, fit=replace(found.fit, shape=shape))


def _upsample_path(kernel: np.ndarray, factor: int) -> np.ndarray:
    """The non-negative kernel that downsamples to this one, by alternating projections. Interpolation fattens it."""
    small = torch.from_numpy(kernel)
    large = upsample_kernel(small, factor)
    for _ in range(_PROJECTIONS):
        large = large.clamp(min=0)
        large = large + upsample_kernel(small - frame_kernel(downsample_kernel(large, factor), len(small)), factor)
    large = large * (large > 0.005 * large.max())
    return centre_kernel(large, len(large) + 2 * factor).numpy()


def _describe_fit(found: KernelFit) -> str:
    shape, softness = found.fit.shape, found.softness
    softened = f", softened by a Gaussian of σ = {softness:g} px" if softness else ""
    match found.kind:
        case "guess":
            return "the guess was right"
        case "softened guess":
            return f"the guess{softened}"
        case "gaussian":
            return f"a Gaussian blur of σ = {softness:g} px"
        case "disk":
            aperture = f" in the shape of a {found.family}" if found.family not in ("", "disk") else ""
            return f"defocus of radius {shape[0]:.1f} px{aperture}{softened}"
        case "streak":
            return f"a streak {shape[0]:.1f} px long at {round(shape[1]) % 180}°{softened}"
    described = describe(found.kernel)
    (along, across), angle = described["extent"], described["angle"]
    direction = "" if angle is None else f" at {round(angle) % 180}°"
    return f"camera shake or another irregular blur, about {along:.0f} × {across:.0f} px{direction}"
