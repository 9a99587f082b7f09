"""Smoothed total variation, of each channel or of all at once."""

from functools import cache

from torch import Tensor

from adpdeblur.operators.differences import gradient, gradient_adjoint
from adpdeblur.operators.fourier import grid_of, laplacian
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, Regulariser


class TotalVariation(Regulariser):
    """α Σ (√(‖∇x‖² + ν²) − ν), with one root for each pixel and channel. α may vary from pixel to pixel."""

    certified = False
    _under_root: tuple[int, ...] = (0,)

    def __init__(self, alpha: float | Tensor, nu: float) -> None:
        self.alpha, self.nu = alpha, nu
        strongest = float(alpha.max()) if isinstance(alpha, Tensor) else alpha
        # TV is not strongly convex. The working μ is its curvature at an edge of height 0.1.
        self.convexity = 10 * strongest
        self.smoothness = 8 * strongest / nu

    def _weighted(self, field: Tensor) -> Tensor:
        return field

    def _root(self, field: Tensor) -> Tensor:
        return ((self._weighted(field) * field).sum(self._under_root, keepdim=True) + self.nu**2).sqrt()

    def value(self, x: Tensor) -> Tensor:
        return (self.alpha * (self._root(gradient(x)) - self.nu)).sum()

    def around(self, x: Tensor) -> Expansion:
        field = gradient(x)
        root = self._root(field)
        stiffness = self._weighted(self.alpha / root)
        flux = stiffness * field

        @cache
        def normal() -> Tensor:
            return self._weighted(field) / root.square()

        def hessian(direction: Tensor) -> Tensor:
            change = gradient(direction)
            return gradient_adjoint(stiffness * change - flux * (normal() * change).sum(self._under_root, keepdim=True))

        def curvature(direction: Tensor) -> Tensor:
            change = gradient(direction)
            return dot(stiffness * change, change)

        def response() -> Tensor:
            return stiffness[0].mean((-2, -1), keepdim=True) * laplacian(grid_of(x), x)

        return Expansion(gradient_adjoint(flux), hessian, curvature, response)
