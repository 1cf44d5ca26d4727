"""With groups, it is they that count as evidence."""

import numpy as np
import pandas as pd
import pytest

import gpustab as gs
from gpustab import resamplers
from tests.cases import assert_same_ensemble

OPTIONS = {"n_replicates": 64, "random_state": 0}
ONE_GROUP = "comes from one group"


def repeated_measures(subjects, generator):
    groups = np.arange(len(subjects)).repeat(15)
    return generator.normal(subjects[groups], 0.2), groups


def cells_of_donors(n_donors):
    """Every donor has two types of cell, and only the first has a third."""
    generator = np.random.default_rng(0)
    types = np.arange(600) % 3
    donors = np.where(types == 2, 0, generator.integers(n_donors, size=600))
    return generator.normal(12 * np.eye(3)[types]), donors, types


def test_repeated_measures_of_one_cloud_seldom_show_gaps():
    n_divided = n_apart = 0
    for seed in range(6):
        generator = np.random.default_rng(seed)
        X, groups = repeated_measures(generator.normal(size=(30, 6)), generator)
        choice = gs.select_k(X, range(2, 7), groups=groups, **OPTIONS)
        n_divided += choice.best is not None
        n_apart += (choice.evidence["undecided"] + choice.evidence["continuous"] == 0).sum()
    assert n_divided + n_apart <= 1


def test_clusters_of_subjects_are_still_found():
    generator = np.random.default_rng(0)
    X, groups = repeated_measures(generator.normal(10 * np.eye(3).repeat(15, axis=0)), generator)
    cores = gs.CoreClustering("auto", **OPTIONS).fit(X, groups=groups).cores_
    assert cores.verdicts == 3 * ["holds"]


@pytest.mark.parametrize("n_donors", [2, 8])
def test_a_cluster_of_one_donor_says_so_also_from_a_file(n_donors, tmp_path):
    X, donors, types = cells_of_donors(n_donors)
    gs.fit_ensemble(X, clusterer="leiden", reference=types, groups=donors, **OPTIONS).save(
        tmp_path / "e"
    )
    ensemble = gs.Ensemble.load(tmp_path / "e")
    assert ensemble.of_one_group == (2,)
    cores = gs.find_cores(ensemble)
    assert cores.verdicts[2] == ONE_GROUP
    assert ONE_GROUP not in cores.verdicts[:2]
    assert ("drawn within each" in repr(cores)) == (n_donors == 2)


def test_a_few_groups_are_drawn_within_and_the_others_hold():
    X, donors, _ = cells_of_donors(2)
    cores = gs.CoreClustering(3, resampler="subsample", **OPTIONS).fit(X, groups=donors).cores_
    assert cores.verdicts == ["holds", "holds", ONE_GROUP]
    for donor in (0, 1):
        n_drawn = cores.ensemble.in_bag[:, donors == donor].sum(axis=1)
        assert (n_drawn == round(0.8 * np.sum(donors == donor))).all()


def test_a_group_that_has_most_of_the_data_marks_no_cluster():
    X, _, _ = cells_of_donors(2)
    cores = gs.CoreClustering(3, **OPTIONS).fit(X, groups=np.arange(600) < 30).cores_
    assert cores.verdicts == 3 * ["holds"]


def test_a_checkpoint_that_drew_a_few_groups_whole_goes_on_so(tmp_path, monkeypatch):
    X, donors, _ = cells_of_donors(4)
    with monkeypatch.context() as earlier:
        earlier.setattr(resamplers, "are_too_few_to_draw", lambda groups: False)
        gs.fit_ensemble(X, 2, groups=donors, checkpoint=tmp_path, n_replicates=10, random_state=0)
        expected = gs.fit_ensemble(X, 2, groups=donors, **OPTIONS)
    resumed = gs.fit_ensemble(X, 2, groups=donors, checkpoint=tmp_path, **OPTIONS)
    assert_same_ensemble(resumed, expected)


def test_new_candidates_of_such_a_checkpoint_draw_them_whole_too(tmp_path, monkeypatch):
    X, donors, _ = cells_of_donors(4)
    options = {"groups": donors, "checkpoint": tmp_path, "criterion": "pac", **OPTIONS}
    with monkeypatch.context() as earlier:
        earlier.setattr(resamplers, "are_too_few_to_draw", lambda groups: False)
        first = gs.select(X, gs.grid("leiden", resolution=[0.5, 1]), **options)
    for ensemble in gs.select(
        X, gs.grid("leiden", resolution=[0.7, 0.9]), **options
    ).ensembles.values():
        assert (ensemble.in_bag == first.ensembles["resolution=1"].in_bag).all()
        assert "drawn_within_groups" not in ensemble.settings


def test_subjects_that_are_listed_in_turn_have_a_neck():
    X, rings = gs.datasets.make_rings(600, 0)
    order = np.argsort(pd.Series(rings).groupby(rings).cumcount(), kind="stable")
    groups = np.arange(600) // 20 * 2 + rings[order]
    single = gs.clusterers.Hierarchical(2, linkage="single")
    assert (
        gs.separation(gs.fit_ensemble(X[order], clusterer=single, groups=groups, **OPTIONS))[
            "neck"
        ][0]
        == 0
    )
