"""The last check. The judge shares each place out between the input and its restorations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk, shrunk_box
from adpdeblur.judge.network import CELL, FLOOR, Seen
from adpdeblur.judge.running import MARGIN, context_of, evened, judge, registered, seen_by
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.threads import all_of
from adpdeblur.progress import Progress, Report
from adpdeblur.psf.estimate import Estimate
from adpdeblur.restore.blending import Shares

_TILE = 1024
_TRUST = 5.0  # the log of the odds, for each unit of asinh(dB) that a trial promises beyond the first


class Check(NamedTuple):
    shares: Shares
    expected_gain: float  # in dB
    confidence: float  # the chance that the blend is better than the input
    taken_back: float  # the share of the picture in which a visible change was mostly given up
    used: list[float]  # each restoration's share of the change that is left


def luminance(observation: Observation, box: Box, factor: int) -> tuple[Tensor, Tensor]:
    """As the judge sees it, with its weights. The box is in the shrunk picture."""
    small = shrunk(observation.part(box.scaled(factor).within(observation.box)), factor)
    values, weights = small.crops([small.box])
    return filled(values.mean(1, keepdim=True), weights)[0, 0], weights[0]


def is_checked(observation: Observation, estimate: Estimate, guard: bool) -> bool:
    """The judge knows only photographs. Two restorations need it in any case."""
    is_wanted = guard and observation.axes == 2 and not observation.is_measured
    return len(estimate.chosen) > 1 or (is_wanted and estimate.chosen[0].kind != "none")


def _does_well_around(fall: Tensor) -> Tensor:
    """From 0 to 1, by whether the error falls on average within the margin."""
    reach = MARGIN // CELL
    mean = functional.avg_pool2d(fall.nan_to_num()[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0]
    return (4 * mean).sigmoid()


def checked(
    observation: Observation,
    restorations: list[np.ndarray],
    estimate: Estimate,
    do_hold: list[bool],
    report: Report,
) -> Check:
    """The whole picture speaks through the candidates' expected gains, so shares depend only on what is near."""
    report(Progress("checking the result"))
    candidates, factor = estimate.chosen, estimate.factor or 1
    whole, kernels = shrunk_box(observation.box, factor), [each.blur.kernel for each in candidates]
    cells, length = shrunk_box(whole, CELL), length_of(candidates[0].blur.widest.mean(0).clamp(min=0))
    gains = torch.tensor([each.expected_gain for each in candidates]).asinh()
    context = context_of(gains, do_hold, [each.blur.is_rough for each in candidates])
    # The judge takes very crisp detail for an overshoot. So under a kernel that was not fitted to the picture, the
    # trial speaks more wherever the restoration does well all around.
    trust = _TRUST * (gains[0] - 1).relu() * (candidates[0].kind in ("given", "guess"))
    shares, changes = torch.empty(2, len(restorations), *cells.shape)

    def check(block: Box) -> Tensor:
        read, kept = block.grown(MARGIN).within(whole), Box(*(tuple(at // CELL for at in corner) for corner in block))
        before, weights = luminance(observation, read, factor)
        greys = (luminance(replace(observation, pixels=each), read, factor)[0] for each in restorations)
        after = torch.stack([registered(*each, factor) for each in zip(greys, kernels, strict=True)])
        seen = seen_by(judge(), before, after, are_trials=False)
        logits = judge().logits(seen, context).nan_to_num()
        if trust:
            logits[1] += trust * _does_well_around(seen.fall[0])
        own = logits.softmax(0)
        rows, columns = kept.within(cells).inside(Box.of(own.shape[1:], [at // CELL for at in read.start]))
        inside = ..., rows, columns
        seen, weights = Seen(*(part[inside] for part in seen)), functional.avg_pool2d(weights, CELL, ceil_mode=True)
        shares[:, *kept.slices], changes[:, *kept.slices] = own[inside][1:], seen.change
        return judge().sums(seen, context, own[inside], weights[inside][0])

    side = _TILE if max(whole.shape) > _TILE + 2 * MARGIN else 2 * _TILE
    gain, logit = judge().outcome(torch.stack(all_of(check, list(whole.blocks(side)))).sum(0)).nan_to_num()
    shares = evened(shares, changes.mean(0), length / factor)
    left = (shares * changes).sum((1, 2))
    taken_back = ((shares.sum(0) < 0.5) & (changes.amin(0) > 4 * FLOOR)).float().mean()
    maps = Shares((255 * shares).round().byte(), CELL * factor)
    if not left.any():
        return Check(maps, 0.0, 0.0, float(taken_back), left.tolist())
    return Check(maps, float(gain.sinh()), float(logit.sigmoid()), float(taken_back), (left / left.sum()).tolist())
