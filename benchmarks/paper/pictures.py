"""Motion blur and semi-blind deblurring of a 300×400 colour picture, with `motion5` as the given kernel."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from adpdeblur.compare.degrade import blur
from adpdeblur.formats import read_picture
from adpdeblur.kernels import load_kernel
from adpdeblur.plots.bands import convergence_band
from adpdeblur.plots.sheets import Subject, kernel_change, side_by_side
from benchmarks.paper.measuring import cost_to_reach, save_figure, table, timed_run, total_cost

_SAMPLES = Path(__file__).parents[2] / "sample_images"
_GIVEN = "motion5"
_NOISE = 0.02
_CONVERGED_TV: dict[str, object] = {"method": "fixed", "min_accuracy": 1e-2}


def blur_sample(name: str, true_blur: str) -> tuple[np.ndarray, np.ndarray]:
    """A sample picture, sharp and blurred."""
    truth = read_picture(_SAMPLES / f"{name}.png").pages[0].pixels
    return truth, blur(truth, load_kernel(true_blur), _NOISE, seed=1)


def _kernel_error(kernel: np.ndarray, true_kernel: np.ndarray) -> float:
    """‖b − b_true‖, as the root mean square over the channels. Both have odd sides."""
    planes, truth = np.atleast_3d(kernel), np.atleast_3d(true_kernel)
    rows, columns = (np.subtract(truth.shape, planes.shape) // 2)[:2]
    difference = np.pad(planes, [(rows, rows), (columns, columns), (0, 0)]) - truth
    return float(np.sqrt(np.square(difference).sum((0, 1)).mean()))


def experiment(name: str, true_blur: str, folder: Path) -> str:
    truth, blurred = blur_sample("coffee", true_blur)
    given, true_kernel = load_kernel(_GIVEN), load_kernel(true_blur)
    runs = {"tv": _CONVERGED_TV, "maid": {}}
    results = {run: timed_run(blurred, given, truth, preset="paper", **options) for run, options in runs.items()}
    shown = dict(results)
    if true_blur != _GIVEN:
        results["tv, true kernel"] = timed_run(blurred, true_kernel, truth, preset="paper", **_CONVERGED_TV)

    first = results["tv"].metrics
    rows: list[list[object]] = [["input", f"{first['psnr_input']:.2f}", f"{first['ssim_input']:.3f}", "", "", "", ""]]
    for run, result in results.items():
        facts, error = result.metrics, _kernel_error(result.kernel, true_kernel)
        scores = f"{facts['psnr']:.2f}", f"{facts['ssim']:.3f}", f"{facts['loss_final']:.2f}", f"{error:.3f}"
        rows.append([run, *scores, facts["upper_steps"], total_cost(result)])

    title = f"blurred by {true_blur}, restored from {_GIVEN}"
    subject = Subject(blurred, truth)
    bands = [side_by_side(subject, shown), kernel_change(subject, "maid", results["maid"])]
    save_figure(folder / f"{name}.png", title, bands)
    save_figure(folder / f"{name}-plots.png", title, [convergence_band({"maid": results["maid"].metrics["history"]})])
    headings = ["method", "PSNR", "SSIM", "upper loss", "kernel error", "steps", "CPU time, lower iterations"]
    return table(headings, rows)


def _crops() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The middle 64×64 pixels of each sample, sharp and blurred."""
    for name in ("chelsea", "coffee", "rocket"):
        truth, blurred = (picture[118:182, 168:232] for picture in blur_sample(name, _GIVEN))
        yield name, truth, blurred


def whitening(folder: Path) -> str:
    """Whitened against plain MAID, each from its own first step."""
    rows = []
    for name, truth, blurred in _crops():
        run = partial(timed_run, blurred, load_kernel(_GIVEN), truth, preset="paper")
        plain, whitened = run(max_steps=15), run(max_steps=4, whiten=True)
        last, lowest = plain.metrics["loss_final"], whitened.metrics["loss_final"]
        losses = (f"{loss:.4f}" for loss in (plain.metrics["loss_initial"], last, lowest))
        rows.append([name, *losses, total_cost(plain), cost_to_reach(whitened, last) or "not reached"])
        histories = {"maid": plain.metrics["history"], "maid, whitened": whitened.metrics["history"]}
        save_figure(folder / f"whitening-{name}.png", f"{name}, 64×64", [convergence_band(histories)])
    losses_at = ["first loss", "after 15 plain steps", "after 4 whitened steps"]
    return table(["crop", *losses_at, "cost of the plain steps", "whitened, to the same loss"], rows)


def alpha_sweep(folder: Path) -> str:
    """How the gain over TV depends on α."""
    given, rows = load_kernel(_GIVEN), []
    adapted: dict[str, object] = {"accuracy": 1e-2, "whiten": True, "max_steps": 3}
    for name, truth, blurred in _crops():
        row = [name]
        for alpha in (0.0025, 0.0075, 0.025):
            tv, maid = (
                timed_run(blurred, given, truth, preset="paper", alpha=alpha, **options).metrics["psnr"]
                for options in (_CONVERGED_TV, adapted)
            )
            row.append(f"{tv:.2f} → {maid:.2f}")
        text = timed_run(blurred, given, truth, preset="paper", alpha=0.6, nu=1e-4, **_CONVERGED_TV).metrics
        rows.append([*row, f"{text['psnr']:.2f}", f"{text['psnr_input']:.2f}"])
    return table(["PSNR, TV → MAID", "α = 0.0025", "α = 0.0075", "α = 0.025", "TV at α = 0.6, ν = 1e-4", "input"], rows)
