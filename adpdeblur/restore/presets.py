"""Named bundles of settings. A flag or a config file overrides any of them."""

_PAPER: dict[str, object] = {
    "upper_kernel": "given",
    "upper_loss": "plain",
    "whiten": False,
    "window": 0,
    "tolerance": 0.0,
    "min_accuracy": 1e-6,
    "search": False,
    "highlights": False,
}

PRESETS: dict[str, dict[str, object]] = {
    "default": {},
    "fast": {"guide": "shallow"},
    "best": {"views": 4},
    "paper": _PAPER
    | {
        "regulariser": "tv",
        "alpha": 0.0025,
        "beta": 0.3,
        "per_channel": True,
        "lower_solver": "fista",
        "max_steps": 100,
    },
}
