"""The blur-map network: it says which blur acts at each place of a picture, and restores it with no kernel given.

A U-Net gives each atom of a kernel dictionary its probability at each place. It also blends the Wiener deconvolutions
under the dictionary's disks, and two small U-Nets correct that blend.

The network takes (B, 3, H, W) in opponent colours, with values from 0 to 1 and sides that are multiples of ALIGNMENT.
`infer_blur_map` and `restore_blindly` take working values of any size and any number of channels.
"""

import math
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.models.dictionary import ATOMS, RADII, Atom, kernel_of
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

SHIPPED, KIND = Path(__file__).with_name("blur_map.safetensors"), "adpdeblur local network"
ALIGNMENT = 16
CELL = 4  # px, the side of the places of a blur map
MARGIN = 64  # px, beyond which a cut hardly shows in its results

_WIDTHS = (32, 64, 96, 128)  # channels of the estimator, from half the resolution down
_FINE, _COARSE = 48, 96  # those of the correcting stages
_FILTERED = len(RADII) - 1  # disks with a Wiener filter. The last one only says that the picture wants downsampling
_WIENER = 0.004  # the weight of ‖∇x‖², which suits a noise of about 0.005
_BANDS = {1.2: 8, 6.0: 6}  # directions of the band passes for each variance
_ORIENTED = sum(_BANDS.values())
_GAP = 24  # the least that lies between a picture's opposite sides on the periodic grid
_UNIT = 1 / 8  # of detail


def _embed_atoms() -> Tensor:
    """(atoms, terms). An atom's logit is a sum of these terms, so what is learned of one serves its neighbours."""
    sizes = list(dict.fromkeys((atom.kind, atom.length) for atom in ATOMS))
    kinds = list(dict.fromkeys(atom.kind for atom in ATOMS))

    def terms(atom: Atom) -> list[float]:
        row = [float((atom.kind, atom.length) == each) for each in sizes]
        row += [float(atom.kind == each) for each in kinds]
        angle, waves = math.radians(atom.degrees), []
        for order in (2, 4, 6, 8, 10):
            # A longer streak shows its direction more finely.
            strength = min(atom.length / (2 * order), 1) if atom.kind == "streak" else 0
            waves += [strength * math.cos(order * angle), strength * math.sin(order * angle)]
        size = math.log((atom.length + 1) / 8)
        return [*row, size, size**2 / 2, *waves, *(size * each for each in waves)]

    return torch.tensor([terms(atom) for atom in ATOMS])


@lru_cache(maxsize=4)
def _wiener_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (_FILTERED, ...), which are real since disks are symmetric."""
    kernels = (torch.from_numpy(kernel_of(atom)).to(device, torch.float32) for atom in ATOMS[1 : 1 + _FILTERED])
    blurs = torch.stack([transfer(kernel, grid).real for kernel in kernels])
    return blurs / (blurs.square() + _WIENER * laplacian(grid, blurs))


@lru_cache(maxsize=4)
def _oriented_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (_ORIENTED, ...) of band passes, each for the waves in one direction. A streak spares only some."""
    down, right = torch.fft.fftfreq(grid[0], device=device)[:, None], torch.fft.rfftfreq(grid[1], device=device)
    steepness, direction = laplacian(grid, right), torch.atan2(down, right)
    bands = (
        (direction - math.pi * turn / count).cos() ** count * variance * steepness * (-variance / 2 * steepness).exp()
        for variance, count in _BANDS.items()
        for turn in range(count)
    )
    return torch.stack(list(bands))


def _make_periodic(x: Tensor) -> Tensor:
    """Beyond each side, its mirror image fades into that of the opposite one."""
    for axis in (-2, -1):
        length = x.shape[axis]
        gap = fast_length(length + _GAP, 2) - length
        mirrored = torch.arange(gap, device=x.device).clamp(max=length - 1)
        after, before = x.index_select(axis, length - 1 - mirrored), x.index_select(axis, mirrored.flip(0))
        blend = torch.linspace(0, math.pi / 2, gap, device=x.device).sin().square()
        x = torch.cat([x, after.lerp(before, along(blend, axis))], axis)
    return x


