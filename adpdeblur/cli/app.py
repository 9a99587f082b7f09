"""The commands under one name, and the exit status for each way of ending."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur import __version__
from adpdeblur.cli import restore, tools
from adpdeblur.cli.display import print_error, print_note, print_result
from adpdeblur.cli.options import option
from adpdeblur.errors import InputError
from adpdeblur.jobs.process import SIGPIPE, Stopped
from adpdeblur.jobs.record import explain

FAILED = 1
WRONG_CALL = 2

EXAMPLES = """
Examples:
  adpdeblur photo.jpg
  adpdeblur view shoot
  adpdeblur deblur photo.png --kernel motion5
  adpdeblur deblur --help
"""

app = typer.Typer(add_completion=False, epilog=EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
app.add_typer(restore.app)
app.add_typer(tools.app)


def _show_version(context: typer.Context, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        print_result(f"adpdeblur {__version__}")
        raise typer.Exit


def _show_help(context: typer.Context, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        typer.echo(context.get_help())
        raise typer.Exit


# Typer's own --help loads pydantic when it is absent, as it is here on the way to a command's help.
@app.callback(invoke_without_command=True, add_help_option=False, subcommand_metavar="COMMAND [ARGS]...")
def _before_any_command(
    context: typer.Context,
    version: Annotated[bool, option("--version", callback=_show_version, help="Show the version and exit.")] = False,
    help: Annotated[bool, option("-h", "--help", callback=_show_help, help="Show this message and exit.")] = False,
) -> None:
    """Sharpen blurred pictures with MAID-ADP-β, a method that learns the blur kernel while it restores.

    Name a picture or a folder in place of a command, and its blur is found and undone.
    """
    if context.invoked_subcommand is None:
        with redirect_stdout(sys.stderr):  # typer's `no_args_is_help` would print it among the results
            typer.echo(context.get_help())
        raise typer.Exit(WRONG_CALL)


def _with_command(words: Sequence[str]) -> list[str]:
    """`adpdeblur photo.jpg` means `semiblind`. A bare word that names no file is a mistyped command."""
    commands = [
        command.callback.__name__
        for module in (restore, tools)
        for command in module.app.registered_commands
        if command.callback
    ]
    if not words or words[0] in (*commands, "-h", "--help", "--version"):
        return list(words)
    first = words[0]
    if first.startswith("-") and first != "-":
        late = [word for word in words if word in commands and not os.path.lexists(word)]
        if late:
            raise InputError(f"{first} stands before the command; begin with `adpdeblur {late[0]}`")
    elif not os.path.lexists(first) and first == Path(first).stem and first != "-":
        return list(words)
    return ["semiblind", *words]


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. The arguments default to those of the process."""
    try:
        tools.prepare_for_tab()
        words = _with_command(sys.argv[1:] if arguments is None else arguments)
        return app(words, prog_name="adpdeblur", standalone_mode=False) or 0
    except typer.TyperException as error:
        print_error(_usage_line(error))
        return WRONG_CALL
    except InputError as error:
        print_error(str(error))
        return WRONG_CALL
    except typer.Abort:
        return _report_stop(Stopped(signal.SIGINT))
    except Stopped as stop:
        return _report_stop(stop)
    except Exception as error:
        print_error(explain(error))
        return FAILED


def _usage_line(error: typer.TyperException) -> str:
    """Typer lists choices on lines of their own, and ends only some messages with a stop."""
    message = " ".join(error.format_message().split())
    context = getattr(error, "ctx", None)
    stop = "" if message.endswith((".", "?")) else "."
    return f"{message}{stop} See `{context.command_path if context else 'adpdeblur'} --help`."


def _report_stop(stop: Stopped) -> int:
    if stop.signal_number != SIGPIPE:
        print_note("interrupted")
    return stop.status
