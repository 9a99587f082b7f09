"""The solves between the network's stages, held to a coarse solution at their low frequencies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adpdeblur.guide.periodic import Solved, Solver
from adpdeblur.operators.fourier import smoothed

_LEAST_PULL = 3e-3  # w₂ of the first solve; a weaker one would let a cut ring beyond the margin
_LOW = 11  # the blur's length over the width of the Gaussian that says which frequencies are low
_HELD = (1.0, 0.25, 0.25)  # of each opponent channel. The coarse solution's colours are too smooth to be held fully


@dataclass(frozen=True)
class CoarseToFineSolver:
    """Starts from the coarse solution, and gives every guide its low frequencies."""

    solver: Solver
    coarse: Tensor
    stage_weights: Tensor  # the first stage's, which say how far a guide is to be trusted
    kernel_size: int

    @property
    def data(self) -> Tensor:
        return self.solver.data

    def start(self, weights: Tensor) -> Solved:
        pull = self.stage_weights[..., 1].clamp(min=_LEAST_PULL)
        return self.solver(self.coarse, torch.stack([weights[..., 0], pull], -1))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        held = guide.new_tensor(_HELD[: guide.shape[1]])[:, None, None]
        guide = guide.addcmul(held, smoothed(self.coarse - guide, (self.kernel_size / _LOW) ** 2))
        return self.solver(guide, weights, trust, damped)
