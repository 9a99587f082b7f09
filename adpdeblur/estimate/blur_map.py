"""Where in a picture a given blur is, and nothing else: a small U-Net that reads what the kernel would have removed."""

from functools import cache
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.guide.layers import Block, Convolution
from adpdeblur.guide.weights import read_tensors
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import from_spectrum, grid_of, laplacian, power, transfer

SHIPPED, KIND = Path(__file__).with_name("blur_map.safetensors"), "adpdeblur blur map"
LONGEST = 28  # px: a longer blur is mapped in a shrunk picture
ALIGNMENT = 32  # of both sides
_BANDS = ((0.003, 0.0), (0.01, 1.0), (0.1, 4.0))  # the λ below which |K|² / |D|² is a valley, and a low pass's variance
_CLUES = 2 * len(_BANDS) + 9
_WIDTHS = (16, 32, 48, 64, 64)  # from half the resolution down


def _filters(kernel: Tensor, grid: tuple[int, ...]) -> tuple[Tensor, Tensor]:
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
    stack = torch.stack([each.to(response) for each in filters])
    return stack * (power(stack).mean((1, 2), keepdim=True) + 1e-12).rsqrt(), (variances + 0.1).log() / 3


def clues(colours: Tensor, kernel: Tensor) -> Tensor:
    """At half the resolution, for opponent colours (3, H, W) and one plane of a kernel."""
    frame = Frame.around(grid_of(colours), (24, 24), 2)
    filters, sizes = _filters(kernel, frame.grid)
    bands = frame.crop(from_spectrum(torch.fft.rfft2(frame.extend(colours[0])) * filters, frame.grid))
    energies = (functional.avg_pool2d(bands.square(), 2) + 1e-7).log() / 2 + 4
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


def blurred_odds(colours: Tensor, kernel: Tensor) -> Tensor:
    """Logits at half the resolution. Where the picture is too even to tell, they follow its surroundings."""
    height, width = grid_of(colours)
    planes = clues(functional.pad(colours, (0, width % 2, 0, height % 2), "replicate"), kernel)
    rows, columns = grid_of(planes)
    padded = functional.pad(planes, (0, -columns % (ALIGNMENT // 2), 0, -rows % (ALIGNMENT // 2)), "replicate")
    return _shipped()(padded[None])[0, 0, :rows, :columns]
