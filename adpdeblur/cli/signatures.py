"""Typer reads a command's options from its signature. This adds those that are shared or come from a dataclass."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar

Command = TypeVar("Command", bound=Callable[..., Any])


def keyword(name: str, annotation: Any, default: object = None) -> Parameter:
    """What `name: annotation = default` is in a `def`."""
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def with_options(*options: Parameter) -> Callable[[Command], Command]:
    """Puts the options in the place of the command's `**` parameter, which then receives their values."""

    def extend(command: Command) -> Command:
        *named, _ = inspect.signature(command).parameters.values()
        command.__signature__ = inspect.Signature([*named, *options])  # type: ignore[attr-defined]
        return command

    return extend