def _pixel_phases(x: Tensor, like: Tensor) -> Tensor:
    """(B, C, 4, H / 2, W / 2): each 2×2 pixels of the part of x that is `like` (B, C, H, W), and so no gap."""
    x = x[..., : like.shape[2], : like.shape[3]]
    return x.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4).flatten(2, 3)


def _join_planes(*parts: Tensor) -> Tensor:
    """Joins along the channels, and keeps those last in memory."""
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)


class _Inputs(NamedTuple):
    """What the network is shown of a picture."""

    detail: Tensor  # packed
    others: Tensor  # packed: the finest detail, detail over its local contrast, and the nearness of clipping
    steps: Tensor  # (B, _FILTERED, 4, H / 2, W / 2): what each Wiener filter adds to the luminance
    # At a quarter of the size: the gradient under each Wiener filter, which the right disk gathers and a wrong one
    # spreads; and the detail in each direction.
    energies: Tensor


def _steepness(phases: Tensor) -> Tensor:
    """Roberts' cross of `_pixel_phases`, at a quarter of the picture's size."""
    a, b, c, d = phases.unbind(2)
    return functional.avg_pool2d((a - d).abs_() + (b - c).abs_(), 2)


def _encode_picture(picture: Tensor) -> _Inputs:
    height, width = grid_of(picture)
    whole = _make_periodic(picture)
    light = whole[:, :1]
    detail = (whole - gaussian_filter(whole, 16))[..., :height, :width] / _UNIT

    band = light - gaussian_filter(light, 3)
    finest = asinh(300 * (light - gaussian_filter(light, 0.5))) / 2
    normalised = band * (gaussian_filter(band.square(), 25).clamp(min=0) + 1e-5).rsqrt()
    brightest = 3 * from_opponent(whole).amax(1, keepdim=True) - 1.5
    others = torch.cat([finest, normalised, brightest], 1)[..., :height, :width]

    wiener = _pixel_phases(apply_filter(light, _wiener_filters(grid_of(whole), whole.device)), picture)
    unfiltered = _pixel_phases(light, picture)
    slopes = (torch.cat([_steepness(unfiltered), _steepness(wiener)], 1) + 3e-3).log()
    level = slopes.mean(1, keepdim=True)

    bands = apply_filter(light, _oriented_filters(grid_of(whole), whole.device))[..., :height, :width]
    amplitudes = (functional.avg_pool2d(bands.abs_(), CELL) + 2e-4).log()
    usual = amplitudes.mean(1, keepdim=True)
    energies = _join_planes(2 * (slopes - level), level / 2 + 1.5, 1.5 * (amplitudes - usual), usual - level + 2.5)
    return _Inputs(pack(detail), pack(others.contiguous()), wiener.sub_(unfiltered), energies)


