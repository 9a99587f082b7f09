"""`python -m benchmarks.sample_figure` draws the README's first figure."""

from pathlib import Path

import numpy as np
from PIL import Image

import adpdeblur

ROOT = Path(__file__).parents[1]
CROPS = {"clock": np.s_[40:260, 95:315], "rocket_streak": np.s_[60:280, 90:310]}

if __name__ == "__main__":
    panels = []
    for name, crop in CROPS.items():
        pixels = np.asarray(Image.open(ROOT / f"sample_images/{name}.png").convert("RGB"))
        for picture in pixels, adpdeblur.semiblind(pixels).image:
            panels.append(np.pad(picture[crop], [(0, 0), (2, 2), (0, 0)], constant_values=255))
    Image.fromarray(np.hstack(panels)).save(ROOT / "docs/figures/before_after.jpg", quality=93)
