"""The shipped local network on working values (B, C, H, W) of any size and any number of channels."""

import math
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.kernels import shapes
from adpdeblur.models.layers import (
    PLANES,
    Block,
    Convolution,
    NormalisedBlock,
    Stage,
    ascend,
    asinh,
    descend,
    pack,
    pad_to_multiple,
    unpack,
)
from adpdeblur.models.weights import load_shipped_network
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.fourier import (
    Grid,
    along,
    apply_filter,
    fast_length,
    gaussian_filter,
    grid_of,
    laplacian,
    transfer,
)

# --- The blurs that the local network tells apart, and the filters that show them.


class Atom(NamedTuple):
    kind: str  # none, disk, streak or shake
    length: float = 0.0  # in pixels; a disk's diameter
    degrees: float = 0.0


RADII = (1, 1.5, 2.1, 2.8, 3.6, 4.5, 5.6, 6.9, 8.5, 10.5, 14)
FILTERED = len(RADII) - 1  # the last disk only says that the picture wants shrinking
_STREAKS = {4: 4, 6.5: 8, 10: 12, 15: 16, 24: 20}  # directions for each length
SHAKES = (6, 12, 24, 48)  # any path of about this length, so these have no kernel
ATOMS = (
    Atom("none"),
    *(Atom("disk", 2 * radius) for radius in RADII),
    *(Atom("streak", length, 180 * turn / count) for length, count in _STREAKS.items() for turn in range(count)),
    *(Atom("shake", length) for length in SHAKES),
)
WITH_KERNELS = len(ATOMS) - len(SHAKES)
_BANDS = {1.2: 8, 6.0: 6}  # directions for each variance
ORIENTED = sum(_BANDS.values())
_EDGE = 0.07  # σ of a disk's rim, over its radius: no lens draws it sharp
_GRID = (48, 48)
_WIENER = 0.004  # the weight of ‖∇x‖², which suits a noise of about 0.005


def embedding() -> Tensor:
    """(rungs, terms). A rung's logit is a sum of these terms, so what is learned of one serves its neighbours."""
    groups, kinds = (list(dict.fromkeys(rung[:parts] for rung in ATOMS)) for parts in (2, 1))

    def terms(rung: Atom) -> list[float]:
        size, angle = math.log((rung.length + 1) / 8), math.radians(rung.degrees)
        # A longer streak shows its direction more finely.
        waves = [
            (rung.kind == "streak") * min(rung.length / (2 * order), 1) * wave(order * angle)
            for order in (2, 4, 6, 8, 10)
            for wave in (math.cos, math.sin)
        ]
        own = [*(float(rung[:2] == each) for each in groups), *(float(rung[:1] == each) for each in kinds)]
        return [*own, size, size**2 / 2, *waves, *(size * each for each in waves)]

    return torch.tensor([terms(rung) for rung in ATOMS])


@cache
def kernel_of(rung: Atom) -> np.ndarray:
    if rung.kind == "streak":
        return shapes.streak(rung.length, rung.degrees)
    if rung.kind != "disk":
        return np.ones((1, 1))
    kernel, line = shapes.disk(rung.length / 2), shapes.gaussian_line(_EDGE * rung.length / 2)
    for axis in range(2):
        kernel = np.apply_along_axis(np.convolve, axis, kernel, line)
    return kernel


def scene_amplitudes(kernel: np.ndarray) -> Tensor:
    """The amplitudes of a typical scene under this kernel, so that distances between them are errors in the picture."""
    response = transfer(torch.from_numpy(kernel).float(), _GRID).real
    return (response * (laplacian(_GRID, response) + 0.05).rsqrt()).flatten()


@cache
def atom_amplitudes() -> Tensor:
    """Of the rungs that have kernels."""
    return torch.stack([scene_amplitudes(kernel_of(rung)) for rung in ATOMS[:WITH_KERNELS]])


@cache
def atom_distances() -> Tensor:
    return torch.cdist(atom_amplitudes(), atom_amplitudes())


