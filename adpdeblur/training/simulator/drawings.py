"""Drawn scenes that photographs lack: flat shapes, text, stars, cells, filaments and repeated patterns."""

import string

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageFont

from adpdeblur.training.simulator.chance import log_uniform, smooth_field

_SIDE = 256
_PATTERN_SIDE = 432  # of the scenes that repeat, and so feign a blur: stairs, bricks, grids, tables and barcodes
_DRAWN = 2 * _PATTERN_SIDE


def _photograph(drawn: Image.Image, rng: Generator) -> Image.Image:
    """Perhaps askew and in perspective, under uneven light, and with a surface."""
    if rng.random() < 0.25:  # a screenshot or a scan
        return drawn.resize((_PATTERN_SIDE, _PATTERN_SIDE), Image.Resampling.LANCZOS)
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.4 else rng.normal(0, 0.05) + np.pi / 2 * (rng.random() < 0.3)
    corners = 0.5 * np.exp(1j * angle) * np.array([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j]) * rng.lognormal(0, 0.1, 4)
    corners = _DRAWN * (0.5 + 0.5j + corners / (2 * np.abs(corners.view(float)).max()))
    seen = drawn.transform(drawn.size, Image.Transform.QUAD, corners.view(float).tolist(), Image.Resampling.BILINEAR)
    pixels = np.asarray(seen.resize((_PATTERN_SIDE, _PATTERN_SIDE), Image.Resampling.LANCZOS), np.float32)
    strengths = {200: 0.15, 25: 0.03, 4: 0.02, 1.3: 0.025}
    shade = sum(
        rng.uniform(0, most) * smooth_field(rng, _PATTERN_SIDE, width)[0].numpy() for width, most in strengths.items()
    )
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


def _slats(rng: Generator) -> Image.Image:
    """Stairs, planks or blinds, with a few things before them."""
    drawn = Image.fromarray(np.repeat(_stripes(rng, log_uniform(rng, 12, 150))[:, None], _DRAWN, 1).astype("u1"))
    for _ in range(rng.integers(0, 5)):
        ends, grey = rng.uniform(-_PATTERN_SIDE, _DRAWN + _PATTERN_SIDE, 4).tolist(), int(rng.integers(256))
        ImageDraw.Draw(drawn).line(ends, (grey,) * 3, int(log_uniform(rng, 3, 120)))
    return _photograph(drawn, rng)


def _grid(rng: Generator) -> Image.Image:
    """Tiles, windows, wire or cloth."""
    period = log_uniform(rng, 12, 100)
    down, across = _stripes(rng, period)[:, None], _stripes(rng, period * log_uniform(rng, 0.6, 2))[None]
    mixed = np.minimum(down, across) if rng.random() < 0.6 else (down + across) / 2
    return _photograph(Image.fromarray(mixed.astype("u1")), rng)


def _bricks(rng: Generator) -> Image.Image:
    """A wall or a pavement: rough blocks in staggered courses, with mortar between them."""
    height = log_uniform(rng, 10, 70)
    width, joint = height * rng.uniform(1.5, 3.5), height * rng.uniform(0.06, 0.25)
    clay = rng.uniform(50, 200) + rng.normal(0, 25, 3)
    spread, stagger = log_uniform(rng, 0.03, 0.3), rng.choice([0.5, 0.5, 1 / 3, 0])
    wall = Image.new("RGB", (_DRAWN, _DRAWN), (int(rng.uniform(15, 235)),) * 3)
    pen = ImageDraw.Draw(wall)
    for course, top in enumerate(np.arange(0, _DRAWN, height)):
        for left in np.arange(-(course * stagger % 1) * width, _DRAWN, width):
            colour = (clay * rng.lognormal(0, spread)).clip(0, 255).astype(int).tolist()
            pen.rectangle([left, top, left + width - joint, top + height - joint], tuple(colour))
    roughness = 1 + rng.uniform(0, 0.15) * smooth_field(rng, _DRAWN, log_uniform(rng, 2.5, 9))[0].numpy()
    return _photograph(Image.fromarray((np.asarray(wall) * roughness[..., None]).clip(0, 255).astype("u1")), rng)