class _Estimator(nn.Module):
    """The U-Net that tells the atoms apart."""

    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(2 * PLANES, _WIDTHS[0], gain=0.7)
        self.of_energies = Convolution(_FILTERED + 3 + _ORIENTED, _WIDTHS[1], gain=0.5)
        self.encoders = nn.ModuleList([Block(_WIDTHS[0]), *map(NormalisedBlock, _WIDTHS[1:])])
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2, 2) for fine, coarse in pairwise(_WIDTHS))
        self.ups = nn.ModuleList(Convolution(coarse, 4 * fine, 1, gain=0.5) for fine, coarse in pairwise(_WIDTHS[1:]))
        self.decoders = nn.ModuleList(map(NormalisedBlock, _WIDTHS[1:]))
        self.embedding = nn.Buffer(_embed_atoms(), persistent=False)
        self.tail = Convolution(_WIDTHS[1], self.embedding.shape[1], 1, gain=0.1)

    def logits(self, features: Tensor) -> Tensor:
        return (self.tail(features).permute(0, 2, 3, 1) @ self.embedding.T).permute(0, 3, 1, 2)

    def forward(self, inputs: _Inputs) -> tuple[Tensor, Tensor]:
        """Features at half and at a quarter of the size."""
        levels = [self.encoders[0](self.head(_join_planes(inputs.detail, inputs.others)))]
        for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
            assert isinstance(down, Convolution)
            beside = self.of_energies(inputs.energies) if len(levels) == 1 else None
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
        self.step_gates = Convolution(_WIDTHS[1], 1 + _FILTERED, 1, gain=0.1)
        self.step_gates.bias.detach()[0] = 2.5  # that of no step
        self.to_fine = Convolution(_WIDTHS[0], _FINE, 1, gain=0.5)
        self.to_coarse = Convolution(_WIDTHS[1], _COARSE, 1, gain=0.5)
        self.stages = nn.ModuleList(Stage(PLANES + 4, _FINE, _COARSE) for _ in range(2))
        self.last_gates = Convolution(_FINE, 4, 1, gain=0.1)

    def logits(self, picture: Tensor) -> Tensor:
        """(B, atoms, H / CELL, W / CELL), at a third of the cost of restoring."""
        return self.estimator.logits(self.estimator(_encode_picture(picture))[1])

    def forward(self, picture: Tensor) -> tuple[Tensor, Tensor]:
        """The restored picture, and the logits."""
        inputs = _encode_picture(picture)
        fine, coarse = self.estimator(inputs)
        logits = self.estimator.logits(coarse)
        state = self.to_fine(fine), self.to_coarse(coarse)

        gates = self.step_gates(coarse).contiguous().softmax(1)[:, 1:]
        gates = functional.interpolate(gates, scale_factor=2, mode="bilinear")
        step = (gates[:, :, None] * inputs.steps).sum(1) / _UNIT
        change = _join_planes(step, torch.zeros_like(inputs.detail[:, 4:]))
        for stage, beside in zip(self.stages, (2 * step, inputs.detail[:, :4]), strict=True):
            assert isinstance(stage, Stage)
            state = stage(_join_planes(inputs.detail + change, beside), state)
            change = change + stage.tail(state[0])
        # Where nothing is to be undone, a gate returns the input exactly.
        blend = unpack((2 * self.last_gates(state[0]).float() + 1).sigmoid(), 1)
        return picture.addcmul(unpack(change, 3), blend, value=_UNIT), logits


def _load_network() -> BlurMapNetwork:
    return load_shipped_network(BlurMapNetwork, SHIPPED, KIND)


def _to_network_input(values: Tensor) -> Tensor:
    colours = values if values.shape[1] == 3 else values.mean(1, keepdim=True).expand(-1, 3, -1, -1)
    return to_opponent(pad_to_multiple(colours.cpu().float(), ALIGNMENT).clamp(0, 1))


def infer_blur_map(values: Tensor) -> Tensor:
    """Probabilities (B, atoms, H / CELL, W / CELL) for (B, C, H, W). Channels other than RGB are averaged."""
    rows, columns = (-(-side // CELL) for side in values.shape[2:])
    logits = _load_network().logits(_to_network_input(values))
    return functional.softmax(logits[..., :rows, :columns].contiguous(), 1)


def restore_blindly(values: Tensor) -> Tensor:
    """For (B, C, H, W). Three channels are RGB, and any others are pictures of their own. Values beyond 0..1 stay."""
    pictures = values if values.shape[1] == 3 else values.flatten(0, 1)[:, None]
    seen = _to_network_input(pictures)
    change = from_opponent(_load_network()(seen)[0] - seen)[..., : values.shape[2], : values.shape[3]]
    return values + (change if values.shape[1] == 3 else change.mean(1).view(values.shape)).to(values)
