"""Work on a Dask cluster. Importing this module needs the ``dask`` extra."""

import secrets
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import distributed

_FIRST_WORKER_SECONDS = 300
_SECONDS_BEFORE_RETRIES = (0.2, 1, 3)


def check_client(client: Any) -> None:
    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise TypeError(f"client must be a synchronous distributed.Client, got {client!r}")
    if client.status in ("closing", "closed"):
        raise ValueError("The Dask client is closed. Make a new Client, or leave client out.")


def threads_of_workers(client: Any) -> list[int]:
    # A cluster that scales with demand has no worker until it gets a task.
    client.submit(int, pure=False).result(_FIRST_WORKER_SECONDS)
    return list(client.nthreads().values()) or [1]


def threads_of_this_worker() -> int:
    return distributed.get_worker().state.nthreads


def map_cluster(
    client: Any,
    work: Callable[..., Any],
    tasks: Iterable[tuple],
    n_at_once: int,
    consume: Callable[[Any], object],
) -> None:
    """As `map_threads`. The scheduler holds each task's arguments, so a lost worker loses nothing."""
    pending: deque[Any] = deque()
    try:
        for arguments in tasks:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                pending.append(client.submit(work, *arguments, pure=False))
            if len(pending) >= n_at_once:
                consume(pending.popleft().result())
        while pending:
            consume(pending.popleft().result())
    finally:
        with suppress(Exception):
            client.cancel(list(pending))


class _Shipment(distributed.WorkerPlugin):
    """Unlike scattered data, a plugin is never evicted, and reaches workers that join or restart."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self.build = build

    def setup(self, worker: Any) -> None:
        self.lock = threading.Lock()
        self.built = None


@contextmanager
def shipped(client: Any, build: Callable[[], Any]) -> Iterator[str]:
    """Send ``build`` to each worker once, and yield the name by which tasks `unpack` its result."""
    name = f"gpustab-{secrets.token_hex(8)}"
    try:
        _register(client, _Shipment(build), name)
        yield name
    finally:
        with suppress(Exception):  # A worker that has died cannot answer.
            client.unregister_worker_plugin(name)


def _register(client: Any, shipment: _Shipment, name: str) -> None:
    """Sending fails if a worker dies meanwhile, and until the scheduler has noticed."""
    for pause in _SECONDS_BEFORE_RETRIES:
        with suppress(OSError):
            client.register_plugin(shipment, name=name)
            return
        time.sleep(pause)
    client.register_plugin(shipment, name=name)


def unpack(name: str) -> Any:
    shipment: Any = distributed.get_worker().plugins[name]
    with shipment.lock:
        if shipment.built is None:
            shipment.built = shipment.build()
    return shipment.built
