"""The connection that ``--scheduler`` asks for."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from gpustab._utils.extras import require_extra

_CONNECT_SECONDS = 10
_RESUME = "With --checkpoint, the same command resumes."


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
        try:
            yield client
        except distributed.KilledWorker:
            raise RuntimeError(
                "Dask workers died again and again on the same task. See their logs; they may need "
                f"more memory. {_RESUME}"
            ) from None
        except CancelledError:
            raise RuntimeError(
                f"The Dask cluster at {scheduler} closed or cancelled the work. {_RESUME}"
            ) from None
