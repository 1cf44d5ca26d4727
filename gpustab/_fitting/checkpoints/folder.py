"""A folder in which a run keeps its finished work, so that the same call can resume it.

Every file is written whole or not at all, and damaged results are simply computed again.
"""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpustab._ensemble.archive import DamagedFileError, read_archive, write_archive
from gpustab._ensemble.storage import check_labels
from gpustab._fitting.checkpoints.identity import (
    RUN_NAME,
    differences,
    digest,
    identity_of,
    migrated,
)
from gpustab._fitting.checkpoints.proof import Claim, claims_of_batches, prove
from gpustab._fitting.job import Job
from gpustab._fitting.runner import BATCH_ARRAYS, Batch
from gpustab._fitting.workers import Place
from gpustab._utils.errors import warn

_MANIFEST = "checkpoint.npz"
_LOCK = "lock"
_DRAFTS = ".*.npz.*.tmp"

# Replicates are written after this share of the run so far, within these bounds.
_SHARE_AT_RISK = 0.02
_MIN_SECONDS = 0.5
_MAX_SECONDS = 60.0
_MAX_WAITING_BYTES = 2**26


class Checkpoint:
    def __init__(self, folder: Path, needs_proof: bool) -> None:
        self.folder = folder
        self.needs_proof = needs_proof
        self._waiting: list[Batch] = []
        self._opened = self._written = time.monotonic()

    def remember(
        self,
        name: str,
        compute: Callable[[], np.ndarray],
        claims_of: Callable[[np.ndarray], list[Claim]],
    ) -> np.ndarray:
        path = self.folder / f"{name}.npz"
        values = None
        with _if_sound(), read_archive(path, "checkpoint array") as (_, arrays):
            values = arrays["values"]
        if values is None:
            values = compute()
            self._write(path, "checkpoint array", {}, {"values": values})
        elif self.needs_proof:
            prove(self.folder, claims_of(values))
        return values

    def prove_replicates(self, place: Place) -> None:
        """Refuse if the place's clusterer did not make them."""

        def batches() -> Iterator[Batch]:
            start = 0
            while batch := self._read_batch(start, place.job.data.n_items):
                yield batch
                start = batch.replicates.stop

        if self.needs_proof:
            prove(self.folder, claims_of_batches(place, batches()))

    def finished_batches(
        self, n_replicates: int, n_items: int, mend: Callable[[Batch], Batch]
    ) -> Iterator[Batch]:
        """The stored replicates from 0 on, until one is missing. What ``mend`` recovers is kept."""
        start = 0
        while start < n_replicates and (stored := self._read_batch(start, n_items)):
            batch = mend(stored)
            if not np.array_equal(batch.attempts, stored.attempts):
                self._write_piece([batch])
            wanted = slice(n_replicates - start)
            fields = {name: getattr(batch, name)[wanted] for name in ("replicates", *BATCH_ARRAYS)}
            yield batch._replace(**fields)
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
        columns = {name: [getattr(batch, name) for batch in batches] for name in BATCH_ARRAYS}
        arrays = {name: np.concatenate(column) for name, column in columns.items()}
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
            backend, labels_all = header["backend"], header["labels_all"]
            return Batch(replicates, labels, bits, attempts, None, backend, labels_all)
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
def open_checkpoint(job: Job, purpose: str) -> Iterator[tuple[Checkpoint | None, Job]]:
    """Lock the folder, and give the job as it continues: on the folder's seed, if it had none."""
    if job.execution.checkpoint is None:
        yield None, job
        return
    folder = Path(job.execution.checkpoint)
    run_name = job.execution.run_name
    stored = found = _stored_identity(folder)
    if stored is not None:
        stored, job = migrated(stored, job)
        if job.resampling.random_state is None:
            resampling = replace(job.resampling, random_state=stored["seed"])
            job = job._replace(seed=stored["seed"], resampling=resampling)
    identity = {"purpose": purpose} | identity_of(job)
    if different := differences(stored or {}, identity):
        raise ValueError(
            f"The checkpoint {folder} is of a run that differs in: {', '.join(different)}. "
            "Repeat that run's settings, or name another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint = Checkpoint(folder, job.method.runs_users_code and run_name is None)
    with _locked(folder):
        if _stored_identity(folder) != found:
            raise _in_use(folder)
        if found is None or found.get(RUN_NAME) != run_name:
            header = {"identity": found | {RUN_NAME: run_name} if found else identity}
            checkpoint._write(folder / _MANIFEST, "checkpoint", header, {})
        try:
            yield checkpoint, job
            checkpoint.flush()
        finally:
            with suppress(OSError):  # An error that is already on its way matters more.
                checkpoint.flush()


def began_without_groups(folder: Any) -> bool:
    stored = None if folder is None else _stored_identity(Path(folder))
    return stored is not None and stored.get("groups") == digest(None)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Some network file systems have no locks. Twin runs there write equal pieces, each whole."""
    import filelock

    if not _has_locks(folder):
        yield
        return
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use(folder) from None
    with lock:
        for draft in folder.glob(_DRAFTS):
            draft.unlink()
        yield


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with open(folder / _LOCK, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return True


def _in_use(folder: Path) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} is in use by another run. Wait for it, or name another folder."
    )


def _stored_identity(folder: Path) -> dict[str, Any] | None:
    """None if no run has begun in the folder."""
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
            return dict(header["identity"], seed=int(header["identity"]["seed"]))
    except DamagedFileError as error:
        raise _without_manifest(folder, "cut short or damaged") from error


def _without_manifest(folder: Path, fault: str) -> DamagedFileError:
    return DamagedFileError(
        f"{folder / _MANIFEST} is {fault}, so nothing shows which run the checkpoint is of. "
        "Restore that file, or name a new folder."
    )
