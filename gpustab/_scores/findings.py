"""One account of a result, which the terminal, a notebook and the report all render."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from gpustab._ensemble.records import Provenance
from gpustab._utils.wording import option

_MAX_SHOWN_ROWS = 60


class Advice(NamedTuple):
    """A next step, in the terms of Python. The command has its own words for the same."""

    text: str
    action: str
    """One of items, cores, select_k and select."""
    arguments: Mapping[str, Any] = {}
    """How it differs from this run. None takes an argument away."""


class Findings(NamedTuple):
    headline: str
    table: pd.DataFrame
    figures: str
    """The result in one sentence, with its numbers."""
    remarks: list[str]
    """What no reader may miss."""
    explanation: Sequence[str] = ()
    """The figures in words, for a reader who has time."""
    advice: Sequence[Advice] = ()

    def lines(self, max_rows: int | None = None) -> list[str]:
        table = self.table.reset_index().to_string(
            index=False, float_format="{:.3f}".format, max_rows=max_rows
        )
        shown = table.splitlines() if len(self.table) else []
        return [f"{self.headline}.", *shown, *filter(None, [self.figures]), *self.remarks]


class Shown:
    """A result that prints its findings."""

    def findings(self) -> Findings:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(self.findings().lines(_MAX_SHOWN_ROWS))

    def _repr_html_(self) -> str:
        found = self.findings()
        table = found.table.round(3).to_html(max_rows=_MAX_SHOWN_ROWS)
        sentences = html.escape(" ".join([found.figures, *found.remarks]))
        return f"<p><b>{html.escape(found.headline)}</b></p>{table}<p>{sentences}</p>"


def triviality_headline(why: str | None) -> str | None:
    return why and f"The clustering is trivial: {why}"


def remarks_on(provenance: Provenance) -> list[str]:
    """What a reader must know about a fit before any figure on its stability."""
    remarks = []
    if provenance.reference_agreement is not None:
        remarks.append(
            "The clusterer's own fit agrees with the reference at an adjusted Rand index of "
            f"{provenance.reference_agreement:.2f}, where 1 is fully."
        )
    if provenance.fewer_replicates:
        remarks.append(
            f"So large a job gets {provenance.fewer_replicates} replicates by default. "
            f"{option('n_replicates', 1000)} takes more, and with a checkpoint adds to these."
        )
    if provenance.search == "approximate":
        remarks.append("The neighbours are approximate.")
    if provenance.search == "your graph":
        remarks.append("Each replicate is a part of your own neighbour graph.")
    if provenance.copies_drawn_together:
        remarks.append("Most rows are copies of others, so each row's copies were drawn together.")
    if provenance.drawn_within_groups:
        remarks.append(
            "The groups are too few to resample, so items were drawn within each. The result is of "
            "these groups, and may not carry over to others."
        )
    if provenance.dominant_features:
        remarks.append(
            f"The distances are dominated by {provenance.dominant_features}. If the units differ, "
            "scale the features."
        )
    return remarks
