"""Runs the experiments, prints their tables, and writes tables and figures to a folder."""

import argparse
import time
from functools import partial
from pathlib import Path

import torch

from adpdeblur.jobs.process import keep_freed_memory
from benchmarks.paper import authors, pictures, signals

EXPERIMENTS = {
    "1d": signals.experiment,
    "code": authors.experiment,
    "library": authors.library_against_command,
    "motion": partial(pictures.experiment, "motion", "motion5"),
    "semiblind": partial(pictures.experiment, "semiblind", "motion5+gaussian:0.5"),
    "whitening": pictures.whitening,
    "alpha": pictures.alpha_sweep,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", choices=EXPERIMENTS, help="run one experiment")
    parser.add_argument("--out-dir", type=Path, default=Path("build/paper"))
    options = parser.parse_args()
    options.out_dir.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    torch.set_num_threads(1)  # so that CPU time is what one core of an idle machine would take
    for name in [options.only] if options.only else EXPERIMENTS:
        started = time.process_time()
        tables = EXPERIMENTS[name](options.out_dir)
        text = f"## {name} ({time.process_time() - started:.0f} CPU seconds)\n\n{tables}\n"
        (options.out_dir / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    print(f"The tables and figures are in {options.out_dir}.")


main()
