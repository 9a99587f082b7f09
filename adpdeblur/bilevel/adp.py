"""ADP-β, the analytic deep prior with a penalty on the operator's change (Salehi, Bubba and Korolev).

Its hypergradient comes from the implicit function theorem. A is the given operator, B the learned one, W the data
weight, H the Hessian of the lower level h, and e = x − x̂ the error of a lower solve.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.bounds import bound_blurred_error, bound_kinked_effect, bound_smooth_effect
from adpdeblur.bilevel.constraints import Constraint
from adpdeblur.bilevel.preconditioning import Coordinates, Plain, h1_map, whiten
from adpdeblur.bilevel.problem import (
    LOOSEST_ADJOINT,
    BilevelProblem,
    Hypergradient,
    Point,
    Tangent,
    is_measurable,
    refute_convexity,
    refute_smoothness,
    require_convexity,
)
from adpdeblur.errors import InputError
from adpdeblur.operators.base import Operator, check_adjoint, check_squared_norm, dot, require_tensors, rms
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.filters import gradient
from adpdeblur.operators.fourier import laplacian, power, space_of, spectrum_of
from adpdeblur.settings import LOWER_SOLVERS, suggestion
from adpdeblur.solvers import choose_solver
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Regulariser, Solution

_RIDGE = 0.1  # of a matrix's largest curvature; it stands for the terms that the residual brings in


@dataclass(frozen=True)
class AdpProblem(BilevelProblem):
    """ℓ = weight ‖W(c ∗ x̂(b) − y)‖² + β ‖b − a‖²_H¹, with b = b₀ + S θ, and c = b if `learned`, else a.

    `first` is the lower level at b₀, and `given` the operator of a. Unless `squared`, β multiplies the norm itself.
    Accuracies are root mean squares.
    """

    first: LowerProblem
    given: Operator
    weight: float
    beta: float
    learned: bool = False
    coordinates: Coordinates = field(default_factory=Plain)
    solver: LowerSolver = nonlinear_cg
    max_iterations: int = 2000  # of one solve
    squared: bool = True

    def check(self, theta: Tensor, x: Tensor) -> None:
        lower = self.first
        require_tensors(theta=theta, x=x, data=lower.data)
        shapes = {"theta": (theta, lower.operator.parameter), "x": (x, lower.operator.adjoint(lower.data))}
        for name, (value, wanted) in shapes.items():
            if value.shape != wanted.shape:
                raise InputError(f"`{name}` has the shape {tuple(value.shape)}: give {tuple(wanted.shape)}.")

    def project(self, theta: Tensor, constraint: Constraint) -> Tensor:
        """The constraint acts on b. Other coordinates hold theirs themselves: see `Restricted`."""
        assert isinstance(self.coordinates, Plain)
        return constraint(self.parameter(theta)) - self.first.operator.parameter

    def parameter(self, theta: Tensor) -> Tensor:
        """b."""
        return self.first.operator.parameter + self.coordinates.change(theta)

    def lower(self, theta: Tensor) -> LowerProblem:
        """The lower level at b."""
        return replace(self.first, operator=self.given.with_parameter(self.parameter(theta)))

    def _upper(self, lower: LowerProblem) -> LowerProblem:
        """The problem whose misfit is in the upper loss."""
        return lower if self.learned else replace(lower, operator=self.given)

    def _penalty(self, change: Tensor) -> Tensor:
        """β ‖change‖²_H¹, or its norm."""
        square = dot(change, h1_map(change))
        # The norm has a kink at 0, where this gives autograd the subgradient 0.
        return self.beta * (square if self.squared else square.clamp(min=torch.finfo(square.dtype).tiny).sqrt())

    def _penalty_gradient(self, change: Tensor) -> Tensor:
        mapped = h1_map(change)
        if self.squared:
            return 2 * self.beta * mapped
        return self.beta * mapped / (float(dot(change, mapped)) ** 0.5 or 1.0)

    def _loss(self, lower: LowerProblem, misfit: Tensor) -> Tensor:
        return self.weight * dot(misfit, misfit) + self._penalty(lower.operator.parameter - self.given.parameter)

    def loss(self, lower: LowerProblem, x: Tensor) -> Tensor:
        """ℓ at x for the kernel of `lower`; differentiable in both."""
        return self._loss(lower, self._upper(lower).misfit(x))

    def lower_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.lower(theta).value(x)

    def upper_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.loss(self.lower(theta), x)

    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        lower = self.lower(theta)
        convexity = lower.regulariser.convexity
        x, iterations, residual = self.solver(lower, start, accuracy * convexity, self.max_iterations)
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        error, loss = residual / convexity, float(self._loss(lower, misfit))
        # ℓ(x̂) − ℓ(x) = weight (‖WAe‖² − 2 ⟨v, e⟩), and an error of root mean square e has the norm e √n.
        scale = self.weight * x.numel()
        linear, square = 2 * scale * rms(upper.pull_back(misfit)) * error, scale * upper.data_smoothness * error**2
        point = Point(theta, x, iterations, error, loss, loss - linear, loss + linear + square)
        regulariser, move = lower.regulariser, x - start
        if not regulariser.strongly_convex:
            return point._replace(is_estimate=True)
        if regulariser.certified or not is_measurable(move, x):
            return point
        change = regulariser.around(x).gradient - regulariser.around(start).gradient
        too_steep = refute_smoothness(regulariser, regulariser.smoothness(x), move, change)
        return point._replace(contradiction=refute_convexity(regulariser, move, change) or too_steep)

    def _inverse_hessian(
        self, lower: LowerProblem, x: Tensor, target: Tensor, start: Tensor | None, relative: float, tolerance: float
    ) -> Solution:
        """H⁻¹ target where x is free to move, to a residual of `tolerance` or `relative` times the target."""
        around, support = lower.regulariser.around(x), lower.regulariser.support(x)
        hessian, precondition = lower.hessian(around), lower.preconditioner(around)

        def free(values: Tensor) -> Tensor:
            return values if support is None else values * support

        return conjugate_gradients(
            lambda d: free(hessian(d)),
            free(target),
            None if start is None else free(start),
            lambda r: free(precondition(r)),
            min(tolerance, relative * rms(free(target))),
            self.max_iterations,
        )

    def hypergradient(
        self, point: Point, start: Tensor | None, accuracy: float, relative: float = LOOSEST_ADJOINT
    ) -> Hypergradient:
        """The adjoint is kept as q / (2 weight), which has the units of x, so that δ = ε √μ is its residual."""
        lower, x = self.lower(point.theta), point.x
        operator, upper = lower.operator, self._upper(lower)
        misfit = lower.misfit(x)
        target = upper.pull_back(misfit if self.learned else upper.misfit(x))
        adjoint = self._inverse_hessian(lower, x, target, start, relative, accuracy * lower.regulariser.convexity**0.5)
        # ⟨∇ₓh, q⟩ = ⟨W(Bx − y), WBq⟩ + terms without b. With c = b, ℓ also depends on b directly.
        direct = misfit if self.learned else 0
        through_x = lower.weights * (direct - lower.weighted_blur(adjoint.x))
        through_q = lower.weights * misfit
        data_term = operator.parameter_gradient(x, through_x) - operator.parameter_gradient(adjoint.x, through_q)
        total = 2 * self.weight * data_term + self._penalty_gradient(operator.parameter - self.given.parameter)
        return Hypergradient(self.coordinates.pull_back(total), adjoint)

    def narrow(self, point: Point, adjoint: Solution) -> Point:
        lower, x, error = self.lower(point.theta), point.x, point.error
        regulariser = lower.regulariser
        if regulariser.strongly_convex and not regulariser.certified:
            # The paper's range is a proof here, and the narrower one would be only an estimate.
            seen = refute_convexity(regulariser, adjoint.x, regulariser.around(x).hessian(adjoint.x))
            return point._replace(contradiction=point.contradiction or seen)
        if not error > 0:
            return point
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        if lower.regulariser.support(x) is None:
            low, high = bound_smooth_effect(lower, x, error, adjoint)
        else:
            low, high = bound_kinked_effect(lower, x, error, adjoint, upper.pull_back(misfit))
        distance = 0.0
        if not self.learned:
            difference = self.given.with_parameter(self.given.parameter - lower.operator.parameter)
            distance = replace(lower, operator=difference).data_smoothness ** 0.5
        square = x.numel() * bound_blurred_error(error, lower.regulariser.convexity, distance) ** 2
        loss = float(self._loss(lower, misfit))
        least = max(point.least, loss - 2 * self.weight * high)
        most = min(point.most, loss + self.weight * (square - 2 * low))
        if least > most:  # rounding, or a working μ that is too large
            return point
        return point._replace(loss=min(max(loss, least), most), least=least, most=most)

    def tangent(self, point: Point, direction: Tensor, accuracy: float) -> Tangent:
        """Differentiates ∇ₓh(x̂, b) = 0 along b − step · S z."""
        lower, x, change = self.lower(point.theta), point.x, self.coordinates.change(direction)
        changed = replace(lower, operator=self.given.with_parameter(change))
        lost = changed.weighted_blur(x)
        target = lower.pull_back(lost) + changed.pull_back(lower.misfit(x))
        velocity = self._inverse_hessian(
            lower, x, target, None, LOOSEST_ADJOINT, accuracy * lower.regulariser.convexity
        )
        seen = self._upper(lower).weighted_blur(velocity.x)
        if self.learned:
            seen = seen - lost
        curvature = self.weight * dot(seen, seen)
        if self.squared:
            curvature = curvature + self._penalty(change)
        return Tangent(velocity, 2 * float(curvature))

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
        return whiten(2 * self.weight * blur.correlation(spectrum), 2 * self.beta, support)


class MatrixWhitening:
    """Whitened coordinates for a dense matrix: S = G^(−1/2), acting on the columns of θ.

    A change Δ of B moves the upper misfit by about −W Δ x, with W = A H⁻¹ Bᵀ and H the lower Hessian. So
    G = 2 weight ‖x‖² WᵀW bounds the Gauss-Newton matrix, and is exact for the Δ = u xᵀ that dominate the gradient.
    """

    def __init__(self, problem: AdpProblem, x: Tensor) -> None:
        lower = problem.first
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        hessian = lower.hessian(lower.regulariser.around(x))(identity[:, None]).flatten(1)
        seen = lower.weights.reshape(-1, 1) * lower.operator.parameter[0]
        sensitivity = seen @ torch.linalg.solve(hessian + 1e-12 * identity, seen.T)  # W, as B starts at A
        if problem.learned:  # then Δ x also enters the misfit directly
            sensitivity = identity - sensitivity
        values, vectors = torch.linalg.eigh(sensitivity)
        size = 2 * problem.weight * float(x.square().sum())
        curvature = size * (values.square() + _RIDGE) + 2 * problem.beta + 1e-12
        self.root = vectors * curvature.rsqrt() @ vectors.T

    def change(self, theta: Tensor) -> Tensor:
        return self.root @ theta

    pull_back = change


# --- From a researcher's own parts.


def _build_lower(operator: Operator, regulariser: Regulariser, data: Tensor, weights: Tensor | None) -> LowerProblem:
    """The lower level, once the parts have been checked for the usual slips."""
    require_tensors(data=data, **{"operator.parameter": operator.parameter})
    weights = torch.ones_like(data) if weights is None else weights
    require_tensors(data=data, weights=weights)
    require_convexity(regulariser)
    operator.check_data(data)
    x = operator.adjoint(data)
    require_tensors(**{f"{type(operator).__name__}.adjoint(y)": x})
    regulariser.check_argument(x)
    check_adjoint(operator, x)
    check_squared_norm(operator, x)
    return LowerProblem(operator, data, weights, regulariser)


def _choose_solver(lower: LowerProblem, name: str, step: float | None) -> LowerSolver:
    if name not in LOWER_SOLVERS:
        raise InputError(f"The solver '{name}' is unknown: {suggestion(name, LOWER_SOLVERS)}")
    return choose_solver(name, step, is_smooth=lower.regulariser.support(lower.data) is None)


def solve_lower(
    operator: Operator,
    regulariser: Regulariser,
    data: Tensor,
    start: Tensor | None = None,
    *,
    accuracy: float = 1e-4,
    weights: Tensor | None = None,
    solver: str = "cg",
    step: float | None = None,
    max_iterations: int = 2000,
) -> Solution:
    """Minimises h(x) = ½ ‖W(B x − y)‖² + J(x) from `start`, by default Bᵀy. Returns x, iterations and residual.

    It ends once the residual, the root mean square of ∇h, is at most `accuracy` · μ. `weights` are W, which is 0 where
    nothing was seen. `solver` is `cg`, `fista` or `proximal`. The last two take `step`, by default and at most 1/L, and
    `fista` stands in for `cg` under the elastic net.
    """
    lower = _build_lower(operator, regulariser, data, weights)
    start = operator.adjoint(data) if start is None else start
    AdpProblem(lower, operator, weight=1.0, beta=0.0).check(operator.parameter, start)
    return _choose_solver(lower, solver, step)(lower, start, accuracy * regulariser.convexity, max_iterations)


def adp_problem(
    operator: Operator,
    regulariser: Regulariser,
    data: Tensor,
    beta: float,
    *,
    learned: bool = False,
    squared: bool = True,
    weights: Tensor | None = None,
    solver: str = "cg",
    step: float | None = None,
    max_iterations: int = 2000,
) -> BilevelProblem:
    """ADP-β as the paper has it, for θ = b − a, where a is the operator's own parameter:

        min ‖T(a, x̂) − y‖² + β ‖θ‖²_H¹,   x̂ = argmin ½ ‖T(a + θ, x) − y‖² + J(x)

    H¹ takes differences along every axis of θ but the first. With `learned`, the upper misfit has b in place of a.
    Unless `squared`, β multiplies the norm itself. The other keywords are those of `solve_lower`. Accuracies are root
    mean squares.
    """
    if not beta >= 0:
        raise InputError(f"`beta` is {beta}: give 0 or more.")
    lower = _build_lower(operator, regulariser, data, weights)
    return AdpProblem(
        lower,
        operator,
        weight=1.0,
        beta=beta,
        learned=learned,
        solver=_choose_solver(lower, solver, step),
        max_iterations=max_iterations,
        squared=squared,
    )
