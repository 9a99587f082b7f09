"""The level that nothing in a picture of lights lies below."""

from functools import partial

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.windows import spread_windows
from adpdeblur.operators.blur import downsample_kernel
from adpdeblur.operators.filters import binomial_filter, dilate, erode
from adpdeblur.operators.fourier import along, fast_length, from_spectrum, space_of, spectrum_of, transfer

_BLOCK = 4  # pixels down and across that are averaged against the noise
_LEAST_CELL = 64  # pixels down and across that share one floor
_LOW = 0.1  # the share of a cell that must be flat
# In σ of a block: how far that quantile lies below a flat background, and how far the darkest block may lie below it.
_UNDER, _BY_CHANCE = 1.0, 2.3
_HELD = 0.9  # of the kernel's light, within its reach
_LEFT, _RIPPLE = 0.27, 3.5  # the share of σ that the smoothing leaves, and the depth of its ripples in that
_DWARFED = 0.1  # of the contrast nearby: a shallower dip is only the gap between a light and its neighbour
_DEEPER, _DEEPER_NEAR = 5.0, 2.5  # a dark detail may be so much deeper than the blur shows it
_COARSE = 8  # side of a volume's blocks
_POLARITY_DEPTH, _POLARITY_SIDE, _POLARITY_WINDOWS = 8, 192, 9
_BRIGHT_LEVELS, _BRIGHT_DETAILS = 1.5, 1.25  # how much further above the median they reach than below it
_DARKEST = 0.002  # the share of a volume that may lie below its floor


def _in_cells(values: Tensor, sides: list[int]) -> Tensor:
    """(B, C, H, W) as (B, C, rows, columns, all within one cell), filled up with NaN."""
    values = functional.pad(values, [0, -values.shape[3] % sides[1], 0, -values.shape[2] % sides[0]], value=torch.nan)
    return values.unfold(2, sides[0], sides[0]).unfold(3, sides[1], sides[1]).flatten(4)


def _slopes(on_device: Tensor) -> Tensor:
    """(B, C, 2): down and across, of a plane through the darker blocks, by quantile regression."""
    blocks = on_device.cpu()  # the fit needs float64, which mps lacks
    places = torch.cartesian_prod(*(torch.arange(side) - side / 2 for side in blocks.shape[2:]))
    terms = functional.pad(places.double(), [0, 1], value=1)
    seen, values = blocks.isfinite().flatten(2)[..., None], blocks.nan_to_num().flatten(2)[..., None].double()
    misfit = values - blocks.flatten(2).nanquantile(2 * _LOW, -1).nan_to_num()[..., None, None]
    least = 1e-3 * misfit.abs().mean(2, keepdim=True) + 1e-30
    for _ in range(15):
        weighted = (terms * seen * torch.where(misfit > 0, 2 * _LOW, 1 - 2 * _LOW) / (misfit.abs() + least)).mT
        plane = torch.linalg.pinv(weighted @ terms) @ (weighted @ values)
        misfit = values - terms @ plane
    return plane[..., :2, 0].to(on_device)


def _plane(slopes: Tensor, shape: tuple[int, ...], step: int) -> Tensor:
    """Through 0 at the first block's middle, at samples that are `step` pixels wide."""
    rows, columns = (((torch.arange(side) + 0.5) * step / _BLOCK - 0.5).to(slopes) for side in shape)
    return slopes[..., :1, None] * along(rows, -2) + slopes[..., 1:, None] * columns


