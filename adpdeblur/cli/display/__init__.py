"""What is shown while jobs run, in the way that suits the stream."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from adpdeblur.cli.display.base import Display
from adpdeblur.cli.display.plain import PlainDisplay
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.streams import is_terminal

__all__ = ["Display", "open_display"]


def open_display(sources: Sequence[Path], printing: Printing) -> Display:
    if printing.quiet:
        return Display(sources, printing)
    if not is_terminal(sys.stderr) or os.environ.get("TERM") == "dumb":
        return PlainDisplay(sources, printing)
    from adpdeblur.cli.display.live import LiveDisplay  # rich is slow to import

    return LiveDisplay(sources, printing)
