"""A U-Net gives each rung of the ladder its share of each place. It also blends the disks' Wiener deconvolutions,
and two small U-Nets correct the blend.

Pictures are (B, 3, H, W) in opponent colours, with values from 0 to 1 and sides that are multiples of ALIGNMENT.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.local.ladder import FILTERED, ORIENTED, embedding, oriented_filters, wiener_filters
from adpdeblur.networks.layers import (
    PLANES,
    Block,
    Convolution,
    NormalisedBlock,
    Stage,
    ascended,
    asinh,
    descended,
    packed,
    unpacked,
)
from adpdeblur.operators.colour import from_opponent
from adpdeblur.operators.fourier import along, fast_length, filtered, grid_of, smoothed

ALIGNMENT = 16
CELL = 4  # side of the places that have shares
_WIDTHS = (32, 64, 96, 128)  # from half the resolution down
FINE, COARSE = 48, 96
_GAP = 24  # the least that lies between a picture's opposite sides on the periodic grid
_UNIT = 1 / 8  # of detail


def _periodic(x: Tensor) -> Tensor:
    """Beyond each side, its mirror image fades into that of the opposite one."""
    for axis in (-2, -1):
        length = x.shape[axis]
        gap = fast_length(length + _GAP, 2) - length
        mirrored = torch.arange(gap, device=x.device).clamp(max=length - 1)
        after, before = x.index_select(axis, length - 1 - mirrored), x.index_select(axis, mirrored.flip(0))
        share = torch.linspace(0, math.pi / 2, gap, device=x.device).sin().square()
        x = torch.cat([x, after.lerp(before, along(share, axis))], axis)
    return x


def _quarters(x: Tensor, like: Tensor) -> Tensor:
    """(B, C, 4, H / 2, W / 2): each 2×2 pixels of the part that is not gap."""
    return (
        x[..., : like.shape[2], : like.shape[3]]
        .unflatten(3, (-1, 2))
        .unflatten(2, (-1, 2))
        .permute(0, 1, 3, 5, 2, 4)
        .flatten(2, 3)
    )


def _planes(*parts: Tensor) -> Tensor:
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)


class _Clues(NamedTuple):
    detail: Tensor  # packed
    others: Tensor  # packed: the finest detail, detail over its local contrast, and the nearness of clipping
    steps: Tensor  # (B, FILTERED, 4, H / 2, W / 2): what each Wiener filter adds to the luminance
    # At a quarter of the size: the gradient under each Wiener filter, which the right disk gathers and a wrong one
    # spreads; and the detail in each direction.
    energies: Tensor


def _clues(picture: Tensor) -> _Clues:
    whole = _periodic(picture)
    light = whole[:, :1]
    band = light - smoothed(light, 3)
    finest = asinh(300 * (light - smoothed(light, 0.5))) / 2
    normalised = band * (smoothed(band.square(), 25).clamp(min=0) + 1e-5).rsqrt()
    others = torch.cat([finest, normalised, 3 * from_opponent(whole).amax(1, keepdim=True) - 1.5], 1)
    wiener = _quarters(filtered(light, wiener_filters(grid_of(whole), whole.device)), picture)
    own = _quarters(light, picture)

    def steepness(x: Tensor) -> Tensor:
        return functional.avg_pool2d((x[:, :, 0] - x[:, :, 3]).abs_() + (x[:, :, 1] - x[:, :, 2]).abs_(), 2)

    slopes = (torch.cat([steepness(own), steepness(wiener)], 1) + 3e-3).log()
    level = slopes.mean(1, keepdim=True)
    height, width = grid_of(picture)
    detail = (whole - smoothed(whole, 16))[..., :height, :width] / _UNIT
    bands = filtered(light, oriented_filters(grid_of(whole), whole.device))[..., :height, :width]
    amplitudes = (functional.avg_pool2d(bands.abs_(), CELL) + 2e-4).log()
    usual = amplitudes.mean(1, keepdim=True)
    energies = _planes(2 * (slopes - level), level / 2 + 1.5, 1.5 * (amplitudes - usual), usual - level + 2.5)
    return _Clues(packed(detail), packed(others[..., :height, :width].contiguous()), wiener.sub_(own), energies)


class _Estimator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(2 * PLANES, _WIDTHS[0], gain=0.7)
        self.of_energies = Convolution(FILTERED + 3 + ORIENTED, _WIDTHS[1], gain=0.5)
        self.encoders = nn.ModuleList([Block(_WIDTHS[0]), *map(NormalisedBlock, _WIDTHS[1:])])
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2, 2) for fine, coarse in pairwise(_WIDTHS))
        self.ups = nn.ModuleList(Convolution(coarse, 4 * fine, 1, gain=0.5) for fine, coarse in pairwise(_WIDTHS[1:]))
        self.decoders = nn.ModuleList(map(NormalisedBlock, _WIDTHS[1:]))
        self.embedding = nn.Buffer(embedding(), persistent=False)
        self.tail = Convolution(_WIDTHS[1], self.embedding.shape[1], 1, gain=0.1)

    def logits(self, features: Tensor) -> Tensor:
        return (self.tail(features).permute(0, 2, 3, 1) @ self.embedding.T).permute(0, 3, 1, 2)

    def forward(self, clues: _Clues) -> tuple[Tensor, Tensor]:
        """Features at half and at a quarter of the size."""
        levels = [self.encoders[0](self.head(_planes(clues.detail, clues.others)))]
        for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
            assert isinstance(down, Convolution)
            beside = self.of_energies(clues.energies) if len(levels) == 1 else None
            levels.append(encoder(descended(down, levels[-1], None, beside)))
        x = self.decoders[-1](levels.pop())
        for up, decoder in zip(self.ups[::-1], self.decoders[-2::-1], strict=True):
            assert isinstance(up, Convolution)
            x = decoder(ascended(up, x, levels.pop()))
        return levels[0], x


class LocalNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.estimator = _Estimator()
        self.step_gates = Convolution(_WIDTHS[1], 1 + FILTERED, 1, gain=0.1)
        self.step_gates.bias.detach()[0] = 2.5  # that of no step
        self.to_fine = Convolution(_WIDTHS[0], FINE, 1, gain=0.5)
        self.to_coarse = Convolution(_WIDTHS[1], COARSE, 1, gain=0.5)
        self.stages = nn.ModuleList(Stage(PLANES + 4, FINE, COARSE) for _ in range(2))
        self.last_gates = Convolution(FINE, 4, 1, gain=0.1)

    def logits(self, picture: Tensor) -> Tensor:
        """(B, rungs, H / CELL, W / CELL), at a third of the cost of restoring."""
        return self.estimator.logits(self.estimator(_clues(picture))[1])

    def forward(self, picture: Tensor) -> tuple[Tensor, Tensor]:
        """The restored picture, and the logits."""
        clues = _clues(picture)
        fine, coarse = self.estimator(clues)
        logits, state = self.estimator.logits(coarse), (self.to_fine(fine), self.to_coarse(coarse))
        gates = self.step_gates(coarse).contiguous().softmax(1)[:, 1:]
        step = (functional.interpolate(gates, scale_factor=2, mode="bilinear")[:, :, None] * clues.steps).sum(1) / _UNIT
        change = _planes(step, torch.zeros_like(clues.detail[:, 4:]))
        for stage, beside in zip(self.stages, (2 * step, clues.detail[:, :4]), strict=True):
            assert isinstance(stage, Stage)
            state = stage(_planes(clues.detail + change, beside), state)
            change = change + stage.tail(state[0])
        # Where nothing is to be undone, a gate returns the input exactly.
        share = unpacked((2 * self.last_gates(state[0]) + 1).sigmoid(), 1)
        return picture.addcmul(unpacked(change, 3), share, value=_UNIT), logits
