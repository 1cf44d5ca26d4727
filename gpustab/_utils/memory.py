"""How much memory the process may still take, and refusal of requests beyond that."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Condition

import psutil

from gpustab._utils.errors import TooLargeError, warn

# Requests below this are granted unseen: asking the system would cost more than the work.
_TRIVIAL_BYTES = 16 * 2**20

# Folder, limit file, usage file and the key of reclaimable page cache, for cgroup v2 and v1.
_CGROUP_V2 = ("", "memory.max", "memory.current", "inactive_file")
_CGROUP_V1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_bytes() -> int:
    """Free memory of the machine, or of the container or the process's own limit if that is less."""
    return min([psutil.virtual_memory().available, *cgroup_headroom(), *_headroom_of_limits()])


def _headroom_of_limits() -> Iterator[int]:
    """Those that ``ulimit`` and batch systems set. Only Linux enforces them."""
    if sys.platform == "linux":
        import resource

        for kind, field in ((resource.RLIMIT_DATA, "data"), (resource.RLIMIT_AS, "vms")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(0, limit - getattr(psutil.Process().memory_info(), field))


def cgroup_headroom(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """Yield the room under the limit of this process's control group and of each ancestor."""
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, usage_file, cache_key = _CGROUP_V1 if controllers else _CGROUP_V2
        innermost = Path(group.lstrip("/"))
        for folder in (root / mount / level for level in (innermost, *innermost.parents)):
            try:
                limit = int((folder / limit_file).read_text())
                usage = int((folder / usage_file).read_text())
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # No such level, or its limit reads "max".
                continue
            yield max(0, limit - usage + int(stats.get(cache_key, 0)))


def format_bytes(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"


def has_room(n_bytes: int) -> bool:
    return n_bytes <= _TRIVIAL_BYTES or n_bytes <= available_bytes()


def affordable_bytes(n_wanted: int) -> int:
    """As many as are wanted, up to half of what is free."""
    return n_wanted if n_wanted <= _TRIVIAL_BYTES else min(n_wanted, available_bytes() // 2)


def threads_that_fit(n_threads: int, bytes_each: int, reserved_bytes: int = 0) -> int:
    """At least one. The system counts ``reserved_bytes`` as free, since nothing has filled them yet."""
    if n_threads * bytes_each <= _TRIVIAL_BYTES:
        return n_threads
    return max(1, min(n_threads, (available_bytes() - reserved_bytes) // bytes_each))


def require_memory(n_bytes: int, what: str, cure: str) -> None:
    """Refuse at once what would otherwise be killed by the system part-way."""
    if not has_room(n_bytes):
        raise TooLargeError(
            f"{what} would take {format_bytes(n_bytes)}, but {format_bytes(available_bytes())} of "
            f"memory is available. {cure}"
        )


def warn_if_short_of_memory(n_bytes: int, what: str, cure: str) -> None:
    """For an estimate that is too rough to refuse on."""
    if not has_room(n_bytes):
        warn(
            f"{what} may take about {format_bytes(n_bytes)}, but {format_bytes(available_bytes())} "
            f"of memory is available, so the system may end this process. {cure}"
        )


class SharedRoom:
    """An amount of memory in which threads take turns. One that needs more than all goes alone."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._free = size
        self._changed = Condition()

    @contextmanager
    def holding(self, amount: int) -> Iterator[None]:
        amount = min(amount, self.size)
        with self._changed:
            self._changed.wait_for(lambda: amount <= self._free)
            self._free -= amount
        try:
            yield
        finally:
            with self._changed:
                self._free += amount
                self._changed.notify_all()
