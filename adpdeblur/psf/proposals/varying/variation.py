"""A field that was found, and the nodes that it is given at."""

from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.psf.proposals.varying.survey import places_of

NODES = 9  # along each side. With 5, a turn's kernels differ so much from node to node that their blend is double
_FAINT = 2e-3  # of a kernel's peak


class Variation(NamedTuple):
    vary: str
    kind: str  # of candidate that its kernels resemble
    kernels: Tensor  # (1 or C, rows, columns, h, w), in the pixels of the picture that was surveyed
    words: str  # with lengths in the picture's own pixels
    misfit: float  # of the windows


def node_places(whole: Box) -> Tensor:
    return places_of(torch.cartesian_prod(*(torch.linspace(0, side, NODES) for side in whole.shape)), whole)


def on_nodes(kernels: Tensor) -> Tensor:
    """From centred, odd squares (..., nodes, side, side): without their faint outskirts, in the least common frame."""
    kernels = kernels * (kernels > _FAINT * kernels.amax((-2, -1), keepdim=True))
    middle = kernels.shape[-1] // 2
    down, across = (kernels.flatten(0, -3).amax(0).nonzero() - middle).abs().amax(0).tolist()
    kernels = kernels[..., middle - down : middle + down + 1, middle - across : middle + across + 1].double()
    return (kernels / kernels.sum((-2, -1), keepdim=True)).reshape(-1, NODES, NODES, *kernels.shape[-2:])
