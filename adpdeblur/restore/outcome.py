"""How a photograph's restoration went. The blur-map network reads the result, as it has read the input.

That second reading is independent of the judge: it sees blur that is left, and ghosts as a longer blur.
"""

from dataclasses import replace

import numpy as np

from adpdeblur.blind.blur_map import SMALLEST_PICTURE, choose_windows, infer_blur_in
from adpdeblur.blind.candidates import Estimate
from adpdeblur.blind.rules import is_clearly_better, is_more_blurred, only_smooths
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.pyramid import downsample_box
from adpdeblur.restore.judging import Judgement, luminance
from adpdeblur.settings import Settings

_WINDOWS = 3
_LEFT = 0.4  # of the blur's length. In real photographs that are plainly better, less is left
_INVISIBLE = 1.5  # px


def decide_outcome(
    observation: Observation,
    restorations: list[np.ndarray],
    estimate: Estimate,
    judgement: Judgement,
    settings: Settings,
    is_noise_white: bool,
) -> str:
    """`restored` or `partly`, at full strength. `unchanged` and `sharp` mean that the result is not to be used.

    A candidate or a kind of variation that the user has named is always used, and so is a kernel that sharpens.
    """
    if not any(judgement.used):
        return "unchanged"
    first, factor = estimate.chosen[0], estimate.factor or 1
    is_picked = estimate.is_picked or (first.vary != "none" and first.vary == settings.vary)
    is_named = is_picked or first.description is None
    if not is_named and not is_clearly_better(judgement.expected_gain, judgement.confidence):
        return "unchanged"
    if min(observation.box.shape) < SMALLEST_PICTURE * factor:
        return "restored"

    boxes = choose_windows(observation, factor, _WINDOWS)
    inputs = [observation.part(box) for box in boxes]
    results = [_blend_part(observation, restorations, judgement, box) for box in boxes]
    before, after = infer_blur_in(inputs, factor), infer_blur_in(results, factor)
    # The flat patches that TV leaves would read as blur.
    if not is_named and settings.regulariser == "guided" and is_more_blurred(before, after):
        return "unchanged"
    may_be_texture = not is_picked and not is_noise_white and settings.noise is None
    if may_be_texture and only_smooths(before, lambda: _fine_detail(results, factor) < _fine_detail(inputs, factor)):
        return "sharp" if estimate.verdict in (None, "sharp") else "unchanged"  # a search has read more of it
    is_shortened = after.verdict != "blurred" and after.length() < _LEFT * before.length()
    is_gone = after.verdict == "sharp" and after.length() < _INVISIBLE  # light streaks read as short, but not as sharp
    return "restored" if is_shortened or is_gone else "partly"


def _blend_part(
    observation: Observation, restorations: list[np.ndarray], judgement: Judgement, box: Box
) -> Observation:
    part = observation.part(box)
    was = np.nan_to_num(part.pixels.astype(np.float32))
    changes = [np.nan_to_num(pixels[box.slices]) - was for pixels in restorations]
    return replace(part, pixels=was + (judgement.weights.over(box)[..., None] * changes).sum(0))


def _fine_detail(parts: list[Observation], factor: int) -> float:
    """The sum of the squared differences between neighbours, in the luminance downsampled by `factor`."""
    greys = (luminance(part, downsample_box(part.box, factor), factor)[0] for part in parts)
    return sum(float(grey.diff(dim=axis).square().sum()) for grey in greys for axis in (0, 1))
