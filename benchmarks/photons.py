"""Counted light beside scikit-image's Richardson-Lucy: `quality` on small frames, or the cost of a large `stack`."""

import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from skimage.restoration import richardson_lucy

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.load import load_volume_kernel
from benchmarks.pictures import print_header, print_row
from benchmarks.specimens import GAIN, OFFSET, READ_NOISE, exposed, galaxy, tissue
from benchmarks.speed import measure

OPTICS, VOXEL = "widefield:1.4,1.515,520", (0.3, 0.13, 0.13)
PEER = f"""
import numpy as np, tifffile
from skimage.restoration import richardson_lucy
light = (tifffile.imread("in.tif") - np.float32({OFFSET})).clip(0)
result = richardson_lucy(light, np.load("psf.npy").astype("float32"), 10, clip=False) + {OFFSET}
tifffile.imwrite("out.tif", result.clip(0, 65535).astype("uint16"))
"""
OURS = ["-m", "adpdeblur", "deblur", "in.tif", "--kernel=psf.npy", "--output=out.tif", "--force", "-q", "--threads=2"]


def psnr(picture: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(np.ptp(truth) ** 2 / np.mean((picture - truth) ** 2)))


def best_lucy(frame: np.ndarray, kernel: np.ndarray, truth: np.ndarray) -> float:
    """It is given the offset and mirrored borders, and the truth chooses its iterations."""
    reach = len(kernel)
    light = np.pad((frame - OFFSET).clip(0), reach, "symmetric")
    results = (richardson_lucy(light, kernel, count, clip=False) for count in (2, 4, 8, 16, 32, 64, 128))
    return max(psnr(result[reach:-reach, reach:-reach] + OFFSET, truth) for result in results)


def quality() -> None:
    print_header("scene, photons", "input", "Richardson-Lucy", "adpdeblur")
    rng = np.random.default_rng(7)
    for scene, spec, exposures in [(tissue, "airy:4", (20, 300, 5000)), (galaxy, "moffat:3,3", (300, 5000))]:
        for photons in exposures:
            kernel = load_kernel(spec)
            truth, frame = exposed(scene((280, 280), rng), kernel, photons, rng)
            restored = adpdeblur.deblur(frame.astype(np.float32), kernel).image
            scores = psnr(frame, truth), best_lucy(frame, kernel, truth), psnr(restored, truth)
            print_row(f"{scene.__name__}, {photons}", *scores)


def stack(folder: Path) -> None:
    """512×512×64, from one part that is repeated under fresh noise."""
    rng, kernel = np.random.default_rng(0), load_volume_kernel(OPTICS, VOXEL, print)[..., 0]
    part = np.zeros((128, 256, 256), np.float32)
    part[40:88] = 1000 * tissue((48, 256, 256), rng)
    centred = np.roll(
        np.pad(kernel, [(0, n - k) for n, k in zip(part.shape, kernel.shape, strict=True)]),
        [-(k // 2) for k in kernel.shape],
        (0, 1, 2),
    )
    light = np.fft.irfftn(np.fft.rfftn(part) * np.fft.rfftn(centred))[32:96].clip(0)
    planes = (
        GAIN * rng.poisson(np.tile(plane, (2, 2))) + rng.normal(OFFSET, READ_NOISE, (512, 512)) for plane in light
    )
    frame = np.stack([plane.round().astype(np.uint16) for plane in planes])
    truth = np.tile(GAIN * part[32:96] + OFFSET, (1, 2, 2))
    tifffile.imwrite(folder / "in.tif", frame)
    np.save(folder / "psf.npy", kernel)
    print_header(f"512×512×64, input {psnr(frame, truth):.2f} dB", "seconds", "CPU seconds", "peak MB", "dB")
    for label, arguments in {"adpdeblur": OURS, "Richardson-Lucy, 10 iterations": ["-c", PEER]}.items():
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        seconds, megabytes = measure(arguments, folder)
        busy = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        print_row(
            label, round(seconds), round(busy), round(megabytes), psnr(tifffile.imread(folder / "out.tif"), truth)
        )


if __name__ == "__main__":
    if "quality" in sys.argv:
        quality()
    if "stack" in sys.argv:
        with TemporaryDirectory() as scratch:
            stack(Path(scratch))
