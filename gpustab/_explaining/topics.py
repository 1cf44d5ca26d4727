"""The key words and the typical texts of each cluster."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.identities import identified
from gpustab._data.labels import as_vector, members_of_clusters
from gpustab._utils.checks import check_count, check_result

Array = np.ndarray

N_WORDS = 5
N_TYPICAL = 3
_MAX_TEXTS = 100_000
_FEWEST_READ = 50
_LEAST_RATIO = 1.5
_MAX_CHARACTERS = 2000
# Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han.
_UNSPACED = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
# Python's \w lacks the combining marks, without which Indian scripts would fall apart.
_WORD = re.compile(
    f"(?:[^\\W_{_UNSPACED}]|[\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0963\u0970-\u0dff]){{2,}}"
)
_PAIR = re.compile(f"(?=([{_UNSPACED}]{{2}}))")


def topics(
    cores: Cores, texts: Any, *, n_words: int = N_WORDS, n_typical: int = N_TYPICAL
) -> pd.DataFrame:
    """Say what each cluster's texts are about, from those of its core.

    Parameters
    ----------
    cores : Cores
    texts : (n,) sequence of str
        A text for each item. A Series is aligned by its index. Missing ones are passed over.
    n_words, n_typical : int
        How many to give for each cluster.

    Returns
    -------
    DataFrame
        A row per ``cluster``. ``words`` lists those that many of its texts have, and few others do. In
        scripts without spaces they are pairs of characters. ``typical`` lists the texts that are most made
        up of such words.

    Examples
    --------
    >>> import gpustab as gs
    >>> cores = gs.find_cores(gs.Ensemble.from_labels(50 * [[0, 0, 1, 1]]))
    >>> texts = ["my card is lost", "a new card", "my parcel is late", "a wet parcel"]
    >>> gs.topics(cores, texts)["words"].tolist()
    [['card'], ['parcel']]
    """
    check_result(cores, Cores, "find_cores")
    fit = cores.ensemble
    counts = check_count("n_words", n_words), check_count("n_typical", n_typical)
    table = topics_of(
        cores.labels, len(cores.exact), texts_of_items(fit, len(cores.labels), texts), *counts
    )
    return identified(table, fit.cluster_names, fit.origin.numbering)


def texts_of_items(fit: Any, n_items: int, texts: Any) -> Array:
    return as_vector("texts", fit.origin.of_items("texts", texts, fit.item_names), n_items)


def _tokens(text: str) -> list[str]:
    return _WORD.findall(text) + ([] if text.isascii() else _PAIR.findall(text))


def topics_of(
    labels: Array, n_clusters: int, texts: Array, n_words: int = N_WORDS, n_typical: int = N_TYPICAL
) -> pd.DataFrame:
    """Of large clusters, a sample is read."""
    from sklearn.feature_extraction.text import CountVectorizer
    from sklearn.preprocessing import normalize

    generator = np.random.default_rng(0)
    n_read = max(_MAX_TEXTS // max(n_clusters, 1), _FEWEST_READ)
    members = members_of_clusters(np.where(pd.isna(texts), -1, labels))
    # Copies of one text count once, or they would make all its words key words.
    samples = [
        [*dict.fromkeys(map(str, texts[generator.permutation(items)[:n_read]]))]
        for items in members
    ]
    samples += [[]] * (n_clusters - len(samples))
    read = [text[:_MAX_CHARACTERS] for sample in samples for text in sample]
    if not any(map(_tokens, read)):
        raise ValueError(
            "The texts of the cores hold no words. Check that they are the right column."
        )
    vectorizer = CountVectorizer(tokenizer=_tokens, token_pattern=None, binary=True)
    has_word = vectorizer.fit_transform(read)
    vocabulary = vectorizer.get_feature_names_out()
    totals = np.ravel(has_word.sum(axis=0))
    rows = []
    start = 0
    for cluster, sample in enumerate(samples):
        inside = has_word[start : start + len(sample)]
        start += len(sample)
        words, counts = np.unique(inside.indices, return_counts=True)
        shares = counts / max(len(sample), 1)
        outside = (totals[words] - counts + 0.5) / (len(read) - len(sample) + 1)
        # Each word's part in the divergence of the cluster's texts from the others.
        is_telling = (counts >= min(2, len(sample))) & (shares > _LEAST_RATIO * outside)
        scores = shares * np.log(shares / outside) * is_telling
        best = np.argsort(-scores, kind="stable")[: min(n_words, np.count_nonzero(scores))]
        likeness = normalize(inside)[:, words] @ scores if sample else np.empty(0)
        typical = [sample[at] for at in np.argsort(-likeness, kind="stable")[:n_typical]]
        rows.append((cluster, vocabulary[words[best]].tolist(), typical))
    return pd.DataFrame(rows, columns=["cluster", "words", "typical"])
