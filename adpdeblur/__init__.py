"""Deblurring with MAID-ADP-β. The names in `__all__` are the public API; every module is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adpdeblur.errors import InputError

if TYPE_CHECKING:
    from adpdeblur.api import Result, deblur, inspect, save_field, semiblind, stack

__version__ = "0.4.0"
__all__ = ["InputError", "Result", "__version__", "deblur", "inspect", "save_field", "semiblind", "stack"]


def __getattr__(name: str) -> Any:
    """Imports torch only when it is needed, so that `--help` is quick."""
    if name not in __all__:
        raise AttributeError(f"module 'adpdeblur' has no attribute '{name}'")
    return getattr(import_module("adpdeblur.api"), name)
