"""Where the work runs."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from adpdeblur.errors import InputError


@cache
def _cuda_works() -> bool:
    """torch reports a GPU as available even if its build has no code for it, or its memory is full."""
    try:
        return torch.cuda.is_available() and bool(torch.fft.rfft(torch.ones(2, device="cuda")).abs().sum())
    except RuntimeError:
        return False


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if _cuda_works() else "cpu")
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
    """torch as the engine expects it, whatever the caller has set. All is put back afterwards."""
    before, dtype = torch.get_num_threads(), torch.get_default_dtype()
    # Under a device context every call goes through Python, so only a caller with another default pays for one.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    torch.set_num_threads(threads or before)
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
        torch.set_default_dtype(dtype)
