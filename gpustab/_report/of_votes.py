"""The report of votes."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._report import profiles
from gpustab._report.known import Known, has_k, same_clusterer
from gpustab._report.page import Advice, Figure, Profile, Report, Step
from gpustab._report.wording import clusters, joined, percent
from gpustab._voting.votes import Votes

_SURE = 0.9
_GLOSSARY = {
    "Probability": "The mean share of votes that the cluster's items gave it.",
    "GSD": "Their mean generalised silhouette.",
}


def report_of_votes(votes: Votes, known: Known, n_threads: int) -> Report:
    table = votes.summary().reset_index()
    table.columns = table.columns.str.capitalize().str.replace("Gsd", "GSD")
    if votes.cluster_names is not None:
        table["Cluster"] = votes._shown_names
    is_sure = (votes.probabilities.max(axis=1) >= _SURE) & (votes.labels >= 0)
    descriptions = profiles.Descriptions(known, votes.labels, votes.labels >= 0, n_threads)
    title = f"{percent(is_sure.mean()).capitalize()} of the items get at least {_SURE:.0%} of the "
    title += "votes for one cluster"
    return Report(
        votes._basis.before[0].removesuffix(".") if votes._basis.trivial else title,
        _findings(votes, table) + votes._basis.after,
        _advice(votes),
        descriptions.figures(votes._shown_names) + _figures(votes),
        table,
        _GLOSSARY,
        [
            _profile(votes, cluster, is_sure, descriptions)
            for cluster in profiles.largest(table["Size"].to_numpy())
        ],
        int(np.count_nonzero(table["Size"])),
        _doubtful(votes, known, np.flatnonzero(~is_sure & (votes.labels >= 0))),
    )


def _findings(votes: Votes, table: pd.DataFrame) -> list[str]:
    is_firm = table["Probability"] >= _SURE
    findings = [
        f"{clusters(names)} {'win their' if names[1:] else 'wins its'} items with {words} {_SURE:.0%} of "
        "the votes on average."
        for chosen, words in ((is_firm, "at least"), (~is_firm & (table["Size"] > 0), "less than"))
        if (names := table["Cluster"][chosen].tolist())
    ]
    findings.append(f"{votes.n_replicates:,} resamples voted. The CIC is {votes.cic:.3f} bits.")
    if n_noise := np.count_nonzero((votes.labels < 0) & (votes.p_noise > 0)):
        findings.append(f"{n_noise:,} items are voted noise.")
    return findings


def _profile(
    votes: Votes, cluster: int, is_sure: np.ndarray, descriptions: profiles.Descriptions
) -> Profile:
    names, members = votes._shown_names, np.flatnonzero(votes.labels == cluster)
    shares = votes.probabilities[members].mean(axis=0)
    won, shares[cluster], sentences = shares[cluster], 0, descriptions.of(cluster)
    if others := profiles.partners(shares, profiles.WORTH_SAYING / 5):
        texts = [f"{percent(shares[other])} to cluster {names[other]}" for other in others]
        sentences.append(f"Of its items' votes, it loses {joined(texts)}.")
    size = profiles.size_of(len(members), len(is_sure))
    return Profile(
        f"Cluster {names[cluster]}",
        f"wins {percent(won)} of their votes",
        won >= _SURE,
        f"{size}, {np.count_nonzero(is_sure[members]):,} of them sure.",
        sentences,
    )


def _doubtful(votes: Votes, known: Known, items: np.ndarray) -> pd.DataFrame:
    others = votes.probabilities.copy()
    others[np.arange(len(others)), votes.labels] = 0
    second = others.max(axis=1)
    runners_up = np.where(second > 0, others.argmax(axis=1), -1)
    columns = {
        "Cluster": profiles.names_of(votes.labels, votes._shown_names),
        "Votes": votes.probabilities.max(axis=1),
        "Runner-up": profiles.names_of(runners_up, votes._shown_names),
        "Goes there": second,
    }
    return profiles.doubtful_items(known, items, -votes.gsd, columns)


def _advice(votes: Votes) -> list[Advice]:
    advice = [Advice("Each item's probabilities are in", Step(None, "items.csv", "votes.items()"))]
    if has_k(votes._settings):
        call = f'gs.select_k(X, criterion="cic"{same_clusterer(votes._settings)})'
        step = Step("select-k", {"k": None, "criterion": "cic"}, call)
        advice.append(Advice("Compare numbers of clusters:", step))
    return advice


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
