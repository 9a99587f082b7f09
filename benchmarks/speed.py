"""`make bench`: time, peak memory and PSNR of whole processes beside scikit-image, and this CPU's floor."""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

from adpdeblur.models.layers import Convolution, fast_dtype
from adpdeblur.models.unrolled import COARSE, FINE, UnrolledNetwork
from adpdeblur.restore.scores import psnr_and_ssim
from benchmarks.pictures import mosaic, photographed, print_header, print_row

SIZES = {"0.12": (300, 400), "2.4": (1265, 1897), "24": (4000, 6000), "60": (6336, 9504)}
USUAL_SIZES = ["0.12", "2.4", "24"]  # others are given as arguments
# A child's peak memory starts from its parent's, so a small process stands between them.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(time.perf_counter() - start, peak)
"""
PEER = """
import numpy as np
from PIL import Image
from skimage.restoration import richardson_lucy, wiener
kernel = np.eye(5, dtype="float32") / 5
blurred = np.asarray(Image.open("in.png"))
result = np.empty_like(blurred)
for channel in range(3):
    y = np.pad(blurred[..., channel], 16, "symmetric") / np.float32(255)
    result[..., channel] = (255 * {call}[16:-16, 16:-16].clip(0, 1)).round()
Image.fromarray(result).save("out.png", compress_level=1)
"""
OURS = ["-m", "adpdeblur", "deblur", "in.png", "--kernel", "motion5", "-o", "out.png", "--force", "--quiet"]
WITHOUT_C = "from adpdeblur import cli; from adpdeblur.compiled import library; library.LIBRARY = None; cli.main()"
RUNS = {
    "adpdeblur": OURS,
    "without the C library": ["-c", WITHOUT_C, *OURS[2:]],
    "`--preset fast`": [*OURS, "--preset", "fast"],
    "`--preset best`": [*OURS, "--preset", "best"],
    "Wiener, balance 0.05": ["-c", PEER.format(call="wiener(y, kernel, 0.05)")],
    "Richardson-Lucy, 4 iterations": ["-c", PEER.format(call="richardson_lucy(y, kernel, 4)")],
    "Richardson-Lucy, its default 50": ["-c", PEER.format(call="richardson_lucy(y, kernel)")],
}
# Beyond, they take minutes.
MOST_MEGAPIXELS = {"without the C library": 2.4, "`--preset best`": 2.4, "Richardson-Lucy, its default 50": 24}


def measure(arguments: list[str], folder: Path) -> tuple[float, float]:
    seconds, megabytes = subprocess.check_output(
        [sys.executable, "-c", MEASURE, sys.executable, *arguments], cwd=folder
    ).split()
    return float(seconds), float(megabytes)


def compare(megapixels: str, folder: Path) -> None:
    height, width = (side + 4 for side in SIZES[megapixels])
    sharp, blurred = photographed(mosaic(height, width), "motion5", 0.02)
    Image.fromarray(blurred).save(folder / "in.png", compress_level=1)
    print_header(f"{megapixels} MP, input {psnr_and_ssim(blurred, sharp)[0]:.2f} dB", "seconds", "peak MB", "dB")
    for label, arguments in RUNS.items():
        if float(megapixels) > MOST_MEGAPIXELS.get(label, np.inf):
            continue
        seconds, megabytes = measure(arguments, folder)
        print_row(
            label,
            f"{seconds:.1f}",
            round(megabytes),
            psnr_and_ssim(np.asarray(Image.open(folder / "out.png")), sharp)[0],
        )


def floor() -> None:
    """The network's multiply-adds over the best rate at which this CPU convolves, by torch and as the guide does."""
    per_pixel = sum(
        module.weight.numel() / (16 if any(part in name for part in ("down", "coarse", "up")) else 4)
        for name, module in UnrolledNetwork().stages.named_modules()
        if isinstance(module, Convolution)
    )
    print(f"\nThe guide takes {per_pixel:,.0f} multiply-adds a pixel.")
    dtype = fast_dtype(torch.device("cpu"))
    for name, convolve in (
        ("torch's convolutions", lambda layer, x: functional.conv2d(x, layer.taps().permute(0, 3, 1, 2), padding=1)),
        ("the guide's own", Convolution.forward),
    ):
        rates = []
        for channels in (FINE, COARSE):
            layer = Convolution(channels, channels).requires_grad_(False).to(dtype)
            layer.weight.normal_()
            x = torch.randn(1, channels, 256, 256).to(dtype, memory_format=torch.channels_last)
            for _ in range(30):
                start = time.perf_counter()
                convolve(layer, x)
                rates.append(layer.weight.numel() * 256**2 / (time.perf_counter() - start))
        print(
            f"Floor by {name}, at {max(rates) / 1e9:.0f} G a second: {per_pixel * 1e6 / max(rates):.2f} s a megapixel."
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print(f"import torch: {min(measure(['-c', 'import torch'], Path(scratch))[0] for _ in range(2)):.1f} s")
        floor()
        for size in sys.argv[1:] or USUAL_SIZES:
            compare(size, Path(scratch))
