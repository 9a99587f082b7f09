"""`python -m benchmarks.harm [FOLDER]`: how often a result is worse than its input, and whether the judge knew.

The scenes are drawings, scikit-image's photographs, and those in FOLDER. No network may have seen them.
The worst cases are drawn in build/harm.png.
"""

import sys
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from skimage import data

import adpdeblur
from adpdeblur.progress import silent
from adpdeblur.training.library import read_library
from adpdeblur.training.simulator.drawings import draw_scenes
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import KINDS, take_shot
from benchmarks.pictures import print_header, print_row
from training.judge_examples import aligned_error, guess_kernel

_SIDE, _HARM, _SHOWN = 256, -0.3, 10
_CASES = 300
_PHOTOGRAPHS = "astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel", "rocket"
_FIRST_SEED = 10**9  # beyond those of the judge's examples
_UNSEEN = 2e-5  # a squared error, so that a change to a flawless picture does not count without end


class Case(NamedTuple):
    gain: float
    expected_gain: float
    confidence: float
    kind: str
    label: str
    strip: np.ndarray  # the input, the result and the truth


def case(scenes: Scenes, number: int) -> Case:
    """A third each has no kernel, a guess, and a kernel that is trusted though it may be wrong."""
    rng, way = np.random.default_rng(_FIRST_SEED + number), ("no kernel", "guess", "given")[number % 3]
    taken = take_shot(scenes, rng, _SIDE, dict.fromkeys(KINDS, 1))
    kernel = None if way == "no kernel" else guess_kernel(taken, rng)
    result = (adpdeblur.deblur if way == "given" else adpdeblur.semiblind)(taken.pixels, kernel)
    top, sharp = 255 if taken.camera.clips else 1, taken.sharp.clamp(0, 1).mean(0)
    before, after = (torch.from_numpy((each / top).clip(0, 1).mean(2)).float() for each in (taken.pixels, result.image))
    is_free = result.metrics.get("found", {}).get("kind") == "free-form"
    errors = before - sharp, aligned_error(after, sharp) if is_free else after - sharp
    was, now = (float(each.square().mean()) + _UNSEEN for each in errors)
    told = (result.metrics[key] or 0 for key in ("expected_gain", "confidence"))
    strip = (255 * torch.cat([before, after, sharp], 1)).byte().numpy()
    return Case(10 * np.log10(was / now), *told, taken.kind, f"{number}: {taken.kind}, {way}", strip)


def draw(cases: list[Case], path: Path) -> None:
    sheet = Image.new("L", (6 * _SIDE, _SHOWN // 2 * _SIDE))
    for at, each in enumerate(sorted(cases, key=lambda each: each.gain)[:_SHOWN]):
        sheet.paste(Image.fromarray(each.strip), corner := (at % 2 * 3 * _SIDE, at // 2 * _SIDE))
        ImageDraw.Draw(sheet).text(corner, f"{each.label}: {each.gain:+.1f} dB", 255, stroke_width=2, stroke_fill=0)
    path.parent.mkdir(exist_ok=True)
    sheet.save(path)


def report(cases: list[Case]) -> None:
    gains, expected, confidences, kinds = (np.array(each) for each in list(zip(*cases, strict=True))[:4])
    print_header("blur", "cases", "mean dB", "worst", "harmed")
    for kind in (*KINDS, "all"):
        if (own := gains[(kinds == kind) | (kind == "all")]).size:
            print_row(kind, own.size, own.mean(), own.min(), f"{(own < _HARM).mean():.1%}")
    print_header("confidence", "cases", "its mean", "better", "expected dB", "real dB")
    for low, high in pairwise([0, 0.6, 0.8, 0.95, 1]):
        if (inside := (confidences > low) & (confidences <= high)).any():
            means = (each[inside].mean() for each in (confidences, gains > 0, expected, gains))
            print_row(f"{low} to {high}", inside.sum(), *means)


def unseen_scenes(folder: Path | None) -> Scenes:
    rng = np.random.default_rng(0)
    photographs = [np.dstack([each] * 3)[..., :3] for each in (getattr(data, name)() for name in _PHOTOGRAPHS)]
    if folder:
        library = read_library(folder, rng, silent, [])
        photographs += library.scenes.photographs + library.held_out.photographs
    return Scenes(photographs, draw_scenes(rng, 70))


if __name__ == "__main__":
    scenes = unseen_scenes(Path(sys.argv[1]) if sys.argv[1:] else None)
    census = [case(scenes, number) for number in range(_CASES)]
    report(census)
    draw(census, Path("build/harm.png"))
