from dataclasses import replace

import pytest

from adpdeblur.formats import output_format, read_picture, write_picture


@pytest.fixture
def rewrite():
    """Read a file and write it beside itself, as a job does. Gives the result's path and all warnings."""

    def run(path, name=None, *, region=None, change=lambda pixels: pixels):
        picture = read_picture(path)
        pages = [page.cropped(*region) if region else page for page in picture.pages]
        pages = [replace(page, pixels=change(page.pixels)) for page in pages]
        result = path.parent / (name or f"result.{output_format(picture)}")
        lost = write_picture(replace(picture, pages=pages), result, result.name.split(".", 1)[1].removeprefix("ome."))
        return result, " | ".join([*picture.warnings, *lost])

    return run
