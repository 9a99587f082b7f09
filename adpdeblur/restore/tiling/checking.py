"""The last check on a tile: where it rings, back off towards more smoothing and then towards the input."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.clipping import clusters
from adpdeblur.estimate.observation import Noise
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import grid_of
from adpdeblur.operators.morphology import dilated
from adpdeblur.operators.threads import all_of
from adpdeblur.operators.tone import ToneCurve
from adpdeblur.restore.ringing import local_mean, local_share, ringing
from adpdeblur.restore.tiling.tiles import margin

_FROM, _TO = 0.1, 0.3  # the shares of ringing between which a result is given up
_VISIBLE = 0.25  # of giving up
_MISFIT_FROM, _MISFIT_TO = 1.1, 1.6  # in σ²
_LEFT_BY_PROCESSING = 0.7  # of σ², which is then read at low frequencies
_MORE_NOISE, _LEAST_NOISE = 2.5, 0.015  # of the second attempt
_UNEXPLAINED_FROM, _UNEXPLAINED_TO = 0.2, 0.4  # the same around lamps, for the misfit as a share of the change


class Attempt(NamedTuple):
    picture: Tensor  # (C, h, w)
    believed: Tensor  # (1, h, w), from 0 to 1
    misfit: Callable[[], Tensor]  # (1, h, w), squared


def _given_up(attempt: Attempt, values: Tensor, kernel: Tensor) -> Tensor:
    return ((ringing(attempt.picture, values, kernel) - _FROM) / (_TO - _FROM)).clamp(0, 1)


def _to_mend(rang: Tensor, reach: int) -> list[Box]:
    """Boxes that do not meet, around the places that ring visibly. All in one, if that costs less."""
    whole = Box.of(grid_of(rang))
    boxes = [box for box in clusters(rang[0], whole, reach) if float(rang[0][box.slices].max()) >= _VISIBLE]
    return boxes if sum(box.grown(reach).size for box in boxes) < whole.size else [whole]


def checked(
    first: Attempt, solve: Callable[[Noise, Box], Attempt], values: Tensor, kernel: Tensor, noise: Noise
) -> tuple[Attempt, Tensor]:
    """The result, and how far (1, h, w) the first attempt was given up. `values` has no holes."""
    rang = torch.ones_like(values[:1])
    if not noise.mismatch:
        # A fence can lie in a valley too. But it fits the data to their noise, which ringing does not.
        misfit = local_mean(first.misfit(), kernel) / (noise.sigma**2 * (_LEFT_BY_PROCESSING if noise.processed else 1))
        rang = ((misfit - _MISFIT_FROM) / (_MISFIT_TO - _MISFIT_FROM)).clamp(0, 1)
    if rang.any():
        rang = rang * _given_up(first, values, kernel)
    reach, given_up = margin(max(kernel.shape[1:])) // 2, torch.zeros_like(rang)

    def mend(box: Box) -> None:
        # On JPEG's blocks, as a tile is.
        start, stop = box.grown(reach).within(Box.of(grid_of(rang)))
        read, own = Box(tuple(at // 8 * 8 for at in start), stop), (slice(None), *box.slices)
        second = solve(Noise(max(_MORE_NOISE * noise.sigma, _LEAST_NOISE), processed=True, mismatch=1.0), read)
        still, kept = _given_up(second, values[:, *read.slices], kernel), (slice(None), *box.inside(read))
        given_up[own] = rang[own]
        first.picture[own].lerp_(second.picture[kept].lerp(values[own], still[kept]), rang[own])
        first.believed[own].lerp_((second.believed * (1 - still))[kept], rang[own])

    all_of(mend, _to_mend(rang, reach))
    return first, given_up


def unexplained_lamps(picture: Tensor, excess: Tensor, values: Tensor, blur: Blur, curve: ToneCurve) -> Tensor:
    """(1, h, w): how far to give up around lamps, where the result, blurred again, outshines the input `values`.

    The lamp solve drops what the kernel cannot explain. With a poor kernel it drops so much that it invents blobs.
    """
    kernel = blur.widest
    frame, white = Frame.around(grid_of(values), grid_of(kernel)), values.max()
    light = frame.extend(curve.light(picture.clamp(max=white)) + excess)
    again = curve.values(frame.crop(blur.operator(frame)(light[None])[0])).clamp(max=white)
    near = dilated(excess.amax(0).sign(), [size // 2 + 2 for size in kernel.shape[1:]])
    misfit = (again - values).clamp(min=0).square().mean(0)  # a lamp that comes out too dim does no harm
    change = ((picture + excess).clamp(max=white) - values).square().mean(0)
    share = local_share(near * misfit, change, kernel)
    return ((share - _UNEXPLAINED_FROM) / (_UNEXPLAINED_TO - _UNEXPLAINED_FROM)).clamp(0, 1)
