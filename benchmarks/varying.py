"""What `semiblind` gains with and without a field: `python -m benchmarks.varying`."""

import time
from collections.abc import Callable

import numpy as np
from skimage import data

import adpdeblur
from benchmarks import fields

_NOISE = 0.006
_STREAK = fields.path(np.linspace(0, 8, 60), np.linspace(0, 10, 60))
Shot = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
SHOTS: dict[str, Shot] = {
    "a camera that turns": lambda scene, _: (scene, fields.under(fields.turning, scene)),
    "soft corners": lambda scene, _: (scene, fields.under(fields.lens, scene)),
    "soft corners and colour fringes": lambda scene, _: (scene, fields.under(fields.lens, fields.fringed(scene, 1.5))),
    "a tilted plane": lambda scene, _: (scene, fields.under(fields.tilted, scene)),
    "a moving subject": lambda scene, other: fields.layered(other, scene, _STREAK, fields.disk(0)),
    "a soft background": lambda scene, other: fields.layered(other, scene, fields.disk(0), fields.disk(4.5)),
    "one streak everywhere": lambda scene, _: (scene, fields.convolved(scene, _STREAK)),
}


def _psnr(picture: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((picture / 255 - truth)[16:-16, 16:-16] ** 2)))


def main() -> None:
    scenes = [scene[:400, :512] / 255 for scene in (data.astronaut(), data.coffee())]
    print(
        "| blur | one kernel, dB | `--vary auto`, dB | found | time, as a multiple |\n| --- | --- | --- | --- | --- |"
    )
    for name, shot in SHOTS.items():
        gains, seconds, kinds = np.zeros(2), np.zeros(2), []
        for scene, other in zip(scenes, scenes[::-1], strict=True):
            sharp, blurred = shot(scene, other)
            noisy = blurred + np.random.default_rng(0).normal(0, _NOISE, blurred.shape)
            pixels = (255 * noisy.clip(0, 1)).round().astype(np.uint8)
            for column, vary in enumerate(("none", "auto")):
                started = time.perf_counter()
                result = adpdeblur.semiblind(pixels, vary=vary)
                seconds[column] += time.perf_counter() - started
                gains[column] += (_psnr(result.image, sharp) - _psnr(pixels, sharp)) / len(scenes)
            kinds.append(result.metrics["found"]["vary"])
        print(
            f"| {name} | {gains[0]:.1f} | {gains[1]:.1f} | {', '.join(kinds)} | {seconds[1] / seconds[0]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
