"""`-o -`: the picture alone, on standard output."""

import io
import shutil
import sys

from adpdeblur.formats import Picture, write_picture
from adpdeblur.jobs.standard_streams import writing_to_stdout


def pipe_out(picture: Picture, written_format: str) -> list[str]:
    """Returns what could not be kept. Nothing is sent until the whole picture is encoded."""
    encoded = io.BytesIO()
    lost = write_picture(picture, encoded, written_format)
    encoded.seek(0)
    with writing_to_stdout():
        shutil.copyfileobj(encoded, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    return lost
