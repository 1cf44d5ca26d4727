"""A word on what a job will cost, before a long wait."""

import time

from gpustab._backends import GPU_BACKENDS
from gpustab._clusterers.protocol import DRAWN_ROWS
from gpustab._fitting.job import Job
from gpustab._utils.progress import announce
from gpustab._utils.wording import duration, option

_LONG_SECONDS = 60
_SECONDS_TO_JUDGE = 3
_MANY_FEATURES = 100


def announce_delay(job: Job) -> None:
    delay = job.method.delay(job.problem)
    if delay and delay.seconds > _LONG_SECONDS:
        text = f"{delay.what} will take about {duration(delay.seconds)} on {_machine(job)}."
        announce(f"{text} {delay.cure}".strip(), job.execution.progress)


class Forecast:
    """Says once how long the fits will take, by the pace of the first few."""

    def __init__(self, n_fits: int, may_grow: bool = False) -> None:
        self.n_left = n_fits
        self.may_grow = may_grow
        self._is_said = False
        self.restart()

    def restart(self, n_stored: int = 0) -> None:
        """Before new fits, whose pace may be another. A checkpoint may have ``n_stored`` of them."""
        self.n_left -= n_stored
        self._first: tuple[float, int] | None = None
        self._n_done = 0

    def advance(self, job: Job, n_fits: int) -> None:
        self.n_left -= n_fits
        self._n_done += n_fits
        now = time.monotonic()
        # The first ones also pay for compiling, and threads finish theirs together.
        if self._first is None and self._n_done >= job.problem.n_threads:
            self._first = now, self._n_done
        if self._first is None or self._is_said:
            return
        seconds, n_timed = now - self._first[0], self._n_done - self._first[1]
        if seconds < _SECONDS_TO_JUDGE or n_timed < job.problem.n_threads:
            return
        if (seconds_left := seconds / n_timed * self.n_left) > _LONG_SECONDS:
            self._is_said = True
            announce(self._sentence(job, seconds_left), job.execution.progress)

    def _sentence(self, job: Job, seconds: float) -> str:
        cures = [f"fewer replicates ({option('n_replicates')})"]
        if job.method.takes == "features" and job.problem.X.shape[1] > _MANY_FEATURES:
            cures.append(f"fewer features ({option('pca', 50)})")
        if job.method.our_kmeans and job.problem.backend not in GPU_BACKENDS:
            cures.append("a GPU")
        if job.problem.shortcut == DRAWN_ROWS and job.label_all:
            cures.append("leaving the undrawn items unlabelled")
        cures.append("more cores")
        return (
            f"The other {self.n_left:,} fits will take {'at least' if self.may_grow else 'about'} "
            f"{duration(seconds)} on {_machine(job)}. These would shorten it: {', '.join(cures)}."
        )


def _machine(job: Job) -> str:
    if job.execution.client is not None:
        return "the Dask cluster"
    if job.problem.backend in GPU_BACKENDS:
        return "the GPU"
    return f"{job.problem.n_threads} core(s)"