def _block_means(data: Tensor, weights: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """NaN where much of a block is unknown; and the mean of W²."""
    pool = partial(functional.avg_pool2d, kernel_size=side, ceil_mode=True)
    precision = pool(weights.square().expand_as(data))
    blocks = pool(weights.square() * data) / precision
    return blocks.masked_fill(pool((weights > 0).to(data)) < 0.7, torch.nan), precision


def _wide_floor(data: Tensor, weights: Tensor, sigma: float, kernel_shape: tuple[int, ...]) -> Tensor:
    """Under the sky or the slide.

    Where the darkest tenth of a cell is flat, the background is in plain view, and it is the floor. The less flat it
    is, the more the blur may have filled in, and the further down the floor lies.
    """
    shape, (blocks, precision) = space_of(data), _block_means(data, weights, _BLOCK)
    slopes, cell = _slopes(blocks), max(_LEAST_CELL, 2 * max(kernel_shape)) / _BLOCK
    sides = [-(-side // max(round(side / cell), 1)) for side in blocks.shape[2:]]
    cells = _in_cells(blocks - _plane(slopes, space_of(blocks), _BLOCK), sides)
    noise = sigma / _BLOCK * _in_cells(precision + 0 * blocks, sides).nanquantile(1 - _LOW, -1).rsqrt()
    low, lowest = cells.nanquantile(_LOW, -1), cells.nan_to_num(torch.inf).amin(-1)
    floors = low + _UNDER * noise - _DEEPER * (low - lowest - _BY_CHANCE * noise).clamp(min=0)
    # An unseen cell takes the lowest floor. Each takes its lowest neighbour's, so interpolation never lifts one.
    known = floors[floors.isfinite()]
    floors = floors.nan_to_num(float(known.min() if len(known) else 2 * data.min() - data.max()))
    floors = erode(floors, (1, 1))
    return functional.interpolate(floors, shape, mode="bilinear") + _plane(slopes, shape, 1)


def _reach(kernel: Tensor) -> int:
    plane = kernel.mean(0).clamp(min=0)
    rows, columns = ((torch.arange(side, device=plane.device) - side // 2).abs() for side in plane.shape)
    held = torch.bincount(rows[:, None].maximum(columns).flatten().cpu(), plane.flatten().cpu()).cumsum(0)
    return int((held < _HELD * held[-1]).sum()) + 2


def _without_defects(data: Tensor) -> Tensor:
    """The median of 3×3 pixels, which has no dead pixels or columns."""
    return functional.pad(data, [1] * 4, "circular").unfold(2, 3, 1).unfold(3, 3, 1).flatten(4).median(4).values


def _near_floor(data: Tensor, noise: Tensor, reach: int) -> Tensor:
    """Under a star on a galaxy: the least within the kernel's reach, and lower where there is dark detail."""
    smooth, reaches = binomial_filter(_without_defects(data), 2), (reach, reach)

    def most(values: Tensor) -> Tensor:
        return values.min() + dilate(values - values.min(), reaches)

    highest = most(smooth)
    contrast = most(highest) - smooth
    depth = (erode(highest, reaches) - smooth - _RIPPLE * _LEFT * noise - _DWARFED * contrast).clamp(min=0)
    floor = erode(smooth, reaches).minimum(erode(smooth - _DEEPER_NEAR * depth, (1, 1)))
    return binomial_filter(floor, 2).minimum(smooth)


def estimate_picture_floor(data: Tensor, weights: Tensor, precision: Tensor, sigma: float, kernel: Tensor) -> Tensor:
    """For a batch of pictures, where `precision` is W² without holes."""
    near = _near_floor(data, sigma * precision.rsqrt(), _reach(kernel))
    return _wide_floor(data, weights, sigma, kernel.shape[1:]).maximum(near)


def estimate_volume_floor(observation: Observation, kernel: Tensor) -> float:
    """The darkest level in view, less the haze that the rest of the volume casts there. One level serves all blocks."""
    planes = (Box.of((1, *observation.box.shape[1:]), (depth, 0, 0)) for depth in range(observation.box.shape[0]))
    blocks = torch.cat([_block_means(*observation.crop(plane), _COARSE)[0][0] for plane in planes])
    seen = blocks.isfinite()
    if not seen.any():
        return 0.0
    levels, places = blocks.nan_to_num(torch.inf).flatten().topk(1 + int(_DARKEST * seen.sum()), largest=False)
    by_chance = _BY_CHANCE * observation.noise.sigma / _COARSE
    # As in a picture: where the darkest places are not level, they are dark detail and no background.
    darkest = float(levels[-1] + by_chance - _DEEPER_NEAR * (levels[-1] - levels[0] - by_chance).clamp(min=0))
    coarse = downsample_kernel(kernel.mean(0).cpu().float(), _COARSE)
    grid = tuple(fast_length(side + size) for side, size in zip(blocks.shape, coarse.shape, strict=True))
    light = spectrum_of((blocks - darkest).nan_to_num().clamp(min=0), grid)
    haze = from_spectrum(light * transfer(coarse, grid), grid)[Box.of(blocks.shape).slices]
    return darkest - float(haze.flatten()[places].mean().clamp(min=0))


def shines(observation: Observation) -> bool:
    """Whether the scene is light on a dark ground, as in fluorescence or the sky, so that it has a floor.

    An electron micrograph or a brightfield stack has none: its levels and its details reach as far down as up.
    """
    sides = (_POLARITY_DEPTH, _POLARITY_SIDE, _POLARITY_SIDE)[-observation.axes :]
    values, weights = observation.crops(spread_windows(observation.box, sides, _POLARITY_WINDOWS))
    if not weights.any():
        return True
    grey = fill_holes(values.mean(1, keepdim=True), weights).numpy()
    across = [0] * (grey.ndim - 2)
    levels = scipy.ndimage.gaussian_filter(
        scipy.ndimage.median_filter(grey, [1] * len(across) + [3, 3]), [*across, 1, 1]
    )
    details = levels - scipy.ndimage.gaussian_filter(levels, [*across, 5, 5])

    def leaning(sample: np.ndarray) -> float:
        low, middle, high = np.quantile(sample[weights.numpy() > 0], [0.001, 0.5, 0.999])
        return (high - middle) / max(middle - low, 1e-30)

    return bool(leaning(levels) > _BRIGHT_LEVELS or leaning(details) > _BRIGHT_DETAILS)
