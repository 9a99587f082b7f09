"""The blur of microscopes and telescopes. It is that of optics, and any stars or beads in view show it."""

from dataclasses import replace

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.photon_transfer import photon_transfer
from adpdeblur.estimate.point_field import point_field
from adpdeblur.estimate.points import point_spread
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.field import blur_of
from adpdeblur.psf.estimate import Description, Estimate, KernelError, uniform

_PLAIN_MOTION = 0.6  # of a round blur's misfit. Fibres that run one way feign a streak, but a less convincing one
# A spectrum tells a blur's width, but hardly its shape. A Gaussian of that width would pass less detail than a lens.
_FWHM_PER_SIGMA, _BETA, _SHAPE_ERROR = 1.6, 3, 1.25
_UNSURE = 0.5  # the confidence in such a blur


def _of_points(blur: Blur, words: str, used: int, field: KernelField | None = None) -> Estimate:
    description = Description("points", words, vary=field.kind if field else "none")
    return Estimate(blur, description=description, confidence=round(used / (used + 1), 2), field=field)


def from_points(observation: Observation, vary: str) -> Estimate | None:
    pixels, weights, photons = observation.pixels, observation.weights, observation.photons
    if not photons and (transfer := photon_transfer(pixels, weights)):
        photons = transfer.photons
    if not photons:
        return None
    if observation.axes == 2 and vary != "none" and (stars := point_field(pixels, weights, photons, vary != "auto")):
        field = KernelField(stars.kernels[..., None], observation.box.shape, "lens")
        words = "the PSF of {} points, from {:.1f} to {:.1f} px at half height".format(stars.used, *stars.fwhm)
        return _of_points(blur_of(field, 1), words, stars.used, field)
    if not (points := point_spread(pixels, weights, photons)):
        return None
    widths = " × ".join(f"{width:.1f}" for width in reversed(points.fwhm))
    words = f"the PSF of {points.used} points, {widths} px at half height"
    return _of_points(uniform(points.kernel), words, points.used)


def rounded(estimate: Estimate, guessed: bool) -> Estimate:
    """The guess or a round blur in place of what the search found, unless that is defocus or plainly motion."""
    chosen = next((each for each in estimate.candidates if each.chosen), None)
    rival = next((each for each in estimate.candidates if each.kind == ("guess" if guessed else "gaussian")), None)
    if estimate.field or not (chosen and rival) or chosen.kind in ("guess", "softened guess", "disk"):
        return estimate
    if chosen.misfit < (1 if chosen.kind == "none" else _PLAIN_MOTION) * rival.misfit:
        return estimate
    candidates = [replace(each, chosen=each is rival) for each in estimate.candidates]
    if guessed:
        return Estimate(estimate.blur, KernelError(), Description("guess", "the guess fits"), _UNSURE, candidates)
    # Where a round blur fits worse than the best, the scene shapes the spectrum, and some of the width is its own.
    share = min(chosen.misfit / rival.misfit, 1)
    fwhm = round(_FWHM_PER_SIGMA * share * float(str(rival.spec).partition(":")[2]), 1)
    description = Description("moffat", f"a round blur, {fwhm} px at half height", spec := f"moffat:{fwhm},{_BETA}")
    return Estimate(uniform(load_kernel(spec)), KernelError(_SHAPE_ERROR), description, _UNSURE, candidates)
