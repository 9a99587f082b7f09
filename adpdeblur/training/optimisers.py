"""Muon for the convolutions inside the network, and AdamW for the rest."""

import torch
from torch import Tensor, nn

from adpdeblur.networks.layers import Convolution

_MOMENTUM, _DECAY = 0.95, 0.05
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al. 2024: five steps bring all singular values near 1
_MISMATCH_RATE = 2.0  # those parts start at zero


def _orthogonalised(matrix: Tensor) -> Tensor:
    """In float32. torch's own Muon uses bfloat16, which takes longer than the gradient on most CPUs."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp(min=1e-7)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x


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
            {"params": [p for name, p in rest.items() if name.startswith("doubt.") == gated], "share": share}
            for gated, share in ((False, 0.5), (True, _MISMATCH_RATE))
        ]
        self.adam = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0)

    def step(self, loss: Tensor, rate: float) -> None:
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.parameters.values(), 1.0).isfinite():
            for group in self.adam.param_groups:
                group["lr"] = rate * group["share"]
            self.adam.step()
            for name, momentum in self.momenta.items():
                if (gradient := self.parameters[name].grad) is not None:
                    update = _orthogonalised(gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))
                    size = 0.2 * max(update.shape) ** 0.5  # that of AdamW's steps
                    self.parameters[name].detach().mul_(1 - rate * _DECAY).sub_(update, alpha=rate * size)
        for parameter in self.parameters.values():
            parameter.grad = None

    def tensors(self) -> dict[str, Tensor]:
        """The weights and the moments, by "parameter/what"."""
        tensors = {f"{name}/momentum_buffer": momentum for name, momentum in self.momenta.items()}
        for name, parameter in self.parameters.items():
            state = {"value": parameter.detach(), **self.adam.state.get(parameter, {})}
            tensors |= {f"{name}/{key}": value for key, value in state.items()}
        return tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Parameters that an older checkpoint lacks stay as they are."""
        for label, value in tensors.items():
            name, key = label.split("/")
            if key == "value":
                self.parameters[name].detach().copy_(value)
            elif key == "momentum_buffer":
                self.momenta[name].copy_(value)
            else:
                self.adam.state[self.parameters[name]][key] = value.clone()
