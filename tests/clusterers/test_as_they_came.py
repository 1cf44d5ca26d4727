"""Users' estimators get what they would get alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cluster import DBSCAN, HDBSCAN, KMeans
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

import gpustab as gs

QUICK = {"n_replicates": 12, "random_state": 0, "n_jobs": 1}
KINDS = np.arange(60) % 2
pytestmark = pytest.mark.filterwarnings("ignore:12 replicates are too few")


class ComparesItsJobs(TransformerMixin, BaseEstimator):
    """As UMAP does."""

    def __init__(self, n_jobs=-1):
        self.n_jobs = n_jobs

    def fit(self, X, y=None):
        self.is_parallel_ = self.n_jobs < 0
        return self

    def transform(self, X):
        return X


def test_an_estimator_keeps_its_own_n_jobs():
    X = np.random.default_rng(0).normal(20 * KINDS, size=(2, 60)).T
    clusterer = make_pipeline(ComparesItsJobs(), HDBSCAN(15, copy=True))
    assert_array_equal(gs.fit_ensemble(X, clusterer=clusterer, **QUICK).reference, KINDS)


@pytest.mark.parametrize("form", [pd.Series, list, np.array])
@pytest.mark.parametrize("last", [KMeans(2, n_init=3), DBSCAN(1.2)])
def test_texts_reach_a_pipeline_as_texts(form, last):
    words = np.array([["cat", "dog", "pet", "fur"], ["tax", "loan", "bank", "debt"]])
    generator = np.random.default_rng(0)
    texts = [" ".join(generator.choice(words[kind], 8)) for kind in KINDS]
    model = gs.CoreClustering(clusterer=make_pipeline(TfidfVectorizer(), last), **QUICK)
    assert_array_equal(model.fit(form(texts)).cores_.reference, KINDS)
    assert model.ensemble_.labels.min() == 0
    assert model.assign(form(["bank debt tax", "pet dog cat"]))["cluster"].tolist() == [1, 0]


def test_texts_given_to_k_means_get_a_short_error():
    with pytest.raises(ValueError, match="not numeric") as refusal:
        gs.fit_ensemble(pd.Series(["word " * 1000] * 9), 2)
    assert len(str(refusal.value)) < 200


def test_a_pipeline_sees_the_types_of_the_columns():
    frame = pd.DataFrame({"noise": np.random.default_rng(0).normal(0, 99, 60), "count": KINDS})
    whole = make_column_transformer(("passthrough", make_column_selector(dtype_include="integer")))
    ensemble = gs.fit_ensemble(frame, clusterer=make_pipeline(whole, KMeans(2)), **QUICK)
    assert_array_equal(ensemble.reference, KINDS)


@pytest.mark.parametrize(("rows", "size"), [(..., 1e200), (7, 1e200), (..., 1e-200)])
def test_values_without_squares_are_refused_before_any_fit(rows, size, monkeypatch):
    monkeypatch.delattr(HDBSCAN, "fit")  # It would never end.
    X = np.random.default_rng(0).random((60, 2))
    X[rows] *= size
    with pytest.raises(ValueError, match="whose square this clusterer cannot take"):
        gs.fit_ensemble(X, clusterer="hdbscan")
