"""The elastic net (Zou and Hastie 2005), for things that are mostly zero: spikes, spectral lines, stars."""

from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, Regulariser


class ElasticNet(Regulariser):
    """α₁ ‖x‖₁ + α₂ ‖x‖². The square is the smooth part, and makes the lower level strongly convex with μ = 2 α₂."""

    certified = True

    def __init__(self, alpha1: float, alpha2: float) -> None:
        self.alpha1, self.alpha2 = alpha1, alpha2
        self.convexity = 2 * alpha2

    def smoothness(self, x: Tensor) -> float:
        return self.convexity

    def value(self, x: Tensor) -> Tensor:
        return self.alpha1 * x.abs().sum() + self.alpha2 * dot(x, x)

    def around(self, x: Tensor) -> Expansion:
        return Expansion(
            gradient=self.convexity * x,
            hessian=lambda direction: self.convexity * direction,
            curvature=lambda direction: self.convexity * dot(direction, direction),
            response=lambda: x.new_tensor(self.convexity),
        )

    def prox(self, x: Tensor, step: float) -> Tensor:
        return functional.softshrink(x, step * self.alpha1)

    def support(self, x: Tensor) -> Tensor:
        """A zero of x̂ stays zero under a small change of the kernel, so only the rest enters the hypergradient."""
        return (x != 0).to(x.dtype)
