"""Lists, shares and the names of options, as messages give them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

IN_COMMAND = ContextVar("IN_COMMAND", default=False)
_MAX_LISTED = 10


@contextmanager
def naming_flags() -> Iterator[None]:
    token = IN_COMMAND.set(True)
    try:
        yield
    finally:
        IN_COMMAND.reset(token)


def option(name: str, value: object = None) -> str:
    """As the user would type it: a flag in the command, and an argument in Python."""
    if not IN_COMMAND.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = name.replace("n_replicates", "replicates").replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    # After a space, a value that begins with a dash would be taken for another flag.
    return f"--{flag}={value}" if str(value).startswith("-") else f"--{flag} {value}"


def listed(names: Sequence[object], separator: str = ", ") -> str:
    shown = separator.join(str(name) or "(unnamed)" for name in names[:_MAX_LISTED])
    n_more = len(names) - _MAX_LISTED
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown


def joined(texts: Sequence[object]) -> str:
    """For example "0, 2 and 5"."""
    if not 1 < len(texts) <= _MAX_LISTED:
        return listed(texts)
    return f"{listed(texts[:-1])} and {texts[-1]}"


def clusters(names: Sequence[object]) -> str:
    return f"{'Clusters' if names[1:] else 'Cluster'} {joined(names)}"


def percent(share: float) -> str:
    """Never 0% or 100% unless it is exactly so."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.01 else f"{share:.0%}"


def number(value: float) -> str:
    """With three digits, or all of those before the point."""
    if value != value:
        return ""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def two_numbers(first: float, second: float) -> list[str]:
    """With three digits, or as many as tell them apart. Mere rounding shows as 0."""
    values = [value if abs(value) > 1e-9 * abs(first - second) else 0 for value in (first, second)]
    for digits in range(3, 13):
        texts = [f"{float(f'{value:.{digits}g}'):,.12g}" for value in values]
        if texts[0] != texts[1]:
            break
    return texts


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
