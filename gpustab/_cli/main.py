"""The entry point: every failure becomes one line and an exit status."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from gpustab._cli.flags import cli
from gpustab._cli.invocation import Invocation
from gpustab._files.escaping import for_terminal
from gpustab._utils.errors import OptionError
from gpustab._utils.wording import naming_flags

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if arguments is None:
        arguments = sys.argv[1:]
        # Importing and compiling make many long-lived objects, which the collector would scan
        # again and again, and once more at exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    invocation = Invocation(arguments)

    def show_warning(message: object, *_: object, **__: object) -> None:
        invocation.warnings.append(str(message))
        _say(f"warning: {message}")

    with warnings.catch_warnings(), naming_flags():
        warnings.showwarning = show_warning
        try:
            words = arguments or ["--help"]
            status = cli.main(words, "gpustab", standalone_mode=False, obj=invocation)
        except (click.Abort, KeyboardInterrupt):
            _say("interrupted")
            # A normal exit would wait for a worker thread that may be compiling.
            os._exit(_INTERRUPTED)
        except click.ClickException as error:
            _say(f"error: {error.format_message()}")
            status = error.exit_code
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            _say(f"error: {cause}")
            status = 1
        except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
            _say(f"error: {str(error) or type(error).__name__}")
            status = 2 if isinstance(error, OptionError) else 1
    sys.exit(status or 0)


def _say(message: str) -> None:
    click.echo(for_terminal(f"gpustab: {' '.join(message.split())}"), err=True)
