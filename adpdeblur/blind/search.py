"""From a guess, or from nothing, to the blurs that are worth restoring with."""

from dataclasses import replace

import numpy as np
import torch

from adpdeblur.blind.blur_map import SMALLEST_PICTURE, BlurHistogram, infer_blur
from adpdeblur.blind.candidates import Candidate, Description, Estimate, KernelError, no_blur
from adpdeblur.blind.fields import propose_fields
from adpdeblur.blind.free_form import STAGE
from adpdeblur.blind.layers import propose_layers
from adpdeblur.blind.lines import estimate_from_lines
from adpdeblur.blind.rules import is_worth_a_search
from adpdeblur.blind.selection import Trials, select
from adpdeblur.blind.size import check_size
from adpdeblur.blind.stars import choose_round_blur, estimate_from_points
from adpdeblur.blind.uniform import UniformSearch
from adpdeblur.errors import InputError
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.mismatch.outliers import find_hot_pixels
from adpdeblur.mismatch.overlays import screen
from adpdeblur.observation.layout import kernel_planes
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.varying import blur_of, layers_of
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.settings import Settings

_ANY_BLUR = "gaussian:1"  # what is sharper than this is no part of a blurred picture
_SAVED_MISMATCH = 0.4  # the model mismatch under a saved field


def estimate_psf(
    observation: Observation, guess: np.ndarray | KernelField | None, settings: Settings, report: Report
) -> tuple[Observation, Estimate]:
    """The blurs to restore with, and the observation without the pixels that they cannot have made.

    `guess` is a kernel as users hold it, or a saved field. With `settings.search` it is only a guess, and may be None.
    Otherwise it is trusted, but for its size.
    """
    if isinstance(guess, KernelField):
        return observation, Estimate(_split_field(guess, observation, settings.search))
    if settings.search and observation.axes == 1:
        return observation, estimate_from_lines(observation, guess)
    if settings.search and observation.is_measured:
        estimate = estimate_from_points(observation, settings.vary or "auto")
        if estimate:
            return observation, estimate
    if settings.search and observation.axes == 2:
        if guess is not None and guess.ndim == 1:
            raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
        return _search(observation, guess, settings, report)
    return _take_given(observation, guess, settings)


def _as_blur(kernel: np.ndarray, observation: Observation) -> Uniform:
    return Uniform(kernel_planes(kernel, observation.pixels))


def _take_given(
    observation: Observation, kernel: np.ndarray | None, settings: Settings
) -> tuple[Observation, Estimate]:
    """Only the size of a given kernel is checked, and only on a photograph."""
    lacks_beads = settings.search and observation.axes == 3
    if kernel is None and observation.is_measured:
        cause = "The stack shows no separate beads or spots" if lacks_beads else "There is no search with this preset"
        raise InputError(f"{cause}: give --kernel, such as widefield:1.4,1.515,520.")
    if kernel is None:
        raise InputError("--kernel is missing, and there is no search with this preset: give one.")
    given = _as_blur(kernel, observation)
    screened = screen(observation, given, settings)
    if not settings.guard or observation.axes != 2 or observation.is_measured:
        warnings = ["the stack shows no separate beads or spots, so the guess is kept"] if lacks_beads else []
        return screened, Estimate([Candidate(given)], warnings=warnings)
    estimate = check_size(screened, given, keep=settings.method == "fixed")
    if estimate.resized_by:
        screened = screen(observation, estimate.chosen[0].blur, settings)
    return screened, estimate


def _search(
    observation: Observation, guess: np.ndarray | None, settings: Settings, report: Report
) -> tuple[Observation, Estimate]:
    """Infers the blur map, has the estimators propose, and has the judge select."""
    if min(observation.box.shape) < SMALLEST_PICTURE:
        return observation, _give_up(guess, observation, "the picture is too small")
    report(Progress("looking at the picture"))
    histogram = None if observation.is_measured else infer_blur(observation)
    vary = settings.vary or "auto"
    is_any_kind = vary in ("auto", "none")
    verdict = histogram.verdict if histogram else None
    is_unsteered = guess is None and is_any_kind
    # Behind a sharp subject, defocus is the photographer's choice. A thing that has moved is not.
    motion_only = is_unsteered and verdict == "sharp" and not settings.background
    if histogram and is_unsteered and not is_worth_a_search(histogram, motion_only):
        none = no_blur()
        return observation, Estimate([none], [none], verdict=verdict)

    trials, candidates = propose(observation, histogram, guess, settings, report)
    if not candidates:
        return observation, _give_up(guess, observation, "the picture has too little detail")
    if histogram is None and is_any_kind:
        return trials.screened, choose_round_blur(candidates)

    report(Progress("trying the candidates"))
    chosen, ranking = select(trials, candidates, vary, motion_only, settings.background)
    if motion_only and chosen[0].kind != "none":
        verdict = "unsure"
    estimate = Estimate(chosen, ranking, factor=trials.factor, verdict=verdict)
    if not is_any_kind and chosen[0].vary != vary:
        estimate.warnings.append(f"--vary {vary} found no such blur, so one kernel serves the whole picture")
    return trials.screened, estimate


