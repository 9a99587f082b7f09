"""The shipped local network on working values (B, C, H, W) of any size and any number of channels."""

from pathlib import Path

from torch import Tensor
from torch.nn import functional

from adpdeblur.local.network import ALIGNMENT, CELL, LocalNetwork
from adpdeblur.networks.files import shipped_network
from adpdeblur.networks.layers import mirrored_to
from adpdeblur.operators.colour import from_opponent, to_opponent

SHIPPED, KIND = Path(__file__).with_name("local.safetensors"), "adpdeblur local network"
MARGIN = 64  # px, beyond which a cut hardly shows in its results


def _network() -> LocalNetwork:
    return shipped_network(LocalNetwork, SHIPPED, KIND)


def _as_colours(values: Tensor) -> Tensor:
    colours = values if values.shape[1] == 3 else values.mean(1, keepdim=True).expand(-1, 3, -1, -1)
    return to_opponent(mirrored_to(colours.cpu().float(), ALIGNMENT).clamp(0, 1))


def shares_of(values: Tensor) -> Tensor:
    """(B, rungs, H / CELL, W / CELL), from the mean of the channels unless there are three."""
    rows, columns = (-(-side // CELL) for side in values.shape[2:])
    logits = _network().logits(_as_colours(values))
    return functional.softmax(logits[..., :rows, :columns].contiguous(), 1)


def restored(values: Tensor) -> Tensor:
    """Three channels are RGB, and any others are pictures of their own. What lies beyond 0..1 is kept."""
    pictures = values if values.shape[1] == 3 else values.flatten(0, 1)[:, None]
    seen = _as_colours(pictures)
    change = from_opponent(_network()(seen)[0] - seen)[..., : values.shape[2], : values.shape[3]]
    return values + (change if values.shape[1] == 3 else change.mean(1).view(values.shape)).to(values)
