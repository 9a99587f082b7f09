"""Drawn scenes that repeat, and so feign a blur: stairs, slats, grids, tables, barcodes and pixel art."""

import string

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from adpdeblur.training.simulator.chance import log_uniform, smooth_field

_SIDE = 432
_DRAWN = 2 * _SIDE


def _photographed(drawn: Image.Image, rng: Generator) -> Image.Image:
    """Perhaps askew and in perspective, under uneven light, and with a surface."""
    if rng.random() < 0.25:  # a screenshot or a scan
        return drawn.resize((_SIDE, _SIDE), Image.Resampling.LANCZOS)
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.4 else rng.normal(0, 0.05) + np.pi / 2 * (rng.random() < 0.3)
    corners = 0.5 * np.exp(1j * angle) * np.array([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j]) * rng.lognormal(0, 0.1, 4)
    corners = _DRAWN * (0.5 + 0.5j + corners / (2 * np.abs(corners.view(float)).max()))
    seen = drawn.transform(drawn.size, Image.Transform.QUAD, corners.view(float).tolist(), Image.Resampling.BILINEAR)
    pixels = np.asarray(seen.resize((_SIDE, _SIDE), Image.Resampling.LANCZOS), np.float32)
    strengths = {200: 0.15, 25: 0.03, 4: 0.02, 1.3: 0.025}
    shade = sum(rng.uniform(0, most) * smooth_field(rng, _SIDE, width)[0].numpy() for width, most in strengths.items())
    return Image.fromarray((pixels * np.exp(shade - rng.uniform(0, 0.3))[..., None]).clip(0, 255).round().astype("u1"))


def _stripes(rng: Generator, period: float) -> np.ndarray:
    """(_DRAWN, 3): a few shaded bands, over and over."""
    count = int(rng.integers(2, 5))
    colours = rng.uniform(10, 245, (count, 1)) + rng.normal(0, log_uniform(rng, 2, 30), (count, 3))
    places = np.arange(_DRAWN) / period
    places = places * (1 + rng.normal(0, 0.2) * (rng.random() < 0.5) * places / places[-1])  # they recede
    bands = np.searchsorted(np.sort(rng.random(count - 1)), places % 1)
    shading = 1 + rng.normal(0, 0.2) * (places % 1 - 0.5)
    boards = rng.lognormal(0, 0.05, 1000)[places.astype(int) % 1000]
    return (colours[bands] * (shading * boards)[:, None]).clip(0, 255)


def slats(rng: Generator) -> Image.Image:
    """Stairs, planks or blinds, with a few things before them."""
    drawn = Image.fromarray(np.repeat(_stripes(rng, log_uniform(rng, 12, 150))[:, None], _DRAWN, 1).astype("u1"))
    for _ in range(rng.integers(0, 5)):
        ends, grey = rng.uniform(-_SIDE, _DRAWN + _SIDE, 4).tolist(), int(rng.integers(256))
        ImageDraw.Draw(drawn).line(ends, (grey,) * 3, int(log_uniform(rng, 3, 120)))
    return _photographed(drawn, rng)


def grid(rng: Generator) -> Image.Image:
    """Tiles, windows, wire or cloth."""
    period = log_uniform(rng, 12, 100)
    down, across = _stripes(rng, period)[:, None], _stripes(rng, period * log_uniform(rng, 0.6, 2))[None]
    mixed = np.minimum(down, across) if rng.random() < 0.6 else (down + across) / 2
    return _photographed(Image.fromarray(mixed.astype("u1")), rng)


def _words(rng: Generator, count: int) -> str:
    letters = string.digits * 3 + "., " if rng.random() < 0.4 else string.ascii_lowercase * 2 + "ETAOINSR" + " " * 11
    return "".join(rng.choice(list(letters), count))


def _page(rng: Generator) -> tuple[Image.Image, ImageDraw.ImageDraw, tuple[int, ...]]:
    paper, ink = ((grey + rng.normal(0, 6, 3)).clip(0, 255) for grey in (rng.uniform(170, 255), rng.uniform(0, 80)))
    paper, ink = (ink, paper) if rng.random() < 0.15 else (paper, ink)
    page = Image.new("RGB", (_DRAWN, _DRAWN), tuple(paper.astype(int).tolist()))
    return page, ImageDraw.Draw(page), tuple(ink.astype(int).tolist())


def table(rng: Generator) -> Image.Image:
    """Rows of print in columns, often ruled."""
    (page, pen, ink), size = _page(rng), log_uniform(rng, 15, 44)
    font, (level, upright) = ImageFont.load_default(size), rng.random(2) < 0.5
    lefts = np.cumsum([0, *rng.uniform(4, 14, 15) * size])
    for left, right in zip(lefts[lefts < _DRAWN], lefts[1:], strict=False):
        if upright:
            pen.line([left, 0, left, _DRAWN], ink, 2)
        pitch = size * (1.25 + 0.4 * level)
        lead = _words(rng, int(rng.integers(0, 4)))  # rows often begin alike
        for top in np.arange(0, _DRAWN, pitch):
            pen.text((left + size / 2, top + size / 5), lead + _words(rng, int((right - left) / size * 1.3)), ink, font)
            if level:
                pen.line([left, top, right, top], ink, 2)
    return _photographed(page, rng)


def label(rng: Generator) -> Image.Image:
    """Barcodes, with print between them."""
    (page, pen, ink), top = _page(rng), 0.0
    while top < _DRAWN:
        module, height, left = log_uniform(rng, 3, 10), rng.uniform(90, 260), rng.uniform(0, 200)
        edges = left + module * np.cumsum(rng.choice([1, 1, 2, 2, 3, 4], 60))
        for start, stop in edges.reshape(-1, 2):
            pen.rectangle([start, top, stop - 1, top + height], ink)
        top += height
        for size in rng.uniform(4, 10, rng.integers(1, 4)) * module:
            pen.text((left, top), _words(rng, 30), ink, ImageFont.load_default(size))
            top += 1.3 * size
    return _photographed(page, rng)


def pixel_art(rng: Generator) -> Image.Image:
    block, count = int(rng.choice([1, 2, 3, 4, 6, 8])), int(rng.integers(2, 9))
    field = smooth_field(rng, _SIDE // block, rng.uniform(1.5, 8))[0].numpy()
    indices = np.digitize(field, np.sort(rng.normal(0, 0.7, count - 1)))
    return Image.fromarray(rng.integers(256, size=(count, 3), dtype="u1")[indices].repeat(block, 0).repeat(block, 1))
