"""Uneven weights, in one, two and three dimensions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

from adpdeblur.bilevel import preconditioning
from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.preconditioning import h1_map
from adpdeblur.operators.base import dot, rms
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import apply_filter, laplacian
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.proximal import fista

pytestmark = pytest.mark.parametrize(("shape", "size"), [((23,), (4,)), ((7, 9), (3, 2)), ((4, 5, 6), (3, 2, 3))])


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).random(shape))


def lower(shape, size, regulariser):
    kernel, weights = random(1, *size), 2 * random(1, 2, *shape, seed=1)
    blur = Convolution(kernel / kernel.sum(), shape)
    return LowerProblem(blur, random(1, 2, *shape), weights * (weights > 0.3), regulariser)


def test_convolution_in_a_frame_is_scipys(shape, size):
    kernel, x, frame = random(1, *size), random(*shape), Frame.around(shape, size)
    blurred = frame.crop(Convolution(kernel, frame.grid)(frame.embed(x)))[0]
    middle = tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, size, strict=True))
    assert np.allclose(blurred, signal.convolve(x.numpy(), kernel[0].numpy())[middle])
    assert torch.equal(frame.crop(frame.extend(x)), x)


def test_adjoint_identities(shape, size):
    problem, (x, y) = lower(shape, size, TotalVariation(0.1, 0.1)), random(2, 1, 2, *shape)
    blur, field = problem.operator, random(len(shape), 1, 2, *shape)
    assert dot(problem.weighted_blur(x), y) == pytest.approx(dot(x, problem.pull_back(y)))
    assert dot(blur(x), y) == pytest.approx(dot(blur.parameter, blur.parameter_gradient(x, y)))
    assert dot(gradient(x), field) == pytest.approx(dot(x, gradient_adjoint(field)))
    assert torch.allclose(gradient_adjoint(gradient(x)), apply_filter(x, laplacian(shape, x), len(shape)))


def test_h1_norm(shape, size):
    d = random(*size).numpy()
    norm = (d**2).sum() + sum((np.diff(d, axis=axis) ** 2).sum() for axis in range(d.ndim))
    assert float(dot(torch.tensor(d), h1_map(torch.tensor(d)[None]))) == pytest.approx(norm)


def test_the_lower_derivatives_are_autograds(shape, size):
    problem, (x, direction) = lower(shape, size, TotalVariation(0.1, 0.1)), random(2, 1, 2, *shape)
    hessian = torch.autograd.functional.hessian(problem.value, x, vectorize=True).view(x.numel(), -1)
    assert torch.allclose(problem.gradient(x), torch.autograd.functional.jacobian(problem.value, x))
    assert torch.allclose(
        problem.hessian(problem.regulariser.around(x))(direction).ravel(), hessian @ direction.ravel()
    )
    assert torch.linalg.eigvalsh(hessian).max() <= problem.smoothness


@pytest.mark.parametrize(("learned", "most_dense"), [(False, 900), (True, 0)])
def test_the_whitened_hypergradient_agrees_with_finite_differences(shape, size, learned, most_dense, monkeypatch):
    monkeypatch.setattr(preconditioning, "_MOST_DENSE", most_dense)
    first = lower(shape, size, TotalVariation(0.1, 0.3))
    problem = AdpProblem(first, first.operator, 1.5, 0.3, learned)
    problem = replace(problem, coordinates=problem.whitening(first.data))
    theta, direction = 0.02 * (random(2, 1, *size) - 0.5)
    point = problem.solve_lower(theta, first.data, 1e-11)
    ahead, behind = (problem.solve_lower(theta + h * direction, point.x, 1e-11).loss for h in (1e-2, -1e-2))
    slope = dot(problem.hypergradient(point, None, 1e-12).direction, direction)
    assert float(slope) == pytest.approx((ahead - behind) / 2e-2, rel=1e-4)


def test_the_bounds_in_psi_hold(shape, size):
    first = lower(shape, size, ElasticNet(0.02, 0.1))
    problem = AdpProblem(first, first.operator, 1.5, 0.3, solver=fista)
    exact, rough = (problem.solve_lower(torch.zeros(1, *size).double(), first.data, e) for e in (1e-11, 0.05))
    assert rms(rough.x - exact.x) <= rough.error
    narrow = problem.narrow(rough, problem.hypergradient(rough, None, rough.error).adjoint)
    assert rough.least <= narrow.least <= exact.loss + 1e-12
    assert exact.loss - 1e-12 <= narrow.most <= rough.most
