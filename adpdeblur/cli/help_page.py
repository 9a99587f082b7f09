"""How a command's `--help` differs from typer's own."""

from typing import Any

from typer.core import TyperCommand, TyperOption

from adpdeblur.cli.options import PRINTING_PANEL


class Command(TyperCommand):
    """Shows no Python types, and leaves the first screen to the options that matter."""

    def get_help_option(self, ctx: Any) -> TyperOption | None:
        option = super().get_help_option(ctx)
        if option:
            option.metavar, option.rich_help_panel = "", PRINTING_PANEL
        return option

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.replace("{", "").replace("}", "") for piece in super().collect_usage_pieces(ctx)]
