"""One scene seen several times, each time under its own kernel."""

from functools import cached_property

from torch import Tensor

from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.fourier import from_spectrum, power, spectrum_of


class Frames(Convolution):
    """x ↦ (b₁ ∗ x, …, bₙ ∗ x), from (B, 1, H, W) to (B, n, H, W)."""

    def adjoint(self, y: Tensor) -> Tensor:
        return from_spectrum(spectrum_of(y, response=self.conjugate).sum(1, keepdim=True), self.grid)

    @cached_property
    def gain(self) -> Tensor:
        return power(self.response).sum(0, keepdim=True)
