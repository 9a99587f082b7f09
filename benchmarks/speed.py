"""`make bench`: time, peak memory and PSNR of whole processes beside scikit-image."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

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
WITHOUT_C = "from adpdeblur.compiled import library; library.LIBRARY = None"
ONLY_AVX2 = "import os; os.environ['ONEDNN_MAX_CPU_ISA'] = 'AVX2'"


def after(*statements: str) -> list[str]:
    return ["-c", "; ".join([*statements, "from adpdeblur import cli; cli.main()"]), *OURS[2:]]


RUNS = {
    "adpdeblur": OURS,
    "without the C library": after(WITHOUT_C),
    "float32 and AVX2": [*after(ONLY_AVX2), "--precision", "float32"],
    "the same without the C library": [*after(ONLY_AVX2, WITHOUT_C), "--precision", "float32"],
    "`--preset fast`": [*OURS, "--preset", "fast"],
    "`--preset best`": [*OURS, "--preset", "best"],
    "total variation": [*OURS, "--regulariser", "tv", "--method", "fixed"],
    "Wiener, balance 0.05": ["-c", PEER.format(call="wiener(y, kernel, 0.05)")],
    "Richardson-Lucy, 4 iterations": ["-c", PEER.format(call="richardson_lucy(y, kernel, 4)")],
    "Richardson-Lucy, its default 50": ["-c", PEER.format(call="richardson_lucy(y, kernel)")],
}
# The others would take minutes beyond 2.4 MP.
AT_ANY_SIZE = "adpdeblur", "`--preset fast`", "Wiener, balance 0.05", "Richardson-Lucy, 4 iterations"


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
        if float(megapixels) > 2.4 and label not in AT_ANY_SIZE:
            continue
        seconds, megabytes = measure(arguments, folder)
        print_row(
            label,
            f"{seconds:.1f}",
            round(megabytes),
            psnr_and_ssim(np.asarray(Image.open(folder / "out.png")), sharp)[0],
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print(f"import torch: {min(measure(['-c', 'import torch'], Path(scratch))[0] for _ in range(2)):.1f} s")
        for size in sys.argv[1:] or USUAL_SIZES:
            compare(size, Path(scratch))