def _words(rng: Generator, count: int) -> str:
    letters = string.digits * 3 + "., " if rng.random() < 0.4 else string.ascii_lowercase * 2 + "ETAOINSR" + " " * 11
    return "".join(rng.choice(list(letters), count))


def _page(rng: Generator) -> tuple[Image.Image, ImageDraw.ImageDraw, tuple[int, ...]]:
    paper, ink = ((grey + rng.normal(0, 6, 3)).clip(0, 255) for grey in (rng.uniform(170, 255), rng.uniform(0, 80)))
    paper, ink = (ink, paper) if rng.random() < 0.15 else (paper, ink)
    page = Image.new("RGB", (_DRAWN, _DRAWN), tuple(paper.astype(int).tolist()))
    return page, ImageDraw.Draw(page), tuple(ink.astype(int).tolist())


def _table(rng: Generator) -> Image.Image:
    """Rows of print in columns, often ruled."""
    page, pen, ink = _page(rng)
    size = log_uniform(rng, 15, 44)
    font = ImageFont.load_default(size)
    level, upright = rng.random(2) < 0.5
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
    return _photograph(page, rng)


def _label(rng: Generator) -> Image.Image:
    """Barcodes, with print between them."""
    page, pen, ink = _page(rng)
    top = 0.0
    while top < _DRAWN:
        module, height, left = log_uniform(rng, 3, 10), rng.uniform(90, 260), rng.uniform(0, 200)
        edges = left + module * np.cumsum(rng.choice([1, 1, 2, 2, 3, 4], 60))
        for start, stop in edges.reshape(-1, 2):
            pen.rectangle([start, top, stop - 1, top + height], ink)
        top += height
        for size in rng.uniform(4, 10, rng.integers(1, 4)) * module:
            pen.text((left, top), _words(rng, 30), ink, ImageFont.load_default(size))
            top += 1.3 * size
    return _photograph(page, rng)


def _matrix_code(rng: Generator) -> Image.Image:
    """Square modules, as in a QR code. A streak along them leaves the other edges crisp."""
    page, _, ink = _page(rng)
    module = log_uniform(rng, 6, 28)
    count = min(int(rng.integers(21, 70)), int(_DRAWN / module))
    side = round(count * module)
    code = Image.fromarray(rng.random((count, count)) < 0.5).resize((side, side), Image.Resampling.NEAREST)
    page.paste(ink, ((_DRAWN - side) // 2,) * 2, code)
    return _photograph(page, rng)


def _pixel_art(rng: Generator) -> Image.Image:
    block, count = int(rng.choice([1, 2, 3, 4, 6, 8])), int(rng.integers(2, 9))
    field = smooth_field(rng, _PATTERN_SIDE // block, rng.uniform(1.5, 8))[0].numpy()
    indices = np.digitize(field, np.sort(rng.normal(0, 0.7, count - 1)))
    return Image.fromarray(rng.integers(256, size=(count, 3), dtype="u1")[indices].repeat(block, 0).repeat(block, 1))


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


def _text(rng: Generator) -> Image.Image:
    side = _SIDE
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


def draw_codes(rng: Generator, count: int) -> list[np.ndarray]:
    """8-bit RGB scenes of barcodes and matrix codes in turn."""
    return [np.asarray((_matrix_code if i % 2 else _label)(rng)) for i in range(count)]


def draw_scenes(rng: Generator, count: int) -> list[np.ndarray]:
    """8-bit RGB scenes of each kind in turn."""
    kinds = [_leaves, _panels, _text, _cells, _slats, _table, _spots]
    kinds += [_label, _panels, _text, _cells, _grid, _slats, _pixel_art]
    kinds += [_bricks, _matrix_code, _bricks, _slats]
    return [np.asarray(kinds[i % len(kinds)](rng)) for i in range(count)]
