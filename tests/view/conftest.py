import shutil
from pathlib import Path

import pytest
from PIL import Image

from adpdeblur.jobs.plan import Destination, Request
from adpdeblur.settings import resolve
from adpdeblur.view.serving import page_of, served

SAMPLES = Path(__file__).parents[2] / "sample_images"


@pytest.fixture
def address(tmp_path, monkeypatch):
    """Serves a soft picture whose name looks like markup, a sharp one, and a damaged one."""
    monkeypatch.chdir(tmp_path)
    Path("shoot").mkdir()
    for name, sample in ("a &lt;b&gt; 'soft'.png", "coffee_disk.png"), ("b.png", "coffee.png"):
        Image.open(SAMPLES / sample).crop((160, 120, 352, 280)).save(f"shoot/{name}")
    shutil.copy(__file__, "shoot/c.png")
    request = Request("deblur", resolve({"preset": "fast", "vary": "none"}))
    page = page_of([Path("shoot")], request, Destination(), ["--preset", "fast", "--vary", "none"], print)
    with served(page, 0) as served_at:
        yield served_at
