import numpy as np
import pytest
import torch
from scipy.signal import correlate

import adpdeblur
from adpdeblur.guide import winograd


def noise(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("height", [1, 5, 6, 7, 12, 31])
@pytest.mark.parametrize("strip", [10**6, 200, 1])
@pytest.mark.parametrize("keep", [True, False])
def test_it_is_scipys_correlation(monkeypatch, height, strip, keep):
    monkeypatch.setattr(winograd, "_STRIP", strip)
    x, before = (noise(2, height, 9, 4, seed=seed).permute(0, 3, 1, 2) for seed in (0, 1))
    weight, bias = noise(4, 4, 3, 3, seed=2), noise(4, seed=3)
    padded = np.pad(x.numpy(), [(0, 0), (0, 0), (1, 1), (1, 1)])
    expected = np.array([[correlate(item, taps, "valid")[0] for taps in weight.numpy()] for item in padded])
    expected += bias.numpy()[:, None, None] + keep * before.numpy()

    total = before if keep else before.fill_(torch.nan)  # as fresh memory may hold
    assert winograd.add_convolution(x, weight, bias, total, keep).numpy() == pytest.approx(expected, abs=1e-4)


def test_the_picture_is_the_same_with_it(monkeypatch, photograph):
    blurred = photograph()[1]
    results = []
    for used in (False, True):
        monkeypatch.setattr(winograd, "pays_off", lambda x, used=used: used)
        results.append(adpdeblur.deblur(blurred, "motion5", method="fixed", precision="float32").image)
    assert 0 < np.abs(results[0] - results[1]).max() < 1e-4
