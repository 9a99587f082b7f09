"""The ADP-β problem, and its hypergradient by the implicit function theorem."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.coordinates import Coordinates, Plain, whitened
from adpdeblur.bilevel.problem import Hypergradient, Point
from adpdeblur.bilevel.sobolev import h1_map
from adpdeblur.operators.base import Operator
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.differences import gradient
from adpdeblur.operators.fourier import laplacian, power, space_of, spectrum_of
from adpdeblur.operators.norms import dot, rms
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from adpdeblur.solvers.lower import LowerProblem, LowerSolver
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_LOOSEST_ADJOINT = 0.05  # of the right-hand side: above that, q = 0 could pass for a solution


@dataclass(frozen=True)
class AdpProblem:
    """ℓ = weight ‖W(c ∗ x̂(b) − y)‖² + β ‖b − a‖²_H¹, with b = b₀ + S θ, and c = b if `learned`, else a.

    `first` is the lower level at b₀. Accuracies are root mean squares.
    """

    first: LowerProblem
    given: Operator
    weight: float
    beta: float
    learned: bool = False
    coordinates: Coordinates = field(default_factory=Plain)
    solver: LowerSolver = nonlinear_cg
    max_iterations: int = 2000

    def parameter(self, theta: Tensor) -> Tensor:
        return self.first.operator.parameter + self.coordinates.change(theta)

    def lower(self, theta: Tensor) -> LowerProblem:
        return replace(self.first, operator=self.given.with_parameter(self.parameter(theta)))

    def _upper(self, lower: LowerProblem) -> LowerProblem:
        """The problem whose misfit is in the upper loss."""
        return lower if self.learned else replace(lower, operator=self.given)

    def _loss(self, lower: LowerProblem, misfit: Tensor) -> Tensor:
        change = lower.operator.parameter - self.given.parameter
        return self.weight * dot(misfit, misfit) + self.beta * dot(change, h1_map(change))

    def loss(self, lower: LowerProblem, x: Tensor) -> Tensor:
        """ℓ at x for the kernel of `lower`; differentiable in both."""
        return self._loss(lower, self._upper(lower).misfit(x))

    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        lower = self.lower(theta)
        convexity = lower.regulariser.convexity
        x, iterations, residual = self.solver(lower, start, accuracy * convexity, self.max_iterations)
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        # An error of root mean square e has the norm e √n.
        factor = 2 * self.weight * x.numel()
        slope, smoothness = factor * rms(upper.pulled_back(misfit)), factor * upper.data_smoothness
        return Point(theta, x, iterations, residual / convexity, float(self._loss(lower, misfit)), slope, smoothness)

    def hypergradient(self, point: Point, start: Tensor | None, accuracy: float) -> Hypergradient:
        """The adjoint is kept as q / (2 weight), which has the units of x, so that δ compares with ε."""
        lower, x = self.lower(point.theta), point.x
        operator, upper = lower.operator, self._upper(lower)
        misfit = lower.misfit(x)
        target = upper.pulled_back(misfit if self.learned else upper.misfit(x))

        around, support = lower.regulariser.around(x), lower.regulariser.support(x)
        hessian, precondition = lower.hessian(around), lower.preconditioner(around)

        def free(values: Tensor) -> Tensor:
            return values if support is None else values * support

        adjoint = conjugate_gradients(
            lambda d: free(hessian(d)),
            free(target),
            None if start is None else free(start),
            lambda r: free(precondition(r)),
            min(accuracy, _LOOSEST_ADJOINT * rms(free(target))),
            self.max_iterations,
        )
        # ⟨∇ₓh, q⟩ = ⟨W(Bx − y), WBq⟩ + terms without b. With c = b, ℓ also depends on b directly.
        through_x = lower.weights * (misfit * self.learned - lower.weighted_blur(adjoint.x))
        through_q = lower.weights * misfit
        data_term = operator.parameter_gradient(x, through_x) - operator.parameter_gradient(adjoint.x, through_q)
        total = 2 * self.weight * data_term + 2 * self.beta * h1_map(operator.parameter - self.given.parameter)
        return Hypergradient(self.coordinates.pull_back(total), adjoint)

    def whitening(self, x: Tensor, support: Tensor | None = None) -> Coordinates:
        """Coordinates in which the Gauss-Newton matrix of ℓ near x is about the identity. For convolutions."""
        lower, grid, blur = self.first, space_of(x), self.first.operator
        assert isinstance(blur, Convolution)
        gain, stiffness = lower.typical_weight * blur.gain, lower.regulariser.around(x).response()
        # Weighting the differences rather than x keeps the weights' own edges out of the spectrum.
        steepness = laplacian(grid, x)
        spectrum = power(spectrum_of(lower.weights * gradient(x), grid)).sum(0)
        spectrum = torch.where(steepness > 0, spectrum / steepness, 0)
        if not self.learned:
            stiffness = stiffness * lower.regulariser.at_edges
        # Of a change in b ∗ x, the lower level takes back the share |B|² / (|B|² + Q).
        spectrum *= ((stiffness if self.learned else gain) / (gain + stiffness)).square()
        if support is None:
            support = torch.ones_like(blur.parameter[0], dtype=torch.bool)
        return whitened(2 * self.weight * blur.correlation(spectrum), 2 * self.beta, support)
