"""Coadds the whole picture, in overlapping tiles that each take the kernels of their own place."""

from itertools import product

import torch
from torch import Tensor

from adpdeblur.burst.coadding import coadded, still
from adpdeblur.burst.frames import Burst
from adpdeblur.burst.kernels import Kernels
from adpdeblur.estimate.box import Box
from adpdeblur.operators.fourier import outer
from adpdeblur.operators.threads import side_by_side
from adpdeblur.progress import Progress, Report

_SIDE, _FADE = 400, 24  # of a tile at the most, and how far it fades into its neighbours


def _share(tile: Box, whole: Box) -> Tensor:
    """Over the tile with its fades. Those of all tiles sum to 1."""
    lines = []
    for first, last, end in zip(*tile, whole.stop, strict=True):
        places = torch.arange(max(first - _FADE, 0), min(last + _FADE, end)) + 0.5
        rising, falling = (((depth + _FADE) / (2 * _FADE)).clamp(0, 1) for depth in (places - first, last - places))
        lines.append((rising if first else 1 + 0 * rising) * (falling if last < end else 1))
    return outer(lines)


def merged(burst: Burst, kernels: Kernels, kernel: Tensor, report: Report) -> tuple[Tensor, Tensor]:
    """Values (C, H, W) under `kernel`, and each frame's share of them."""
    whole, reach = burst.box, kernel.shape[-1] // 2
    counts = (max(-(-side // _SIDE), nodes) for side, nodes in zip(whole.shape, kernels.nodes.shape, strict=False))
    spans = (
        [(side * at // count, side * (at + 1) // count) for at in range(count)]
        for side, count in zip(whole.shape, counts, strict=True)
    )
    tiles = [Box(*zip(*each, strict=True)) for each in product(*spans)]

    def coadd(tile: Box) -> tuple[Box, Tensor, Tensor]:
        kept, (own, weights) = tile.grown(_FADE).within(whole), kernels.at(tile.middle, whole.shape)
        crop = burst.crop(kept, 2 * reach)
        trust = still(crop.frames.mean(1), crop.known, own)
        values = coadded(crop.frames, trust * crop.inner(reach // 2), own, weights, kernel, crop.scene)
        inside = kept.inside(crop.box)
        return kept, _share(tile, whole) * values[:, *inside], weights * trust[:, *inside].mean((1, 2))

    values, used = torch.zeros(burst.alone.frame.channels, *whole.shape), torch.zeros(len(burst.frames))
    with side_by_side(coadd, tiles) as outcomes:
        for done, (box, part, weights) in enumerate(outcomes, 1):
            values[:, *box.slices] += part
            used += weights
            report(Progress("merging the frames", done, len(tiles)))
    return values, used / used.sum()
