import pickle

import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpustab as gs
from gpustab.clusterers import Hierarchical

SPARSE_CHECKS = dict.fromkeys(
    ["check_estimator_sparse_array", "check_estimator_sparse_matrix"],
    "takes whatever has predict_proba for a classifier of four classes",
)


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@parametrize_with_checks(
    [
        gs.CoreClustering(),
        gs.TrueCluster(n_replicates=40),
        *(getattr(gs.clusterers, name)() for name in gs.clusterers.__all__ if name != "Leiden"),
        gs.clusterers.Leiden(n_neighbors=8),  # Some checks have only ten rows.
    ],
    expected_failed_checks=lambda estimator: (
        SPARSE_CHECKS if hasattr(estimator, "predict_proba") else {}
    ),
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [gs.CoreClustering, gs.TrueCluster])
def test_sparse_data_get_the_same_probabilities(iris, kind):
    model = kind(3, n_replicates=64, random_state=0)
    dense = model.fit(iris).predict_proba(iris)
    assert_array_equal(model.fit(csr_array(iris)).predict_proba(csr_array(iris)), dense)


@pytest.mark.usefixtures("repeatable_backend")
def test_in_a_pipeline_cloned_and_pickled(backend, iris):
    model = gs.CoreClustering(3, n_replicates=60, backend=backend, n_jobs=1, random_state=0)
    model.set_params(clusterer=gs.clusterers.KMeans(), clusterer__n_init=2)
    pipeline = clone(make_pipeline(StandardScaler(), model))
    labels = pipeline.fit_predict(iris)
    ensemble = gs.fit_ensemble(
        scale(iris), 3, clusterer=model.clusterer, n_replicates=60, backend=backend, random_state=0
    )
    assert_array_equal(labels, gs.find_cores(ensemble).labels)
    restored = pickle.loads(pickle.dumps(pipeline))[-1]
    assert restored.summary().equals(pipeline[-1].summary())
    assert_array_equal(gs.find_cores(restored.ensemble_).labels, labels)


def test_a_bad_alpha_fails_before_any_fit(iris):
    with pytest.raises(ValueError, match="alpha"):
        gs.CoreClustering(3, alpha=2, n_replicates=10**12).fit(iris)


def test_cross_validation_cuts_precomputed_distances_both_ways(iris):
    model = gs.CoreClustering(clusterer=Hierarchical(2, metric="precomputed"), n_replicates=60)
    labels = cross_val_predict(
        model.set_params(random_state=0),
        cdist(iris, iris),
        cv=KFold(2, shuffle=True, random_state=0),
    )
    assert len(labels) == len(iris)
    assert (labels[:50] >= 0).all()
