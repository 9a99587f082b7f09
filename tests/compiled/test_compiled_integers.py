import pytest
import torch
from torch.nn import functional

from adpdeblur.compiled import IntegerTaps, convolve_integers
from adpdeblur.compiled.integers import can_convolve_integers

pytestmark = pytest.mark.skipif(not can_convolve_integers(), reason="needs the C library and AVX-512 VNNI")


def features(*shape, seed=0):
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return values.bfloat16().contiguous(memory_format=torch.channels_last)


def exact(x, taps):
    size = taps.shape[1]
    return functional.conv2d(x.float(), taps.permute(0, 3, 1, 2), None, 2 if size == 2 else 1, size // 3)


def relative_error(result, truth):
    return float((result - truth).norm() / truth.norm())


@pytest.mark.parametrize(
    ("inputs", "outputs", "size"), [(48, 48, 3), (96, 96, 3), (48, 12, 3), (48, 96, 2), (4, 48, 1)]
)
@pytest.mark.parametrize(("height", "width"), [(2, 2), (18, 38), (32, 64)])
def test_it_is_torchs_convolution_but_for_the_rounding(inputs, outputs, size, height, width):
    x, taps = features(2, inputs, height, width), features(outputs, size, size, inputs, seed=1).float()
    bias = torch.linspace(-3, 3, 2 * outputs).view(2, outputs)
    truth = exact(x, taps) + bias[..., None, None]
    rounded, base = IntegerTaps.of(taps), 5 * features(*truth.shape, seed=2)

    assert relative_error(convolve_integers(x, rounded, bias), truth) < 0.02
    added = convolve_integers(x, rounded, bias, rectify=True, onto=base.clone())
    assert relative_error(added, truth.relu() + base) < 0.025


def test_outputs_are_shuffled_into_a_picture_of_twice_the_size():
    x, taps, fine = features(1, 96, 9, 21), features(192, 1, 1, 96, seed=1).float(), features(1, 48, 18, 42, seed=2)
    by_pixel = exact(x, taps).unflatten(1, (4, 48)).transpose(1, 2).flatten(1, 2)
    truth = fine + functional.pixel_shuffle(by_pixel, 2)
    result = convolve_integers(x, IntegerTaps.of(taps), torch.zeros(192), onto=fine)
    assert relative_error(result, truth) < 0.02


def test_a_calm_place_keeps_its_precision_beside_a_strong_one():
    x, taps = features(1, 48, 16, 96), features(48, 3, 3, 48, seed=1).float()
    x[..., :32] *= 1000
    x[..., 80:] = 0
    result = convolve_integers(x, IntegerTaps.of(taps), torch.zeros(48))
    assert relative_error(result[..., 48:], exact(x, taps)[..., 48:]) < 0.02
    assert not result[..., 82:].any()
