"""`make seams`: how closely a tiled result matches an untiled one, in dB, over the picture and along the cuts."""

import numpy as np
import torch

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.observation.box import Box
from adpdeblur.restore.tiling import plan_tiles
from benchmarks.pictures import mosaic, photographed, print_header, print_row

SHAPE = (1200, 1700)
CASES = [
    ("motion5", 0.02),
    ("disk:3", 0.01),
    ("disk:7+gaussian:1", 0.005),
    ("motion:11@10", 0.01),
    ("motion:21@30", 0.003),
    ("motion:60@20", 0.01),
]


def decibels(difference: np.ndarray) -> str:
    return f"{-10 * np.log10(np.mean(difference**2)):.1f}"


def compare(spec: str, noise: float) -> None:
    kernel = load_kernel(spec)
    tiles = plan_tiles(Box.of(SHAPE), torch.tensor(kernel).float()[None], noise, None, is_unrolled=True)
    scene = mosaic(SHAPE[0] + kernel.shape[0] - 1, SHAPE[1] + kernel.shape[1] - 1)
    rows, columns = np.ogrid[: scene.shape[0], : scene.shape[1]]
    seams = np.zeros(SHAPE, bool)
    for ((top, left), (bottom, right)), _, _ in tiles:
        seams[max(top - 4, 0) : top + 4 * (top > 0), left:right] = True
        seams[top:bottom, max(left - 4, 0) : left + 4 * (left > 0)] = True
    corner = next(tile.kept for tile in tiles if min(tile.kept.start) > 300)
    lamp = np.hypot(rows - corner.start[0] - len(kernel) // 2, columns - corner.start[1] - kernel.shape[1] // 2) < 5
    scene[lamp] = 12
    blurred = photographed(scene, spec, noise)[1]
    whole, tiled = (
        adpdeblur.deblur(blurred, spec, noise=noise, method="fixed", tile=side).image / 255 for side in (10**4, None)
    )
    difference = tiled - whole
    print_row(f"`{spec}`", str(noise), len(tiles), decibels(difference), decibels(difference[seams]))


if __name__ == "__main__":
    print_header("blur", "noise", "tiles", "whole picture", "within 4 px of a seam")
    for case in CASES:
        compare(*case)
