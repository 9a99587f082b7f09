"""The guide network's parts: convolutions, residual blocks, and pictures packed to half their size."""

import math
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.guide import winograd


class Convolution(nn.Module):
    """Keeps its weight as a matrix: the shape that Muon needs, and already in channels-last order."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = inputs * size * size
        self.weight = nn.Parameter(torch.empty(outputs, fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.spread = gain / math.sqrt(fan_in)

    def filters(self) -> Tensor:
        return self.weight.view(len(self.bias), self.size, self.size, -1).permute(0, 3, 1, 2)

    def forward(self, x: Tensor, shift: Tensor | None = None, beside: "Convolution | None" = None) -> Tensor:
        """`shift` (1 or B, outputs) is a further bias. `beside` reads the last channels of `x`, in the same pass."""
        weight, bias = self.filters().to(x.dtype), self.bias.to(x.dtype)
        if beside is not None:
            weight, bias = torch.cat([weight, beside.filters().to(x.dtype)], 1), bias + beside.bias.to(x.dtype)
        if shift is not None and len(shift) == 1:  # spares a pass over the result
            bias, shift = bias + shift[0], None
        result = functional.conv2d(x, weight, bias, self.stride, (self.size - 1) // 2)
        return result if shift is None else result.add_(shift[..., None, None])


class Block(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = Convolution(channels, channels, gain=1.2)
        self.second = Convolution(channels, channels, gain=0.2)

    def forward(self, x: Tensor) -> Tensor:
        """May overwrite `x`."""
        if not winograd.pays_off(x):
            return self.second(self.first(x).relu_()).add_(x)
        hidden = winograd.add_convolution(x, self.first.filters(), self.first.bias, torch.empty_like(x), keep=False)
        return winograd.add_convolution(hidden.relu_(), self.second.filters(), self.second.bias, x)


def packed(x: Tensor) -> Tensor:
    """(B, 1 or 3, H, W) to 12 channels-last planes at half the size; grey gets zeros for colour."""
    batch, channels, height, width = x.shape
    # Two neighbours move as one complex number, here and in `unpacked`: several times as fast as a pixel shuffle.
    pairs = torch.view_as_complex(x.reshape(batch, channels, height // 2, 2, width // 2, 2))
    planes = pairs.new_zeros(batch, height // 2, width // 2, 3, 2)
    for channel, row in product(range(channels), range(2)):
        planes[..., channel, row] = pairs[:, channel, :, row]
    return torch.view_as_real(planes).flatten(3).permute(0, 3, 1, 2)


def unpacked(planes: Tensor, channels: int) -> Tensor:
    batch, _, height, width = planes.shape
    pairs = torch.view_as_complex(planes.permute(0, 2, 3, 1).contiguous().view(batch, height, width, -1, 2, 2))
    pairs = pairs[..., :channels, :].permute(0, 3, 1, 4, 2).contiguous()
    return torch.view_as_real(pairs).view(batch, channels, 2 * height, 2 * width)
