"""Spectra through the command, as instruments write them."""

from pathlib import Path

import numpy as np

X = np.r_[np.arange(150), np.arange(400, 550)] / 10 + 20
LIGHT = 100 + 3000 * np.exp(-0.5 * ((X - 27) / 0.4) ** 2)
Y = np.random.default_rng(0).poisson(LIGHT)


def test_errors_weight_the_fit_and_the_file_keeps_its_suffix(adpdeblur):
    spoilt, errors = Y.copy(), np.sqrt(LIGHT)
    spoilt[200:210], errors[200:210] = 5000, 1e5
    np.savetxt("a.xye", np.column_stack([X, spoilt, errors]), header="2θ $\\x$ su")
    record = adpdeblur("deblur", ".", "-k", "gaussian:0.3", "--axis-units", "--plots", "--residual").record
    result = np.loadtxt("deblurred/a.xye", encoding="utf-8-sig")
    assert record["noise_model"] == {"kind": "variance"} and Path("deblurred/a.plots.png").exists()
    np.testing.assert_array_equal(result[:, ::2], np.column_stack([X, errors]))
    assert result[:150, 1].max() > 1.3 * Y.max() and np.abs(result[150:, 1] - 100).max() < 30


def test_a_reference_line_serves_several_spectra_of_another_step(adpdeblur):
    fine = np.arange(540, 552, 0.02)
    np.savetxt("lamp.txt", np.column_stack([fine, 10 + 1e5 * np.exp(-0.5 * ((fine - 546.07) / 0.3) ** 2)]))
    adpdeblur("kernel", "lamp.txt", "--from-points", "-o", "slit.csv")
    np.savetxt("run.007", np.column_stack([X, Y, Y[::-1]]))
    record = adpdeblur("deblur", "run.007", "-k", "slit.csv", "--method", "fixed").record
    result = np.loadtxt("deblurred/run.007")
    assert len(record["pages"]) == 2
    np.testing.assert_allclose(result[:, 1:].max(0), 100 + 3000 * 0.4 / np.sqrt(0.4**2 - 0.3**2), rtol=0.1)
    assert result[:, 1].argmax() == 70


def test_reuse_comes_to_the_same_prior(adpdeblur):
    np.savetxt("waves.txt", np.random.default_rng(0).normal(np.sin(np.arange(200) / 9), 0.01))
    adpdeblur("deblur", "waves.txt", "-k", "gaussian:3", "--method", "fixed", "-o", "first.txt")
    adpdeblur("deblur", "waves.txt", "--reuse", "first.json", "-o", "again.txt")
    np.testing.assert_allclose(np.loadtxt("again.txt"), np.loadtxt("first.txt"), atol=1e-4)
