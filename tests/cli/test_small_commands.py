"""`blur`, `kernel` and `train`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from adpdeblur.kernels import load_kernel


def test_blur_convolves_and_its_noise_follows_the_seed(adpdeblur, picture, pixels):
    sharp = pixels(picture("a.png", "chelsea.png", size=(64, 64)))
    for name, noise, seed in [("clean", 0, 0), ("one", 0.02, 1), ("again", 0.02, 1), ("two", 0.02, 2)]:
        adpdeblur("blur", "a.png", "-k", "motion5", "--noise", noise, "--seed", seed, "-o", f"{name}.png")
    expected = ndimage.convolve(sharp.astype(float), np.eye(5)[..., None] / 5)
    assert abs(pixels("clean.png") - expected).max() < 0.51
    assert (pixels("one.png") - expected).std() == pytest.approx(0.02 * 255, rel=0.05)
    assert (pixels("one.png") == pixels("again.png")).all()
    assert (pixels("one.png") != pixels("two.png")).any()


@pytest.mark.parametrize(
    ("suffix", "tolerance"), [("npy", 0), ("csv", 1e-15), ("txt", 1e-15), ("tif", 1e-7), ("png", 1e-3)]
)
def test_a_saved_kernel_can_be_given_back(adpdeblur, suffix, tolerance):
    record = adpdeblur("kernel", "motion:9@30", "-o", f"psf.{suffix}").record
    assert record["kernel"]["angle"] == pytest.approx(30, abs=1)
    adpdeblur("kernel", f"psf.{suffix}", "-o", "back.npy")
    np.testing.assert_allclose(np.load("back.npy"), load_kernel("motion:9@30"), rtol=0, atol=tolerance)


def test_kernel_in_its_1d_meaning(adpdeblur):
    adpdeblur("kernel", "motion5", "--signal", "-o", "line.npy")
    np.testing.assert_allclose(np.load("line.npy"), np.full(5, 0.2))


def test_trained_weights_restore_a_picture(adpdeblur, picture):
    for name in ("chelsea.png", "coffee.png", "rocket.png"):
        picture(f"sharp/{name}", name, size=(200, 200))
    trained = adpdeblur("train", "sharp", "--adapt", "--steps", 1, "-o", "new/lab.safetensors")
    assert trained.record["steps"] == 1
    restored = adpdeblur("deblur", picture("a.png"), "-k", "motion5", "--weights", "new/lab.safetensors")
    assert Path(restored.record["settings"]["weights"]).samefile("new/lab.safetensors")


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("blur a.png", "--kernel"),
        ("blur absent.png -k motion5", "absent.png"),
        ("blur a.png -k motion5 --noise nan", "--noise"),
        ("blur a.png -k motion5 --seed -1", "--seed"),
        ("blur a.png -k motion5 -o b.png", "--force"),
        ("blur a.png -k motion5 -o a.png --force", "is an input"),
        ("kernel moton5", "motion"),
        ("kernel motion5 -o psf.jpg", ".npy"),
        ("kernel motion5 -o b.png", "--force"),
        ("kernel psf.npy -o psf.npy --force", "is an input"),
        ("train absent -o new.safetensors", "absent"),
        ("train . -o a.png --force", ".safetensors"),
        ("train . -o new.safetensors --steps 0", "--steps"),
        ("train . -o done.safetensors", "--force"),
        ("train . -o done.safetensors --resume", "--force"),
        ("train . -o done.safetensors --start done.safetensors --force", "is an input"),
        ("train . -o begun.safetensors", "--resume"),
    ],
)
def test_refusals(adpdeblur, picture, snapshot, words, named):
    picture("a.png"), picture("b.png")
    np.save("psf.npy", np.eye(3))
    Path("done.safetensors").write_text("hours of work")
    Path("begun.safetensors.checkpoint").write_text("hours of work")
    before = snapshot()
    outcome = adpdeblur(*words.split())
    (line,) = outcome.stderr.splitlines()
    assert named in line
    assert (outcome.status, snapshot()) == (2, before)
