"""Drawn scenes that photographs lack: flat shapes, text, stars, cells, filaments and repeated patterns."""

import string

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageFont

from adpdeblur.training.simulator import patterns
from adpdeblur.training.simulator.chance import log_uniform

_SIDE = 256


def _colour(rng: Generator) -> tuple[int, ...]:
    return tuple(np.clip(rng.uniform(0, 255) + rng.normal(0, log_uniform(rng, 4, 60), 3), 0, 255).astype(int).tolist())


def _leaves(rng: Generator) -> Image.Image:
    """Overlapping shapes of all sizes: the dead-leaves model."""
    side = 3 * _SIDE
    image = Image.new("RGB", (side, side), _colour(rng))
    pen = ImageDraw.Draw(image)
    smallest = log_uniform(rng, 4, 40)
    for _ in range(int(40_000 / smallest**1.5)):
        radius, (x, y) = min(smallest / np.sqrt(rng.uniform(1e-4, 1)), 200), rng.uniform(0, side, 2)
        shape = rng.random()
        if shape < 0.15:
            pen.line([x, y, *(np.array([x, y]) + rng.normal(0, 6 * radius, 2))], _colour(rng), int(rng.integers(2, 9)))
        elif shape < 0.5:
            pen.circle((x, y), radius, _colour(rng))
        else:
            pen.regular_polygon((x, y, radius), 3 if shape < 0.7 else 4, rng.uniform(0, 360), _colour(rng))
    return image.resize((_SIDE, _SIDE), Image.Resampling.BICUBIC)


def _panels(rng: Generator) -> Image.Image:
    """Flat, strong colours with hard edges, as in charts and screenshots."""
    colours = [tuple(colour) for colour in rng.integers(256, size=(60, 3)).tolist()]
    image = Image.new("RGB", (_SIDE, _SIDE), colours[0])
    pen = ImageDraw.Draw(image)
    for colour in colours[: rng.integers(15, 60)]:
        corner = rng.integers(-40, _SIDE, 2)
        box = [*corner.tolist(), *(corner + rng.integers(3, 130, 2)).tolist()]
        (pen.rectangle if rng.random() < 0.75 else pen.ellipse)(box, colour)
    return image


def text(rng: Generator, side: int = _SIDE) -> Image.Image:
    paper: tuple[int, ...] = (int(rng.uniform(190, 256)),) * 3
    ink: tuple[int, ...] = (int(rng.uniform(0, 70)),) * 3
    if rng.random() < 0.4:
        paper, ink = _colour(rng), _colour(rng)
    image = Image.new("RGB", (2 * side, 2 * side), paper)
    size = log_uniform(rng, 18, 90)
    font, letters = ImageFont.load_default(size), list(string.ascii_lowercase * 3 + string.printable[:80] + " " * 25)
    lines = "\n".join("".join(rng.choice(letters, 70 * side // _SIDE)) for _ in range(int(2 * side / size) + 1))
    ImageDraw.Draw(image).multiline_text((0, 0), lines, ink, font, stroke_width=int(rng.uniform(0, size / 25)))
    image = image.rotate(rng.normal(0, 5) * (rng.random() < 0.5), Image.Resampling.BICUBIC, fillcolor=paper)
    return image.resize((side, side), Image.Resampling.BICUBIC)


def _spots(rng: Generator) -> Image.Image:
    """Stars or spots on a dark ground."""
    count, width = int(log_uniform(rng, 40, 900)), log_uniform(rng, 0.4, 2.5)
    widths = width * np.exp(rng.normal(0, rng.uniform(0, 0.6), (count, 1)))
    rows, columns = np.exp(-(((np.arange(_SIDE) - rng.uniform(0, _SIDE, (2, count, 1))) / widths) ** 2) / 2)
    light = np.exp(rng.normal(-1.2, 0.9, count)) * np.exp(rng.normal(0, 0.2, (3, count)))
    sky = np.dstack([(rows.T * channel) @ columns for channel in light]) + rng.uniform(0, 0.12)
    return Image.fromarray((255 * sky.clip(0, 1)).round().astype(np.uint8))


def _cells(rng: Generator) -> Image.Image:
    """Even bodies, filaments and specks that add their light, as under a fluorescence microscope."""
    side, stains = 2 * _SIDE, []
    for _ in range(3):
        bodies, threads = (Image.new("L", (side, side)) for _ in range(2))
        for centre in rng.uniform(0, side, (rng.integers(3, 25), 2)):
            radii = log_uniform(rng, 8, 60) * rng.uniform(0.6, 1, 2)
            ImageDraw.Draw(bodies).ellipse([*(centre - radii), *(centre + radii)], int(rng.uniform(20, 150)))
        for start in rng.uniform(0, side, (rng.integers(5, 90), 2)):
            turns = rng.uniform(0, 7) + np.cumsum(rng.normal(0, log_uniform(rng, 0.02, 0.3), rng.choice([2, 20, 60])))
            path = start + np.cumsum(np.stack([np.cos(turns), np.sin(turns)], 1), 0) * (5 if len(turns) > 2 else 2)
            ImageDraw.Draw(threads).line(path.ravel().tolist(), int(rng.uniform(40, 255)), int(rng.integers(1, 5)))
        stain = ImageChops.add(bodies, threads, offset=int(rng.uniform(0, 15)))
        stains.append(stain.filter(ImageFilter.GaussianBlur(rng.uniform(0.3, 1.8))).reduce(2))
    return Image.merge("RGB", stains if rng.random() < 0.3 else stains[:1] * 3)


def drawn_scenes(rng: Generator, count: int) -> list[np.ndarray]:
    """8-bit RGB scenes of each kind in turn."""
    kinds = (
        *(_leaves, _panels, text, _cells, patterns.slats, patterns.table, _spots),
        *(patterns.label, _panels, text, _cells, patterns.grid, patterns.slats, patterns.pixel_art),
    )
    return [np.asarray(kinds[i % len(kinds)](rng)) for i in range(count)]
