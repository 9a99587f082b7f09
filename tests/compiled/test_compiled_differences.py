import numpy as np
import pytest
import torch

from adpdeblur.compiled import differences

SHAPES = [(1, 1), (1, 9), (7, 1), (2, 3, 5, 11), (3, 190, 201)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_is_numpys(shape, threads):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    expected = np.stack([np.roll(x, -1, axis) - x for axis in (-2, -1)])
    strided = torch.from_numpy(x).mT.contiguous().mT
    assert np.array_equal(differences.gradient(strided), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_adjoint_identity_holds(shape, threads):
    rng = np.random.default_rng(1)
    x, field = (torch.from_numpy(rng.standard_normal(size, np.float32)) for size in (shape, (2, *shape)))
    there, back = differences.gradient(x).double() * field, differences.gradient_adjoint(field).double() * x
    assert float(there.sum()) == pytest.approx(float(back.sum()), abs=1e-3)
