"""The device and the threads that a run computes on, and how far it has come."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache

import cv2
import torch
from threadpoolctl import ThreadpoolController

from adpdeblur.errors import InputError
from adpdeblur.progress import Progress, Report


@cache
def _default_device() -> torch.device:
    """torch reports a GPU as available even if its build has no code for it, or its memory is full."""
    try:
        works = torch.cuda.is_available() and bool(torch.fft.rfft(torch.ones(2, device="cuda")).abs().sum())
    except RuntimeError:
        works = False
    return torch.device("cuda" if works else "cpu")


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return _default_device()
    if name != "cpu" and not (torch.cuda if name == "cuda" else torch.backends.mps).is_available():
        raise InputError(f"--device {name} is not available to this build of torch: use --device cpu.")
    return torch.device(name)


def float64_device(device: torch.device) -> torch.device:
    """mps has no float64, so there the kernel is learned on the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


@cache
def _numpy_threads() -> ThreadpoolController:
    """They would spin against torch's, which makes the search's small fits five times as slow."""
    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def computing(threads: int | None) -> Iterator[None]:
    """torch and OpenCV as the engine expects them, whatever the caller has set. All is put back afterwards."""
    before, opencv_before, dtype = torch.get_num_threads(), cv2.getNumThreads(), torch.get_default_dtype()
    # Under a device context every call goes through Python, so only a caller with another default pays for one.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    torch.set_num_threads(threads or before)
    cv2.setNumThreads(threads or before)
    torch.set_default_dtype(torch.float32)
    try:
        with (
            _numpy_threads().limit(limits=1),
            on_cpu,
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
            torch.autocast("mps", enabled=False),
        ):
            yield
    finally:
        torch.set_num_threads(before)
        cv2.setNumThreads(opencv_before)
        torch.set_default_dtype(dtype)


# In units of the solve of a megapixel.
_SEARCH, _LEARNING, _CHECK = 2.0, 0.5, 0.08
# Where each stage of a search begins and ends.
_STAGES = {
    "looking at the picture": (0.0, 0.1),
    "finding the blur": (0.1, 0.65),
    "looking for a blur that varies": (0.65, 0.85),
    "trying the candidates": (0.85, 1.0),
}


class Schedule:
    def __init__(self, report: Report, samples: int, searches: bool) -> None:
        self._report, self._reached = report, 0.0
        total = _SEARCH * searches + _LEARNING + (1 + _CHECK) * samples / 1e6
        self._found, self._learned = (cost / total for cost in (_SEARCH * searches, _SEARCH * searches + _LEARNING))
        self._solved = 1 - _CHECK * samples / 1e6 / total

    def _within(self, progress: Progress, start: float, end: float) -> None:
        done = (progress.done or 0) / (progress.total or 1)
        self._reached = max(self._reached, start + min(done, 1) * (end - start))
        self._report(replace(progress, share=self._reached))

    def measuring(self, progress: Progress) -> None:
        if progress.stage in _STAGES:
            start, end = _STAGES[progress.stage]
            self._within(progress, start * self._found, end * self._found)
        else:
            steps = progress.upper_step or 0
            self._within(progress, *[self._learned - (self._learned - self._found) * 0.8**steps] * 2)

    def solving(self, index: int, count: int) -> Report:
        start, end = (self._learned + (self._solved - self._learned) * at / count for at in (index, index + 1))
        return lambda progress: self._within(progress, start, end if progress.stage == "restoring" else start)

    def checking(self, progress: Progress) -> None:
        self._within(progress, self._solved, 1)