def _give_up(guess: np.ndarray | None, observation: Observation, reason: str) -> Estimate:
    if guess is None:
        warning = f"{reason} to find its blur, so none is undone; if you know the blur, give it with --kernel"
        return Estimate([no_blur("no measurable blur")], warnings=[warning], verdict="unsure")
    kept = Candidate(_as_blur(guess, observation), Description("guess", "the guess, unchecked"), factor=1)
    return Estimate([kept], warnings=[f"{reason} to check the guess, so it is kept"], verdict="unsure")


def propose(
    observation: Observation,
    histogram: BlurHistogram | None,
    guess: np.ndarray | None,
    settings: Settings,
    report: Report = silent,
) -> tuple[Trials, list[Candidate]]:
    """What every estimator makes of a picture, and the trials that are to choose among that.

    No blur is the first candidate, and there is none if the picture shows no detail. `histogram` is None for data
    that the blur-map network does not know.
    """
    screened = screen(observation, _as_blur(load_kernel(_ANY_BLUR), observation), settings)
    whole = replace(screened, weights=observation.weights)
    weakness = make_prior(settings).weakness
    vary = settings.vary or "auto"
    if observation.is_measured and vary == "auto":
        vary = "none"  # cells differ in softness among themselves, which would pass for a field
    is_plain = observation.is_measured and vary == "none"
    noise = None if settings.noise is None else settings.noise / screened.scale.span
    grey_guess = None if guess is None else np.atleast_3d(guess).mean(2)

    report(Progress(STAGE))
    # The polish differentiates, which tensors made in inference mode would not allow.
    with torch.inference_mode(False), torch.no_grad():
        found, factor = UniformSearch(
            screened, whole, histogram, grey_guess, settings.kernel_size, noise, report, is_plain
        ).propose()
        if found and vary != "none":
            report(Progress("looking for a blur that varies"))
            if len(found) > 1 and vary not in ("layers", "local"):
                is_motion = histogram is None or histogram.motion > 0.5
                found += propose_fields(screened, found[1], vary, is_motion)
            if vary in ("auto", "layers", "local"):
                # Without a network in the prior, the dictionary's kernels are too rough unless they are asked for.
                wanted = "local" if vary == "auto" and weakness >= 1 else vary
                found += propose_layers(whole, histogram or infer_blur(whole), wanted)
    if guess is not None:  # the search sees only grey, so a guess gets its plane for each channel back
        found = [replace(each, blur=_as_blur(guess, whole)) if each.kind == "guess" else each for each in found]
    return Trials(whole, screened, factor, histogram, weakness), found


def _split_field(field: KernelField, observation: Observation, is_guess: bool) -> list[Candidate]:
    """A saved field is not searched from. Its nodes and its layers are restored apart."""
    description = Description("guess", "the saved field", vary=field.kind) if is_guess else None
    candidates = []
    if field.layers is None or field.blurred is None or field.blurred.any():
        nodes = replace(field, layers=None, shares=None)
        error = KernelError(mismatch=_SAVED_MISMATCH, may_be_exact=True)
        candidates.append(Candidate(blur_of(nodes, observation.channels), description, error, field=nodes))
    if field.layers is not None:
        candidates.append(Candidate(layers_of(field), description, factor=field.layers_factor, field=field))
    return candidates


def find_hot_pixels_blindly(observation: Observation) -> np.ndarray:
    """H×W, true at the single samples that no blur at all would have left."""
    return find_hot_pixels(observation, _as_blur(load_kernel(_ANY_BLUR), observation).kernel)
