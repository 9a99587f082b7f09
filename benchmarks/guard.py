"""`python -m benchmarks.guard`: dB gained where the model does not hold, with the guard and without."""

import numpy as np
from PIL import Image, ImageDraw

import adpdeblur
from adpdeblur.kernels import load_kernel
from benchmarks.cameras import SCENES, blurred, inside, psnr, scene, shot
from benchmarks.pictures import print_header, print_row

_SIDE, _BLUR = 200, "motion:11@30"
FAULTS = ("none", "black bars", "a date stamp", "a kernel 40% too long", "a camera by day", "a camera at night")


def case(name: str, fault: str) -> tuple[np.ndarray, np.ndarray, str]:
    rng, wide = np.random.default_rng(0), scene(name, _SIDE)
    if "camera" in fault:
        return *shot(wide, load_kernel(_BLUR), rng, night="night" in fault), _BLUR
    sharp, soft, layer = inside(wide), blurred(wide, load_kernel(_BLUR)), Image.new("1", (_SIDE, _SIDE))
    if fault == "black bars":
        sharp[:24] = sharp[-24:] = soft[:24] = soft[-24:] = 0
    if fault == "a date stamp":
        ImageDraw.Draw(layer).text((70, 160), "'98 11 26", 1, font_size=20)
        sharp[np.asarray(layer)] = soft[np.asarray(layer)] = (0.95, 0.9, 0.2)
    pixels = (255 * rng.normal(soft, 0.01).clip(0, 1)).round().astype(np.uint8)
    return sharp, pixels, "motion:15.4@30" if "long" in fault else _BLUR


if __name__ == "__main__":
    print_header("fault", "`--no-guard`", "default", "`--preset fast`")
    for fault in FAULTS:
        gains = [
            [
                psnr(adpdeblur.deblur(pixels, kernel, **options).image, sharp) - psnr(pixels, sharp)
                for options in ({"guard": False}, {}, {"preset": "fast"})
            ]
            for sharp, pixels, kernel in (case(name, fault) for name in SCENES)
        ]
        print_row(fault, *np.mean(gains, 0).tolist())
