"""The running command, and what it has said so far."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

import click


@dataclass
class Invocation:
    """The command line, and all that has been said to the user about it."""

    arguments: Sequence[str]
    account: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    earlier_commands: list[str] = field(default_factory=list)

    @property
    def commands(self) -> list[str]:
        return [*self.earlier_commands, shlex.join(["gpustab", *self.arguments])]


def invocation() -> Invocation:
    return click.get_current_context().obj
