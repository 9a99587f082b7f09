"""A folder of sharp pictures, as scenes to train and to validate on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image

from adpdeblur.errors import InputError
from adpdeblur.formats import PICTURE_SUFFIXES, read_picture
from adpdeblur.operators.threads import iterate_in_threads
from adpdeblur.progress import Progress, Report
from adpdeblur.training.simulator.drawings import draw_scenes
from adpdeblur.training.simulator.scenes import Scenes

LARGEST_PATCH = 128
_LOSSY = {"jpg", "jpeg", "webp", "heic", "heif", "avif"}


class Library(NamedTuple):
    scenes: Scenes
    held_out: Scenes


def _read_levels(path: Path) -> list[np.ndarray]:
    """The picture at a few sizes, as 16-bit RGB. Shrinking removes a file's own blur, noise and compression."""
    picture = read_picture(path)
    pixels = picture.pages[0].pixels
    if pixels.ndim < 3:
        return []
    planes = np.nan_to_num(pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1], posinf=0, neginf=0)
    low, high = (0.0, 255.0) if pixels.dtype == np.uint8 else (float(planes.min()), float(planes.max()))
    factors: tuple[float, ...] = (1, 1, 1.4, 2)
    if max(pixels.shape) > 2500:
        factors = (2.5, 3.5, 5.5)
    elif picture.format in _LOSSY:
        factors = (1.5, 2.2)
    images = [Image.fromarray(plane.astype(np.float32)) for plane in planes.transpose(2, 0, 1)]
    levels = []
    for factor in factors:
        size = (round(pixels.shape[1] / factor), round(pixels.shape[0] / factor))
        if min(size) >= LARGEST_PATCH and high > low:
            level = np.dstack(
                [np.asarray(image.resize(size, Image.Resampling.LANCZOS, reducing_gap=1.7)) for image in images]
            )
            level = ((level - low) * (65535 / (high - low))).clip(0, 65535).round().astype(np.uint16)
            levels.append(np.broadcast_to(level, (*level.shape[:2], 3)))
    return levels


def read_library(folder: Path, rng: Generator, report: Report, warnings: list[str]) -> Library:
    """Training and validation scenes. One picture in twenty, and at least one, is held out."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; give a folder of sharp pictures.")
    suffixes = {suffix.lstrip(".") for suffix in PICTURE_SUFFIXES}
    paths = sorted(p for p in folder.rglob("*") if p.suffix[1:].lower() in suffixes and not p.name.startswith("."))
    pictures = []

    def read(path: Path) -> list[np.ndarray] | str:
        """Its levels, or why there are none."""
        try:
            return _read_levels(path) or f"{path}: too small or flat to train on; left out."
        except InputError as error:
            return f"{error} Left out."

    with iterate_in_threads(read, paths) as outcomes:
        for done, outcome in enumerate(outcomes):
            report(Progress("reading pictures", done, len(paths)))
            if isinstance(outcome, str):
                warnings.append(outcome)
            else:
                pictures.append(outcome)
    if len(pictures) < 2:
        raise InputError(f"{folder}: has {len(pictures)} usable pictures; give at least 2, each 200 px or more a side.")
    held_out = set(rng.permutation(len(pictures))[: max(1, len(pictures) // 20)].tolist())
    training = [level for i, levels in enumerate(pictures) if i not in held_out for level in levels]
    validation = [level for i in sorted(held_out) for level in pictures[i]]
    return Library(Scenes(training, draw_scenes(rng, min(2 * len(training), 560))), Scenes(validation, []))
