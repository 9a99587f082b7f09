"""Where the work runs."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from adpdeblur.errors import InputError


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if name != "cpu" and not (torch.cuda if name == "cuda" else torch.backends.mps).is_available():
        raise InputError(f"--device {name} is not available to this build of torch: use --device cpu.")
    return torch.device(name)


def float64_device(device: torch.device) -> torch.device:
    """mps has no float64, so there the kernel is learned on the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
