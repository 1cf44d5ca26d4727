"""Proves that a user's clusterer is the one that a checkpoint began with, by fitting again.

Neither its code nor its settings can show that, since it may read anything.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpustab._data.labels import number_by_first_item, unpack_drawn
from gpustab._fitting.runner import ATTEMPTS, Batch, Runner
from gpustab._fitting.workers import Place

_N_REFITS = 5


class Claim(NamedTuple):
    stored: np.ndarray
    refit: Callable[[], np.ndarray]


def spread_over(candidates: Sequence[int], most: int = _N_REFITS) -> list[int]:
    """A few, from the first to the last."""
    places = np.linspace(0, len(candidates) - 1, min(most, len(candidates)))
    return [candidates[round(place)] for place in places]


def claims_of_batches(place: Place, batches: Iterator[Batch]) -> list[Claim]:
    """Only a few replicates of each batch are kept, since all may not fit in memory twice."""

    def refit(replicate: int, attempt: int, drawn: np.ndarray) -> np.ndarray:
        fit = partial(Runner.refit, replicate=replicate, attempt=attempt)
        return number_by_first_item(place.once(fit)[drawn])

    claims = []
    for batch in batches:
        for row in spread_over(np.flatnonzero(batch.attempts < ATTEMPTS).tolist()):
            drawn = unpack_drawn(batch.drawn_bits[row], batch.labels.shape[1])
            again = partial(refit, batch.replicates[row], int(batch.attempts[row]), drawn)
            claims.append(Claim(number_by_first_item(batch.labels[row, drawn]), again))
        claims = claims[:: 1 + len(claims) // (4 * _N_REFITS)]
    return [claims[at] for at in spread_over(range(len(claims)))]


def prove(folder: Path, claims: Sequence[Claim]) -> None:
    if all(_agree(claim.stored, claim.refit()) for claim in claims):
        return
    if all(_agree(claim.refit(), claim.refit()) for claim in claims):
        raise ValueError(
            f"The checkpoint {folder} is of a run that differs in: clusterer. Some of its fits "
            "were made again, and came out otherwise. Repeat that run's settings, or name another "
            "folder."
        )
    raise ValueError(
        f"The clusterer does not repeat itself from a seed, so nothing shows that it made the "
        f"checkpoint {folder}. If it did, vouch for that by naming the run, as in "
        "run_name='first try', and change the name and the folder whenever you change the clusterer."
    )


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Labels must be equal. Scores may be rounded otherwise by another processor."""
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-6, equal_nan=True)
