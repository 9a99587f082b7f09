"""Named bundles of settings. A flag or a config file overrides any of them."""

from typing import Any

_PAPER: dict[str, Any] = {
    "upper_kernel": "given",
    "upper_loss": "plain",
    "whiten": False,
    "window": 0,
    "tolerance": 0.0,
    "min_accuracy": 1e-6,
    "accuracy_norm": "euclidean",
    "search": False,
    "vary": "none",
    "noise_model": "white",
    "highlights": False,
    "guard": False,
    "shrink": False,
}

_PAPER_1D = _PAPER | {
    "operator": "matrix",
    "regulariser": "elastic-net",
    "beta": 0.0,
    "lower_solver": "proximal",
    "lower_step": 0.1,
    "max_lower_iterations": 50_000,
    "max_steps": 50,
}

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {"guide": "shallow"},
    "best": {"views": 4},
    "paper": _PAPER
    | {
        "regulariser": "tv",
        "alpha": 0.0025,
        "beta": 0.3,
        "per_channel": True,
        "accuracy": 1.0,  # the paper's 0.01 is 2e-5 for each sample of its pictures, far finer than a step needs
        "max_steps": 20,
    },
    "paper-1d": _PAPER_1D | {"alpha": 1.2e-3, "alpha2": 4e-3},  # the weights in the paper's text
    # Those in its authors' code, where α₂ = 0.027 multiplies ½ ‖x‖².
    "paper-1d-code": _PAPER_1D | {"alpha": 0.108, "alpha2": 0.027 / 2},
}
