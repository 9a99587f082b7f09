"""`python -m benchmarks.search`: what `semiblind` gains with no kernel, by the blur and by its own confidence."""

from itertools import pairwise

import numpy as np

import adpdeblur
from adpdeblur.kernels import load_kernel
from benchmarks.cameras import SCENES, psnr, scene, shake, shot
from benchmarks.pictures import print_header, print_row

# A spec or a shake's length; at night; electrons at white.
BLURS = {
    "defocus, radius 4": ("disk:4", False, 4000),
    "a Gaussian of σ = 1.5": ("gaussian:1.5", False, 4000),
    "shake, 15 px": (15, False, 4000),
    "shake, 28 px": (28, False, 4000),
    "shake, 15 px, heavy noise": (15, False, 150),
    "shake, 18 px, at night": (18, True, 4000),
}

if __name__ == "__main__":
    rng, runs = np.random.default_rng(0), []
    print_header("blur", "mean", "worst", "confidence")
    for label, (blur, night, electrons) in BLURS.items():
        for name in SCENES:
            kernel = load_kernel(blur) if isinstance(blur, str) else shake(blur, rng)
            sharp, pixels = shot(scene(name, 256), kernel, rng, night, electrons)
            result = adpdeblur.semiblind(pixels)
            runs.append((psnr(result.image, sharp, 4) - psnr(pixels, sharp, 4), result.metrics["found"]["confidence"]))
        gains, confidences = np.array(runs[-len(SCENES) :]).T
        print_row(label, gains.mean(), gains.min(), confidences.mean())
    gains, confidences = np.array(runs).T
    print_header("confidence", "pictures", "mean", "worst")
    for low, high in pairwise([0, 0.3, 0.7, 1]):
        if (inside := gains[(confidences >= low) & (confidences < high)]).size:
            print_row(f"{low} to {high}", str(inside.size), inside.mean(), inside.min())
