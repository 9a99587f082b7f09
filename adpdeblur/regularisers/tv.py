"""Smoothed total variation (Rudin, Osher and Fatemi 1992), of each channel or of all at once."""

from functools import cache

from torch import Tensor

from adpdeblur.operators.differences import gradient, gradient_adjoint
from adpdeblur.operators.fourier import laplacian, space_of
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, Regulariser


class TotalVariation(Regulariser):
    """α Σ (√(‖∇x‖² + ν²) − ν), with one root for each pixel and channel. α may vary from pixel to pixel."""

    certified = False
    _under_root: tuple[int, ...] = (0,)

    def __init__(self, alpha: float | Tensor, nu: float, at_edges: float = 1.0) -> None:
        self.alpha, self.nu, self.at_edges = alpha, nu, at_edges
        strongest = float(alpha.max()) if isinstance(alpha, Tensor) else alpha
        # TV is not strongly convex. The working μ is its curvature at an edge of height 0.1.
        self.convexity = 10 * strongest
        self._steepest = strongest / nu

    def smoothness(self, x: Tensor) -> float:
        return 4 * (x.dim() - 2) * self._steepest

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
            return stiffness[0].mean(tuple(range(2, x.dim())), keepdim=True) * laplacian(space_of(x), x)

        return Expansion(gradient_adjoint(flux), hessian, curvature, response)
