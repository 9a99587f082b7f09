"""The last check on a tile: where it rings, back off towards more smoothing and then towards the input."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from adpdeblur.estimate.observation import Noise
from adpdeblur.restore.ringing import ringing

_FROM, _TO = 0.1, 0.3  # the shares of ringing between which a result is given up
_MORE_NOISE, _LEAST_NOISE = 2.5, 0.015  # of the second attempt


class Attempt(NamedTuple):
    picture: Tensor  # (C, h, w)
    believed: Tensor  # (1, h, w), from 0 to 1


def _given_up(attempt: Attempt, values: Tensor, kernel: Tensor) -> Tensor:
    return ((ringing(attempt.picture, values, kernel) - _FROM) / (_TO - _FROM)).clamp(0, 1)


def checked(solve: Callable[[Noise], Attempt], values: Tensor, kernel: Tensor, noise: Noise) -> tuple[Attempt, Tensor]:
    """The result, and how far (1, h, w) the first attempt was given up. `values` has no holes."""
    first = solve(noise)
    rang = _given_up(first, values, kernel)
    if float(rang.max()) < 0.25:  # too little to see
        return first, 0 * rang
    second = solve(Noise(max(_MORE_NOISE * noise.sigma, _LEAST_NOISE), processed=True, doubt=1.0))
    still = _given_up(second, values, kernel)
    picture = first.picture.lerp(second.picture.lerp(values, still), rang)
    return Attempt(picture, first.believed.lerp(second.believed * (1 - still), rang)), rang
