"""`make quality`: what the prior gives and what the learned kernel gives, in dB of PSNR gained over the input."""

import numpy as np
from skimage import data

import adpdeblur
from benchmarks.pictures import photographed, print_header, print_row, sample

# Picture, true blur, a slightly wrong kernel, noise.
PHOTOGRAPHS = [
    ("chelsea", "motion:9@135", "motion:8@130", 0.02),
    ("coffee", "disk:3.5", "disk:3.1", 0.01),
    ("rocket", "motion:13@30", "motion:12@34", 0.005),
]
CHOICES: dict[str, dict[str, str]] = {
    "`--regulariser elastic-net`": {"regulariser": "elastic-net"},
    "`--regulariser tv`": {"regulariser": "tv"},
    "`--regulariser colour-tv`": {"regulariser": "colour-tv"},
    "`--preset fast`": {"preset": "fast"},
    "`guided`, the default": {},
    "`--preset best`": {"preset": "best"},
}


def gain(pair: tuple[np.ndarray, np.ndarray], kernel: str | np.ndarray, **settings: str) -> float:
    metrics = adpdeblur.deblur(pair[1], kernel, reference=pair[0], mask=None, **settings).metrics
    return metrics["psnr"] - metrics["psnr_input"]


def photographs() -> None:
    pairs = [photographed(sample(name)[20:280, 70:330], true, noise) for name, true, _, noise in PHOTOGRAPHS]
    print_header("", "exact kernel, `fixed`", "exact, MAID", "wrong, `fixed`", "resized", "resized, MAID")
    for label, settings in CHOICES.items():
        gains = []
        for pair, (_, exact, wrong, _) in zip(pairs, PHOTOGRAPHS, strict=True):
            resized = adpdeblur.deblur(pair[1], wrong, amount=0, **settings).first_kernel
            runs = (exact, "fixed"), (exact, "maid"), (wrong, "fixed"), (resized, "fixed"), (wrong, "maid")
            gains.append([gain(pair, kernel, method=method, **settings) for kernel, method in runs])
        print_row(label, *np.mean(gains, 0).tolist())


def other_pictures() -> None:
    blocks = np.random.default_rng(0).uniform(0.1, 0.9, (5, 5, 3)).repeat(45, 0).repeat(45, 1)
    print_header("picture", "blur", "`colour-tv`", "`guided`")
    for label, scene, blur, noise, top in [
        ("scanned text", data.page()[:, :256] / 255, "motion:9@20", 0.01, 255),
        ("stars on black", data.hubble_deep_field()[:256, :256] / 255, "moffat:3,3", 0.005, 255),
        ("dim 16-bit microscopy", data.immunohistochemistry()[:256, :256, 1] / 255, "gaussian:1.5", 0.02, 600),
        ("flat colour", blocks, "disk:3", 0.01, 255),
    ]:
        pair = photographed(scene, blur, noise, top)
        print_row(label, f"`{blur}`", *(gain(pair, blur, regulariser=name) for name in ("colour-tv", "guided")))


if __name__ == "__main__":
    photographs()
    other_pictures()
