"""The solve between the network's stages, where some data are unknown."""

import torch
from torch import Tensor

from adpdeblur.guide.periodic import PeriodicSolver, penalty_of
from adpdeblur.operators.fourier import as_complex, filtered, from_spectrum
from adpdeblur.operators.norms import rms
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

_TOLERANCE = 0.03  # in σ, for each unknown sample
_MAX_ITERATIONS = 80


class MaskedSolver(PeriodicSolver):
    """Fills in the unknown data so that they do not pull on x, and then solves as if all were known.

    The misfit that a periodic solve leaves is W (y − a ∗ z), with W = P / (|A|² + P). The fill that makes it zero
    off the mask gives the masked minimiser. Each solve starts from the last one's fill.
    """

    def __init__(self, data: Tensor, response: Tensor, mask: Tensor, sigma: float, kernel_size: int) -> None:
        super().__init__(data, response)
        self.unknown = 1 - mask
        self.tolerance = _TOLERANCE * sigma * rms(self.unknown)
        # W is all but zero at the lowest frequencies. Only a long blur leaves a border wide enough for them to matter.
        self.floor = min(max(0.25 / kernel_size**2.5, 1e-5), 1e-3)

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        penalty = penalty_of(weights, self.laplacian)
        left = penalty / (self.gain + penalty)
        left, inverse = as_complex(left), as_complex((left + self.floor).reciprocal())
        guide_spectrum = None if guide is None else torch.fft.rfft2(guide)
        unexplained = self.spectrum if guide_spectrum is None else self.spectrum - self.response * guide_spectrum
        fill = conjugate_gradients(
            lambda change: self.unknown * filtered(change, left),
            -self.unknown * from_spectrum(left * unexplained, self.grid),
            None,
            lambda misfit: self.unknown * filtered(misfit, inverse),
            self.tolerance,
            _MAX_ITERATIONS,
            confirm=False,
        )
        if fill.iterations:
            self.observe(self.data + fill.x)
        return self.solve(guide_spectrum, weights)
