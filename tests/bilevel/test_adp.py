from dataclasses import replace

import numpy as np
import pytest
import torch

from adpdeblur.bilevel import preconditioning
from adpdeblur.bilevel.preconditioning import h1_map
from adpdeblur.observation.observation import Noise
from adpdeblur.operators.base import dot, rms
from adpdeblur.operators.blur import Uniform
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore.refinement import UpperLevel, kernel_problem
from adpdeblur.restore.setup import complete_settings
from adpdeblur.settings import resolve

SIGMA = 0.03


def build(photograph, planes=1, **options):
    values = torch.tensor(photograph(noise=SIGMA, shape=(14, 16))[1]).permute(2, 0, 1)[None]
    mask = torch.ones(1, 1, 14, 16).double()
    mask[..., 3:5, 6], mask[..., 8:, :5] = 0, 0.4
    kernel = (
        torch.tensor([[0.3, 0.1, 0, 0.02], [0.05, 0.3, 0.03, 0], [0, 0.05, 0.1, 0.05]]).double().repeat(planes, 1, 1)
    )
    prior = make_prior(complete_settings(resolve({"nu": 0.05, **options})))
    level = prior.lower_level(prior.prepare(values, mask, Uniform(kernel), Noise(SIGMA)))
    return kernel_problem(level, kernel, SIGMA, UpperLevel(prior)), level.x


@pytest.mark.parametrize("upper_kernel", ["given", "learned"])
@pytest.mark.parametrize(
    ("regulariser", "planes", "whiten"),
    [("tv", 3, False), ("colour-tv", 1, True), ("guided", 1, True), ("guided", 3, True)],
)
def test_hypergradient_agrees_with_finite_differences(photograph, regulariser, planes, whiten, upper_kernel):
    problem, start = build(photograph, planes, regulariser=regulariser, upper_kernel=upper_kernel, whiten=whiten)
    theta, direction = 0.01 * torch.from_numpy(np.random.default_rng(0).standard_normal((2, planes, 3, 4)))
    point = problem.solve_lower(theta, start, 1e-11)
    slope = dot(problem.hypergradient(point, None, 1e-12).direction, direction)
    ahead, behind = (problem.solve_lower(theta + h * direction, point.x, 1e-11).loss for h in (1e-2, -1e-2))
    assert float(slope) == pytest.approx((ahead - behind) / 2e-2, rel=1e-3)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4, 1e-7])
def test_guided_accuracy_and_loss_bounds_hold(photograph, accuracy):
    problem, start = build(photograph, regulariser="guided", upper_kernel="learned")
    theta = torch.zeros(1, 3, 4).double()
    exact = problem.solve_lower(theta, start, 1e-12)
    rough = problem.solve_lower(theta, torch.zeros_like(start), accuracy)
    assert rms(rough.x - exact.x) <= rough.error <= accuracy
    narrow = problem.narrow(rough, problem.hypergradient(rough, None, rough.error).adjoint)
    assert rough.least <= narrow.least <= exact.loss + 1e-12
    assert exact.loss - 1e-12 <= narrow.most <= rough.most


@pytest.mark.parametrize("most_dense", [0, 900])
def test_coordinates_keep_the_sum_and_have_their_adjoint(photograph, monkeypatch, most_dense):
    monkeypatch.setattr(preconditioning, "_MOST_DENSE", most_dense)
    axes = build(photograph, 3, regulariser="tv", upper_kernel="learned")[0].coordinates
    theta, other = torch.from_numpy(np.random.default_rng(1).standard_normal((2, 3, 3, 4)))
    assert axes.change(theta).sum((1, 2)).abs().max() < 1e-12 < axes.change(theta).abs().max()
    assert dot(axes.change(theta), other) == pytest.approx(dot(theta, axes.pull_back(other)))


def test_whitening_turns_the_penalty_into_the_identity(photograph):
    problem, start = build(photograph, regulariser="tv", beta=7)
    axes = replace(problem, weight=0.0).whitening(start)
    theta = torch.from_numpy(np.random.default_rng(2).standard_normal((1, 3, 4)))
    assert torch.allclose(axes.pull_back(2 * 7 * h1_map(axes.change(theta))), theta)
