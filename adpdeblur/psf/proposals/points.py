"""The blur of microscopes and telescopes. It is that of optics, and any stars or beads in view show it."""

import math

import numpy as np
import torch

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.photon_transfer import photon_transfer
from adpdeblur.estimate.point_field import point_field
from adpdeblur.estimate.points import point_spread
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur, Uniform
from adpdeblur.operators.field import blur_of
from adpdeblur.psf.estimate import Candidate, Description, Estimate, KernelError, uniform

_PLAIN_MOTION = 0.6  # of a round blur's misfit. Fibres that run one way feign a streak, but a less convincing one
_PLAIN_DEFOCUS = 0.92
# A spectrum tells a blur's width, but hardly its shape. A Gaussian of that width would pass less detail than a lens.
_FWHM_PER_SIGMA, _BETA, _SHAPE_ERROR = 1.6, 3, 1.25
_UNSURE = 0.5  # the confidence in such a blur


def _of_points(blur: Blur, words: str, used: int, field: KernelField | None = None) -> Estimate:
    description = Description("points", words, vary=field.kind if field else "none")
    return Estimate([Candidate(blur, description, field=field)], confidence=round(used / (used + 1), 2))


def _planes(kernels: list[np.ndarray]) -> np.ndarray:
    """In one frame, with the colours last."""
    shape = np.max([each.shape for each in kernels], 0)
    return np.stack([np.pad(each, (shape - each.shape)[:, None] // 2) for each in kernels], -1)


def from_points(observation: Observation, vary: str) -> Estimate | None:
    pixels, weights, photons = observation.pixels, observation.weights, observation.photons
    if not photons and (transfer := photon_transfer(pixels, weights)):
        photons = transfer.photons
    if not photons:
        return None
    # Each colour has its own PSF, if its points are clear enough.
    colours, saturation = np.split(pixels, observation.channels, -1), observation.saturation
    if (
        observation.axes == 2
        and vary != "none"
        and (stars := point_field(pixels, weights, photons, vary != "auto", saturation))
    ):
        own = [point_field(each, weights, photons, True, saturation) for each in colours] if colours[1:] else []
        kernels = _planes([each.kernels for each in own if each] if own and all(own) else [stars.kernels])
        field = KernelField(kernels, observation.box.shape, "lens")
        words = "the PSF of {} points, from {:.1f} to {:.1f} px at half height".format(stars.used, *stars.fwhm)
        return _of_points(blur_of(field, observation.channels), words, stars.used, field)
    if not (points := point_spread(pixels, weights, photons, saturation=saturation)):
        return None
    apart = [point_spread(each, weights, photons, saturation=saturation) for each in colours] if colours[1:] else []
    kernels = _planes([each.kernel for each in apart if each] if apart and all(apart) else [points.kernel])
    widths = " × ".join(f"{width:.1f}" for width in reversed(points.fwhm))
    words = f"the PSF of {points.used} points, {widths} px at half height"
    return _of_points(Uniform(torch.from_numpy(kernels).movedim(-1, 0).contiguous()), words, points.used)


def rounded(candidates: list[Candidate]) -> Estimate:
    """The guess or a round blur, unless defocus or plain motion fits better. No blur comes first among them."""

    def misfit(each: Candidate) -> float:
        return each.evidence.misfit or math.inf

    best = min(candidates[:2], key=misfit)
    rival = next((each for kind in ("guess", "gaussian") for each in candidates if each.kind == kind), best)
    plainly = {"none": 1, "disk": _PLAIN_DEFOCUS, "softened guess": _PLAIN_DEFOCUS}.get(best.kind, _PLAIN_MOTION)
    if misfit(best) < plainly * misfit(rival) or rival.kind not in ("guess", "gaussian"):
        return Estimate([best], candidates, confidence=_UNSURE)
    if rival.kind == "gaussian":
        assert rival.description is not None
        # Where a round blur fits worse than the best, the scene shapes the spectrum, and some of the width is its own.
        share = min(misfit(best) / misfit(rival), 1)
        fwhm = round(_FWHM_PER_SIGMA * share * float(str(rival.description.spec).partition(":")[2]), 1)
        description = Description("moffat", f"a round blur, {fwhm} px at half height", spec := f"moffat:{fwhm},{_BETA}")
        rival = Candidate(uniform(load_kernel(spec)), description, KernelError(_SHAPE_ERROR), rival.evidence)
        candidates = [rival, *candidates]
    return Estimate([rival], candidates, confidence=_UNSURE)
