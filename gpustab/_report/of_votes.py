"""The report of ``gpustab vote``."""

from functools import partial

import numpy as np

from gpustab import plots
from gpustab._report.page import Advice, Figure, Report
from gpustab._report.wording import clusters, percent
from gpustab._voting.votes import Votes

_SURE = 0.9


def report_of_votes(votes: Votes, can_choose_k: bool) -> Report:
    table = votes.summary().reset_index()
    table.columns = table.columns.str.capitalize().str.replace("Gsd", "GSD")
    if votes.cluster_names is not None:
        table["Cluster"] = votes._shown_names
    is_firm = table["Probability"] >= _SURE
    findings = [
        f"{clusters(names)} {'win their' if names[1:] else 'wins its'} items with {words} {_SURE:.0%} of "
        "the votes on average."
        for chosen, words in ((is_firm, "at least"), (~is_firm & (table["Size"] > 0), "less than"))
        if (names := table["Cluster"][chosen].tolist())
    ]
    findings.append(f"{votes.n_replicates:,} resamples voted. The CIC is {votes.cic:.3f} bits.")
    share = float(np.mean(votes.probabilities.max(axis=1) >= _SURE))
    figures = [
        Figure(
            "Votes for each item",
            "Each thin stripe is an item. One colour from top to bottom means a sure cluster.",
            partial(plots.membership, votes),
            3.4,
        ),
        Figure(
            "How clear each win is",
            "The generalised silhouette is 1 if no other cluster got a vote, and 0 for a tie.",
            partial(plots.gsd, votes),
            3.4,
        ),
        Figure(
            "Were there enough resamples?",
            "There were if the lines have flattened.",
            partial(plots.convergence, votes),
            3.4,
        ),
    ]
    advice = [Advice("Each item's probabilities are in", "items.csv")]
    if can_choose_k:
        advice.append(
            Advice(
                "Compare numbers of clusters, with the same data flags:",
                "gpustab select-k FILE --criterion cic",
            )
        )
    if n_noise := np.count_nonzero((votes.labels < 0) & (votes.p_noise > 0)):
        findings.append(f"{n_noise:,} items are voted noise.")
    title = f"{percent(share).capitalize()} of the items get at least {_SURE:.0%} of the votes"
    title += " for one cluster"
    return Report(
        votes._basis.before[0].removesuffix(".") if votes._basis.trivial else title,
        findings + votes._basis.after,
        advice,
        figures,
        table,
        {
            "Probability": "The mean share of votes that the cluster's items gave it.",
            "GSD": "Their mean generalised silhouette.",
        },
    )
