import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.operators import Operator, ReplicatedConvolution, check_adjoint
from adpdeblur.regularisers import Regulariser, TotalVariation

SHAPES = pytest.mark.parametrize(("shape", "size"), [((9,), (4,)), ((3, 8), (7, 2)), ((4, 5, 3), (3, 2, 3))])


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@SHAPES
def test_it_is_scipys_convolution_with_its_adjoint_and_its_bound(shape, size):
    kernel, x, y = random(2, *size), random(1, 2, *shape, seed=1), random(1, 2, *shape, seed=2)
    blur = ReplicatedConvolution(kernel, shape)
    wanted = [ndimage.convolve(plane, own, mode="nearest") for plane, own in zip(x[0], kernel, strict=True)]
    np.testing.assert_allclose(blur(x)[0], wanted, atol=1e-12)
    assert check_adjoint(blur, x) < 1e-14
    np.testing.assert_allclose(blur.parameter_gradient(x, y), Operator.parameter_gradient(blur, x, y), atol=1e-12)
    matrix = blur(torch.eye(x.numel()).double().view(-1, 2, *shape)).flatten(1)
    assert blur.squared_norm >= np.linalg.norm(matrix, 2) ** 2


@SHAPES
@pytest.mark.parametrize("isotropic", [False, True])
def test_tv_without_a_period_has_its_formula_and_autograds_derivatives(shape, size, isotropic):
    x, direction = random(1, 2, *shape), random(1, 2, *shape, seed=1)
    tv = TotalVariation(0.3, 0.5, isotropic=isotropic, periodic=False)
    squares = np.square([np.diff(x, axis=axis, append=x.narrow(axis, -1, 1)) for axis in range(2, x.dim())])
    assert float(tv.value(x)) == pytest.approx(
        0.3 * (np.sqrt((squares.sum(0) if isotropic else squares) + 0.25) - 0.5).sum()
    )
    ours, automatic = tv.around(x), Regulariser.around(tv, x)
    np.testing.assert_allclose(ours.gradient, automatic.gradient, atol=1e-12)
    np.testing.assert_allclose(ours.hessian(direction), automatic.hessian(direction), atol=1e-12)
