"""The solve between the network's stages, where some data are unknown."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import filtered
from adpdeblur.operators.norms import rms
from adpdeblur.regularisers.guided.periodic import PeriodicSolver
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients


class MaskedSolver(PeriodicSolver):
    """Fills in the unknown data so that they do not pull on x, and then solves as if all were known.

    The misfit that a periodic solve leaves is W (y − a ∗ z), with W = P / (|A|² + P). The fill that makes it zero
    off the mask gives the masked minimiser. Each solve starts from the last one's fill.
    """

    def __init__(self, data: Tensor, response: Tensor, mask: Tensor, tolerance: float, max_iterations: int) -> None:
        super().__init__(data, response)
        self.response, self.unknown = response, 1 - mask
        self.tolerance = tolerance * rms(self.unknown)  # meant for each unknown sample
        self.max_iterations = max_iterations
        self.iterations = 0

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self.penalty(weights)
        left = penalty / (self.gain + penalty)
        # W is all but zero at the lowest frequencies, where float32 could not bear its plain inverse.
        inverse = (left + 1e-5).reciprocal()
        unexplained = torch.fft.rfft2(self.data)
        if guide is not None:
            unexplained -= self.response * torch.fft.rfft2(guide)
        fill = conjugate_gradients(
            lambda change: self.unknown * filtered(change, left),
            -self.unknown * torch.fft.irfft2(left * unexplained, s=self.grid),
            None,
            lambda misfit: self.unknown * filtered(misfit, inverse),
            self.tolerance,
            self.max_iterations,
            confirm=False,
        )
        self.iterations += fill.iterations
        if fill.iterations:
            self.data = self.data + fill.x
            self.projected = self.response.conj() * torch.fft.rfft2(self.data)
        return super().__call__(guide, weights)
