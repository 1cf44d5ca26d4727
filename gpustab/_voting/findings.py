"""What there is to say of votes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpustab._data.labels import encode_classes
from gpustab._scores.findings import Advice, Findings, remarks_on, triviality_headline
from gpustab._scores.purity import purity
from gpustab._utils.wording import clusters, percent

if TYPE_CHECKING:
    from gpustab._voting.votes import Votes

SURE = 0.9


def is_sure(votes: "Votes") -> np.ndarray:
    return (votes.probabilities.max(axis=1) >= SURE) & (votes.labels >= 0)


def purity_of(votes: "Votes", y: Any) -> float:
    y = votes.origin.of_items("y", y, votes.item_names)
    return purity(votes.labels, encode_classes("y", y, len(votes.labels)))


def findings_of_votes(votes: "Votes", y: Any) -> Findings:
    share = percent(is_sure(votes).mean()).capitalize()
    headline = f"{share} of the items get at least {SURE:.0%} of the votes for one cluster"
    table = votes.summary()
    if votes.cluster_names is not None:
        table.insert(0, "name", votes.shown_names)
    figures = (
        f"Votes of {votes.n_replicates:,} replicates: CIC {votes.cic:.3f} = information "
        f"{votes.information:.3f} - uncertainty {votes.uncertainty:.3f}."
    )
    remarks = remarks_on(votes.provenance)
    if noise := np.mean((votes.labels < 0) & (votes.p_noise > 0)):
        remarks.append(f"{noise:.1%} of the items are noise.")
    if y is not None:
        remarks.append(f"Purity is {purity_of(votes, y):.3f}.")
    is_firm = table["probability"] >= SURE
    explanation = [
        f"{clusters(names)} {'win their' if names[1:] else 'wins its'} items with {words} {SURE:.0%} of "
        "the votes on average."
        for chosen, words in ((is_firm, "at least"), (~is_firm & (table["size"] > 0), "less than"))
        if (names := np.array(votes.shown_names)[chosen].tolist())
    ]
    advice = [Advice("Each item's probabilities are in", "items")]
    if votes.provenance.method and votes.provenance.method.has_k:
        arguments = {"k_values": None, "criterion": ["cic"]}
        advice.append(Advice("Compare numbers of clusters:", "select_k", arguments))
    headline = triviality_headline(votes.trivial) or headline
    return Findings(headline, table, figures, remarks, [*explanation, figures], advice)
