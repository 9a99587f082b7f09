"""How a photograph's restoration went. The blur-map network reads the result, as it has read the input.

That second reading is independent of the judge: it sees blur that is left, and ghosts as a longer blur.
"""

from dataclasses import replace

import numpy as np

from adpdeblur.blind.blur_map import SMALLEST_PICTURE, BlurHistogram, choose_windows, infer_blur_in
from adpdeblur.blind.candidates import Estimate
from adpdeblur.blind.rules import is_clearly_better, is_more_blurred
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation
from adpdeblur.restore.judging import Judgement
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
) -> str:
    """`restored`, `partly` or `unchanged`, at full strength. The last means that the result is not to be used.

    What the user has named is always used: a kernel, a candidate or a kind of variation.
    """
    if not any(judgement.used):
        return "unchanged"
    first = estimate.chosen[0]
    is_named = first.description is None or estimate.is_picked or (first.vary != "none" and first.vary == settings.vary)
    if not is_named and not is_clearly_better(judgement.expected_gain, judgement.confidence):
        return "unchanged"
    if min(observation.box.shape) < SMALLEST_PICTURE * (estimate.factor or 1):
        return "restored"
    before, after = _read_twice(observation, restorations, judgement, estimate.factor or 1)
    # The flat patches that TV leaves would read as blur.
    if not is_named and settings.regulariser == "guided" and is_more_blurred(before, after):
        return "unchanged"
    is_undone = after.verdict != "blurred" and after.length() < max(_LEFT * before.length(), _INVISIBLE)
    return "restored" if is_undone else "partly"


def _read_twice(
    observation: Observation, restorations: list[np.ndarray], judgement: Judgement, factor: int
) -> tuple[BlurHistogram, BlurHistogram]:
    """The input and the judge's blend, in the same windows."""

    def blend(box: Box) -> Observation:
        part = observation.part(box)
        was = np.nan_to_num(part.pixels.astype(np.float32))
        changes = [np.nan_to_num(pixels[box.slices]) - was for pixels in restorations]
        return replace(part, pixels=was + (judgement.weights.over(box)[..., None] * changes).sum(0))

    boxes = choose_windows(observation, factor, _WINDOWS)
    before = infer_blur_in([observation.part(box) for box in boxes], factor)
    return before, infer_blur_in([blend(box) for box in boxes], factor)
