import pytest
import torch
from scipy import ndimage
from torch.nn import functional

from adpdeblur.observation.pyramid import upsample
from adpdeblur.operators.filters import local_mean


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("shape", [(2, 11, 14), (1, 1, 2)])
@pytest.mark.parametrize("reach", [1, 3])
def test_the_local_mean_is_scipys(shape, reach):
    planes = noise(*shape)
    wanted = ndimage.uniform_filter(planes.numpy(), 2 * reach + 1, mode="nearest", axes=(1, 2))
    assert local_mean(planes, reach).numpy() == pytest.approx(wanted)


@pytest.mark.parametrize("shape", [(2, 3, 9, 13), (1, 1, 1, 2)])
@pytest.mark.parametrize("factor", [1, 2, 5])
def test_enlarging_is_bicubic(shape, factor):
    small = noise(*shape)
    assert torch.allclose(upsample(small, factor), functional.interpolate(small, scale_factor=factor, mode="bicubic"))
