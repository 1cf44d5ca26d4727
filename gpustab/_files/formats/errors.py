"""One message for a file that a library cannot read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file, and remarks that are not for our users."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The file cannot be read as {kind} ({error}). Save it again, or as CSV."
        ) from None
