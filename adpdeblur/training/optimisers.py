"""What a step of training does: Muon for the inner convolutions, AdamW for the rest, and a penalty on dying units.

At a high learning rate, the cheapest way to quieten a noisy block is to push its rectified units below zero. They then
get no gradient and never return, even when the rate has fallen. Left alone, most units of the coarse blocks end so.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.models.layers import Block, Convolution, fast_dtype

_MOMENTUM, _DECAY = 0.95, 0.05
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al. 2024: five steps bring all singular values near 1
_MISMATCH_RATE = 2.0  # the factor on the rate of the `MismatchGates`, which start at zero

_LEAST, _DEAD = 0.12, 0.005  # fractions of the places at which a unit is active
_SIDE = 10  # of the part of each example that is looked at
_WEIGHT = 0.2  # of the penalty
PENALTY_EVERY = 4  # steps, since watching the units takes up to a fifth of one


def in_mixed_precision(network: nn.Module, *inputs: Tensor | bool) -> list[Tensor]:
    """Its outputs in float32. While it learns, it convolves in bfloat16 where that is native: a quarter faster."""
    device = next(network.parameters()).device
    is_faster = torch.is_grad_enabled() and fast_dtype(device) == torch.bfloat16
    with torch.autocast(device.type, torch.bfloat16) if is_faster else nullcontext():
        return [each.float() for each in network(*inputs)]


def _preactivations(layer: Convolution, x: Tensor) -> Tensor:
    """(units, places), each place divided by its root mean square."""
    top, left = (max(side - _SIDE, 0) // 2 for side in x.shape[2:])
    part = x.detach()[..., top : top + _SIDE, left : left + _SIDE].float()
    part = part if min(part.shape[2:]) >= 3 else functional.pad(part, [1] * 4)
    taps = part.unfold(2, 3, 1).unfold(3, 3, 1).permute(4, 5, 1, 0, 2, 3).flatten(3).flatten(0, 2)
    values = layer.weight @ taps + layer.bias[:, None]
    return values * (values.detach().square().mean(0) + 1e-9).rsqrt()


def _watch_blocks(network: nn.Module, loss: Callable[[], Tensor]) -> tuple[Tensor, list[tuple[Block, Tensor]]]:
    """Computes the loss, and gives with it the preactivations of every residual block that ran."""
    blocks = {module.first: module for module in network.modules() if isinstance(module, Block)}
    seen: list[tuple[Block, Tensor]] = []
    hooks = [
        first.register_forward_pre_hook(lambda layer, x: seen.append((blocks[layer], _preactivations(layer, x[0]))))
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
    total, seen = _watch_blocks(network, loss)
    for _, values in seen:
        lift = ((1 - _activity(values) / _LEAST).clamp(min=0) * values.mean(1)).mean()
        total = total - _WEIGHT * (lift - lift.detach())
    return total


@torch.no_grad()
def revive(network: nn.Module, loss: Callable[[], Tensor]) -> None:
    """Gives the units that are dead during `loss` new inputs and no outputs. That changes next to nothing."""
    generator = torch.Generator().manual_seed(0)
    for block, values in _watch_blocks(network, loss)[1]:
        dead, first = _activity(values) < _DEAD, block.first
        first.weight[dead] = first.spread * torch.randn(first.weight[dead].shape, generator=generator)
        first.bias[dead] = 0
        block.second.taps()[..., dead] = 0


def _orthogonalise(matrices: Tensor) -> Tensor:
    """(n, h, w) in float32. torch's own Muon uses bfloat16, which takes longer than the gradient on most CPUs."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = (matrices.mT if tall else matrices) / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.mT if tall else x


class Optimisers:
    def __init__(self, network: nn.Module) -> None:
        self.parameters = dict(network.named_parameters())
        self.momenta = {
            f"{name}.weight": torch.zeros_like(module.weight)
            for name, module in network.named_modules()
            if isinstance(module, Convolution) and "tail" not in name and "gates" not in name
        }
        rest = {name: p for name, p in self.parameters.items() if name not in self.momenta}
        groups = [
            {"params": [p for name, p in rest.items() if not name.startswith("doubt.")], "factor": 0.5},
            {"params": [p for name, p in rest.items() if name.startswith("doubt.")], "factor": _MISMATCH_RATE},
        ]
        self.adam = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0)

    def step(self, loss: Tensor, rate: float) -> None:
        """One step at this learning rate, unless the gradient is not finite."""
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.parameters.values(), 1.0).isfinite():
            for group in self.adam.param_groups:
                group["lr"] = rate * group["factor"]
            self.adam.step()
            self._step_muon(rate)
        for parameter in self.parameters.values():
            parameter.grad = None

    def _step_muon(self, rate: float) -> None:
        """Layers of one shape go together, since a GPU spends most of a small product on starting it."""
        by_shape = defaultdict(list)
        for name, momentum in self.momenta.items():
            weight = self.parameters[name]
            if weight.grad is not None:
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                by_shape[weight.shape].append((weight.detach(), weight.grad.lerp(momentum, _MOMENTUM)))  # Nesterov's
        for shape, layers in by_shape.items():
            weights, directions = zip(*layers, strict=True)
            size = 0.2 * max(shape) ** 0.5  # that of AdamW's steps
            for weight, update in zip(weights, _orthogonalise(torch.stack(directions)), strict=True):
                weight.mul_(1 - rate * _DECAY).sub_(update, alpha=rate * size)

    def tensors(self) -> dict[str, Tensor]:
        """The weights and the moments, by "parameter/what"."""
        tensors = {f"{name}/momentum_buffer": momentum for name, momentum in self.momenta.items()}
        for name, parameter in self.parameters.items():
            state = {"value": parameter.detach(), **self.adam.state.get(parameter, {})}
            tensors |= {f"{name}/{key}": value for key, value in state.items()}
        return tensors

    def restore_moments(self, tensors: dict[str, Tensor]) -> None:
        """From what `tensors` gave."""
        for label, value in tensors.items():
            name, key = label.split("/")
            if key == "momentum_buffer":
                self.momenta[name].copy_(value)
            elif key != "value":
                parameter = self.parameters[name]
                self.adam.state[parameter][key] = value.to("cpu" if key == "step" else parameter.device, copy=True)
