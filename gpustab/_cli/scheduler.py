"""The connection that ``--scheduler`` asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpustab._runtime.extras import require_extra

_CONNECT_SECONDS = 10


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, or None."""
    if scheduler is None:
        yield None
        return
    distributed = require_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check --scheduler."
        ) from None
    with client:
        yield client
