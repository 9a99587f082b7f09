"""`python -m benchmarks.signals [SEEDS]`: 1D signals at the defaults, beside Richardson-Lucy at its best.

Richardson-Lucy stops at the iteration that is nearest to the truth, which no user can know. Errors are root mean
squares, as geometric means over the seeds. `python -m benchmarks.signals size` times ever longer signals instead.
"""

import resource
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy import ndimage

import adpdeblur
from adpdeblur.kernels import load_kernel

T = np.arange(1000.0)
GAUSSIAN = load_kernel("gaussian:4", dimensions=1)
_OFFSETS = np.arange(-40, 41)
_LOPSIDED = np.convolve(np.exp(-0.5 * (_OFFSETS / 3) ** 2), np.exp(-_OFFSETS.clip(0) / 5) * (_OFFSETS >= 0), "same")
RESPONSE = np.roll(_LOPSIDED, 40 - _LOPSIDED.argmax()) / _LOPSIDED.sum()  # of a photon counter, with its peak at 0

Random = np.random.Generator


def lines(random: Random, wings: float, widths: tuple[float, float], heights: tuple[float, float]) -> np.ndarray:
    """Fifteen pseudo-Voigt lines. `widths` are half widths at half height, and `heights` are powers of ten."""
    squares = ((T - random.uniform(30, 970, (15, 1))) / random.uniform(*widths, (15, 1))) ** 2
    return 10 ** random.uniform(*heights, 15) @ (wings / (1 + squares) + (1 - wings) * 0.5**squares)


def decay(random: Random) -> np.ndarray:
    since = T - random.integers(100, 200)
    return 1 + (since >= 0) * (7e3 * np.exp(-since.clip(0) / 40) + 3e3 * np.exp(-since.clip(0) / 150))


# The truth, the kernel, and the σ of white noise, or None for photon noise.
CASES: dict[str, tuple[Callable[[Random], np.ndarray], np.ndarray, float | None]] = {
    "Voigt lines, counted": (lambda r: 300 * np.exp(-T / 600) + lines(r, 0.5, (2, 5), (2, 4)), GAUSSIAN, None),
    "Gaussian lines, counted": (lambda r: 100 + lines(r, 0, (2, 5), (2, 4)), GAUSSIAN, None),
    "faint lines, counted": (lambda r: 5 + lines(r, 0.5, (2, 5), (1.3, 2.3)), GAUSSIAN, None),
    "Lorentzian lines, white noise": (lambda r: 500 + 0.3 * T + lines(r, 1, (2, 5), (2.3, 3.5)), GAUSSIAN, 8),
    "absorption lines": (lambda r: np.exp(-lines(r, 1, (2, 5), (-1.5, -0.3))), GAUSSIAN, 0.002),
    "steps": (lambda r: r.uniform(0, 1, 20).repeat(50), GAUSSIAN, 0.01),
    "decay, counted": (decay, RESPONSE, None),
}


def error(signal: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((signal - truth) ** 2)))


def best_richardson_lucy(signal: np.ndarray, kernel: np.ndarray, truth: np.ndarray) -> float:
    """The least error within 2,000 iterations. The ends are mirrored."""
    lift, margin = max(-signal.min(), 0), 2 * len(kernel)
    data = np.pad(signal + lift, margin, "symmetric")
    x, least = np.full_like(data, data.mean()), np.inf
    for _ in range(2000):
        x *= ndimage.correlate1d(data / ndimage.convolve1d(x, kernel).clip(1e-12), kernel)
        least = min(least, error(x[margin:-margin] - lift, truth))
    return least


def compare(seeds: int) -> None:
    print("| signal | input | Richardson-Lucy | adpdeblur | prior |\n| --- | --- | --- | --- | --- |")
    for name, (make, kernel, sigma) in CASES.items():
        errors, priors = [], set()
        for seed in range(seeds):
            random = np.random.default_rng(100 + seed)
            truth = make(random)
            blurred = ndimage.convolve1d(truth, kernel, mode="nearest")
            signal = random.poisson(blurred).astype(float) if sigma is None else random.normal(blurred, sigma)
            result = adpdeblur.deblur(signal, kernel, threads=1)
            errors.append(
                [error(signal, truth), best_richardson_lucy(signal, kernel, truth), error(result.image, truth)]
            )
            priors.add(result.metrics["regulariser"])
        means = " | ".join(f"{mean:.3g}" for mean in np.exp(np.log(errors).mean(0)))
        print(f"| {name} | {means} | {', '.join(sorted(priors))} |", flush=True)


def time_sizes() -> None:
    random = np.random.default_rng(0)
    make, kernel, _ = CASES["Voigt lines, counted"]
    for count in 10, 100, 1000:
        signal = random.poisson(ndimage.convolve1d(np.concatenate([make(random) for _ in range(count)]), kernel))
        started = time.process_time()
        adpdeblur.deblur(signal.astype(float), kernel, threads=1)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(f"{len(signal):,} samples: {time.process_time() - started:.1f} CPU s, {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["size"]:
        time_sizes()
    else:
        compare(int(sys.argv[1]) if sys.argv[1:] else 20)
