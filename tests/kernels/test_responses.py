"""Kernels for signals: line shapes, and responses with an axis of their own."""

import numpy as np
import pytest
from scipy import special, stats

from adpdeblur.errors import InputError
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.load import Sampling, load_on_axis


def load(spec, sampling=Sampling(), warn=lambda _: None):  # noqa: B008
    kernel = load_kernel(spec, dimensions=1, warn=warn, sampling=sampling)
    return np.arange(len(kernel)) - len(kernel) // 2, kernel


@pytest.mark.parametrize(("spec", "gauss", "lorentz"), [("lorentz:0.8", 0, 8), ("voigt:1.2,0.4", 12, 4)])
def test_line_shapes_in_axis_units(spec, gauss, lorentz):
    offsets, kernel = load(spec, Sampling(step=-0.1, in_axis_units=True))
    true = special.voigt_profile(offsets, gauss / 2.3548, lorentz / 2)
    np.testing.assert_allclose(kernel, true, atol=0.02 * true.max())


@pytest.mark.parametrize("step", [0.03, 0.2, -0.2])
@pytest.mark.parametrize("clock", [0, 546.1])
def test_a_response_is_resampled_to_the_signals_step(step, clock):
    shape = stats.gumbel_r(scale=0.5)  # lopsided, with its top at 0
    positions = np.arange(-40, 100) * 0.05
    offsets, kernel = load(np.column_stack([clock + positions, shape.pdf(positions)]), Sampling(step))
    np.testing.assert_allclose(kernel / abs(step), shape.pdf(offsets * step), atol=0.03)


def test_a_response_far_from_its_middle_does_not_shift_the_signal():
    response, warnings = np.random.default_rng(0).poisson(2 + 1e4 * stats.norm(100, 3).pdf(np.arange(1000))), []
    offsets, kernel = load(response, warn=warnings.append)
    assert len(kernel) < 60 and abs(offsets @ kernel) < 0.3
    assert "background" in warnings[0] and "400 samples off" in warnings[1]


@pytest.mark.parametrize(
    ("spec", "step", "words"),
    [
        ("voigt:3", 1, "both widths"),
        ([[-1, 1], [0, 2], [1, 1]], 100, "one unit"),
        ([[-1, 1], [0, 2], [1, 1]], 1e-6, "limit"),
    ],
)
def test_refusals(spec, step, words):
    with pytest.raises(InputError, match=words):
        load(spec, Sampling(step))


def test_a_file_with_positions_is_read_once(tmp_path):
    path, reads = tmp_path / "line.csv", []
    offsets = np.linspace(-2, 2, 41)
    np.savetxt(path, np.column_stack([offsets, np.exp(-4 * offsets**2)]), delimiter=",")
    kernel, _ = load_on_axis(path, np.arange(100) / 5, False, lambda _: None, reads.append)
    assert reads == [path]
    assert len(kernel) <= 21  # resampled to the signal's step
