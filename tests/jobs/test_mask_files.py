"""Which places of a mask count as black."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from adpdeblur.formats import Picture
from adpdeblur.jobs.inputs.mask import read_mask
from adpdeblur.jobs.inputs.pipes import Pipes

ROWS, COLUMNS = np.mgrid[:45, :61]
SEEN = (np.hypot(ROWS - 20, COLUMNS - 25) > 11) & (abs(ROWS - COLUMNS + 30) > 1)
with Image.open(Path(__file__).parents[2] / "sample_images/coffee.png") as coffee:
    PHOTO = np.asarray(coffee.resize((61, 45))).clip(8)


def drawn(black, white):
    return np.where(SEEN[..., None], white, black).squeeze().astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("one-bit.png", SEEN),
        ("grey.png", drawn(0, 255)),
        ("sixteen-bit.png", SEEN * np.uint16(65535)),
        ("rippled.jpg", drawn(0, 255)),
        ("rippled.webp", drawn(0, 255)),
        ("palette.gif", drawn(0, 255)),
        ("printers-black.png", drawn((35, 31, 32), (255, 255, 255))),
        ("blue.png", drawn((0, 0, 0), (0, 0, 255))),
        ("painted-photo.png", drawn(0, PHOTO)),
        ("strokes-on-a-clear-layer.png", drawn((0, 0, 0, 255), (0, 0, 0, 0))),
        ("white-on-a-clear-layer.png", drawn((255, 255, 255, 0), (255, 255, 255, 255))),
        ("erased-photo.png", np.dstack([PHOTO, drawn(0, 255)])),
        ("opaque.png", drawn((0, 0, 0, 255), (255, 255, 255, 255))),
        ("ones.png", drawn(0, 1)),
        ("labels.tif", drawn(0, np.where(ROWS == 0, 1, 20)[..., None])),
        ("bool.npy", SEEN),
        ("float.npy", np.where(SEEN, 1, np.nan)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_black_is_found_however_it_was_saved(tmp_path, name, values):
    path = tmp_path / name
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        Image.fromarray(values).save(path, quality=60)
    mask = read_mask(path, Pipes())
    np.testing.assert_array_equal(mask.laid_on(Picture.from_array(PHOTO)), [SEEN])
    assert mask.facts["ignored"] == pytest.approx(1 - SEEN.mean())
