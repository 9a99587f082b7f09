"""The find step for counted light and for volumes. Their blur is that of optics, and any points in view show it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import white_of
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.outliers.rims import rims
from adpdeblur.estimate.photon_transfer import photon_transfer
from adpdeblur.estimate.photons import Photons
from adpdeblur.estimate.point_field import point_field
from adpdeblur.estimate.points import point_spread
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.fields import under_field
from adpdeblur.restore.finding import ANY_BLUR, Finding, Found, saved, searched
from adpdeblur.restore.layout import kernel_planes
from adpdeblur.restore.observing import screened, with_noise
from adpdeblur.restore.reduction import Reduction

_PLAIN_MOTION = 0.6  # of a round blur's misfit. Fibres that run one way feign a streak, but a less convincing one
# A spectrum tells a blur's width, but hardly its shape. A Gaussian of that width would pass less detail than a lens.
_FWHM_PER_SIGMA, _BETA, _SHAPE_ERROR = 1.6, 3, 1.25
_UNSURE = 0.5  # the confidence in such a blur


def _of_points(kernel: Tensor, words: str, used: int, field: KernelField | None = None) -> Found:
    told = {"kind": "points", "words": words, "spec": None, "confidence": round(used / (used + 1), 2)}
    metrics = {"found": told | {"vary": field.kind if field else "none"}, "candidates": []}
    return Found(kernel, [], metrics, varying=field)


def _measured(observation: Observation, photons: Photons | None, vary: str) -> Found | None:
    pixels, weights = observation.pixels, observation.weights
    if not photons and (transfer := photon_transfer(pixels, weights)):
        photons = transfer.photons
    if not photons:
        return None
    if observation.axes == 2 and vary != "none" and (stars := point_field(pixels, weights, photons, vary != "auto")):
        field = KernelField(stars.kernels[..., None], observation.box.shape, "lens")
        words = "the PSF of {} points, from {:.1f} to {:.1f} px at half height".format(stars.used, *stars.fwhm)
        return _of_points(torch.from_numpy(field.middle)[None], words, stars.used, field)
    if not (points := point_spread(pixels, weights, photons)):
        return None
    widths = " × ".join(f"{width:.1f}" for width in reversed(points.fwhm))
    words = f"the PSF of {points.used} points, {widths} px at half height"
    return _of_points(torch.from_numpy(points.kernel)[None], words, points.used)


def _rounded(found: Found, guess: np.ndarray | None, observation: Observation) -> Found:
    """The guess or a round blur in place of what the search found, unless that is defocus or plainly motion."""
    candidates = found.metrics["candidates"]
    chosen = next((each for each in candidates if each["chosen"]), None)
    rival = next((each for each in candidates if each["kind"] == ("gaussian" if guess is None else "guess")), None)
    if found.varying or not (chosen and rival) or chosen["kind"] in ("guess", "softened guess", "disk"):
        return found
    if chosen["misfit"] < (1 if chosen["kind"] == "none" else _PLAIN_MOTION) * rival["misfit"]:
        return found
    facts, factor = {"kind": "guess", "words": "the guess fits", "spec": None}, 1.0
    if guess is None:
        # Where a round blur fits worse than the best, the scene shapes the spectrum, and some of the width is its own.
        share = min(chosen["misfit"] / rival["misfit"], 1)
        fwhm = round(_FWHM_PER_SIGMA * share * float(rival["spec"].partition(":")[2]), 1)
        facts = {"kind": "moffat", "words": f"a round blur, {fwhm} px at half height", "spec": f"moffat:{fwhm},{_BETA}"}
        guess, factor = load_kernel(str(facts["spec"])), _SHAPE_ERROR
    metrics = {
        "found": facts | {"confidence": _UNSURE, "vary": "none"},
        "candidates": [each | {"chosen": each is rival} for each in candidates],
    }
    return Found(kernel_planes(guess, observation.pixels), [], metrics, factor)


def _blur(
    observation: Observation,
    photons: Photons | None,
    guess: np.ndarray | KernelField | None,
    plan: Finding,
    report: Report,
) -> Found:
    if isinstance(guess, KernelField):
        return saved(guess, observation, plan)
    if plan.search and (measured := _measured(observation, photons, plan.vary or "auto")):
        return measured
    if plan.search and observation.axes == 2:
        seen = (
            screened(observation, kernel_planes(load_kernel(ANY_BLUR), observation.pixels), True)
            if plan.guard
            else observation
        )
        # Cells differ in softness among themselves, which would pass for a field.
        return _rounded(
            searched(seen, guess, replace(plan, vary="none") if plan.vary in (None, "auto") else plan, report),
            guess,
            observation,
        )
    if guess is None:
        cause = "The stack shows no separate beads or spots" if plan.search else "There is no search with this preset"
        raise InputError(f"{cause}: give --kernel, such as widefield:1.4,1.515,520.")
    warnings = ["the stack shows no separate beads or spots, so the guess is kept"] * plan.search
    return Found(kernel_planes(guess, observation.pixels), warnings, {})


def find_in_lights(
    observation: Observation,
    guess: np.ndarray | KernelField | None,
    plan: Finding,
    report: Report,
    photons: Photons | None,
) -> tuple[Reduction, Found]:
    """As `find`, always at full size. `photons` is in the file's numbers, and None for white noise."""
    if plan.guard:
        observation = observation.without(np.broadcast_to(rims(observation), observation.box.shape))
    found = _blur(observation, photons, guess, plan, report)
    observation = under_field(observation, found.varying)
    if plan.guard and observation.axes == 2:
        observation = screened(observation, found.kernel, stretch=plan.alpha is None)
    report(Progress("estimating the noise"))
    if photons:  # floats may hold a sensor's counts too
        scale = replace(observation.scale, white=white_of(observation.pixels, counts=True))
        observation = replace(observation, scale=scale).counting(photons, found.noise_factor)
    else:
        observation = with_noise(observation, found.kernel, plan.noise)
    return Reduction.of(observation, found.kernel, 1), found


def overflow_warnings(observation: Observation, after: np.ndarray) -> list[str]:
    """A point's light is gathered in far fewer pixels, which its number type may not hold."""
    if not observation.noise.photons or after.dtype.kind not in "iu":
        return []
    top = int(observation.scale.white or np.iinfo(after.dtype).max)
    if not (count := np.count_nonzero(after == top)):
        return []
    return [f"{count:,} restored pixels are clipped at {top}, which loses their light; use floats, as with --float"]
