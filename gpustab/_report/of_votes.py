"""The report of votes."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._report import profiles
from gpustab._report.descriptions import Descriptions
from gpustab._report.item_data import ItemData
from gpustab._report.listings import Roster, with_listings
from gpustab._report.page import Figure, Profile, Report
from gpustab._utils.wording import joined, percent
from gpustab._voting.findings import SURE, is_sure
from gpustab._voting.votes import Votes

_GLOSSARY = {
    "probability": "The mean share of votes that the cluster's items gave it.",
    "gsd": "Their mean generalised silhouette.",
}


def report_of_votes(votes: Votes, known: ItemData, n_threads: int) -> Report:
    findings = votes.findings(known.classes)
    sizes = findings.table["size"].to_numpy()
    sure = is_sure(votes)
    descriptions = Descriptions(known, votes.labels, votes.labels >= 0, len(sizes), n_threads)
    won = findings.table["probability"].fillna(0).to_numpy()
    report = Report(
        findings,
        descriptions.figures(votes.shown_names) + _figures(votes),
        _GLOSSARY,
        [],
        [
            _profile(votes, cluster, sure, descriptions)
            for cluster in profiles.with_cards(sizes, won >= SURE)
        ],
        int(np.count_nonzero(sizes)),
        _doubtful(votes, known, np.flatnonzero(~sure & (votes.labels >= 0))),
    )
    verdicts = [f"wins {percent(share)} of their votes" for share in won]
    roster = Roster(votes.cluster_numbers, votes.shown_names, sizes, verdicts)
    return with_listings(report, roster, descriptions, votes.origin)


def _profile(votes: Votes, cluster: int, sure: np.ndarray, descriptions: Descriptions) -> Profile:
    names = votes.shown_names
    members = np.flatnonzero(votes.labels == cluster)
    shares = votes.probabilities[members].mean(axis=0)
    won = shares[cluster]
    shares[cluster] = 0
    sentences = descriptions.of(cluster, "", "")
    if others := profiles.partners(shares, profiles.WORTH_SAYING / 5):
        texts = [f"{percent(shares[other])} to cluster {names[other]}" for other in others]
        sentences.append(f"Of its items' votes, it loses {joined(texts)}.")
    size = profiles.size_of(len(members), len(sure))
    return Profile(
        f"Cluster {names[cluster]}",
        f"wins {percent(won)} of their votes",
        won >= SURE,
        f"{size}, {np.count_nonzero(sure[members]):,} of them sure.",
        sentences,
    )


def _doubtful(votes: Votes, known: ItemData, items: np.ndarray) -> pd.DataFrame:
    others = votes.probabilities.copy()
    others[np.arange(len(others)), votes.labels] = 0
    second = others.max(axis=1)
    runners_up = np.where(second > 0, others.argmax(axis=1), -1)
    columns = {
        "Cluster": profiles.names_of(votes.labels, votes.shown_names),
        "Votes": votes.probabilities.max(axis=1),
        "Runner-up": profiles.names_of(runners_up, votes.shown_names),
        "Goes there": second,
    }
    return profiles.doubtful_items(known, items, -votes.gsd, columns)


def _figures(votes: Votes) -> list[Figure]:
    return [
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
