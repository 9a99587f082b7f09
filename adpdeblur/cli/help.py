"""Help pages: options in titled panels, then examples as they are typed."""

import inspect
from typing import Any

import click

OTHER_PANEL = "Other options"


class Option(click.Option):
    def __init__(self, *names: str, panel: str = OTHER_PANEL, **attributes: Any) -> None:
        super().__init__(names, **attributes)
        self.panel = panel


class Command(click.Command):
    """Its `epilog` holds the examples, one a line."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        panels: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                panels.setdefault(getattr(parameter, "panel", OTHER_PANEL), []).append(row)
        for title in sorted(panels, key=lambda title: title == OTHER_PANEL):
            with formatter.section(_heading(title if len(panels) > 1 else "Options")):
                formatter.write_dl(panels[title], col_max=22)

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """The examples come before the options, where a newcomer finds them."""
        super().format_help_text(ctx, formatter)
        with formatter.section(_heading("Examples")):
            for line in inspect.cleandoc(self.epilog or "").splitlines():
                formatter.write(f"  {line}\n")

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Already shown, by `format_help_text`."""


class Group(Command, click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # by importance, not by name

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section(_heading("Commands")):
            formatter.write_dl([(name, command.get_short_help_str(120)) for name, command in self.commands.items()])
        super().format_options(ctx, formatter)


def _heading(title: str) -> str:
    return click.style(title, bold=True)
