import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import ndimage

import adpdeblur as package
from adpdeblur import api, pipeline
from adpdeblur.jobs.storage import hidden_name
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.restore.result import Result

SHAPE = (48, 64)
FIELD = "lens.field.npz"


def save(name, kernels, **others):
    facts = {"format_version": 1, "kind": "lens", "size": SHAPE, "corner": (0, 0), "picture": SHAPE, "orientation": 1}
    np.savez(name, kernels=kernels, **facts | others)


def blurred_by_scipy(sharp, kernels, share=1):
    total = np.zeros(sharp.shape)
    for i, j, channel in np.ndindex(*kernels.shape[:2], sharp.shape[2]):
        down, across = (
            np.interp(np.arange(side) + 0.5, np.linspace(0, side, nodes), np.arange(nodes) == node)
            for side, nodes, node in zip(sharp.shape, kernels.shape, (i, j), strict=False)
        )
        kernel = kernels[i, j, ..., channel % kernels.shape[4]]
        total[..., channel] += np.outer(down, across) * ndimage.convolve(sharp[..., channel], kernel, mode="reflect")
    return share * total + (1 - share) * sharp


@pytest.fixture(autouse=True)
def streaks(working_folder):
    """Saves a field whose streaks turn from node to node."""
    streaks = [load_kernel(f"motion:6@{angle}") for angle in (0, 40, 80, 100, 140, 170)]
    padded = [np.pad(kernel, ((9 - np.array(kernel.shape)) // 2)[:, None]) for kernel in streaks]
    save(FIELD, kernels := np.reshape(padded, (2, 3, 9, 9, 1)))
    return kernels


@pytest.fixture
def photo(picture):
    return picture("photo.png", "chelsea.png", SHAPE[::-1], (150, 90))


@pytest.fixture
def engine(monkeypatch, streaks):
    """Stands in for the restoration, and lists the blurs that it was given. `--vary lens` finds a field."""
    given = []

    def restore(pixels, kernel, settings, **_):
        given.append(kernel)
        field = KernelField(streaks, pixels.shape[:2], "lens") if settings.vary == "lens" else kernel
        metrics = {"warnings": [], "noise": 0, "upper_steps": 0, "stop_reason": "fixed", "expected_gain": None}
        metrics |= {"noise_model": {"kind": "white"}}
        if not isinstance(field, KernelField):
            return Result(pixels, np.ones((1, 1)), metrics)
        return Result(pixels, field.middle, metrics | {"field": {"kind": field.kind, "nodes": [2, 3]}}, field=field)

    monkeypatch.setattr(pipeline, "restore", restore)
    monkeypatch.setattr(api, "restore", restore)
    return given


@pytest.mark.parametrize("planes", [1, 3])
def test_blur_matches_scipy_across_tiles(adpdeblur, monkeypatch, planes):
    monkeypatch.setattr("adpdeblur.compare.degrade._TILE", 30)
    rng = np.random.default_rng(0)
    sharp, kernels = rng.random((*SHAPE, 3)), rng.random((3, 2, 5, 7, planes))
    kernels /= kernels.sum((2, 3), keepdims=True)
    coarse = rng.integers(0, 256, (6, 8), np.uint8)
    save(FIELD, kernels, blurred=coarse)
    np.save("sharp.npy", sharp)
    assert adpdeblur("blur", "sharp.npy", "-k", FIELD).record["field"]["nodes"] == [3, 2]
    share = ndimage.zoom(coarse / 255, 8, order=1, mode="nearest", grid_mode=True)[..., None]
    np.testing.assert_allclose(np.load("blurred/sharp.npy"), blurred_by_scipy(sharp, kernels, share), atol=1e-5)


def test_an_upright_shot_is_blurred_as_its_sensor_was(adpdeblur, photo, pixels):
    exif = Image.Exif()
    exif[274] = 8
    Image.fromarray(pixels(photo)).save("upright.png", exif=exif)
    for name in ("photo.png", "upright.png"):
        assert adpdeblur("blur", name, "-k", FIELD).record["warnings"] == []
    upright = ImageOps.exif_transpose(Image.open("blurred/upright.png"))
    np.testing.assert_allclose(upright, np.rot90(pixels("blurred/photo.png")), atol=1)


def test_a_found_field_is_saved_and_announced(adpdeblur, photo, engine, streaks):
    Path("lens.yaml").write_text("vary: lens")
    outcome = adpdeblur("semiblind", photo, "--config", "lens.yaml", "--out-dir", "my results")
    assert "photo.field.npz" in outcome.record["files"]
    assert "from this lens, give\n    --kernel 'my results/photo.field.npz'\n" in outcome.stderr
    np.testing.assert_allclose(np.load("my results/photo.field.npz")["kernels"], streaks, atol=1e-7)
    assert np.load("my results/photo.kernel.npy").shape == (9, 9)


def test_a_field_from_a_region_stays_in_its_place(adpdeblur, photo, engine):
    adpdeblur("semiblind", photo, "--vary", "lens", "--region", "10,4,40,30")
    saved = np.load("deblurred/photo.field.npz")
    assert [saved[name].tolist() for name in ("corner", "size", "picture")] == [[4, 10], [30, 40], [48, 64]]
    adpdeblur("deblur", photo, "-k", "deblurred/photo.field.npz", "--region", "15,1,20,20", "--out-dir", "again")
    assert (engine[-1].corner, engine[-1].size) == ((3, -5), (30, 40))
    assert np.load("again/photo.field.npz")["corner"].tolist() == [4, 10]


def test_another_file_is_not_replaced(adpdeblur, photo, engine):
    Path("deblurred").mkdir()
    Path("deblurred/photo.field.npz").write_text("mine")
    assert "already exists" in adpdeblur("semiblind", photo).record["error"]
    assert engine == []
    assert "photo.field.npz" not in adpdeblur("deblur", photo, "-k", "motion3").record["files"]
    assert adpdeblur("deblur", photo, "-k", FIELD, "--force").status == 0
    assert "is an input" in adpdeblur("deblur", photo, "-k", "deblurred/photo.field.npz", "--force").stderr


def test_an_earlier_field_stays_the_inputs_own(adpdeblur, photo, engine):
    adpdeblur("deblur", photo, "-k", FIELD)
    plain = adpdeblur("deblur", photo, "-k", "motion3")
    assert ("photo.field.npz" in plain.record["files"], "saved the field" in plain.stderr) == (True, False)
    assert adpdeblur("deblur", photo, "-k", FIELD).statuses == ["ok"]
    assert adpdeblur("deblur", photo, "-k", FIELD, "--skip-existing").statuses == ["skipped"]
    assert "only earlier results" in adpdeblur("deblur", "deblurred", "-k", FIELD, "--out-dir", "b").stderr


def test_it_shares_the_lock_and_the_clearing_up_of_its_result():
    assert (
        hidden_name(Path("a.field.npz"), "") == hidden_name(Path("a.json"), "") != hidden_name(Path("a.field.png"), "")
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (f"deblur photo.png -k motion3+{FIELD}", "joined with +"),
        (f"deblur photo.png -k {FIELD} --volume", "not for a volume"),
        (f"blur photo.png -k {FIELD} --volume", "not for a volume"),
        (f"deblur signal.npy -k {FIELD}", "not for a 1D signal"),
        (f"kernel {FIELD} --signal", "not for a 1D signal"),
        (f"compare photo.png -k {FIELD}", "take one kernel"),
        ("kernel motion3 -o a.npz", "a kernel is saved as"),
    ],
)
def test_what_a_field_cannot_do_is_refused(adpdeblur, photo, words, cause):
    np.save("signal.npy", np.arange(50.0))
    outcome = adpdeblur(*words.split())
    assert outcome.status > 0
    assert cause in outcome.stderr


def test_kernel_describes_and_saves_it(adpdeblur, streaks, pixels):
    record = adpdeblur("kernel", FIELD, "-o", "copy.npz").record
    assert record["field"].items() >= {"kind": "lens", "nodes": [2, 3], "picture": [48, 64]}.items()
    assert "only the middle" in adpdeblur("kernel", "copy.npz", "-o", "middle.npy").record["warnings"][0]
    np.testing.assert_allclose(np.load("middle.npy"), streaks[:, 1, ..., 0].mean(0), atol=1e-7)
    adpdeblur("kernel", FIELD, "-o", "grid.png")
    assert np.divide(*pixels("grid.png").shape) == pytest.approx(2 / 3, abs=0.01)


def test_kernel_draws_it_on_a_terminal(adpdeblur, monkeypatch):
    monkeypatch.setattr("adpdeblur.cli.display.is_terminal", lambda _: True)
    shown = adpdeblur("kernel", FIELD).stdout
    assert "▀" in shown
    assert "a lens field for pictures of 64×48 px, with 3×2 kernels" in shown


def test_kernel_reads_it_from_stdin_without_torch(start):
    with Path(FIELD).open("rb") as file:
        process = start("kernel", "-", stdin=file, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
        stdout, stderr = process.communicate()
    assert json.loads(stdout)["field"]["kind"] == "lens"
    assert "torch" not in {line.rpartition("|")[2].strip() for line in stderr.splitlines()}


@pytest.mark.posix
def test_python_saves_a_field_and_takes_it_back(engine, streaks):
    image = np.zeros((*SHAPE, 4))
    field = package.semiblind(image, vary="lens").field
    package.save_field(field, "saved")
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[Path("saved").read_bytes()], daemon=True).start()
    for kernel in (field, "saved", Path("saved"), "pipe"):
        assert package.deblur(image, kernel).metrics["warnings"] == []
        np.testing.assert_allclose(engine[-1].kernels, streaks, atol=1e-7)
    assert "resized" in package.deblur(image[::2, ::2], replace(field, picture=None)).metrics["warnings"][0]
    with pytest.raises(package.InputError, match="1D signal"):
        package.deblur(np.zeros(50), field)
    with pytest.raises(package.InputError, match="no field"):
        package.save_field(None, "saved")
