"""Convolutions in 8-bit integers, of channels-last batches (B, C, H, W) in bfloat16."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.compiled.library import call, is_loaded

_WIDE = 16  # output channels in a register
_AT_ONCE = 3 * _WIDE


def can_convolve_integers() -> bool:
    """torch has no public test for these instructions."""
    return is_loaded() and getattr(torch.cpu, "_is_vnni_supported", bool)()


def integers_are_faster() -> bool:
    """Than torch's bfloat16, which has matrix units to use on some processors."""
    return can_convolve_integers() and not getattr(torch.cpu, "_is_amx_tile_supported", bool)()


class IntegerTaps(NamedTuple):
    """A convolution's taps, rounded to bytes over each output's own range. Outputs are padded to whole registers."""

    words: Tensor  # (size, size, inputs / 4, outputs, 4)
    steps: Tensor  # what 1 stands for
    sums: Tensor
    outputs: int

    @classmethod
    def of(cls, taps: Tensor) -> "IntegerTaps":
        """`taps` are (outputs, size, size, inputs), with a size of 1, 2 or 3."""
        outputs = len(taps)
        assert (outputs <= _WIDE or outputs % _AT_ONCE == 0) and taps.shape[3] % 4 == 0
        padded = functional.pad(taps.float(), (0, 0, 0, 0, 0, 0, 0, -outputs % _WIDE))
        steps = padded.abs().amax((1, 2, 3)).clamp(min=1e-30) / 126
        # Each tap passes its rounding error on to the next. Neighbouring pixels are alike, so the errors cancel.
        totals = (padded / steps[:, None, None, None]).flatten(1, 2).cumsum(1).round()
        levels = functional.pad(totals, (0, 0, 1, 0)).diff(dim=1).view_as(padded)
        words = levels.unflatten(3, (-1, 4)).permute(1, 2, 3, 0, 4).to(torch.int8).contiguous()
        return cls(words, steps, levels.sum((1, 2, 3)), outputs)


def convolve_integers(
    x: Tensor, taps: IntegerTaps, bias: Tensor, rectify: bool = False, onto: Tensor | None = None
) -> Tensor:
    """As `convolve`. Taps of size 2 have a stride of 2.

    If `onto` has twice the size of the result, each pixel's outputs are shuffled into 2×2 pixels of it.
    """
    (batch, inputs, height, width), size = x.shape, len(taps.words)
    stride = 2 if size == 2 else 1
    shape = batch, height // stride, width // stride, taps.outputs
    result = x.new_empty(shape) if onto is None else onto.permute(0, 2, 3, 1).contiguous()
    shuffle = result.shape == (batch, 2 * height, 2 * width, taps.outputs // 4)
    assert x.dtype == result.dtype == torch.bfloat16 and inputs == 4 * taps.words.shape[2]
    assert taps.outputs % (2 * _AT_ONCE) == 0 if shuffle else result.shape == shape

    biases = functional.pad(bias.float(), (0, -taps.outputs % _WIDE)).contiguous().expand(batch, -1)
    sizes = height, width, inputs, taps.outputs, size, rectify, onto is not None, shuffle, torch.get_num_threads()
    for pixels, own_bias, out in zip(x.permute(0, 2, 3, 1).contiguous(), biases, result, strict=True):
        call("convolve_integers", pixels, taps.words, taps.steps, taps.sums, own_bias, out, *sizes)
    return result.permute(0, 3, 1, 2)
