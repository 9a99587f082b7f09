"""Where in a picture a given blur is, and nothing else: a small U-Net that reads what the kernel would have removed."""

from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk_box
from adpdeblur.networks.files import read_tensors
from adpdeblur.networks.layers import Block, Convolution
from adpdeblur.operators.colour import to_opponent
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import from_spectrum, grid_of, laplacian, power, spectrum_of, transfer

SHIPPED, KIND = Path(__file__).with_name("blur_map.safetensors"), "adpdeblur blur map"
_TILE, _MARGIN = 1024, 96
_ALIGNMENT = 16  # of the clues
_BANDS = ((0.003, 0.0), (0.01, 1.0), (0.1, 4.0))  # the λ below which |K|² / |D|² is a valley, and a low pass's variance
_CLUES = 2 * len(_BANDS) + 9
_WIDTHS = (16, 32, 48, 64, 64)  # from half the resolution down


def _filters(kernel: Tensor, grid: tuple[int, ...]) -> tuple[list[Tensor], Tensor]:
    """Responses that all pass white noise alike, and the kernel's length and width."""
    response, steepness = transfer(kernel, grid), laplacian(grid, kernel)
    gain, slope = power(response), steepness.sqrt()
    filters = [steepness, response.conj() * steepness / (gain + 0.02 * steepness)]
    for weight, variance in _BANDS:
        valley, band = weight * steepness / (gain + weight * steepness), slope * torch.exp(-variance / 2 * steepness)
        filters += [valley * band, (1 - valley) * band]
    places = torch.cartesian_prod(*(torch.arange(size).to(kernel) for size in kernel.shape)).T
    variances, axes = torch.linalg.eigh(torch.cov(places, correction=0, aweights=kernel.clamp(min=0).flatten()))
    down, right = torch.fft.fftfreq(grid[0])[:, None], torch.fft.rfftfreq(grid[1])
    filters += [(row * down + column * right).square() * torch.exp(-steepness / 2) for row, column in axes.T]
    alike = [each * ((each * each.conj()).real.mean() + 1e-12).rsqrt() for each in filters]
    return alike, (variances + 0.1).log() / 3


def clues(colours: Tensor, kernel: Tensor) -> Tensor:
    """At half the resolution, for opponent colours (3, H, W) and one plane of a kernel."""
    frame = Frame.around(grid_of(colours), (24, 24), 2)
    filters, sizes = _filters(kernel, frame.grid)
    spectrum = spectrum_of(frame.extend(colours[:1]))
    bands = (frame.crop(from_spectrum(spectrum, frame.grid, each)) for each in filters)  # one at a time, in the cache
    energies = (torch.cat([functional.avg_pool2d(band.square(), 2) for band in bands]) + 1e-7).log() / 2 + 4
    halved = functional.avg_pool2d(colours, 2)
    halved = torch.cat([2 * halved[:1] - 1.5, 5 * halved[1:]]).clamp(-4, 4)
    return torch.cat([energies, halved, sizes[:, None, None].expand(-1, *grid_of(halved))])


class Mapper(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        steps = list(pairwise(_WIDTHS))
        self.head = Convolution(_CLUES, _WIDTHS[0])
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2, 2, gain=1.4) for fine, coarse in steps)
        self.encoders = nn.ModuleList(Block(coarse) for _, coarse in steps)
        self.ups = nn.ModuleList(Convolution(coarse, fine, 1, gain=0.5) for fine, coarse in steps)
        self.decoders = nn.ModuleList(Block(fine) for fine, _ in steps)
        self.tail = Convolution(_WIDTHS[0], 1, 1, gain=0.1)

    def forward(self, planes: Tensor) -> Tensor:
        """Logits (B, 1, h, w) for a batch of clues."""
        levels = [self.head(planes.contiguous(memory_format=torch.channels_last))]
        for down, encoder in zip(self.downs, self.encoders, strict=True):
            levels.append(encoder(down(levels[-1].relu())))
        x = levels.pop()
        for up, decoder in reversed(list(zip(self.ups, self.decoders, strict=True))):
            x = decoder(levels.pop() + functional.interpolate(up(x), scale_factor=2, mode="bilinear"))
        return self.tail(x)


@cache
def _shipped() -> Mapper:
    mapper = Mapper()
    mapper.load_state_dict(read_tensors(SHIPPED, KIND)[0])
    return mapper.requires_grad_(False)


def _odds(observation: Observation, box: Box, kernel: Tensor) -> Tensor:
    values = filled(*observation.crops([box]))[0].clamp(-1, 2)
    colours = to_opponent(values if len(values) == 3 else values.mean(0).expand(3, -1, -1))
    planes = clues(functional.pad(colours, (0, box.shape[1] % 2, 0, box.shape[0] % 2), "replicate"), kernel)
    rows, columns = grid_of(planes)
    padded = functional.pad(planes, (0, -columns % _ALIGNMENT, 0, -rows % _ALIGNMENT), "replicate")
    return _shipped()(padded[None])[0, 0, :rows, :columns]


def blur_map(observation: Observation, kernel: Tensor) -> np.ndarray:
    """At half the resolution, from 0 (sharper, or mixed) to 255. Where the picture is even, it follows what is near."""
    whole = observation.box
    result = np.empty(shrunk_box(whole, 2).shape, np.uint8)
    for kept in (block.within(whole) for block in whole.blocks(_TILE)):
        read = kept.grown(_MARGIN).within(whole)
        own, around = (Box.of(shrunk_box(box, 2).shape, [at // 2 for at in box.start]) for box in (kept, read))
        odds = functional.avg_pool2d(_odds(observation, read, kernel)[None], 3, 1, 1, count_include_pad=False)
        result[own.slices] = (255 * odds[0][own.inside(around)].sigmoid()).round().byte().numpy()
    return result
