"""A folder of sharp pictures in, a weights file out."""

from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.jobs.process import import_torch
from adpdeblur.jobs.record import Record, new_record
from adpdeblur.jobs.storage import OverwritePolicy, check_writable_folder, claimed
from adpdeblur.progress import Progress, Report
from adpdeblur.training.plan import TrainingPlan


def train_weights(folder: Path, output: Path, plan: TrainingPlan, report: Report, *, force: bool) -> Record:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder; name one that holds sharp pictures")
    if output.suffix.lower() != ".safetensors":  # which also keeps it off the training pictures
        raise InputError(f"-o {output}: weights are saved as safetensors; end the name in .safetensors")
    check_writable_folder(output.parent)

    report(Progress("loading"))
    import_torch()
    from adpdeblur.training.loop import checkpoint_path, train

    checkpoint = checkpoint_path(output)
    with claimed([checkpoint], wait=False):
        if checkpoint.exists() and not (plan.resume or force):
            raise InputError(f"{checkpoint}: holds an unfinished run; add --resume to go on, or --force to start over")
        unfinished = [output.name] if checkpoint.exists() else []
        OverwritePolicy.for_folder(output.parent, [plan.start] if plan.start else [], force).check([output], unfinished)
        return new_record("train", folder) | train(folder, output, plan, report)
