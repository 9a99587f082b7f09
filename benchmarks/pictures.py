"""Test pictures with known truth, blurred by SciPy rather than by the code under test."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

from adpdeblur.kernels import load_kernel

SAMPLES = Path(__file__).resolve().parents[1] / "sample_images"


def sample(name: str) -> np.ndarray:
    return np.asarray(Image.open(SAMPLES / f"{name}.png"), np.float32) / 255


def mosaic(height: int, width: int) -> np.ndarray:
    """The three colour samples side by side, mirrored to this size."""
    scene = np.hstack([sample(name) for name in ("chelsea", "coffee", "rocket")])[:height, :width]
    return np.pad(scene, [(0, height - len(scene)), (0, width - scene.shape[1]), (0, 0)], "symmetric")


def photographed(scene: np.ndarray, spec: str, noise: float, top: int = 255) -> tuple[np.ndarray, np.ndarray]:
    """Sharp and blurred, as whole numbers up to `top`. Both are cropped, so the blur reaches in from outside."""
    kernel = load_kernel(spec).astype(np.float32)
    scene = np.atleast_3d(scene).astype(np.float32)
    blurred = np.dstack([fftconvolve(plane, kernel, "valid") for plane in scene.transpose(2, 0, 1)])
    blurred += noise * np.random.default_rng(0).standard_normal(blurred.shape, np.float32)
    (rows, columns), (height, width) = (size // 2 for size in kernel.shape), blurred.shape[:2]
    dtype = np.uint8 if top <= 255 else np.uint16
    sharp = scene[rows : rows + height, columns : columns + width]
    return (top * sharp.clip(0, 1)).round().astype(dtype), (top * blurred.clip(0, 1)).round().astype(dtype)


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
