"""The range of the exact loss and the tangent, against direct solves. The operator is no convolution."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.bounds import bound_blurred_error
from adpdeblur.bilevel.maid import MaidSettings, maid
from adpdeblur.bilevel.problem import History
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.solvers.lower import LowerProblem, Solution
from adpdeblur.solvers.proximal import fista, proximal_gradient

SIZE, ALPHA2 = 30, 0.004
SHIFT = 0.002  # of each entry of B


class Ridge(ElasticNet):
    def support(self, x):
        return None


class Positive(ElasticNet):
    def prox(self, x, step):
        return x.clamp(min=0)


REGULARISERS = {"ridge": Ridge(0.0, ALPHA2), "sparse": ElasticNet(0.005, ALPHA2), "positive": Positive(0.0, ALPHA2)}
KINDS = pytest.mark.parametrize("kind", REGULARISERS)
LEARNED = pytest.mark.parametrize("learned", [False, True])


def random(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def make_problem(kind, learned, seed=0):
    blur = Matrix(convolution_matrix(torch.tensor([1, 4, 6, 4, 1]).double() / 16, SIZE)[None])
    data = blur(random(seed, 1, 1, SIZE).clamp(min=0.3) - 0.3) + 0.02 * random(seed + 1, 1, 1, SIZE)
    weights = (1 + 0.5 * random(seed + 2, 1, 1, SIZE)).clamp(min=0)
    return AdpProblem(LowerProblem(blur, data, weights, REGULARISERS[kind]), blur, 1.5, 0.1, learned, solver=fista)


def exact_x(problem, theta):
    """With x = u − v and u, v ≥ 0, each is a non-negative least-squares problem."""
    lower = problem.lower(theta)
    weights, root = lower.weights.flatten().numpy(), np.sqrt(2 * ALPHA2)
    parts = np.eye(SIZE) if isinstance(lower.regulariser, Positive) else np.hstack([np.eye(SIZE), -np.eye(SIZE)])
    matrix = np.vstack([weights[:, None] * lower.operator.parameter[0].numpy() @ parts, root * np.eye(parts.shape[1])])
    right = np.r_[weights * lower.data.flatten().numpy(), np.full(parts.shape[1], -lower.regulariser.alpha1 / root)]
    return torch.from_numpy(parts @ nnls(matrix, right, maxiter=10_000)[0])[None, None]


def exact_loss(problem, theta):
    return float(problem.loss(problem.lower(theta), exact_x(problem, theta)))


@KINDS
@LEARNED
@pytest.mark.parametrize("seed", [0, 10, 20])
def test_the_range_holds_the_exact_loss_with_any_adjoint(kind, learned, seed):
    problem, theta = make_problem(kind, learned, seed), (1 + seed) * SHIFT * random(seed + 3, 1, SIZE, SIZE)
    exact = exact_loss(problem, theta)
    for accuracy in (3, 0.3, 3e-2, 3e-3, 3e-4):
        point = problem.solve_lower(theta, problem.first.data, accuracy)
        # Without the plain range to fall back on.
        unbounded = point._replace(least=-np.inf, most=np.inf)
        unsolved = replace(problem, max_iterations=1).hypergradient(point, random(seed, 1, 1, SIZE), accuracy)
        for _, adjoint in (problem.hypergradient(point, None, accuracy), unsolved):
            narrow = problem.narrow(unbounded, adjoint)
            assert -np.inf < narrow.least <= exact <= narrow.most < np.inf
        assert point.least <= exact <= point.most


@KINDS
@LEARNED
def test_the_range_is_of_second_order(kind, learned):
    problem, theta = make_problem(kind, learned), SHIFT * random(3, 1, SIZE, SIZE)
    point = problem.solve_lower(theta, problem.first.data, 1e-5)
    assert problem.narrow(point, problem.hypergradient(point, None, 1e-5).adjoint).width < point.width / 50


def test_an_exact_point_needs_no_narrowing():
    problem = make_problem("sparse", False)
    problem = replace(problem, first=replace(problem.first, data=0 * problem.first.data))
    point = problem.solve_lower(0 * problem.given.parameter, problem.first.data, 1e-3)
    assert problem.narrow(point, Solution(point.x, 0, 0.0)).width == 0


@pytest.mark.parametrize("distance", [0, 0.05, 1])
def test_the_blurred_error_is_the_worst_of_all_gains(distance):
    gains, convexity = np.linspace(0, 2, 20_001), 0.01
    worst = ((gains + distance) * convexity / (gains**2 + convexity)).max()  # of one frequency, with ‖∇h‖ = μ
    assert bound_blurred_error(1.0, convexity, distance) == pytest.approx(worst, rel=1e-5)


@KINDS
def test_the_tangent_agrees_with_finite_differences(kind):
    problem = make_problem(kind, False)
    theta, direction = SHIFT * random(3, 2, 1, SIZE, SIZE)
    point = problem.solve_lower(theta, problem.first.data, 1e-10)
    ahead, behind = (exact_x(problem, theta - step * direction) for step in (1e-4, -1e-4))
    assert torch.allclose(problem.tangent(point, direction, 1e-10).velocity.x, (ahead - behind) / 2e-4, atol=1e-6)


@KINDS
def test_every_step_lowers_the_exact_loss(kind):
    problem = replace(make_problem(kind, False), solver=partial(proximal_gradient, step=1.0), max_iterations=10**5)
    start, losses = (0 * problem.given.parameter, problem.first.data), []
    for steps in range(6):
        outcome = maid(problem, *start, MaidSettings(accuracy=0.3, max_steps=steps, predicts=True), History())
        losses.append(exact_loss(problem, outcome.theta))
    assert outcome.proved
    assert all(after < before for before, after in pairwise(losses))
