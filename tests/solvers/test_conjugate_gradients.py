import numpy as np
import pytest
import torch

from adpdeblur.observation.observation import Noise
from adpdeblur.operators.base import dot, rms
from adpdeblur.operators.blur import Uniform
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.settings import resolve
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, nonlinear_cg


def system(condition, dtype):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    matrix = turn @ np.diag(np.geomspace(1, condition, 30)) @ turn.T
    return torch.tensor(matrix, dtype=dtype), torch.tensor(rng.standard_normal(30), dtype=dtype)


def test_solves_a_linear_system():
    matrix, target = system(100, torch.float64)
    solution = conjugate_gradients(matrix.mv, target, None, lambda r: r / matrix.diag(), 1e-11, 200)
    assert np.allclose(solution.x, np.linalg.solve(matrix, target))


def test_reports_the_true_residual_where_float32_runs_out():
    matrix, target = system(1e5, torch.float32)
    solution = conjugate_gradients(matrix.mv, target, None, lambda r: r, 1e-9, 5000)
    assert solution.residual == pytest.approx(rms(target - matrix @ solution.x))
    assert solution.residual > 1e-9


@pytest.fixture(params=["tv", "colour-tv", "guided"])
def level(request, photograph):
    values = torch.tensor(photograph(noise=0.02, shape=(20, 24))[1]).permute(2, 0, 1)[None]
    mask, kernel = torch.ones_like(values[:, :1]), torch.eye(5).double()[None] / 5
    prior = make_prior(resolve({"regulariser": request.param}))
    return prior.lower_level(prior.prepare(values, mask, Uniform(kernel), Noise(0.02)))


def test_the_lower_solution_is_stationary_by_autograd(level):
    x = nonlinear_cg(level.problem, level.x, 1e-8, 2000).x.requires_grad_()
    assert rms(torch.autograd.grad(level.problem.value(x), x)[0]) <= 1.01e-8


def test_the_hessian_is_right_and_the_step_model_lies_above_it(level):
    regulariser, x = level.problem.regulariser, level.x
    direction = torch.from_numpy(np.random.default_rng(0).standard_normal(x.shape))
    around = regulariser.around(x)
    assert torch.allclose(around.hessian(direction), torch.autograd.functional.vhp(regulariser.value, x, direction)[1])
    for length in (1e-3, 1e-1):
        model = (
            regulariser.value(x)
            + length * dot(around.gradient, direction)
            + length**2 / 2 * around.curvature(direction)
        )
        assert regulariser.value(x + length * direction) <= model + 1e-12
