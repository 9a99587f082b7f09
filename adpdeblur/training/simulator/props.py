"""What the simulator adds to a scene: light beyond white, overlays, and the outlines of things that stand in front."""

import string

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from adpdeblur.operators.fourier import gaussian_filter
from adpdeblur.training.simulator.chance import log_uniform, one_of, ramp, smooth_field

SUN = 1e5  # times white


def add_highlights(light: Tensor, rng: Generator) -> Tensor:
    """Perhaps overexposed. What is white may have been far brighter, as the sky is between leaves."""
    light = light * (log_uniform(rng, 1, 3) if rng.random() < 0.4 else 1)
    knee = rng.uniform(0.7, 0.95)
    return light + log_uniform(rng, 0.2, 5) * ((light.mean(0) - knee) / (1 - knee)).clamp(0, 1) ** 2


def add_bright_lights(
    light: Tensor, rng: Generator, most: int = 4, brightest: float = 20, grey: bool = False
) -> Tensor:
    """The scene, often at night, with up to `most` small lights of up to `brightest` times white."""
    side = light.shape[-1]
    light = light * (log_uniform(rng, 0.05, 0.6) if rng.random() < 0.7 else 1)
    for row, column in rng.uniform(0, side, (rng.integers(1, most + 1), 2)):
        rows, columns = (torch.arange(max(int(at) - 12, 0), min(int(at) + 13, side)) for at in (row, column))
        distance = torch.hypot(rows[:, None] - row, (columns - column) * rng.lognormal(0, 0.2))
        disk = ((log_uniform(rng, 0.7, 6) - distance) / log_uniform(rng, 0.1, 2) + 0.5).clamp(0, 1)
        colour = torch.from_numpy(rng.uniform(0.25, 1, (1 if grey else 3, 1, 1))).float()
        window = light[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        window.lerp_(log_uniform(rng, 0.7, brightest) * colour, disk)
    return light


def add_rows_of_lights(light: Tensor, rng: Generator, grey: bool = False) -> Tensor:
    """Night, with the many small lights of a street or a sign. Shaken, they leave crisp lines that look sharp."""
    side = light.shape[-1]
    light = light * log_uniform(rng, 0.003, 0.3)
    for _ in range(rng.integers(1, 4)):
        along = np.arange(-0.5, 0.5, log_uniform(rng, 3, 30) / side) * side * rng.uniform(0.4, 1.4)
        across = np.arange(rng.integers(1, 9))[:, None] * log_uniform(rng, 3, 20) + rng.normal(0, 0.5) * along**2 / side
        places = side * complex(*rng.random(2)) + np.exp(2j * np.pi * rng.random()) * (along + 1j * across)
        places = places[rng.random(places.shape) < rng.uniform(0.3, 1.3)]
        fluxes = log_uniform(rng, 1, 100) * rng.lognormal(0, rng.uniform(0, 0.8), len(places))
        points = np.histogram2d(places.real, places.imag, side, [(0, side)] * 2, weights=fluxes)[0]
        lights = gaussian_filter(torch.from_numpy(points).float(), log_uniform(rng, 0.15, 1.5)).clamp(min=0)
        light = light + lights * torch.from_numpy(rng.uniform(0.1, 1, (1 if grey else 3, 1, 1))).float()
    return light


def add_lit_signs(light: Tensor, rng: Generator, grey: bool = False) -> Tensor:
    """Night, with bright letters, or dark letters on a bright panel. Many are beyond white."""
    side = light.shape[-1]
    light = light * log_uniform(rng, 0.02, 0.5)
    for _ in range(rng.integers(1, 3 + side // 100)):
        size, corner = log_uniform(rng, 10, 70), tuple(rng.uniform(-0.15, 0.85, 2) * side)
        words, font = "".join(rng.choice(list(string.ascii_letters), rng.integers(2, 9))), ImageFont.load_default(size)
        sign = Image.new("L", (side, side))
        pen, is_panel = ImageDraw.Draw(sign), rng.random() < 0.5
        if is_panel:
            pen.rectangle(pen.textbbox(corner, words, font, stroke_width=int(size * rng.uniform(0.1, 0.6))), 255)
        pen.text(corner, words, 0 if is_panel else 255, font, stroke_width=int(rng.uniform(0, size / 18)))
        lit = torch.from_numpy(np.asarray(sign.rotate(rng.normal(0, 10), Image.Resampling.BILINEAR)) / np.float32(255))
        colour = torch.from_numpy(rng.uniform(rng.choice([0.05, 0.8]), 1, (1 if grey else 3, 1, 1))).float()
        light = light.lerp(log_uniform(rng, 0.6, 12) * colour.expand(3, -1, -1), lit)
    return light


def _drawn_cover(side: int, rng: Generator) -> np.ndarray:
    """0..1: specks, scratches, writing, or a shape that reaches out of the patch."""
    kind, fine = rng.random(), int(rng.choice([1, 3]))  # drawn finer, it has soft edges
    if kind < 0.15:
        return (rng.random((side, side)) < log_uniform(rng, 3e-4, 5e-3)).astype(np.float32)
    size = fine * side
    layer = Image.new("L", (size, size))
    pen = ImageDraw.Draw(layer)
    if kind < 0.3:
        for x, y in rng.uniform(0, size, (rng.integers(1, 9), 2)):
            pen.circle((x, y), fine * log_uniform(rng, 0.5, 3), 255)
    elif kind < 0.5:
        for _ in range(rng.integers(1, 4)):
            path = rng.uniform(0, size, 2) + np.cumsum(rng.normal(0, size / 4, 2) + rng.normal(0, size / 14, (4, 2)), 0)
            pen.line((path - rng.normal(0, size / 4, 2)).ravel().tolist(), 255, int(fine * rng.uniform(1, 2.5)))
    elif kind < 0.8:
        words = "".join(rng.choice(list(string.digits * 3 + string.ascii_letters + " " * 12 + ":./"), 14))
        place = (rng.uniform(-0.3, 0.3) * size, rng.uniform(0, 0.8) * size)
        pen.text(place, words, 255, ImageFont.load_default(fine * log_uniform(rng, 9, 40)))
    else:
        turn = rng.choice([0, rng.normal(0, 3), rng.uniform(0, 90)])
        pen.regular_polygon((*rng.uniform(0, size, 2), size * rng.uniform(0.1, 0.6)), 4, turn, 255)
    cover = np.asarray(layer.reduce(fine), np.float32) / 255
    return (cover > 0.4).astype(np.float32) if rng.random() < 0.3 else cover


def add_overlays(sharp: Tensor, picture: Tensor, grey: bool, rng: Generator) -> tuple[Tensor, Tensor]:
    """Both with the same thing on top, which was never blurred."""
    cover = torch.from_numpy(_drawn_cover(sharp.shape[-1], rng))
    cover = cover * (rng.uniform(0.3, 1) if rng.random() < 0.2 else 1)
    tinted = not grey and rng.random() < 0.35
    colour = torch.from_numpy(rng.beta(0.4, 0.4, (3 if tinted else 1, 1, 1))).float()
    return sharp.lerp(colour, cover), picture.lerp(colour, cover)


def _positive(field: Tensor, edge: float = 1.0) -> Tensor:
    """1 where the field is above 0, with an edge about so many pixels wide."""
    down, across = torch.gradient(field[0])
    return (field / (edge * torch.hypot(down, across) + 1e-9) + 0.5).clamp(0, 1)


def blob(rng: Generator, side: int, edge: float = 1.0, widths: tuple[float, float] = (25, 80)) -> Tensor:
    """A cover (1, side, side) from 0 to 1, with a smooth outline whose edge is `edge` px wide."""
    field = smooth_field(rng, side, rng.uniform(*widths))
    return _positive(field - field[:, ::8, ::8].quantile(rng.uniform(0.2, 0.8)), edge)


def silhouette(rng: Generator, side: int) -> Tensor:
    """The cover (1, side, side) of a body, a box, bars or leaves: 1 where it hides what is behind."""
    size = max(side, 200)
    match one_of(rng, {"body": 4, "box": 3, "bars": 2, "leaves": 1.5}):
        case "body":
            field = smooth_field(rng, side, size * log_uniform(rng, 0.2, 0.7))
            field = field + log_uniform(rng, 0.005, 0.15) * smooth_field(rng, side, log_uniform(rng, 3, 20))
            return _positive(field - field[:, ::8, ::8].quantile(rng.uniform(0.35, 0.85)))
        case "box":
            across = ramp(rng, side) if rng.random() < 0.5 else torch.arange(side).expand(1, side, side) - side / 2
            sides = across, across.rot90(1, (1, 2)) + rng.normal(0, 0.1) * across
            inside = [size * log_uniform(rng, 0.08, 0.5) - (each - rng.normal(0, side / 4)).abs() for each in sides]
            return _positive(torch.minimum(*inside))
        case "bars":  # poles, wires, fences and branches
            covers = []
            for _ in range(rng.integers(1, 3)):
                period, half = log_uniform(rng, 14, size), log_uniform(rng, 0.5, 12)
                place = ramp(rng, side) + log_uniform(rng, 0.3, 20) * smooth_field(rng, side, 120)
                distance = ((place + rng.uniform(0, period)) % period - period / 2).abs()
                covers.append((min(half, period / 4) + 0.5 - distance).clamp(0, 1))
            return torch.stack(covers).amax(0)
        case _:
            field = smooth_field(rng, side, log_uniform(rng, 5, 20)) + smooth_field(rng, side, size / 2)
            return _positive(field - rng.uniform(0, 1))
