"""`python -m benchmarks.bursts`: time and memory of `stack` on hand-held frames of 12 MP, beside one frame's."""

from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from PIL import Image

from benchmarks.cameras import shake
from benchmarks.pictures import mosaic, print_header, print_row
from benchmarks.speed import measure

_HEIGHT, _WIDTH, _FRAMES = 3000, 4000, 8

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    # Waves of light make each part of the mosaic its own, as registering needs.
    light = cv2.resize(
        rng.uniform(0.4, 1, (30, 40)).astype(np.float32), (_WIDTH, _HEIGHT), interpolation=cv2.INTER_CUBIC
    )
    scene = mosaic(_HEIGHT, _WIDTH) * light[..., None]
    with TemporaryDirectory() as scratch:
        names = [f"{number}.jpg" for number in range(_FRAMES)]
        for name in names:
            pose = cv2.getRotationMatrix2D((_WIDTH / 2, _HEIGHT / 2), rng.normal(0, 0.3), 1)
            pose[:, 2] += rng.normal(0, 15, 2)
            frame = cv2.warpAffine(scene, pose, (_WIDTH, _HEIGHT), borderMode=cv2.BORDER_REFLECT)
            frame = cv2.filter2D(frame, -1, shake(rng.uniform(10, 25), rng))
            frame += 0.008 * rng.standard_normal(frame.shape, np.float32)
            Image.fromarray((255 * frame.clip(0, 1)).round().astype(np.uint8)).save(Path(scratch, name), quality=95)
        print_header("frames of 12 MP", "seconds", "peak MB")
        for count in (1, _FRAMES):
            command = ["-m", "adpdeblur", "stack", *names[:count], "-o", "out.jpg", "--force", "--quiet"]
            print_row(count, *map(round, measure(command, Path(scratch))))
