"""`python -m benchmarks.shapes [CASES]`: peak memory over a seeded range of stacks and 3D kernels."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

from benchmarks.pictures import print_header, print_row
from benchmarks.speed import measure

_OPTICS = "widefield:1.4,1.515,520", "confocal:1.4,1.515,520", "widefield:0.75,1,600"

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print_header("stack", "kernel", "seconds", "peak MB")
    with TemporaryDirectory() as scratch:
        for _ in range(int(sys.argv[1]) if sys.argv[1:] else 10):
            shape = np.exp(rng.uniform(np.log([2, 12, 12]), np.log([60, 200, 200]))).astype(int)
            light = 3000 * ndimage.gaussian_filter(rng.standard_normal(shape), 2.5).clip(0)
            np.save(Path(scratch, "in.npy"), rng.poisson(light + 10).astype(np.uint16))
            kernel = rng.choice([*_OPTICS, "gaussian:{:.1f},{:.1f},{:.1f}".format(*rng.uniform(0.6, 5, 3))])
            command = ["-m", "adpdeblur", "deblur", "in.npy", "-k", kernel, "--voxel", "0.3,0.1,0.1", "--force", "-q"]
            print_row("×".join(map(str, shape)), f"`{kernel}`", *map(round, measure(command, Path(scratch))))
