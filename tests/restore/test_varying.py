"""Blurs that vary, simulated with SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.base import dot
from adpdeblur.restore.refinement import UpperLevel
from benchmarks import fields

SCENE = data.astronaut()[:288, 100:420] / 255
SMALL = SCENE[20:148, 60:204]
LAYERS_WIN = pytest.mark.xfail(strict=True, reason="layers are taken beside an exact model")
NAMED_OR_NOT = pytest.mark.parametrize("is_named", [True, pytest.param(False, marks=LAYERS_WIN)])
QUICK = {"preset": "fast", "method": "fixed"}


def shot(blurred):
    return (255 * (blurred + np.random.default_rng(0).normal(0, 0.006, blurred.shape)).clip(0, 1)).round().astype("u1")


def saved(kernel_at, shape):
    kernels = np.array([[kernel_at(i, j)[8:-8, 8:-8] for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    return KernelField((kernels / kernels.sum((2, 3), keepdims=True))[..., None], shape[:2], "focus")


def test_a_given_field_restores_also_in_tiles(psnr):
    pixels, field = shot(fields.under(fields.tilted, SMALL)), saved(fields.tilted, SMALL.shape)
    whole, tiled = (adpdeblur.deblur(pixels, field, **QUICK, **tiles).image / 255 for tiles in ({}, {"tile": 64}))
    assert psnr(whole, SMALL) > psnr(pixels / 255, SMALL) + 3
    assert psnr(tiled, whole) > 42


def test_maid_mends_a_rough_field_without_moving_its_kernels():
    def streaks(tilt):
        along = np.linspace(-4, 4, 60)
        return lambda row, column: fields.path(along * (0.2 * column + tilt), along)

    true, rough = (saved(streaks(tilt), SMALL.shape) for tilt in (0.3, 0.42))
    learned = adpdeblur.deblur(shot(fields.under(streaks(0.3), SMALL)), rough).field.kernels
    assert np.linalg.norm(learned - true.kernels) < 0.95 * np.linalg.norm(rough.kernels - true.kernels)
    for weights in (np.ones((17, 17)), *np.indices((17, 17))):
        np.testing.assert_allclose(*((k[..., 0] * weights).sum((2, 3)) for k in (learned, rough.kernels)), atol=1e-6)


def test_a_fields_hypergradient_agrees_with_finite_differences(monkeypatch):
    def run(self, problem, start, *_):
        theta = 0.01 * torch.from_numpy(np.random.default_rng(0).standard_normal((1, 3, 3, 17, 17))).to(start)
        point = problem.solve_lower(0 * theta, start, 1e-10)
        slope = dot(problem.hypergradient(point, None, 1e-11).direction, theta)
        ahead, behind = (problem.solve_lower(h * theta, point.x, 1e-10).loss for h in (1e-2, -1e-2))
        assert float(slope) == pytest.approx((ahead - behind) / 2e-2, rel=2e-3)
        raise StopIteration

    monkeypatch.setattr(UpperLevel, "descend", run)
    with pytest.raises(StopIteration):
        adpdeblur.deblur(shot(fields.under(fields.tilted, SMALL[:40, :40])), saved(fields.tilted, (40, 40)))


@pytest.mark.parametrize(
    ("kernel_at", "kind", "is_named"),
    [
        (fields.tilted, "focus", True),
        pytest.param(fields.tilted, "focus", False, marks=LAYERS_WIN),
        (fields.lens, "lens", True),
        (fields.lens, "lens", False),
    ],
)
def test_optics_are_found_and_nothing_bends(psnr, kernel_at, kind, is_named):
    pixels = shot(fields.under(kernel_at, SCENE))
    result = adpdeblur.semiblind(pixels, vary=kind if is_named else None, **QUICK)
    assert result.metrics["found"]["vary"] == kind
    assert psnr(result.image / 255, SCENE) > psnr(pixels / 255, SCENE) + 3
    kernels = result.field.kernels[..., 0]
    for offsets in np.indices(kernels.shape[2:]) - np.array(kernels.shape[2:])[:, None, None] // 2:
        assert np.abs((kernels * offsets).sum((2, 3))).max() < 0.1


@NAMED_OR_NOT
def test_a_sharp_subject_and_a_masked_background_stay_as_they_are(psnr, is_named):
    sharp, blurred = fields.layered(data.coffee()[50:338, 100:420] / 255, SCENE, fields.disk(0), fields.disk(4.5))
    pixels, mask = shot(blurred), np.ones(SCENE.shape[:2], bool)
    mask[:30] = False
    result = adpdeblur.semiblind(pixels, mask=mask, vary="local" if is_named else None, background=True, **QUICK)
    assert result.metrics["found"]["vary"] == "local"
    assert np.array_equal(result.image[:30], pixels[:30])
    assert (result.image == pixels)[90:200, 100:170].mean() > 0.9
    assert psnr(result.image / 255, sharp) > psnr(pixels / 255, sharp) + 1


def test_one_blur_gets_one_kernel():
    result = adpdeblur.semiblind(shot(fields.convolved(SCENE, fields.disk(3))), **QUICK)
    assert result.field is None
    assert result.metrics["found"]["vary"] == "none"


def test_one_shake_is_not_broken_into_patches():
    along = np.linspace(-1, 1, 60)
    pixels = shot(fields.convolved(SCENE, fields.path(4 * along**2 - 4 / 3, 7 * along)))[:192, :192]
    result = adpdeblur.semiblind(pixels, **QUICK)
    assert result.metrics["found"]["kind"] == "free-form"
    assert result.metrics["doubted"] < 0.25
    assert result.metrics["confidence"] > 0.8


@pytest.mark.parametrize("picture", [data.camera()[80:200, 180:300], data.coffee()[120:280, 160:352]])
def test_a_sharp_picture_comes_back_unchanged(picture):
    result = adpdeblur.semiblind(picture)
    np.testing.assert_array_equal(result.image, picture)
    assert (result.metrics["verdict"], result.metrics["warnings"]) == ("sharp", [])


def test_a_blur_that_cannot_be_undone_is_not_called_sharp(monkeypatch):
    monkeypatch.setattr("adpdeblur.blind.rules._LEAST_GAIN", np.inf)
    pixels = shot(fields.convolved(SMALL, fields.disk(4)))
    result = adpdeblur.semiblind(pixels, vary="none")
    np.testing.assert_array_equal(result.image, pixels)
    assert "blurred, but no blur that was tried improves it" in result.metrics["warnings"][0]


def test_stars_give_a_field(stars):
    def star(row, column):
        kernel = load_kernel(f"gaussian:{1.6 + 0.6 * column}")
        return np.pad(kernel, 16 - len(kernel) // 2)

    scene, _ = stars((320, 320), (27, 27), 20_000)
    frame = np.random.default_rng(0).poisson(fields.under(star, scene[..., None])[..., 0].clip(0) + 100)
    field = adpdeblur.semiblind(frame.astype(np.float32), method="fixed").field
    for column in (1, 3, 5):
        assert field.kernels[3, column].max() == pytest.approx(star(0, column / 3 - 1).max(), rel=0.2)


def test_a_turning_camera_is_found_when_it_is_named(psnr):
    pixels = shot(fields.under(fields.turning, SCENE))
    result = adpdeblur.semiblind(pixels, vary="shake", **QUICK)
    assert result.metrics["found"]["vary"] == "shake"
    assert psnr(result.image / 255, SCENE) > psnr(pixels / 255, SCENE) + 1


def test_layers_are_saved_whole_and_leave_no_seam_between_tiles(psnr, tmp_path):
    scene = SCENE[:160, :224]
    sharp, blurred = fields.layered(data.coffee()[100:260, 150:374] / 255, scene, fields.disk(2), fields.disk(4.5))
    first = adpdeblur.semiblind(pixels := shot(blurred), vary="layers", **QUICK)
    assert psnr(first.image / 255, sharp) > psnr(pixels / 255, sharp) + 1
    adpdeblur.save_field(first.field, tmp_path / "a.field.npz")
    again = adpdeblur.deblur(pixels, tmp_path / "a.field.npz", tile=96, **QUICK)
    assert not any("field" in warning for warning in again.metrics["warnings"])
    assert psnr(again.image / 255, first.image / 255) > 42


def test_a_large_picture_is_searched_small(psnr):
    sharp = ndimage.zoom(data.camera()[60:320, 120:380] / 255, 3, order=1)[..., None]
    pixels = shot(
        fftconvolve(np.pad(sharp, [(10, 10), (10, 10), (0, 0)], "edge"), load_kernel("disk:10")[..., None], "valid")
    )
    result = adpdeblur.semiblind(pixels, vary="none", **QUICK)
    assert result.metrics["shrunk_by"] > 1
    assert psnr(result.image / 255, sharp) > psnr(pixels / 255, sharp) + 3
