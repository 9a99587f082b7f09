"""The guide network: a few small U-Nets, each followed by an exact Fourier solve that puts the data back."""

import math
from itertools import product
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.guide import winograd
from adpdeblur.operators.fourier import around_origin, laplacian, power, smoothed, transfer

STAGES = 6
EARLY_EXIT = 2
FINE, COARSE = 48, 96  # channels at a half and a quarter of the resolution
ALIGNMENT = 4  # both sides of the grid are multiples of this
_PLANES = 12  # three opponent channels, 2×2 pixels each
_FEATURES = 32
_HIDDEN = 96


class Solver(Protocol):
    """The data of a batch (B, C, H, W) in opponent colours, C = 1 or 3."""

    @property
    def data(self) -> Tensor: ...

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        """argmin ‖a ∗ x − y‖² + w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖², for weights (B, C, 2). No guide means z = 0."""


class Guide(NamedTuple):
    picture: Tensor  # z
    weights: Tensor  # (B, C, 2): σ² ρ₁ and σ² ρ₂


def describe(kernel: Tensor, noise: Tensor, processed: Tensor, grey: Tensor) -> Tensor:
    """What the network knows of each problem in a batch; the same at every picture size."""
    grid = (48, 48)
    gain = power(transfer(kernel, grid))
    # What is left of a point after Tikhonov deconvolution. It is symmetric, so half of it tells all.
    resolution = gain / (gain + 200 * noise[:, None, None] ** 2 * laplacian(grid, noise))
    left = around_origin(torch.fft.irfft2(resolution, s=grid), (7, 7))[:, 3:].flatten(1)
    spread = kernel.square().sum((1, 2)).log() / 2 + 1.5
    return torch.cat([torch.stack([(noise / 0.01).log(), spread, processed, grey], 1), 5 * left], 1)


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

    def forward(self, x: Tensor, shift: Tensor | None = None) -> Tensor:
        """`shift` (1 or B, outputs) is a further bias, for the whole batch or for each picture."""
        weight, bias = self.filters().to(x.dtype), self.bias.to(x.dtype)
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


