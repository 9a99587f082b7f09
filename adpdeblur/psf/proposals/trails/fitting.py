"""Explains each trail as one round lamp under the kernel, seen through the camera's curve and cut off at white."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import fast_length, filtered, transfer
from adpdeblur.operators.morphology import dilated
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.psf import tidy
from adpdeblur.psf.proposals.trails.portraits import Portraits, correlations

_CURVE = ToneCurve(SRGB)
_FLOOR = 0.004  # of the share that a fit leaves unexplained; cameras sharpen and compress
_COLOUR = 0.15  # the weight of colour, which cameras smear
_GRAIN = 0.05  # smooths the kernel, whose finest detail no lamp shows
_THIN = 0.3  # the price of the log of its area. Without it, small lamps under a fat kernel would fit as well
_RATE = 0.12


class Explained(NamedTuple):
    kernel: Tensor
    misfit: float  # the mean logarithm of the share that is left of each trail


def portrait_kernel(portraits: Portraits, index: int) -> Tensor:
    """A first guess from one trail: its light, along its middle."""
    light = (_CURVE.light(portraits.values[index]) - _CURVE.light(portraits.ground[index])) * portraits.weights[index]
    depth = tidy.smoothed(portraits.depths[index])
    kernel = light.mean(0).clamp(min=0) * torch.exp(2 * (depth - dilated(depth, (2, 2)))) + 1e-9
    return kernel / kernel.sum()


def explained(portraits: Portraits, kernel: Tensor, steps: int, learn: bool) -> Explained:
    """Fits each lamp's place, radius and colour, and with `learn` the kernel too."""
    count, channels, side, _ = portraits.values.shape
    kernel, grid = tidy.framed(kernel.clamp(min=0), side), (fast_length(side + 8, 2),) * 2
    kernel = kernel / (kernel.sum() + 1e-12)
    peaks = correlations(portraits.shapes, tidy.smoothed(kernel).sqrt()[None]).flatten(1).argmax(1)
    first = (torch.stack([peaks // (2 * side), peaks % (2 * side)], 1) + side) % (2 * side) - side + side // 2
    ground = _CURVE.light(portraits.ground)
    flux = ((_CURVE.light(portraits.values) - ground) * portraits.weights).clamp(min=0).sum((2, 3)) + 1e-3
    usual = kernel.max().sqrt()
    energy = portraits.shapes.square().sum((1, 2))
    radii = (portraits.depths.amax((1, 2)) - 1.5).clamp(min=0.7)[:, None, None]
    axis = torch.arange(grid[0])

    with torch.enable_grad():
        lamps = torch.zeros(count, 3 + channels, requires_grad=True)
        roots = (kernel.lerp(tidy.smoothed(tidy.smoothed(kernel)), 0.2 * learn).sqrt() / usual).requires_grad_(learn)
        optimiser = _Adam([lamps, roots] if learn else [lamps], [1.0, 0.25])
        for step in range(steps):
            trial = tidy.smoothed(roots.square(), _GRAIN) if learn else roots.square()
            trial = trial / trial.sum()
            down, across = (axis - (first + 2 * lamps[:, :2])[..., None]).unbind(1)
            distance = (down[:, :, None] ** 2 + across[:, None] ** 2 + 0.05).sqrt()
            lamp = (4 * (radii * lamps[:, 2, None, None].exp() - distance)).clamp(min=-30).sigmoid()
            lamp = lamp / lamp.sum((1, 2), keepdim=True)
            trail = filtered(lamp, transfer(trial, grid))[:, None, :side, :side]
            light = ground + trail * (flux * lamps[:, 3:].exp())[..., None, None]
            error = (
                functional.leaky_relu(1 - _CURVE.values(light), 0.002) - (1 - portraits.values)
            ) * portraits.weights
            squares = error.mean(1).square().lerp(error.square().mean(1), _COLOUR)
            misfit = (squares.sum((1, 2)) / energy + _FLOOR).log().mean()
            area = (tidy.smoothed(trial) + 1e-6).sqrt().sum().square()
            optimiser.step(misfit + _THIN * area.log(), _RATE * min(1, 2.5 * (1 - step / steps)))
    return Explained(trial.detach(), float(misfit.detach()))


class _Adam:
    """torch's own takes seconds to import."""

    def __init__(self, parameters: list[Tensor], shares: list[float]) -> None:
        self.parameters, self.shares, self.steps = parameters, shares, 0
        self.moments = [(torch.zeros_like(part), torch.zeros_like(part)) for part in parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        self.steps += 1
        gradients = torch.autograd.grad(loss, self.parameters)
        for part, gradient, (mean, square), share in zip(
            self.parameters, gradients, self.moments, self.shares, strict=False
        ):
            mean.lerp_(gradient, 0.3)
            square.lerp_(gradient.square(), max(0.05, 1 / self.steps))
            part.detach().sub_(rate * share * mean / (square + 0.1 * square.mean() + 1e-20).sqrt())
