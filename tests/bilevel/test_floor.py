"""The steered quadratic above a floor, against dense matrices, SciPy and finite differences."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.operators.base import dot
from adpdeblur.operators.convolution import Convolution
from adpdeblur.regularisers.emission import Steered, Stiffness, projected_fista
from adpdeblur.solvers.lower import LowerProblem

SHAPES = pytest.mark.parametrize("shape", [(6, 8), (4, 5, 6)])


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).random(shape))


def field(shape):
    roots = random(len(shape), len(shape), 1, 1, *shape) - 0.5
    pairs = combinations_with_replacement(range(len(shape)), 2)
    return {(a + 2, b + 2): (roots[a] * roots[b]).sum(0) for a, b in pairs}


def dense(linear, shape):
    units = torch.eye(int(np.prod(shape)), dtype=torch.float64)
    return torch.stack([linear(unit.view(1, 1, *shape)).flatten() for unit in units], 1)


def lower(shape):
    kernel, (data, weights, anchor) = random(1, *[3] * len(shape)), random(3, 1, 1, *shape)
    ones = torch.ones_like(data)
    regulariser = Steered(Stiffness(data.shape, field(shape).items()), 0.5 * ones, anchor, 0.2 * ones, anchor + 0.5)
    return LowerProblem(Convolution(kernel / kernel.sum(), shape), data, 2 * weights, regulariser)


@SHAPES
def test_the_stiffness_is_its_formula_and_lies_under_its_bound(shape):
    parts, x = field(shape), random(int(np.prod(shape)))
    steps = {axis + 2: int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))}
    forward, backward = ({a: sign * (x.roll(-sign * step) - x) for a, step in steps.items()} for sign in (1, -1))
    energy = sum(
        part.flatten()
        @ (forward[a] ** 2 + backward[a] ** 2 if a == b else (forward[a] + backward[a]) * (forward[b] + backward[b]))
        / 2
        for (a, b), part in parts.items()
    )
    stiffness = Stiffness((1, 1, *shape), parts.items())
    matrix = dense(stiffness, shape)
    assert float(x @ matrix @ x) == pytest.approx(float(energy))
    assert torch.allclose(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-9
    assert torch.linalg.eigvalsh(stiffness.diagonal_bound().flatten().diag() - matrix).min() > -1e-9


@SHAPES
def test_the_projected_solve_is_scipys_bounded_least_squares(shape):
    problem = lower(shape)
    zero = torch.zeros_like(problem.data)
    root = torch.linalg.cholesky(dense(problem.hessian(problem.regulariser.around(zero)), shape))
    target = torch.linalg.solve(root, -problem.gradient(zero).flatten())
    expected = lsq_linear(root.T.numpy(), target.numpy(), (0.5, np.inf), method="bvls").x
    assert 0.1 < np.mean(expected < 0.5 + 1e-9) < 0.9
    np.testing.assert_allclose(projected_fista(problem, problem.data, 1e-10, 2000).x.flatten(), expected, atol=1e-7)


@SHAPES
def test_the_hypergradient_respects_the_floor(shape):
    first = lower(shape)
    problem = AdpProblem(first, first.operator, 1.5, 0.3, solver=projected_fista)
    theta, direction = 0.02 * (random(2, *first.operator.parameter.shape) - 0.5)
    point = problem.solve_lower(theta, first.data, 1e-12)
    ahead, behind = (problem.solve_lower(theta + h * direction, point.x, 1e-12).loss for h in (1e-3, -1e-3))
    assert (point.x == 0.5).any()
    slope = dot(problem.hypergradient(point, None, 1e-12).direction, direction)
    assert float(slope) == pytest.approx((ahead - behind) / 2e-3, rel=1e-4)


def test_the_gradient_in_pieces_is_the_whole_one():
    problem = lower((4, 180, 160))
    problem.weights[:, :, 1] = 0
    x = random(1, 1, 4, 180, 160)
    pieces = problem.operator.misfit_gradient(problem.weights, problem.data)(x)
    assert torch.allclose(pieces, problem.data_gradient(x))
