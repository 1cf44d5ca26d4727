import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from tests import naive
from tests.cases import random_labels


@pytest.mark.parametrize(
    "disguise",
    [
        lambda labels: np.where(labels < 0, -1, labels * 10**12 + 5),
        lambda labels: labels.astype(float),
        lambda labels: labels.astype(str),
        lambda labels: labels.astype(float).astype(str),
        lambda labels: [[f"c{x}" if x >= 0 else -1 for x in row] for row in labels.tolist()],
    ],
)
def test_any_names_for_clusters(disguise):
    labels, in_bag = random_labels(0, 400, 5, 300, noise=0.1)
    ensemble = gs.Ensemble.from_labels(disguise(labels), in_bag)
    assert_array_equal(gs.pair_counts(ensemble), naive.broadcast_pair_counts(labels, in_bag))


def test_missing_labels_are_undrawn_items():
    ensemble = gs.Ensemble.from_labels([["a", None, "b"], ["x", "x", np.nan]])
    assert ensemble.in_bag.tolist() == [[True, False, True], [True, True, False]]


@pytest.mark.parametrize("kind", [int, str])
def test_series_are_matched_by_name_and_a_mask_means_undrawn(kind):
    labels, in_bag = random_labels(0, 40, 20, 3)
    expected, given = naive.broadcast_pair_counts(labels, in_bag), labels.astype(kind)
    samples = [
        pd.Series(row)[drawn].sample(frac=1, random_state=seed)
        for seed, (row, drawn) in enumerate(zip(given, in_bag, strict=True))
    ]
    samples[0] = pd.concat([samples[0]] * 2)
    for runs in (samples, np.ma.masked_array(given, ~in_bag)):
        assert_array_equal(gs.pair_counts(gs.Ensemble.from_labels(runs)), expected)
    backwards = gs.Ensemble.from_labels(samples, reference=pd.Series(labels[0])[::-1])
    assert_array_equal(gs.pair_counts(backwards), np.flip(expected, (1, 2)))


def test_a_reference_and_drawn_items_are_aligned_by_name():
    run = pd.Series([0, 0, 1], list("abc"))
    in_bag = pd.DataFrame(2 * [[False, True, True]], columns=list("cba"))
    for runs in (pd.DataFrame([run, run]), [run, run]):
        ensemble = gs.Ensemble.from_labels(runs, in_bag, run[::-1])
        assert ensemble.reference.tolist() == [0, 0, 1]
        assert ensemble.in_bag[0].tolist() == [True, True, False]


def test_the_reference_keeps_its_names():
    ensemble = gs.Ensemble.from_labels(20 * [[0, 0, 1, 1]], reference=["T", "T", "B", -1])
    assert ensemble.reference.tolist() == [1, 1, 0, -1]
    assert gs.find_cores(ensemble).summary()["name"].tolist() == ["B", "T"]


def test_the_default_reference_is_a_typical_replicate_with_its_gaps_filled():
    truth = np.arange(60) % 3
    labels, in_bag = random_labels(0, 60, 30, 3)
    labels[1:] = (truth + np.arange(29)[:, None]) % 3
    ensemble = gs.Ensemble.from_labels(np.where(in_bag, labels, np.nan))
    assert adjusted_rand_score(ensemble.reference, truth) == 1


def test_an_ensemble_is_its_own_and_read_only():
    labels = np.zeros((2, 3), np.int8)
    ensemble = gs.Ensemble.from_labels(labels)
    labels[0, 0] = 1
    assert not ensemble.labels.any()
    with pytest.raises(ValueError, match="read-only"):
        ensemble.labels[0, 0] = 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1],), "shape"),
        (([[0, 1], [0]],), "one entry per item"),
        (([[0, -2]],), "negative"),
        (([[0.5, 1]],), "fractions"),
        (([[0, 1]], [[True]]), "in_bag"),
        (([[0, None]], [[True, True]]), "Item 1 is drawn"),
        (([[0, 1]], None, [0]), "reference"),
    ],
)
def test_bad_labels(arguments, message):
    with pytest.raises(ValueError, match=message):
        gs.Ensemble.from_labels(*arguments)
