"""The package's own warning and error types."""

import copy
import os
import sys
import warnings

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class StabilityWarning(UserWarning):
    """A result was returned, but it deserves less trust than usual."""


class TooLargeError(MemoryError, ValueError):
    """A request was refused before any work, because it cannot fit in memory."""


class OptionError(ValueError):
    """Options that do not go together. The command exits as for any wrong flag."""


def warn(message: str) -> None:
    """Issue a StabilityWarning that points at the user's line, however deep the call."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, StabilityWarning, stacklevel=level)


def failed_fit(error: Exception) -> Exception:
    """Mark a clusterer's own error, which reaches the user under its own type."""
    vars(error)["_is_failed_fit"] = True
    return error


def is_failed_fit(error: Exception) -> bool:
    return hasattr(error, "_is_failed_fit")


def portable(error: Exception) -> Exception:
    """The error, or its text if another process could not rebuild it."""
    try:
        copy.deepcopy(error)  # It takes pickle's steps, but needs no class to be importable.
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
