"""Progress bars and notices: shown in terminals and notebooks, silent in pipes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0

_open_bars: list[object] = []


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules or "google.colab" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int, description: str, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. The bar appears only once the work proves long."""
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda steps: None
        return
    # The text bar also redraws in notebooks, and needs no widget extension there.
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=total, desc=description, delay=_QUIET_SECONDS, leave=False, bar_format=layout
    ) as bar:
        _open_bars.append(bar)
        try:
            yield bar.update
        finally:
            _open_bars.pop()


def announce(message: str, progress: bool | None) -> None:
    """Also into a log, where a long silence worries most."""
    if progress is not False and not notify(message) and sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


def notify(message: str) -> bool:
    """Print a line if progress is being shown, and return whether it was."""
    if _open_bars:
        from tqdm import tqdm

        tqdm.write(message, file=sys.stderr)
    return bool(_open_bars)
