"""What MAID adds to a PSF's width, with held-out pixels as its upper loss, beside the fit to points.

It comes nearer where there are no points, but is a fifth too narrow on stars, and solves the frame again at every
step. So the product does not use it.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import softplus

import adpdeblur
from adpdeblur.bilevel import BilevelProblem, MaidSettings, maid
from adpdeblur.kernels import load_kernel
from benchmarks.pictures import print_header, print_row

SIDE, FWHM, BETA, SKY = 96, 3.0, 3, 100
OFFSETS = torch.fft.fftfreq(SIDE, 1 / SIDE).double()
SQUARED_RADII = OFFSETS[:, None] ** 2 + OFFSETS**2


def blur(x, log_fwhm):
    profile = (1 + (2 ** (1 / BETA) - 1) * 4 * SQUARED_RADII / (2 * log_fwhm).exp()) ** -BETA
    return torch.fft.irfft2(torch.fft.rfft2(x) * torch.fft.rfft2(profile / profile.sum()))


class HeldOut(BilevelProblem):
    """x is sparse and hardly negative, in σ of the sky. A fifth of the pixels is kept from it."""

    convexity = 1e-3

    def __init__(self, frame, rng):
        self.data = torch.tensor((frame - SKY) / SKY**0.5)
        self.precision = torch.tensor(SKY / ndimage.uniform_filter(frame, 3))
        self.is_held = torch.tensor(rng.random(frame.shape) < 0.2)
        self.smoothness = 2 * float(self.precision.max() / self.is_held.sum())

    def misfit(self, x, theta):
        return self.precision * (blur(x, theta) - self.data).square()

    def lower_loss(self, x, theta):
        prior = 0.1 * (x.square() + 1).sqrt() + softplus(-x).square() / 2 + self.convexity / 2 * x.square()
        return self.misfit(x, theta)[~self.is_held].sum() / 2 + prior.sum()

    def upper_loss(self, x, theta):
        return self.misfit(x, theta)[self.is_held].mean()


def measure_fwhm(kernel):
    """Of the Moffat profile that has the same peak."""
    widths = np.linspace(0.5, 12, 116)
    peaks = [load_kernel(f"moffat:{width:.1f},{BETA}").max() for width in widths]
    return float(np.interp(-kernel.max(), np.negative(peaks), widths))


def main():
    print_header(f"FWHM, truly {FWHM}", "from points", "MAID from 2", "MAID from 4.5")
    rng = np.random.default_rng(0)
    for name, own_width in {"stars": 0, "spots": 1, "nuclei": 3}.items():
        scene = np.zeros((SIDE, SIDE))
        scene[*rng.integers(6, SIDE - 6, (2, 25))] = rng.uniform(2000, 8000, 25) * (1 + own_width**2)
        light = blur(torch.tensor(ndimage.gaussian_filter(scene, own_width)), torch.tensor(math.log(FWHM)))
        frame = rng.poisson(light.numpy() + SKY).astype(float)
        widths = [measure_fwhm(adpdeblur.semiblind(frame, noise_model="photon", amount=0).kernel)]
        problem = HeldOut(frame, rng)
        for start in 2.0, 4.5:
            settings = MaidSettings(step=0.1, accuracy=1, max_steps=15, tolerance=1e-4)
            result = maid(problem, torch.tensor(math.log(start), dtype=torch.float64), problem.data, settings)
            widths.append(float(result.theta.exp()))
        print_row(name, *widths)


if __name__ == "__main__":
    main()
