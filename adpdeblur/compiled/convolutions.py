"""Convolutions of channels-last batches (B, C, H, W)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.compiled.library import call, is_tracked, takes, takes_constants

_FEWEST_CHANNELS = 8
_PANEL = 16  # output channels that are multiplied at once


def _in_panels(weight: Tensor) -> Tensor:
    """(outputs, ...) to (panels, ..., _PANEL), filled up with zeros."""
    padded = functional.pad(weight.flatten(1), (0, 0, 0, -len(weight) % _PANEL))
    return padded.unflatten(0, (-1, _PANEL)).transpose(1, 2).contiguous()


def _pixels(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).contiguous()


def can_convolve(x: Tensor, taps: Tensor) -> bool:
    outputs, height, width, inputs = taps.shape
    return height == width == 3 and min(inputs, outputs) >= _FEWEST_CHANNELS and takes(x)


def convolve(x: Tensor, taps: Tensor, bias: Tensor, rectify: bool = False, onto: Tensor | None = None) -> Tensor:
    """`conv2d` with `taps` (8 or more outputs, 3, 3, C), zero padding and `bias` (1 or B, outputs).

    The result is rectified if asked, and then added to `onto`, which may be overwritten and must not be `x`.
    """
    if any(map(is_tracked, (x, taps, bias))) or (onto is not None and is_tracked(onto)):
        result = _Differentiable.apply(x, taps, bias, rectify)
        return result if onto is None else onto + result
    (batch, inputs, height, width), outputs = x.shape, len(taps)
    result = x.new_empty(batch, height, width, outputs) if onto is None else _pixels(onto)
    assert outputs >= _FEWEST_CHANNELS and taps.shape[1:] == (3, 3, inputs)
    assert result.shape == (batch, height, width, outputs)
    panels, biases = _in_panels(taps), functional.pad(bias, (0, -outputs % _PANEL)).contiguous()
    for pixels, own_bias, out in zip(_pixels(x).chunk(len(bias)), biases, result.chunk(len(bias)), strict=True):
        sizes = len(pixels), height, width, inputs, outputs, rectify, torch.get_num_threads()
        call("convolve", pixels, panels, own_bias, None if onto is None else out, out, *sizes)
    return result.permute(0, 3, 1, 2)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, taps: Tensor, bias: Tensor, rectify: bool) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        if len(bias) == 1 or rectify:
            result = convolve(x, taps, bias, rectify)
        else:  # one pass over the whole batch is faster
            result = convolve(x, taps, bias.new_zeros(1, len(taps))).add_(bias[..., None, None])
        context.save_for_backward(x, taps, bias, result if rectify else None)
        return result

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, bias, rectified = context.saved_tensors
        error = gradients[0] if rectified is None else torch.ops.aten.threshold_backward(gradients[0], rectified, 0)
        error = error.contiguous(memory_format=torch.channels_last)
        (batch, inputs, height, width), outputs = x.shape, len(taps)
        of_taps = x.new_empty(3, 3, inputs, outputs + -outputs % _PANEL)
        sizes = batch, height, width, inputs, outputs, torch.get_num_threads()
        call("correlate", _pixels(x), _pixels(error), of_taps, *sizes)
        of_x = None
        if context.needs_input_grad[0]:
            of_x = convolve(error, taps.flip(1, 2).transpose(0, 3), bias.new_zeros(1, inputs))
        of_bias = _pixels(error).view(len(bias), -1, outputs).sum(1)
        return of_x, of_taps[..., :outputs].permute(3, 0, 1, 2), of_bias, None


def can_add_products(x: Tensor, weight: Tensor) -> bool:
    return takes_constants(x, weight)


def add_products(total: Tensor, x: Tensor, weight: Tensor, bias: Tensor) -> None:
    """total += linear(x, weight, bias) for pixels (lines, width, channels), where only lines may have gaps between."""
    (lines, width, inputs), outputs = x.shape, len(weight)
    assert total.shape == (lines, width, outputs) and weight.shape[1] == inputs and outputs % _PANEL == 0
    assert total[0].is_contiguous() and x[0].is_contiguous() and bias.shape == (outputs,)
    sizes = lines, x.stride(0), total.stride(0), width, inputs, outputs, torch.get_num_threads()
    call("add_products", x, _in_panels(weight), bias.contiguous(), total, *sizes)
