"""Writes that never leave a file half overwritten."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of ``path`` only if the block succeeds."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        if is_replacing := path.is_file():  # A private file's successor is private from the start.
            draft.touch(0o600)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        if is_replacing:
            with suppress(PermissionError, FileNotFoundError):  # Some file systems have no modes.
                shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        # A failed write names no file, and the user has never seen the draft's name.
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with suppress(FileNotFoundError, NotADirectoryError):
            draft.unlink()


@contextmanager
def deferring_sigterm() -> Iterator[None]:
    """SIGTERM, as from a job scheduler, ends the process after the block, so no draft is left."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)
