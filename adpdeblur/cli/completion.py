"""`adpdeblur completion`."""

import click

from adpdeblur.cli.help import Command
from adpdeblur.cli.streams import print_result


@click.command(
    cls=Command,
    epilog="""
    eval "$(adpdeblur completion bash)"    # in ~/.bashrc
    eval "$(adpdeblur completion zsh)"     # in ~/.zshrc, after compinit
    adpdeblur completion fish | source     # in ~/.config/fish/config.fish
    """,
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"], case_sensitive=False))
def completion(shell: str) -> None:
    """Print the script for Tab completion in a shell."""
    from click.shell_completion import BashComplete, FishComplete, ZshComplete

    completer = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}[shell]
    print_result(
        completer(click.get_current_context().find_root().command, {}, "adpdeblur", "_ADPDEBLUR_COMPLETE").source()
    )
