"""The quadratic around a guide."""

from torch import Tensor

from adpdeblur.operators.differences import gradient, gradient_adjoint
from adpdeblur.operators.fourier import grid_of, laplacian
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, Regulariser


class Guided(Regulariser):
    """½ (w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖²) for each opponent channel, with w = σ² ρ. Strongly convex, with μ = min w₂."""

    certified = True

    def __init__(self, guide: Tensor, weights: Tensor) -> None:
        self.guide = guide
        self.on_edges, self.on_values = weights[..., 0, None, None], weights[..., 1, None, None]
        self.convexity = float(self.on_values.min())

    def smoothness(self, x: Tensor) -> float:
        return float((4 * (x.dim() - 2) * self.on_edges + self.on_values).max())

    def _hessian(self, direction: Tensor) -> Tensor:
        return self.on_edges * gradient_adjoint(gradient(direction)) + self.on_values * direction

    def _curvature(self, direction: Tensor) -> Tensor:
        return dot(direction, self._hessian(direction))

    def _response(self) -> Tensor:
        return self.on_edges * laplacian(grid_of(self.guide), self.guide) + self.on_values

    def value(self, x: Tensor) -> Tensor:
        return self._curvature(x - self.guide) / 2

    def around(self, x: Tensor) -> Expansion:
        return Expansion(self._hessian(x - self.guide), self._hessian, self._curvature, self._response)
