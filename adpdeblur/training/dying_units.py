"""Keeps rectified units alive.

At a high learning rate, the cheapest way to quieten a noisy block is to push its units below zero. They then get no
gradient and never return, even when the rate has fallen. Left alone, most units of the coarse blocks end that way.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.networks.layers import Block, Convolution

_LEAST, _DEAD = 0.12, 0.005  # shares of the places at which a unit is active
_SIDE = 10  # of the part of each example that is looked at
_WEIGHT, EVERY = 0.2, 4  # steps: watching the units takes up to a fifth of a step


def _unrectified(layer: Convolution, x: Tensor) -> Tensor:
    """(units, places), each place divided by its root mean square."""
    top, left = (max(side - _SIDE, 0) // 2 for side in x.shape[2:])
    part = x.detach()[..., top : top + _SIDE, left : left + _SIDE].float()
    part = part if min(part.shape[2:]) >= 3 else functional.pad(part, [1] * 4)
    taps = part.unfold(2, 3, 1).unfold(3, 3, 1).permute(4, 5, 1, 0, 2, 3).flatten(3).flatten(0, 2)
    values = layer.weight @ taps + layer.bias[:, None]
    return values * (values.detach().square().mean(0) + 1e-9).rsqrt()


def _watched(network: nn.Module, loss: Callable[[], Tensor]) -> tuple[Tensor, list[tuple[Block, Tensor]]]:
    blocks = {module.first: module for module in network.modules() if isinstance(module, Block)}
    seen: list[tuple[Block, Tensor]] = []
    hooks = [
        first.register_forward_pre_hook(lambda layer, x: seen.append((blocks[layer], _unrectified(layer, x[0]))))
        for first in blocks
    ]
    try:
        return loss(), seen
    finally:
        for hook in hooks:
            hook.remove()


def _activity(values: Tensor) -> Tensor:
    return (values > 0).float().mean(1)


def with_penalty(network: nn.Module, loss: Callable[[], Tensor]) -> Tensor:
    """The loss, with a gradient that also lifts the units which are seldom active while it is computed."""
    total, seen = _watched(network, loss)
    for _, values in seen:
        lift = ((1 - _activity(values) / _LEAST).clamp(min=0) * values.mean(1)).mean()
        total = total - _WEIGHT * (lift - lift.detach())
    return total


@torch.no_grad()
def revive(network: nn.Module, loss: Callable[[], Tensor]) -> None:
    """Gives the units that are dead during `loss` new inputs and no outputs. That changes next to nothing."""
    generator = torch.Generator().manual_seed(0)
    for block, values in _watched(network, loss)[1]:
        dead, first = _activity(values) < _DEAD, block.first
        first.weight[dead] = first.spread * torch.randn(first.weight[dead].shape, generator=generator)
        first.bias[dead] = 0
        block.second.taps()[..., dead] = 0
