"""`python -m tests.doc_examples [PAGE...]` runs the examples in the docs, on small stand-ins for the reader's files.

Lines that install are left out, training is cut short, and the page is ended once it serves. Needs jq and ffmpeg.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image

from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.load import load_volume_kernel
from benchmarks.photons import OPTICS, VOXEL
from benchmarks.pictures import SAMPLES, photographed, sample
from benchmarks.specimens import exposed, galaxy

ROOT = SAMPLES.parent
PAGES = [ROOT / "README.md", SAMPLES / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def photograph(path, spec="disk:3"):
    Image.fromarray(photographed(sample("coffee"), spec, 0.01)[1][:256, :320]).save(path)


def shots(path):
    path.mkdir()
    for number, spec in enumerate(["disk:3", "motion:7@20", "motion:7@100"], 1):
        photograph(path / f"{number:03}.png", spec)


def sharp_pictures(path):
    path.mkdir()
    for name in ("chelsea", "coffee", "rocket"):
        shutil.copy(SAMPLES / f"{name}.png", path)


def clip(path):
    still = ["-loop", "1", "-i", SAMPLES / "coffee_disk.png", "-t", "13.5", "-vf", "crop=160:128:n/20:40"]
    subprocess.run(["ffmpeg", "-loglevel", "error", *still, path], check=True)


def point(path):
    tifffile.imwrite(path, (60000 * np.pad(load_kernel("gaussian:1.5"), 6) + 100).astype(np.uint16))


def beads(path):
    kernel, scene = load_volume_kernel(OPTICS, VOXEL, print)[..., 0], np.zeros((28, 160, 160))
    scene[14, 20::40, 20::40] = 1
    frame = exposed(np.pad(scene, [(n // 2,) * 2 for n in kernel.shape]), kernel, 1e5, np.random.default_rng(0))[1]
    tifffile.imwrite(path, frame, imagej=True, metadata={"axes": "ZYX"})


def sky(path):
    rng = np.random.default_rng(0)
    scene = galaxy((280, 280), rng) + 60 * (rng.random((280, 280)) < 5e-4)
    fits.writeto(path, exposed(scene, load_kernel("moffat:3,3"), 1000, rng)[1])


def spectrum(path):
    angles = np.arange(20, 40, 0.02)
    lines = sum(5000 / (1 + ((angles - at) / 0.08) ** 2) for at in (24, 29.5, 36))
    np.savetxt(path, np.column_stack([angles, np.random.default_rng(0).poisson(100 + lines)]))


STAND_INS = {
    **dict.fromkeys(["pattern.xy", "sample.xy", "standard.xy"], spectrum),
    **dict.fromkeys(["photo.jpg", "scan.tif"], photograph),
    **dict.fromkeys(["shoot", "burst", "series", "frames", "archive"], shots),
    **dict.fromkeys(["photos", "sharp_pictures"], sharp_pictures),
    **dict.fromkeys(["star.tif", "psf.tif"], point),
    **dict.fromkeys(["chelsea.png", "coffee.png", "rocket.png"], lambda path: shutil.copy(SAMPLES / path.name, path)),
    "cells.tif": lambda path: shutil.copy(SAMPLES / "stacks/tissue.tif", path),
    "clip.mp4": clip,
    "beads.tif": beads,
    "m51.fits": sky,
}


def shortened(script):
    script = re.sub(r"^(make|pip) .*", "", script, flags=re.M)
    script = re.sub(
        r"^(adpdeblur view \S+).*", r"{ timeout 15 \1 --no-open 2>&1 || true; } | grep token=", script, flags=re.M
    )
    return re.sub(r"^.*train.*", lambda line: re.sub(r" \d{3,}\b", " 9", line[0]), script, flags=re.M)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def passes(command, folder):
    """What the command leaves running is ended with it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}  # `training` is not installed
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        return process.wait() == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)


def failures(page):
    script, programs = shortened("".join(blocks(page, "sh"))), "".join(blocks(page, "python"))
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(SAMPLES, folder / SAMPLES.name)
        for name, write in STAND_INS.items():
            if re.search(rf" {name}\b", script) and f"-o {name}" not in script:
                write(folder / name)
        commands = {"sh": ["bash", "-exo", "pipefail", "-c", script], "python": [sys.executable, "-c", programs]}
        return [f"{page.name}: {language}" for language, command in commands.items() if not passes(command, folder)]


if __name__ == "__main__":
    failed = [each for page in list(map(Path, sys.argv[1:])) or PAGES for each in failures(page)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
