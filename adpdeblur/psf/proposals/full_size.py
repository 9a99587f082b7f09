"""From a kernel that was fitted in a shrunk picture to a candidate for the picture itself."""

import math
from dataclasses import replace

import numpy as np
import torch

from adpdeblur.estimate.shrinking import enlarged_kernel
from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.support import compose
from adpdeblur.operators.blur import shrunk_kernel
from adpdeblur.psf import tidy
from adpdeblur.psf.estimate import Candidate, Description, Evidence, KernelError, uniform
from adpdeblur.psf.proposals.fits import KernelFit, spec_of

_ROUNDS = 20
_KERNEL_ERROR, _MOST_ERROR = 0.004, 3.0  # as noise, for a path 20 px long and a fall of 1; and as a factor on the noise
_FIRM = 100.0  # trails show a kernel better than the dim scene between them, which is all that MAID sees
# The model mismatch, by the fall. The zeros of a disk or a streak pin it down, so these earn trust sooner.
_MISMATCH_WITH_ZEROS, _MISMATCH_OTHERWISE = ((0.3, 0.65), (1.0, 0.0)), ((0.5, 0.9), (1.0, 0.4))


def kernel_error(kind: str, evidence: Evidence, length: float = 0.0) -> KernelError:
    if kind == "guess":
        return KernelError(may_be_exact=True)
    fall, is_free = evidence.fall + evidence.field_fall + 0.4 * evidence.trail_fall, kind == "free-form"
    mismatch = float(np.interp(fall, *(_MISMATCH_WITH_ZEROS if kind in ("disk", "streak") else _MISMATCH_OTHERWISE)))
    # The few numbers of a preset are known well, but a long real blur is seldom exactly of its shape.
    error = _KERNEL_ERROR * math.sqrt(length / 20) / max(fall, 0.1) * (is_free or length > 25)
    noise_factor = min(_MOST_ERROR, math.hypot(1, error / evidence.noise))
    return KernelError(noise_factor, mismatch, not is_free, _FIRM if evidence.trail_fall else 1.0, is_free)


def candidate_of(
    found: KernelFit, none: KernelFit, factor: int, guess: np.ndarray | None = None, in_light: bool = False
) -> Candidate:
    """`none` is the fit of no blur to the same data."""
    evidence = Evidence(
        misfit=found.misfit,
        fall=math.log(none.misfit / found.misfit),
        smooth_fall=math.log(none.fit.misfit / found.fit.misfit),
        trail_misfit=found.trail_misfit,
        trail_fall=none.trail_misfit - found.trail_misfit,
        softness=found.fit.softness,
        noise=found.fit.noise,
    )
    large, error = _at_full_size(found, guess, factor), kernel_error(found.kind, evidence, found.length)
    description = Description(found.kind, _words(large), large.spec)
    return Candidate(uniform(large.kernel), description, error, evidence, factor, in_light)


def _at_full_size(found: KernelFit, guess: np.ndarray | None, factor: int) -> KernelFit:
    """With the kernel, the spec, the shape and the softness in the picture's own pixels."""
    if factor == 1:
        return found
    if found.kind == "free-form":
        return replace(found, kernel=_enlarged_path(found.kernel, factor))
    if guess is not None and found.kind == "guess":
        return replace(found, kernel=guess)
    if guess is not None and found.kind == "softened guess":
        sigma = round(factor * found.softness, 2)
        kernel = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        return replace(found, kernel=kernel, softness=sigma)
    shape = tuple(number * (factor if index == 0 else 1) for index, number in enumerate(found.fit.shape))
    # A disk or a streak is drawn over whole pixels, which softens it by their width.
    sigma = round(math.sqrt((factor * found.softness) ** 2 + bool(shape) * (factor**2 - 1) / 12), 2)
    spec = spec_of(found.family, shape, sigma)
    return replace(found, kernel=load_kernel(spec), spec=spec, softness=sigma, fit=replace(found.fit, shape=shape))


def _enlarged_path(kernel: np.ndarray, factor: int) -> np.ndarray:
    """The non-negative kernel that shrinks to this one, by alternating projections. Interpolation would fatten it."""
    small = torch.from_numpy(kernel)
    large = enlarged_kernel(small, factor)
    for _ in range(_ROUNDS):
        large = large.clamp(min=0)
        large = large + enlarged_kernel(small - tidy.framed(shrunk_kernel(large, factor), len(small)), factor)
    large = large * (large > 0.005 * large.max())
    return tidy.centred(large, len(large) + 2 * factor).numpy()


def _words(found: KernelFit) -> str:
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
