"""A folder in which a run keeps its finished work, so that the same call can resume it.

Every file is written whole or not at all, and damaged results are simply computed again.
"""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpustab._ensemble.identity import differences, doubt_about, identity_of
from gpustab._ensemble.job import BATCH_ARRAYS, Batch, Job
from gpustab._ensemble.storage import check_labels
from gpustab._runtime.archive import DamagedFileError, read_archive, write_archive
from gpustab._runtime.errors import warn

_MANIFEST, _LOCK, _DRAFTS = "checkpoint.npz", "lock", ".*.npz.*.tmp"

# Replicates are written after this share of the run so far, within these bounds.
_SHARE_AT_RISK, _MIN_SECONDS, _MAX_SECONDS = 0.02, 0.5, 60.0
_MAX_WAITING_BYTES = 2**26


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._waiting: list[Batch] = []
        self._opened = self._written = time.monotonic()

    def remember(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.folder / f"{name}.npz"
        with _if_sound(), read_archive(path, "checkpoint array") as (_, arrays):
            return arrays["values"]
        values = compute()
        self._write(path, "checkpoint array", {}, {"values": values})
        return values

    def finished_batches(
        self, n_replicates: int, n_items: int, mend: Callable[[Batch], Batch]
    ) -> Iterator[Batch]:
        """The stored replicates from 0 on, up to the first gap. What ``mend`` recovers is kept."""
        start = 0
        while start < n_replicates and (stored := self._read_batch(start, n_items)):
            batch = mend(stored)
            if not np.array_equal(batch.attempts, stored.attempts):
                self._write_piece([batch])
            wanted = slice(n_replicates - start)
            yield batch._replace(
                **{name: getattr(batch, name)[wanted] for name in ("replicates", *BATCH_ARRAYS)}
            )
            start = batch.replicates.stop

    def add(self, batch: Batch) -> None:
        if self._waiting and batch.backend != self._waiting[0].backend:
            self.flush()
        self._waiting.append(batch)
        now = time.monotonic()
        interval = min(max(_SHARE_AT_RISK * (now - self._opened), _MIN_SECONDS), _MAX_SECONDS)
        n_bytes = sum(waiting.labels.nbytes for waiting in self._waiting)
        if now - self._written >= interval or n_bytes >= _MAX_WAITING_BYTES:
            self.flush()

    def flush(self) -> None:
        batches, self._waiting = self._waiting, []
        if batches:
            self._write_piece(batches)
            self._written = time.monotonic()

    def _write_piece(self, batches: list[Batch]) -> None:
        first = batches[0]
        header = {"backend": first.backend, "labels_all": first.labels_all}
        arrays = {
            name: np.concatenate([getattr(batch, name) for batch in batches])
            for name in BATCH_ARRAYS
        }
        self._write(self._piece(first.replicates.start), "checkpoint piece", header, arrays)

    def _piece(self, start: int) -> Path:
        return self.folder / f"replicates-{start}.npz"

    def _read_batch(self, start: int, n_items: int) -> Batch | None:
        with _if_sound(), read_archive(self._piece(start), "checkpoint piece") as (header, arrays):
            labels, bits, attempts = (arrays[name] for name in BATCH_ARRAYS)
            check_labels(labels, bits)
            if labels.shape != (len(attempts), n_items):
                raise ValueError("it does not fit the data")
            replicates = range(start, start + len(labels))
            return Batch(
                replicates, labels, bits, attempts, None, header["backend"], header["labels_all"]
            )
        return None

    def _write(
        self, path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> None:
        try:
            write_archive(path, kind, header, arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.folder}: {error.strerror}. What it holds is "
                "safe; mend that, and the same call resumes",
            ) from error


@contextmanager
def _if_sound() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        pass
    except DamagedFileError as error:
        warn(f"Part of the checkpoint will be computed again: {error.args[0].split(' (')[0]}.")


@contextmanager
def open_checkpoint(
    path: Any, purpose: str, job: Job, adopt_seed: bool
) -> Iterator[tuple[Checkpoint | None, Job]]:
    """Lock the folder. With ``adopt_seed``, the job comes back with the seed that it holds."""
    if path is None:
        yield None, job
        return
    import filelock

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {path!r}")
    folder, identity = Path(path), {"purpose": purpose} | identity_of(job)
    _stored_identity(folder, identity, adopt_seed)  # Refuse before the lock file is touched.
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"The checkpoint {folder} is in use by another run. Wait for it, or name another folder."
        ) from None
    checkpoint = Checkpoint(folder)
    try:
        if (stored := _stored_identity(folder, identity, adopt_seed)) is None:
            checkpoint._write(folder / _MANIFEST, "checkpoint", {"identity": identity}, {})
        elif doubt := doubt_about(stored, identity, job):
            warn(f"The checkpoint {folder} {doubt}.")
        for draft in folder.glob(_DRAFTS):
            draft.unlink()
        yield checkpoint, job if stored is None else job._replace(seed=int(stored["seed"]))
        checkpoint.flush()
    finally:
        with suppress(OSError):  # An error that is already on its way matters more.
            checkpoint.flush()
        lock.release()


def _stored_identity(
    folder: Path, identity: dict[str, Any], adopt_seed: bool
) -> dict[str, Any] | None:
    """None if no run has begun in the folder; an error if another one has."""
    if not (folder / _MANIFEST).exists():
        if any(folder.glob("replicates-*.npz")):
            raise _without_manifest(folder, "missing")
        ours = {folder / _LOCK, *folder.glob(_DRAFTS)}
        if folder.is_file() or (folder.exists() and set(folder.iterdir()) - ours):
            raise ValueError(
                f"{folder} exists and is not a checkpoint. Name a new or empty folder."
            )
        return None
    try:
        with read_archive(folder / _MANIFEST, "checkpoint") as (header, _):
            stored, seed = dict(header["identity"]), int(header["identity"]["seed"])
    except DamagedFileError as error:
        raise _without_manifest(folder, "cut short or damaged") from error
    own = identity | ({"seed": seed} if adopt_seed else {})
    if different := differences(stored, own):
        raise ValueError(
            f"The checkpoint {folder} is of a run that differs in: {', '.join(different)}. "
            "Repeat that run's settings, or name another folder."
        )
    return stored


def _without_manifest(folder: Path, fault: str) -> DamagedFileError:
    return DamagedFileError(
        f"{folder / _MANIFEST} is {fault}, so nothing shows which run the checkpoint is of. "
        "Restore that file, or name a new folder."
    )