@lru_cache(maxsize=4)
def wiener_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (FILTERED, ...), which are real since disks are symmetric."""
    kernels = (torch.from_numpy(kernel_of(rung)).to(device, torch.float32) for rung in ATOMS[1 : 1 + FILTERED])
    blurs = torch.stack([transfer(kernel, grid).real for kernel in kernels])
    return blurs / (blurs.square() + _WIENER * laplacian(grid, blurs))


@lru_cache(maxsize=4)
def oriented_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (ORIENTED, ...) of band passes, each for the waves in one direction. A streak spares only some."""
    down, right = torch.fft.fftfreq(grid[0], device=device)[:, None], torch.fft.rfftfreq(grid[1], device=device)
    steepness, direction = laplacian(grid, right), torch.atan2(down, right)
    bands = (
        (direction - math.pi * turn / count).cos() ** count * variance * steepness * (-variance / 2 * steepness).exp()
        for variance, count in _BANDS.items()
        for turn in range(count)
    )
    return torch.stack(list(bands))


# --- A U-Net gives each rung of the ladder its share of each place. It also blends the disks' Wiener deconvolutions,
# and two small U-Nets correct the blend.
#
# Pictures are (B, 3, H, W) in opponent colours, with values from 0 to 1 and sides that are multiples of ALIGNMENT.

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
    band = light - gaussian_filter(light, 3)
    finest = asinh(300 * (light - gaussian_filter(light, 0.5))) / 2
    normalised = band * (gaussian_filter(band.square(), 25).clamp(min=0) + 1e-5).rsqrt()
    others = torch.cat([finest, normalised, 3 * from_opponent(whole).amax(1, keepdim=True) - 1.5], 1)
    wiener = _quarters(apply_filter(light, wiener_filters(grid_of(whole), whole.device)), picture)
    own = _quarters(light, picture)

    def steepness(x: Tensor) -> Tensor:
        return functional.avg_pool2d((x[:, :, 0] - x[:, :, 3]).abs_() + (x[:, :, 1] - x[:, :, 2]).abs_(), 2)

    slopes = (torch.cat([steepness(own), steepness(wiener)], 1) + 3e-3).log()
    level = slopes.mean(1, keepdim=True)
    height, width = grid_of(picture)
    detail = (whole - gaussian_filter(whole, 16))[..., :height, :width] / _UNIT
    bands = apply_filter(light, oriented_filters(grid_of(whole), whole.device))[..., :height, :width]
    amplitudes = (functional.avg_pool2d(bands.abs_(), CELL) + 2e-4).log()
    usual = amplitudes.mean(1, keepdim=True)
    energies = _planes(2 * (slopes - level), level / 2 + 1.5, 1.5 * (amplitudes - usual), usual - level + 2.5)
    return _Clues(pack(detail), pack(others[..., :height, :width].contiguous()), wiener.sub_(own), energies)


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
            levels.append(encoder(descend(down, levels[-1], None, beside)))
        x = self.decoders[-1](levels.pop())
        for up, decoder in zip(self.ups[::-1], self.decoders[-2::-1], strict=True):
            assert isinstance(up, Convolution)
            x = decoder(ascend(up, x, levels.pop()))
        return levels[0], x


class BlurMapNetwork(nn.Module):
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
        share = unpack((2 * self.last_gates(state[0]) + 1).sigmoid(), 1)
        return picture.addcmul(unpack(change, 3), share, value=_UNIT), logits


# --- The shipped local network on working values (B, C, H, W) of any size and any number of channels.

SHIPPED, KIND = Path(__file__).with_name("blur_map.safetensors"), "adpdeblur local network"
MARGIN = 64  # px, beyond which a cut hardly shows in its results


def _network() -> BlurMapNetwork:
    return load_shipped_network(BlurMapNetwork, SHIPPED, KIND)


def _as_colours(values: Tensor) -> Tensor:
    colours = values if values.shape[1] == 3 else values.mean(1, keepdim=True).expand(-1, 3, -1, -1)
    return to_opponent(pad_to_multiple(colours.cpu().float(), ALIGNMENT).clamp(0, 1))


def infer_blur_map(values: Tensor) -> Tensor:
    """(B, rungs, H / CELL, W / CELL), from the mean of the channels unless there are three."""
    rows, columns = (-(-side // CELL) for side in values.shape[2:])
    logits = _network().logits(_as_colours(values))
    return functional.softmax(logits[..., :rows, :columns].contiguous(), 1)


def restore_blindly(values: Tensor) -> Tensor:
    """Three channels are RGB, and any others are pictures of their own. What lies beyond 0..1 is kept."""
    pictures = values if values.shape[1] == 3 else values.flatten(0, 1)[:, None]
    seen = _as_colours(pictures)
    change = from_opponent(_network()(seen)[0] - seen)[..., : values.shape[2], : values.shape[3]]
    return values + (change if values.shape[1] == 3 else change.mean(1).view(values.shape)).to(values)
