"""Simulates the sample stack, restores it as a user would, and draws both for the README."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from matplotlib.figure import Figure

from adpdeblur.kernels.load import load_volume_kernel
from benchmarks.photons import OPTICS, VOXEL, psnr
from benchmarks.pictures import SAMPLES
from benchmarks.specimens import OFFSET, exposed, tissue

STACK, FIGURE = SAMPLES / "stacks/tissue.tif", SAMPLES.parent / "docs/figures/stack.jpg"
DEPTH, HEIGHT, WIDTH, PHOTONS = 28, 84, 124, 2000


def simulated() -> tuple[np.ndarray, np.ndarray]:
    """The truth and the frame, of a section that fades out towards the stack's top and bottom."""
    rng, kernel = np.random.default_rng(0), load_volume_kernel(OPTICS, VOXEL, print)[..., 0]
    section = tissue((DEPTH, HEIGHT + kernel.shape[1] - 1, WIDTH + kernel.shape[2] - 1), rng)
    section *= np.exp(-(np.linspace(-1.6, 1.6, DEPTH) ** 6))[:, None, None]
    return exposed(np.pad(section, [(len(kernel) // 2,) * 2, (0, 0), (0, 0)]), kernel, PHOTONS, rng)


def restored() -> np.ndarray:
    with TemporaryDirectory() as scratch:
        output = Path(scratch) / STACK.name
        words = ["deblur", STACK, "--kernel", OPTICS, "-o", output, "--quiet"]
        subprocess.run([sys.executable, "-m", "adpdeblur", *map(str, words)], check=True, stdout=subprocess.DEVNULL)
        return tifffile.imread(output)


def draw(volumes: dict[str, np.ndarray], truth: np.ndarray) -> None:
    """The middle plane, and a bright row along depth. Each volume has its own white."""
    aspect, inset = VOXEL[0] / VOXEL[2], HEIGHT // 4
    row = inset + int(truth[DEPTH // 2, inset:-inset].sum(1).argmax())
    figure = Figure((11, 4.6), layout="constrained")
    cells = figure.subplots(2, len(volumes), height_ratios=[HEIGHT, aspect * DEPTH])
    for (top, side), (title, volume) in zip(cells.T, volumes.items(), strict=True):
        greys = {"cmap": "gray", "vmin": OFFSET, "vmax": np.quantile(volume, 0.9999), "interpolation": "nearest"}
        top.imshow(volume[DEPTH // 2], **greys)
        side.imshow(volume[:, row], aspect=aspect, **greys)
        top.set_title(title)
    for axes in cells.flat:
        axes.set(xticks=[], yticks=[])
    for axes, name in zip(cells[:, 0], ("XY", "XZ"), strict=True):
        axes.set_ylabel(name)
    figure.savefig(FIGURE, dpi=110, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    truth, frame = simulated()
    facts = {"axes": "ZYX", "spacing": VOXEL[0], "unit": "um"}
    STACK.parent.mkdir(exist_ok=True)
    tifffile.imwrite(STACK, frame, imagej=True, resolution=(1 / VOXEL[2], 1 / VOXEL[1]), metadata=facts)
    result = restored()
    draw({"widefield stack, simulated": frame, "restored": result, "truth": truth}, truth)
    print(f"{psnr(frame, truth):.2f} dB before, {psnr(result, truth):.2f} dB after")
