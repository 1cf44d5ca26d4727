"""The running command: its flags, and what it has said so far."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import click

Options = TypeVar("Options")


class Flags(SimpleNamespace):
    """A command's flags. One that the command does not have is None."""

    def __getattr__(self, name: str) -> Any:
        return None

    def but(self, **changes: Any) -> "Flags":
        return Flags(**vars(self) | changes)

    def fill(self, kind: type[Options], **others: Any) -> Options:
        """A dataclass of the library, from the flags that are named as its fields."""
        given = {known.name: getattr(self, known.name) for known in fields(kind)}  # type: ignore[arg-type]
        return kind(**{name: value for name, value in given.items() if value is not None} | others)


@dataclass
class Invocation:
    """The command line, and all that has been said to the user about it."""

    arguments: Sequence[str]
    warnings: list[str] = field(default_factory=list)
    earlier_commands: list[str] = field(default_factory=list)

    @property
    def commands(self) -> list[str]:
        return [*self.earlier_commands, shlex.join(["gpustab", *self.arguments])]


def given_flags() -> dict[str, Any]:
    """The flags that the user typed, as plain values."""
    context = click.get_current_context()
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        and not isinstance(value, Path)
    }


def invocation() -> Invocation:
    return click.get_current_context().obj
