"""The commands under one name, and the exit status for each way of ending."""

import signal
from collections.abc import Sequence

import click

from adpdeblur import __version__
from adpdeblur.cli.blur import blur
from adpdeblur.cli.compare import compare
from adpdeblur.cli.completion import completion
from adpdeblur.cli.deblur import deblur
from adpdeblur.cli.help import Group
from adpdeblur.cli.kernel import kernel
from adpdeblur.cli.semiblind import semiblind
from adpdeblur.cli.stopping import SIGPIPE, Stopped
from adpdeblur.cli.streams import print_error, print_note
from adpdeblur.cli.train import train
from adpdeblur.errors import InputError
from adpdeblur.jobs.failures import explain

FAILED = 1
WRONG_CALL = 2


@click.group(
    cls=Group,
    commands=[deblur, semiblind, compare, blur, kernel, train, completion],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""
    adpdeblur deblur photo.png --kernel motion5
    adpdeblur semiblind photo.jpg
    adpdeblur deblur --help
    """,
)
@click.version_option(__version__, message="adpdeblur %(version)s")
def app() -> None:
    """Sharpen blurred pictures with MAID-ADP-β, a method that learns the blur kernel while it restores."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. The arguments default to those of the process."""
    try:
        return app.main(arguments, prog_name="adpdeblur", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return WRONG_CALL
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "adpdeblur"
        print_error(f"{error.format_message()} See `{command} --help`.")
        return WRONG_CALL
    except InputError as error:
        print_error(str(error))
        return WRONG_CALL
    except click.Abort:
        return _stopped(Stopped(signal.SIGINT))
    except Stopped as stop:
        return _stopped(stop)
    except Exception as error:
        print_error(explain(error))
        return FAILED


def _stopped(stop: Stopped) -> int:
    if stop.signal_number != SIGPIPE:
        print_note("interrupted")
    return stop.status
