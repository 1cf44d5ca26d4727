"""The data are checked and converted once, however many fits a call makes."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import AgglomerativeClustering

import gpustab as gs
from gpustab._data import conversion

OPTIONS = {"n_replicates": 64, "random_state": 0}
CALLS = {
    "select_k": lambda X: gs.select_k(X, random_state=0),
    "every kind of criterion": lambda X: gs.select_k(
        X, [2, 3, 4], ["cic", "gap", "critical", "prediction_strength"], null_test=True, **OPTIONS
    ),
    "CoreClustering": gs.CoreClustering(random_state=0).fit,
    "TrueCluster": gs.TrueCluster(**OPTIONS).fit,
    "an estimator's late labels": lambda X: gs.vote(
        gs.fit_ensemble(X, 3, clusterer=AgglomerativeClustering(), **OPTIONS)
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_call_converts_its_data_once(call, monkeypatch):
    converted, convert = [], conversion.as_floats
    monkeypatch.setattr(
        conversion, "as_floats", lambda X, *rest: converted.append(X) or convert(X, *rest)
    )
    X = pd.DataFrame(gs.datasets.make_gaussians_on_circle(60, 0)[0].astype(np.float32))
    CALLS[call](X)
    assert [given is X for given in converted if isinstance(given, pd.DataFrame)] == [True]
    assert len(converted) <= 2  # Float32 is widened once, where something needs that.
