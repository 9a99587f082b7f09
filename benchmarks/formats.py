"""`python -m benchmarks.formats`: CPU seconds to read and write a 24 MP picture, beside Pillow's."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from PIL import Image

from adpdeblur.formats import Picture, read_picture, write_picture
from benchmarks.pictures import mosaic, print_header, print_row

PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {},
    "jpg": {"quality": 95, "subsampling": "4:4:4"},
    "tif": {"compression": "tiff_adobe_deflate"},
}


def seconds(work: Callable[[], object]) -> str:
    start = time.process_time()
    work()
    return f"{time.process_time() - start:.2f} s"


def measure(pixels: np.ndarray, name: str, folder: Path) -> None:
    ours, theirs = folder / f"ours.{name}", folder / f"theirs.{name}"
    writing = seconds(lambda: write_picture(Picture.from_array(pixels), ours, name))
    saving = seconds(lambda: Image.fromarray(pixels).save(theirs, **PILLOW_OPTIONS[name]))
    reading, opening = seconds(lambda: read_picture(ours)), seconds(lambda: np.array(Image.open(ours)))
    sizes = [f"{path.stat().st_size / 1e6:.0f} MB" for path in (ours, theirs)]
    print_row(name, reading, opening, writing, saving, *sizes)


def main() -> None:
    pixels = (255 * mosaic(4000, 6000)).astype(np.uint8)
    pixels ^= np.random.default_rng(0).integers(0, 4, pixels.shape, np.uint8)  # or the mirrored rows would repeat
    print_header("format", "read", "Pillow", "write", "Pillow", "size", "Pillow")
    with TemporaryDirectory() as folder:
        for name in PILLOW_OPTIONS:
            measure(pixels, name, Path(folder))


if __name__ == "__main__":
    main()
