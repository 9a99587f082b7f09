"""What is shown while jobs run, in the way that suits the stream."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from adpdeblur.cli.display.base import Display
from adpdeblur.cli.display.plain import PlainDisplay
from adpdeblur.cli.streams import is_terminal

__all__ = ["Display", "open_display"]


def open_display(sources: Sequence[Path], *, as_json: bool, quiet: bool) -> Display:
    if quiet:
        return Display(sources, as_json=as_json, quiet=True)
    if not is_terminal(sys.stderr) or os.environ.get("TERM") == "dumb":
        return PlainDisplay(sources, as_json=as_json)
    from adpdeblur.cli.display.live import LiveDisplay  # rich is slow to import

    return LiveDisplay(sources, as_json=as_json)
