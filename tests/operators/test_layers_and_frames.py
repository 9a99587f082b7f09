import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.operators.convolution import Frame, Frames
from adpdeblur.operators.varying import Layers

GRID = (12, 16)
RNG = np.random.default_rng(0)
KERNELS, SHARES = torch.from_numpy(RNG.random((3, 5, 5))), torch.from_numpy(RNG.integers(0, 128, (2, 3, 4), np.uint8))
X = torch.from_numpy(RNG.random((1, 1, *GRID)))
OPERATORS = {
    "layers": Layers(KERNELS, GRID, SHARES).operator(Frame(GRID, GRID, (0, 0))),
    "frames": Frames(KERNELS, GRID),
}
BLURRED = np.array([ndimage.convolve(X[0, 0], kernel, mode="wrap") for kernel in KERNELS])


def test_layers_are_blended_by_their_shares():
    shares = ndimage.zoom(SHARES.numpy() / 255, (1, 4, 4), order=1, mode="nearest", grid_mode=True)
    expected = (1 - shares.sum(0)) * BLURRED[0] + (shares * BLURRED[1:]).sum(0)
    np.testing.assert_allclose(OPERATORS["layers"](X)[0, 0], expected, atol=1e-5)


def test_each_frame_has_its_own_kernel():
    np.testing.assert_allclose(OPERATORS["frames"](X)[0], BLURRED)


@pytest.mark.parametrize("name", OPERATORS)
def test_both_adjoints_and_the_norm(name):
    operator = OPERATORS[name]
    y = torch.from_numpy(np.random.default_rng(1).standard_normal(operator(X).shape))
    product = float((operator(X) * y).sum())
    assert float((X * operator.adjoint(y)).sum()) == pytest.approx(product)
    assert float((KERNELS * operator.parameter_gradient(X, y)).sum()) == pytest.approx(product)
    matrix = torch.stack([operator(unit.view_as(X)).flatten() for unit in torch.eye(X.numel(), dtype=X.dtype)])
    assert operator.squared_norm >= (1 - 1e-9) * np.linalg.norm(matrix, 2) ** 2
