import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import adpdeblur

QUICK = {"method": "fixed", "regulariser": "colour-tv", "noise": 0.02}
ABOUT_FILES = {"schema_version", "status", "error", "command", "input", "output", "files", "input_from_results"}


@pytest.fixture
def photo():
    return np.array(Image.open("photo.png"))


def test_deblur_takes_every_setting_and_gives_every_metric(photo):
    released = json.loads(Path("results/photo.json").read_bytes())
    settings = {key: value for key, value in released["settings"].items() if key not in ("kernel", "region", "format")}
    seen = np.ones(photo.shape[:2], bool)
    seen[10:20, 10:20] = False
    result = adpdeblur.deblur(image=photo, kernel="motion5", mask=seen, reference=photo, **settings)
    assert isinstance(result, adpdeblur.Result)
    assert (result.image.shape, result.image.dtype, result.kernel.dtype) == (photo.shape, np.uint8, np.float64)
    assert (result.image[~seen] == photo[~seen]).all()
    assert result.metrics.keys() >= released.keys() - ABOUT_FILES - {"seconds"} | {"psnr", "ssim"}
    assert result.metrics["version"] == adpdeblur.__version__


@pytest.mark.parametrize("kernel", [Path("psf.csv"), "results/photo.kernel.npy", np.eye(3), torch.eye(3)])
def test_a_tensor_comes_back_as_one_with_any_kind_of_kernel(photo, kernel):
    result = adpdeblur.deblur(torch.from_numpy(photo[:16, :16, 0]) / 255, kernel, **QUICK)
    assert (result.image.shape, result.image.dtype, result.kernel.dtype) == ((16, 16), torch.float32, torch.float64)


def test_a_signal_keeps_one_axis():
    result = adpdeblur.deblur(np.sin(np.arange(64) / 5), "gaussian:1", method="fixed", alpha=0.01)
    assert (result.image.shape, result.kernel.shape) == ((64,), (7,))


def test_semiblind_needs_no_kernel(photo):
    found = adpdeblur.semiblind(photo, kernel_size=7, preset="fast").metrics["found"]
    assert found.keys() >= {"kind", "words", "spec"}


def test_bad_input_is_a_value_error(photo):
    assert issubclass(adpdeblur.InputError, ValueError)
    with pytest.raises(adpdeblur.InputError, match="smooth"):
        adpdeblur.deblur(photo, "motion5", smoth=2)
