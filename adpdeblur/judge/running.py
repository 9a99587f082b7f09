"""The shipped judge on pictures of any size."""

from pathlib import Path

import torch
from torch import Tensor

from adpdeblur.judge.network import ALIGNMENT, CELL, Judge, Seen
from adpdeblur.networks.files import shipped_network
from adpdeblur.networks.layers import mirrored_to

SHIPPED, KIND = Path(__file__).with_name("judge.safetensors"), "adpdeblur judge"
MARGIN = 96  # px, beyond which a cut hardly shows in its shares
_FIRM = 0.06  # a share this near to 0 or 1 is taken for that, so that a place is left exactly as one of them has it


def judge() -> Judge:
    return shipped_network(Judge, SHIPPED, KIND)


def seen_by(network: Judge, before: Tensor, after: Tensor, are_trials: bool) -> Seen:
    rows, columns = (-(-side // CELL) for side in before.shape)
    seen = network(mirrored_to(before, ALIGNMENT), mirrored_to(after, ALIGNMENT), are_trials)
    return Seen(*(part[..., :rows, :columns] for part in seen))


def shares_of(logits: Tensor) -> Tensor:
    shares = (logits.softmax(0) - _FIRM).clamp(min=0)
    return shares / shares.sum(0)


def context_of(gains: Tensor, are_given: bool, are_rough: list[bool]) -> Tensor:
    """(n, 3), from the gains that the trials promised."""
    return torch.stack([gains, torch.full_like(gains, are_given), torch.tensor(are_rough).float()], 1)