class Stage(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(2 * _PLANES, FINE, gain=0.7)
        self.down = Convolution(FINE, COARSE, size=2, stride=2, gain=0.7)
        self.coarse = Block(COARSE)
        self.up = Convolution(COARSE, 4 * FINE, size=1, gain=0.2)
        self.fine = Block(FINE)
        self.tail = Convolution(FINE, _PLANES, gain=0.02)

    def forward(self, planes: Tensor, state: tuple[Tensor, Tensor] | None, bias: Tensor) -> tuple[Tensor, Tensor]:
        fine = self.head(planes, bias[:, :FINE])
        if state is not None:
            fine = fine.add_(state[0])
        coarse = self.down(fine, bias[:, FINE:])
        coarse = self.coarse(coarse if state is None else coarse.add_(state[1]))
        batch, _, height, width = coarse.shape
        # A pixel shuffle that stays in channels-last order.
        blocks = self.up(coarse).permute(0, 2, 3, 1).view(batch, height, width, 2, 2 * FINE).transpose(2, 3)
        if fine.requires_grad:  # the gradient of `down` needs it unchanged
            fine = fine.clone()
        fine.permute(0, 2, 3, 1).view(batch, height, 2, width, 2 * FINE).add_(blocks)
        return self.fine(fine), coarse


def _packed(x: Tensor) -> Tensor:
    """(B, C, H, W) to 12 channels-last planes at half the size; grey gets zeros for colour."""
    batch, channels, height, width = x.shape
    # Two neighbours move as one complex number, here and in `_unpacked`: several times as fast as a pixel shuffle.
    pairs = torch.view_as_complex(x.reshape(batch, channels, height // 2, 2, width // 2, 2))
    planes = pairs.new_zeros(batch, height // 2, width // 2, 3, 2)
    for channel, row in product(range(channels), range(2)):
        planes[..., channel, row] = pairs[:, channel, :, row]
    return torch.view_as_real(planes).flatten(3).permute(0, 3, 1, 2)


def _unpacked(planes: Tensor, channels: int) -> Tensor:
    batch, _, height, width = planes.shape
    pairs = torch.view_as_complex(planes.permute(0, 2, 3, 1).contiguous().view(batch, height, width, 3, 2, 2))
    pairs = pairs[..., :channels, :].permute(0, 3, 1, 4, 2).contiguous()
    return torch.view_as_real(pairs).view(batch, channels, 2 * height, 2 * width)


class GuideNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.exits: tuple[int, ...] = (EARLY_EXIT, STAGES)
        self.stages = nn.ModuleList(Stage() for _ in range(STAGES))
        self.early_tail = Convolution(FINE, _PLANES, gain=0.02)
        # One set of solve weights for the start, one for each stage and one for the early exit.
        solves = STAGES + 2
        self.encoder = nn.Sequential(nn.Linear(_FEATURES, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU())
        self.to_biases = nn.Linear(_HIDDEN, STAGES * (FINE + COARSE))
        self.to_weights = nn.Linear(_HIDDEN, solves * 6)
        self.slopes = nn.Parameter(torch.zeros(solves, 1, 1))

    def initialise(self) -> None:
        """Random convolutions, and solve weights that grow from stage to stage as in half-quadratic splitting."""
        with torch.no_grad():
            for module in self.modules():
                if isinstance(module, Convolution):
                    module.weight.normal_(0, module.spread)
            depth = torch.cat([torch.linspace(0, 1, STAGES + 1), torch.ones(1)])
            weights = torch.stack([0.015 * 4**depth, 0.004 * 30**depth], 1)[:, None].repeat(1, 3, 1)
            weights[0, :, 1] = 1e-6
            weights[:, 1:] *= 5
            self.to_weights.weight.zero_()
            self.to_weights.bias.copy_(weights.log().flatten() / 3)
            self.slopes.copy_((1.8 - 0.8 * depth)[:, None, None])

    def cut_short(self) -> None:
        """Makes it a shallow network, which ends at the early exit."""
        self.exits = (EARLY_EXIT,)
        del self.stages[EARLY_EXIT:]
        kept = self.to_biases.out_features = EARLY_EXIT * (FINE + COARSE)
        self.to_biases.weight = nn.Parameter(self.to_biases.weight.detach()[:kept].clone())
        self.to_biases.bias = nn.Parameter(self.to_biases.bias.detach()[:kept].clone())

    def solve_weights(self, features: Tensor) -> Tensor:
        """(B, solves, 3, 2), each a power of σ times a learned factor."""
        factor = 3 * self.to_weights(self.encoder(features)).view(len(features), -1, 3, 2)
        return (factor + self.slopes * features[:, 0, None, None, None]).clamp(-20, 5).exp()

    def forward(self, solve: Solver, features: Tensor, exits: tuple[int, ...], dtype: torch.dtype) -> list[Guide]:
        """The guide at each depth in `exits`, with convolutions in `dtype`. The last solve is left to the caller."""
        channels = solve.data.shape[1]
        noise = 0.01 * features[:, 0, None, None, None].exp()
        unit = noise.sqrt() / 2  # restoration errors grow about as √σ
        stride, grey = unit / 2, features[:, 3, None, None, None]
        if grey.any():  # only a colour picture may change the colour planes
            stride = stride * (1 - grey * (torch.arange(_PLANES, device=grey.device) >= 4)[:, None, None])
        weights = self.solve_weights(features)[:, :, :channels]
        biases = self.to_biases(self.encoder(features)).to(dtype).view(len(features), len(self.stages), -1)

        start = solve(None, weights[:, 0])
        # Without its smooth part, a picture fits the 8 bits of bfloat16 and its brightness does not matter.
        smooth = _packed(smoothed(start.detach(), variance=16))
        x = _packed(start)
        change = _packed(solve.data).sub_(x).div_(unit).to(dtype)
        state, guides = None, []

        for depth, stage in enumerate(self.stages[: max(exits)], 1):
            assert isinstance(stage, Stage)
            planes = torch.cat([(x - smooth).div_(unit).to(dtype), change], 1)
            state = stage(planes, state, biases[:, depth - 1])
            if depth == EARLY_EXIT and depth in exits:
                early = torch.addcmul(x, self.early_tail(state[0]).float(), stride)
                guides.append(Guide(_unpacked(early, channels), weights[:, -1]))
                if depth == max(exits):
                    break
            z = torch.addcmul(x, stage.tail(state[0]).float(), stride)
            if depth == STAGES:
                guides.append(Guide(_unpacked(z, channels), weights[:, depth]))
            else:
                x = _packed(solve(_unpacked(z, channels), weights[:, depth]))
                change = (x - z).div_(unit * noise.sqrt().sqrt() * 0.7).to(dtype)
        return guides
