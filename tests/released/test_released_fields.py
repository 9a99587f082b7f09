"""What release 0.2.0 added: field files of version 1, and the Python calls around them."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import adpdeblur


@pytest.fixture
def release():
    return "v0.2.0"


def pixels(name):
    return np.asarray(Image.open(name))


@pytest.mark.parametrize(
    ("field", "noise", "released"), [("lens.field.npz", 0.005, "photo.png"), ("local.field.npz", 0, "local.png")]
)
def test_a_field_blurs_as_it_did(record_of, field, noise, released):
    record_of(f"blur sharp.png -k {field} --noise {noise} -o again.png")
    np.testing.assert_allclose(pixels("again.png"), pixels(released).astype(int), atol=1)


@pytest.mark.parametrize("name", ["lens.field.npz", "local.field.npz", "results/photo.field.npz"])
def test_a_field_is_read_whole(record_of, name):
    record_of(f"kernel {name} -o again.npz")
    with np.load(name) as released, np.load("again.npz") as again:
        assert released["kind"] == again["kind"]
        for key in set(released) - {"kind", "format_version"}:
            np.testing.assert_allclose(again[key], released[key], atol=1e-7)


def test_its_metrics_repeat_the_run(record_of):
    record_of("deblur photo.png --config results/photo.json --out-dir again")
    released, again = (json.loads(Path(f"{folder}/photo.json").read_bytes()) for folder in ("results", "again"))
    assert again["settings"].items() >= (released["settings"] | {"kernel": again["settings"]["kernel"]}).items()
    assert again.keys() >= released.keys()
    assert (again["files"], again["field"]) == (released["files"], released["field"])
    before, then, now = (pixels(f"{folder}/photo.png").astype(float) for folder in (".", "results", "again"))
    assert np.std(now - then) < 0.4 * np.std(before - then)


def test_a_field_goes_from_a_result_to_a_file_and_back():
    quick = {"method": "fixed", "preset": "fast"}
    first = adpdeblur.deblur(pixels("photo.png"), "lens.field.npz", **quick)
    adpdeblur.save_field(field=first.field, path="saved.field.npz")
    for kernel in (first.field, Path("saved.field.npz")):
        np.testing.assert_allclose(
            adpdeblur.deblur(pixels("photo.png"), kernel, **quick).image, first.image * 1.0, atol=1
        )


def test_a_volume_takes_its_camera_and_voxel():
    stack = tifffile.imread("stack.tif")
    result = adpdeblur.deblur(
        stack, "psf3d.npy", volume=True, voxel=(0.3, 0.1, 0.1), gain=2, offset=100, method="fixed"
    )
    assert (result.image.shape, result.image.dtype, result.field) == (stack.shape, stack.dtype, None)
    assert result.metrics["noise_model"] == {"kind": "photon", "gain": 2, "offset": pytest.approx(100)}
