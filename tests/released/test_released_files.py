import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def released():
    return json.loads(Path("results/photo.json").read_bytes())


def test_its_metrics_repeat_the_run(record_of, released):
    record_of("deblur photo.png --config results/photo.json --out-dir again")
    again = json.loads(Path("again/photo.json").read_bytes())
    assert again["settings"].items() >= released["settings"].items()
    assert again.keys() >= released.keys()
    assert again["history"][0].keys() >= released["history"][0].keys()
    assert again["files"] == released["files"]
    before, then, now = (np.asarray(Image.open(f"{folder}/photo.png"), float) for folder in (".", "results", "again"))
    assert np.std(now - then) < 0.3 * np.std(before - then)


def test_its_result_is_skipped_without_a_warning(record_of):
    record = record_of("deblur photo.png --config results/photo.json --out-dir results --skip-existing")
    assert (record["status"], record["warnings"]) == ("skipped", [])


def test_its_result_is_replaced_by_a_rerun(record_of):
    record_of("deblur photo.png -k motion5 --method fixed --amount 0 --out-dir results")
    assert (np.asarray(Image.open("results/photo.png")) == np.asarray(Image.open("photo.png"))).all()


def test_its_config_is_read(record_of):
    record = record_of("deblur photo.png --config config.yaml")
    expected = {"regulariser": "colour-tv", "max_steps": 1, "smooth": 1.5, "noise": 0.02, "whiten": True, "beta": None}
    assert record["settings"].items() >= expected.items()
    assert Path(record["settings"]["kernel"]).samefile("psf.csv")
    with Image.open("deblurred/photo.tif") as result:
        assert result.size == (32, 24)


def test_its_kernels_are_read_exactly(record_of):
    for name, values in [
        ("results/photo.kernel.npy", np.load("results/photo.kernel.npy")),
        ("psf.csv", np.loadtxt("psf.csv", delimiter=",")),
    ]:
        assert record_of(f"kernel {name} -o read.npy --force")["warnings"] == []
        np.testing.assert_array_equal(np.load("read.npy"), values)


def test_its_kernel_preview_is_reduced_to_the_true_size(record_of, released):
    assert record_of("kernel results/photo.kernel.png")["kernel"]["size"] == released["kernel"]["shape"]
