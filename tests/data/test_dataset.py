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


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_converts_its_data_once(call, dtype, monkeypatch):
    converted, convert = [], conversion.as_floats
    monkeypatch.setattr(
        conversion, "as_floats", lambda X, *rest: converted.append(X) or convert(X, *rest)
    )
    X = pd.DataFrame(gs.datasets.make_gaussians_on_circle(60, 0)[0].astype(dtype))
    CALLS[call](X)
    assert [given is X for given in converted if isinstance(given, pd.DataFrame)] == [True]
    assert converted[0] is X
    takes_in_a_sample = call in ("select_k", "CoreClustering")  # For the test of mixing.
    widens = dtype is np.float32 and call in (
        "every kind of criterion",
        "an estimator's late labels",
    )
    assert len(converted) == 1 + takes_in_a_sample + widens
