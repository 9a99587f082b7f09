"""Running maxima and minima."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional


def dilated(marks: Tensor, reaches: Sequence[int]) -> Tensor:
    """The maximum of values ≥ 0 within so many samples to each side, along each of the last axes."""
    grown = functional.pad(marks, [reach for reach in reversed(reaches) for _ in range(2)])
    for dim, reach in enumerate(reaches, -len(reaches)):
        width = 1
        while step := min(width, 2 * reach + 1 - width):  # each pass doubles the window of the running maximum
            length = grown.shape[dim] - step
            grown, width = grown.narrow(dim, 0, length).maximum(grown.narrow(dim, step, length)), width + step
    return grown


def eroded(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The minimum within so many samples to each side, along each of the last axes."""
    high = x.max()
    return high - dilated(high - x, reaches)


def spread(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The greatest value less the least, within so many samples."""
    low, high = x.min(), x.max()
    return dilated(x - low, reaches) + dilated(high - x, reaches) - (high - low)
