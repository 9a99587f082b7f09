"""The solve between the network's stages, where some data are unknown."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import as_complex, fast_length, filtered, grid_of, transfer
from adpdeblur.operators.norms import rms
from adpdeblur.regularisers.guided.periodic import PeriodicSolver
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
        self.response, self.unknown = response, 1 - mask
        self.tolerance = _TOLERANCE * sigma * rms(self.unknown)
        # W is all but zero at the lowest frequencies. Only a long blur leaves a border wide enough for them to matter.
        self.floor = min(max(0.25 / kernel_size**2.5, 1e-5), 1e-3)

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self.penalty(weights)
        left = penalty / (self.gain + penalty)
        left, inverse = as_complex(left), as_complex((left + self.floor).reciprocal())
        unexplained = torch.fft.rfft2(self.data)
        if guide is not None:
            unexplained -= self.response * torch.fft.rfft2(guide)
        fill = conjugate_gradients(
            lambda change: self.unknown * filtered(change, left),
            -self.unknown * torch.fft.irfft2(left * unexplained, s=self.grid),
            None,
            lambda misfit: self.unknown * filtered(misfit, inverse),
            self.tolerance,
            _MAX_ITERATIONS,
            confirm=False,
        )
        if fill.iterations:
            self.data = self.data + fill.x
            self.projected = self.response.conj() * torch.fft.rfft2(self.data)
        return super().__call__(guide, weights)


def with_filled_borders(data: Tensor, mask: Tensor, kernel: Tensor, sigma: float, weights: Tensor) -> Tensor:
    """Fills the unknown frame once, from strips along it. That will do where deconvolution does not ring far."""
    size = max(kernel.shape[1:])
    data = data.clone()
    for dim in (-2, -1):
        length = data.shape[dim]
        known = mask[0, 0].amax(-3 - dim).nonzero()
        first, last = int(known[0]), int(known[-1])
        band = length - 1 - last + first
        count = min(fast_length(band + 2 * (24 + 2 * size), 2), length)
        # On the periodic grid, the two opposite borders lie side by side.
        lines = (last - (count - band) // 2 + torch.arange(1, count + 1, device=data.device)) % length
        strip = data.index_select(dim, lines)
        solver = MaskedSolver(
            strip, transfer(kernel, grid_of(strip))[:, None], mask.index_select(dim, lines), sigma, size
        )
        solver(None, weights)
        # The strip's own cut spoils what it crosses, so only the lines along the border are taken.
        along = solver.unknown.amin(-3 - dim, keepdim=True)
        data.index_copy_(dim, lines, strip.lerp(solver.data, along))
    return data
