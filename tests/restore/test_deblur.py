import json
import shutil

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.models.unrolled import SHIPPED
from adpdeblur.restore import runtime, scores


def test_the_public_api():
    assert set(adpdeblur.__all__) == {
        "InputError",
        "Result",
        "__version__",
        "deblur",
        "semiblind",
        "inspect",
        "stack",
        "save_field",
    }


@pytest.mark.parametrize("regulariser", ["guided", "colour-tv"])
def test_maid_takes_steps_and_the_picture_gains(photograph, regulariser):
    sharp, blurred = photograph(noise=0.02, shape=(64, 80))
    result = adpdeblur.deblur(blurred, "motion5", regulariser=regulariser, reference=sharp)
    metrics = json.loads(json.dumps(result.metrics, allow_nan=False))
    assert metrics["psnr"] > metrics["psnr_input"] + 2
    assert metrics["upper_steps"] == len(metrics["history"]) - 1 > 0
    assert metrics["loss_final"] < metrics["loss_initial"]
    assert metrics["certified"] == (regulariser == "guided")
    assert result.kernel.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("given", "least_gain"), [("motion:11@30", -0.15), ("motion:10@35", 0.4)])
def test_the_learned_kernel_mends_a_wrong_one_and_leaves_a_right_one(photograph, psnr, given, least_gain):
    sharp, blurred = photograph("motion:11@30", shape=(160, 160), scene="camera")
    learned, fixed = (psnr(adpdeblur.deblur(blurred, given, method=m).image, sharp) for m in ("maid", "fixed"))
    assert learned - fixed > least_gain


def test_scores_agree_with_scikit_image(photograph, monkeypatch):
    monkeypatch.setattr(scores, "_STRIP", 1000)
    sharp, blurred = ((255 * picture.clip(0, 1)).astype(np.uint8) for picture in photograph())
    expected = peak_signal_noise_ratio(sharp, blurred), structural_similarity(sharp, blurred, channel_axis=2)
    assert scores.psnr_and_ssim(blurred, sharp) == pytest.approx(expected)
    assert scores.psnr_and_ssim(sharp, sharp) == (None, pytest.approx(1))


@pytest.mark.parametrize("regulariser", ["guided", "colour-tv"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 3), (3, 2, 3), (24, 24), (24, 24, 2)])
@pytest.mark.parametrize("level", [0, 97, 255])
def test_flat_and_tiny_pictures_come_back_as_they_are(shape, level, regulariser):
    picture = np.full(shape, level, np.uint8)
    assert np.array_equal(adpdeblur.deblur(picture, "disk:4", regulariser=regulariser).image, picture)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"), [(np.uint16, 900, 100), (np.float32, 5e4, -2e4), (np.int16, 500, -300)]
)
def test_any_range_gains_and_keeps_its_brightness(photograph, psnr, dtype, gain, offset):
    sharp, blurred = photograph(shape=(64, 64))
    image = adpdeblur.deblur((blurred * gain + offset).astype(dtype), "motion5", method="fixed").image
    assert image.dtype == dtype
    assert psnr((image - float(offset)) / gain, sharp) > psnr(blurred, sharp) + 3


def test_missing_pixels_leave_no_rim(photograph, psnr):
    sharp, blurred = photograph(shape=(64, 64))
    hole = np.zeros((64, 64), bool)
    hole[20:36, 24:44] = True
    rim = ndimage.binary_dilation(hole, iterations=3) & ~hole
    holed = adpdeblur.deblur(np.where(hole[..., None], np.nan, blurred), "motion5").image
    assert np.array_equal(np.isnan(holed).any(2), hole)
    rgba = np.dstack([blurred * ~hole[..., None], ~hole])
    clear = adpdeblur.deblur(rgba, "motion5").image
    assert np.array_equal(clear[hole], rgba[hole])
    assert np.array_equal(clear[..., 3], ~hole)
    assert min(psnr(holed[rim], sharp[rim]), psnr(clear[rim][:, :3], sharp[rim])) > psnr(blurred[rim], sharp[rim]) + 1


def test_a_kernel_for_each_channel(photograph, psnr):
    kernel = np.dstack([np.eye(5), np.eye(5)[::-1], load_kernel("disk5")])
    sharp, blurred = photograph(kernel, shape=(64, 64))
    result = adpdeblur.deblur(blurred, kernel)
    assert result.kernel.shape[2] == 3
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 2


def test_linear_light(photograph, psnr):
    def encoded(light):
        return np.where(light < 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)

    sharp, blurred = map(encoded, photograph("disk:3", 0.002, scene=0.02 + 0.9 * (data.camera() / 255) ** 2.2))
    plain = adpdeblur.deblur(blurred, "disk:3", guard=False, method="fixed").image
    for guard in True, False:
        linear = adpdeblur.deblur(blurred, "disk:3", linear=True, guard=guard, method="fixed").image
        assert psnr(linear, sharp) > psnr(plain, sharp) + 0.5


def test_tensors_and_amount(photograph):
    blurred = torch.tensor(photograph(shape=(32, 32))[1]).float()
    full, half = (adpdeblur.deblur(blurred, torch.eye(5), amount=amount, method="fixed") for amount in (1, 0.5))
    assert isinstance(full.kernel, torch.Tensor)
    assert torch.allclose(half.image, (full.image + blurred) / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.zeros((3, 40, 40)), {}, "channels last"),
        (np.zeros((0, 4)), {}, "not empty"),
        (np.zeros((9, 9), complex), {}, "real numbers"),
        (np.zeros((9, 9)), {"smoth": 2}, "did you mean 'smooth'"),
        (np.zeros((9, 9)), {"reference": np.zeros((8, 9))}, "same size"),
        (np.zeros((9, 9)), {"mask": np.ones((8, 9))}, "mask"),
    ],
)
def test_bad_arguments_are_named(image, options, words):
    with pytest.raises(adpdeblur.InputError, match=words):
        adpdeblur.deblur(image, "motion5", **options)


@pytest.mark.parametrize(
    "options",
    [{"method": "fixed"}, {"method": "ift"}, {"method": "lista"}, {"max_lower_iterations": 1, "accuracy": 1e-6}],
)
def test_only_a_finished_test_of_psi_certifies(photograph, options):
    blurred = photograph(shape=(40, 40))[1]
    assert not adpdeblur.deblur(blurred, "motion5", max_steps=1, fixed_iterations=3, **options).metrics["certified"]


def test_the_callers_torch_state_neither_matters_nor_changes(photograph, tmp_path):
    blurred = photograph(shape=(48, 48))[1]
    expected = adpdeblur.semiblind(blurred, "motion5").image
    unread, state = shutil.copy(SHIPPED, tmp_path), torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.device("meta"):
            image = adpdeblur.semiblind(blurred, "motion5", weights=unread).image
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), state)
    assert np.allclose(image, expected, atol=1e-5)


def test_a_gpu_that_torch_cannot_use_is_passed_over(monkeypatch):
    def refuse(*shape, device):
        raise RuntimeError("no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", refuse)
    monkeypatch.setattr(runtime, "_default_device", runtime._default_device.__wrapped__)
    assert runtime.choose_device("auto").type == "cpu"
