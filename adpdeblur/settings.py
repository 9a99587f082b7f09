"""Every choice that shapes a restoration, and how text becomes such a choice. Imports no torch."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import Field, asdict, dataclass, field, fields
from typing import Any

from adpdeblur.errors import InputError

# The presets are named bundles of settings. A flag or a config file overrides any of them.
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
    # What its authors' code does with pictures.
    "paper-code": _PAPER
    | {
        "regulariser": "anisotropic-tv",
        "alpha": math.exp(-6),
        "nu": 0.01,
        "borders": "replicate",
        "per_channel": True,
        "constrain": False,
        "upper_kernel": "learned",
        "beta": 100.0,
        "penalty": "norm",
        "step": 1e-6,
        "step_growth": 1.0,
        "accuracy": 1.0,
        "max_steps": 20,
    },
    "paper-1d": _PAPER_1D | {"alpha": 1.2e-3, "alpha2": 4e-3},  # the weights in the paper's text
    # Those in its authors' code, where α₂ = 0.027 multiplies ½ ‖x‖².
    "paper-1d-code": _PAPER_1D | {"alpha": 0.108, "alpha2": 0.027 / 2},
}


# Each names its prior in `regularisers`, which is imported only when it is needed.
REGULARISERS = {
    "guided": "guided:GuidedPrior",
    "colour-tv": "tv:ColourTvPrior",
    "tv": "tv:TvPrior",
    "anisotropic-tv": "tv:AnisotropicTvPrior",
    "elastic-net": "elastic_net:ElasticNetPrior",
    "emission": "emission:EmissionPrior",
    "peaks": "peaks:PeaksPrior",
    "peaks-or-tv": "peaks:PeaksOrTvPrior",
}
METHODS = ("maid", "ift", "lista", "fixed")
LOWER_SOLVERS = ("cg", "fista", "proximal")
OPERATORS = ("kernel", "matrix")
VARIATIONS = ("auto", "none", "shake", "lens", "focus", "local", "layers")
OTHER_NAMES = {"regularizer": "regulariser", "strength": "amount"}
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def _number(default: float | None, low: float, high: float, help: str, kind: type = float) -> Any:
    return field(default=default, metadata={"help": help, "kind": kind, "range": (low, high)})


def _choice(default: str | None, choices: Iterable[str], help: str) -> Any:
    return field(default=default, metadata={"help": help, "kind": str, "choices": tuple(choices)})


def _switch(default: bool, help: str) -> Any:
    return field(default=default, metadata={"help": help, "kind": bool})


@dataclass(frozen=True)
class Settings:
    """None stands for a value that follows from the picture or from the other settings."""

    preset: str = _choice("default", PRESETS, "Choose speed, quality or the paper's settings.")
    noise: float | None = _number(
        None, 0, 1e30, "The noise's standard deviation, where full scale is 1. Default: estimated."
    )
    noise_model: str = _choice(
        "auto", ("auto", "white", "photon"), "Assume white Gaussian noise, or Poisson noise from photons."
    )
    gain: float | None = _number(
        None, 1e-30, 1e30, "The detector's counts per photon, for Poisson noise. Default: estimated."
    )
    offset: float | None = _number(
        None, -1e30, 1e30, "The detector's dark level in counts, for Poisson noise. Default: estimated."
    )
    volume: bool = _switch(False, "Restore a stack in 3D. A kernel of several pages implies it.")
    voxel: str | None = field(
        default=None,
        metadata={"help": "The size of a stack's voxel, in µm. Default: the file's.", "kind": str, "metavar": "Z,Y,X"},
    )
    axis_units: bool = _switch(False, "Read the kernel's sizes in the units of a signal's first column.")
    smooth: float = _number(1.0, 1e-3, 1e3, "Raise it against noise and ringing, lower it for detail.")
    amount: float = _number(1.0, 0, 1.5, "Blend from the input (0) to the result (1), or up to 1.5.")
    grain: float | None = _number(
        None, 0, 1, "Keep this fraction of the input's grain, from 0 to 1. Default: up to 0.5."
    )
    resolution: float | None = _number(
        None,
        0,
        100,
        "Restore points to this width in pixels. Default: 0, but more for stars or lines under an estimated PSF.",
    )
    residual: bool = _switch(False, "Also write NAME.residual: the input minus the result blurred again.")
    regulariser: str | None = _choice(
        None,
        REGULARISERS,
        "Choose the prior; guided uses the unrolled network. Default: guided, but emission for Poisson data "
        "and peaks-or-tv for signals.",
    )
    method: str = _choice("maid", METHODS, "Choose how the kernel is refined; fixed keeps it as it is.")
    upper_kernel: str | None = _choice(
        None,
        ("given", "learned"),
        "Choose the kernel in the upper-level loss. Default: learned with the guided prior, else given.",
    )
    vary: str | None = _choice(
        None,
        VARIATIONS,
        "Choose how the blur may vary over the picture. Default: auto in a search, none with a known kernel.",
    )
    background: bool = _switch(False, "Also sharpen a soft background behind a sharp subject.")
    linear: bool = _switch(
        False, "Undo the blur in linear light, before the tone curve. Camera raw then gives a linear TIFF."
    )
    weights: str | None = field(
        default=None, metadata={"help": "Load the unrolled network's weights from `adpdeblur train`.", "kind": str}
    )
    kernel_size: int | None = _number(None, 3, 1025, "Search for blurs of up to this many pixels.", int)
    device: str = _choice("auto", ("auto", "cpu", "cuda", "mps"), "Choose where to compute.")
    threads: int | None = _number(None, 1, 1024, "Use this many CPU threads. Default: one per core.", int)

    alpha: float | None = _number(None, 1e-12, 1e6, "Weight the regulariser by this α. Default: from the noise.")
    alpha2: float | None = _number(
        None, 1e-12, 1e6, "Weight the elastic net's squared norm by this α₂. Default: from the noise."
    )
    beta: float | None = _number(None, 0, 1e12, "Hold the kernel near the given one with this weight β.")
    nu: float | None = _number(
        None, 1e-8, 10, "Smooth total variation by this ν. Default: 0.01, or chosen for a signal."
    )
    max_steps: int = _number(8, 0, 10**6, "Take at most this many upper-level steps in a round.", int)
    rounds: int = _number(
        3, 1, 100, "Refine the kernel in at most this many rounds, running the network anew for each.", int
    )
    step: float | None = _number(
        None, 1e-15, 1e6, "Start with this upper-level step size. Default: 1 with --whiten, else 0.1."
    )
    step_growth: float = _number(1.1, 1, 10, "Multiply MAID's step size by this after an accepted step.")
    accuracy: float = _number(0.01, 1e-14, 1, "Start with this lower-level accuracy ε.")
    min_accuracy: float = _number(1e-9, 1e-15, 1, "Stop when a step would need a finer ε than this.")
    accuracy_norm: str = _choice("rms", ("rms", "euclidean"), "Measure --accuracy and --min-accuracy in this norm.")
    tolerance: float = _number(0.01, 0, 1, "Stop when a step lowers the upper-level loss by less than this fraction.")
    whiten: bool = _switch(True, "Precondition the upper level with its Gauss-Newton matrix.")
    upper_loss: str = _choice(
        "scaled", ("scaled", "plain"), "Divide the upper level's sum of squares by N σ², or leave it plain."
    )
    penalty: str = _choice("square", ("square", "norm"), "Let β multiply the squared H¹ norm, or the norm itself.")
    constrain: bool = _switch(True, "Hold a kernel's sum at 1, and keep it from fitting the noise.")
    borders: str = _choice(
        "unknown", ("unknown", "replicate"), "Treat what lies beyond the picture as unknown, or repeat its edge."
    )
    per_channel: bool = _switch(False, "Learn one kernel for each channel.")
    operator: str = _choice("kernel", OPERATORS, "Learn a kernel, or the whole matrix for a 1D signal.")
    lower_solver: str = _choice(
        "cg", LOWER_SOLVERS, "Solve the lower level by conjugate gradients, FISTA or proximal gradients."
    )
    lower_step: float | None = _number(
        None,
        1e-15,
        1e6,
        "Set the step size of fista and proximal. Default and upper limit: 1/L, for the Lipschitz constant L.",
    )
    fixed_iterations: int | None = _number(
        None, 1, 10**5, "Run this many iterations in each lower-level solve of ift and lista. Default: 500 and 50.", int
    )
    max_lower_iterations: int = _number(2000, 1, 10**7, "Stop a lower-level solve after this many iterations.", int)
    window: int | None = _number(
        None, 0, 10**7, "Refine the kernel on windows this many pixels wide; 0 takes the whole picture.", int
    )
    search: bool = _switch(True, "Estimate the blur before refining the kernel, in semiblind.")
    guard: bool = _switch(
        True, "Give less weight to data that the kernel cannot explain, and check the result against the input."
    )
    shrink: bool = _switch(True, "Downsample under a wide blur, restore, and upsample again.")
    highlights: bool = _switch(True, "Model saturated highlights as brighter than white.")
    guide: str = _choice(
        "deep", ("deep", "shallow"), "Use the unrolled network of six stages, or the faster one of two."
    )
    views: int = _number(
        1, 1, 8, "Average the network's output over this many flips and rotations of the picture.", int
    )
    precision: str = _choice(
        "auto", ("auto", "float32"), "Set the network's arithmetic; auto lowers the precision where that is faster."
    )
    tile: int | None = _number(None, 64, 10**7, "Restore large pictures in tiles this many pixels wide.", int)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


_FIELDS = {spec.name: spec for spec in fields(Settings)}


def normal_key(key: object) -> str:
    name = str(key).strip().lower().lstrip("-").replace("-", "_").replace(" ", "_")
    return OTHER_NAMES.get(name, name)


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, 1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}."


def _parsed_number(flag: str, value: object, kind: type, low: float, high: float) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(str(value).replace("−", "-"))
    except ValueError:
        number = math.nan
    if not low <= number <= high or (kind is int and number != int(number)):
        wanted = f"{low:g} or more" if high >= 1e6 and number < high else f"from {low:g} to {high:g}"
        hint = ", with a decimal point" if "," in str(value) else ""
        raise InputError(f"{flag} is '{value}': give a {'whole ' * (kind is int)}number, {wanted}{hint}.")
    return kind(number)


def parsed_voxel(value: object) -> str:
    """Z,Y,X, from text or from three numbers."""
    text = " ".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else str(value)
    sides = re.findall(r"[^\s,;x×()\[\]]+", re.sub(r"[µμu]m", "", text))
    if len(sides) != 3:
        raise InputError(f"--voxel is '{value}': give Z,Y,X in µm, with decimal points, such as 0.3,0.1,0.1.")
    return ",".join(str(_parsed_number("--voxel", side, float, 1e-4, 1e5)) for side in sides)


def _parsed(spec: Field[Any], value: object) -> object:
    flag, facts = "--" + spec.name.replace("_", "-"), spec.metadata
    if "range" in facts:
        return _parsed_number(flag, value, facts["kind"], *facts["range"])
    if spec.name == "voxel":
        return parsed_voxel(value)
    word = str(value).strip().lower()
    if facts["kind"] is bool:
        if word not in _TRUTH:
            raise InputError(f"{flag} is '{value}': give true or false.")
        return _TRUTH[word]
    if "choices" not in facts:
        return str(value)
    word = word.replace("_", "-").replace(" ", "-").replace("color", "colour")
    if word not in facts["choices"]:
        raise InputError(f"{flag} '{value}' is unknown: {suggestion(word, facts['choices'])}")
    return word


def resolve(options: Mapping[str, object], also_known: Iterable[str] = ()) -> Settings:
    """Checks the options and lays them over their preset. None means not given; `also_known` keys are skipped."""
    others = set(also_known)
    given: dict[str, Any] = {}
    for key, value in options.items():
        name = normal_key(key)
        if name not in _FIELDS and name not in others:
            raise InputError(f"The setting '{key}' is unknown: {suggestion(name, [*_FIELDS, *sorted(others)])}")
        if name in given and value is not None:
            raise InputError(f"The setting '{key}' is given twice, also as '{name}': keep one.")
        if name in _FIELDS and value is not None:
            given[name] = _parsed(_FIELDS[name], value)
    given = PRESETS[given.get("preset", "default")] | given
    return Settings(**given)
