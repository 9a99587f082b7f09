"""One picture or signal on a sheet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Panel(NamedTuple):
    title: str
    pixels: np.ndarray
    colour: str = "0.45"  # of a signal's line


def scored(name: str, metrics: Mapping[str, Any], suffix: str = "") -> str:
    """The name, with PSNR and SSIM if there are any."""
    psnr, ssim = metrics.get(f"psnr{suffix}"), metrics.get(f"ssim{suffix}")
    return name if psnr is None or ssim is None else f"{name}\n{psnr:.2f} dB, SSIM {ssim:.3f}"


def columns_for(count: int, most: int) -> int:
    """As few rows as possible, evenly filled."""
    rows = -(-count // most)
    return -(-count // rows)
