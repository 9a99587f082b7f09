"""`adpdeblur completion`."""

import os
from typing import Annotated, Literal

import typer

from adpdeblur.cli.help_page import Command

EXAMPLES = """
Examples:
  eval "$(adpdeblur completion bash)"    # in ~/.bashrc
  eval "$(adpdeblur completion zsh)"     # in ~/.zshrc, after compinit
  adpdeblur completion fish | source     # in ~/.config/fish/config.fish
"""
_REQUEST = "_ADPDEBLUR_COMPLETE"

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
def completion(
    shell: Annotated[
        Literal["bash", "zsh", "fish"], typer.Argument(metavar="SHELL", case_sensitive=False, hidden=True)
    ],
) -> None:
    """Print the script for Tab completion in bash, zsh or fish."""
    # Typer's --show-completion guesses the shell. Its completion variable is the way to name one.
    os.environ[_REQUEST] = f"source_{shell}"
    try:
        app([], prog_name="adpdeblur")
    except SystemExit as end:
        raise typer.Exit(int(end.code or 0)) from None
    finally:
        del os.environ[_REQUEST]


def prepare_for_tab() -> None:
    """Typer sets up its shells when it builds an app with completion flags, as this module's is.

    The main app has none, because parsing them loads pydantic, which would make --help a third slower.
    """
    if _REQUEST in os.environ:
        typer.main.get_command(app)
