import numpy as np
import pytest
import torch
from scipy import optimize

from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.proximal import fista, proximal_gradient

ALPHA1, ALPHA2 = 0.02, 0.005


@pytest.fixture
def sparse():
    """The problem, and its matrix and data in NumPy."""
    matrix = convolution_matrix(torch.tensor([0.1, 0.2, 0.4, 0.25, 0.05], dtype=torch.float64), 30).numpy()
    data = matrix[:, [4, 15, 17, 25]] @ [1, 0.7, -0.8, 0.5] + np.random.default_rng(0).normal(0, 0.01, 30)
    y = torch.from_numpy(data)[None, None]
    problem = LowerProblem(Matrix(torch.from_numpy(matrix)[None]), y, torch.ones_like(y), ElasticNet(ALPHA1, ALPHA2))
    return problem, matrix, data


@pytest.mark.parametrize("solver", [fista, proximal_gradient])
def test_elastic_net_meets_its_optimality_conditions(sparse, solver):
    problem, matrix, data = sparse
    x = solver(problem, problem.data, 1e-11, 20_000).x[0, 0].numpy()
    slope, zero = matrix.T @ (matrix @ x - data) + 2 * ALPHA2 * x, x == 0
    assert 10 < zero.sum() < 28
    np.testing.assert_allclose(slope[~zero], -ALPHA1 * np.sign(x[~zero]), atol=1e-9)
    assert np.abs(slope[zero]).max() <= ALPHA1


@pytest.mark.parametrize("solver", [fista, proximal_gradient])
@pytest.mark.parametrize("iterations", [1, 10, 60])
def test_the_residual_bounds_the_distance_to_the_solution(sparse, solver, iterations):
    problem, matrix, data = sparse
    # With x = u − v and u, v ≥ 0, it is a non-negative least-squares problem.
    stacked = np.vstack([np.hstack([matrix, -matrix]), np.sqrt(2 * ALPHA2) * np.eye(60)])
    split, _ = optimize.nnls(stacked, np.r_[data, np.full(60, -ALPHA1 / np.sqrt(2 * ALPHA2))])
    x, done, residual = solver(problem, problem.data, 0.0, iterations)
    assert done == iterations
    assert np.sqrt(np.mean((x.numpy() - split[:30] + split[30:]) ** 2)) <= residual / (2 * ALPHA2)


def test_fista_accelerates(sparse):
    problem, _, _ = sparse
    quick, slow = (solver(problem, problem.data, 1e-9, 20_000).iterations for solver in (fista, proximal_gradient))
    assert quick < slow / 2


def test_the_step_is_the_one_asked_for_but_never_unstable(sparse):
    problem, matrix, data = sparse
    descended = data - 0.1 * (matrix.T @ (matrix @ data - data) + 2 * ALPHA2 * data)
    expected = np.sign(descended) * np.maximum(np.abs(descended) - 0.1 * ALPHA1, 0)
    np.testing.assert_allclose(proximal_gradient(problem, problem.data, 0.0, 1, step=0.1).x[0, 0], expected)
    assert proximal_gradient(problem, problem.data, 1e-6, 20_000, step=50).residual <= 1e-6


def test_fista_finds_the_minimum_of_tv_on_a_picture():
    y = torch.rand(1, 1, 8, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    blur = Convolution(torch.eye(3, dtype=torch.float64)[None] / 3, (8, 8))
    problem = LowerProblem(blur, y, torch.ones_like(y), TotalVariation(0.02, 0.05))
    x = fista(problem, y, 1e-10, 5000).x.requires_grad_()
    problem.value(x).backward()
    assert float(x.grad.abs().max()) < 1e-8
