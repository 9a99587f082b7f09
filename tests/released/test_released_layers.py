"""What release 0.3.0 added: field files of version 2, and metrics that `--reuse` takes."""

import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def release():
    return "v0.3.0"


def test_its_layers_are_read_whole(record_of):
    record_of("kernel results/photo.field.npz -o again.npz")
    with np.load("results/photo.field.npz") as released, np.load("again.npz") as again:
        assert released["format_version"] == 2
        assert released["kind"] == again["kind"]
        for key in set(released) - {"kind", "format_version"}:
            np.testing.assert_allclose(again[key], released[key], atol=1e-7)


def test_its_metrics_are_reused(record_of):
    record = record_of("semiblind photo.png --reuse results/photo.json -o again.png")
    before, released, again = (
        np.array(Image.open(name), float) for name in ("photo.png", "results/photo.png", "again.png")
    )
    assert record["found"]["vary"] == "layers"
    assert np.abs(again - released).mean() < np.abs(before - released).mean() / 2
