"""The kernel, the field and the metrics that go beside a picture."""

import numpy as np

from adpdeblur.formats import Picture, write_picture
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.names import ResultPaths
from adpdeblur.jobs.results.record import Record, to_json
from adpdeblur.kernels import kernel_picture
from adpdeblur.kernels.field_files import write_field
from adpdeblur.kernels.fields import KernelField


def stage_kernel(staged: StagedFiles, kernel: np.ndarray, shown: np.ndarray, paths: ResultPaths) -> None:
    with staged.open(paths.kernel) as file:
        np.save(file, kernel, allow_pickle=False)
    with staged.open(paths.kernel_picture) as file:
        write_picture(Picture.from_array(kernel_picture(shown)), file, "png")


def stage_field(staged: StagedFiles, field: KernelField, paths: ResultPaths) -> None:
    with staged.open(paths.field) as file:
        write_field(field, file)


def stage_metrics(staged: StagedFiles, record: Record, paths: ResultPaths) -> None:
    with staged.open(paths.metrics) as file:
        file.write(f"{to_json(record, indent=1)}\n".encode())
