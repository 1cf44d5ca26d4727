"""New rows with filled or unknown values, and models that were edited."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._ensemble.archive import read_archive, write_archive
from tests.model.test_assign import fitted
from tests.model.test_saved_model import FORMAT_1, customers

PREPARE = gs.Preparation(missing="median", categorical="onehot", scale=True)


@pytest.fixture(scope="module")
def model():
    return fitted(customers(150, 0), prepare=PREPARE)


def test_a_row_with_a_filled_value_is_counted_and_not_core(model, command, tmp_path):
    new = customers(60, 1)
    table = model.assign(new)
    assert_array_equal(table["n_unknown"], new["age"].isna())
    assert "core" not in table["status"][new["age"].isna()].tolist()
    assert (table["status"] == "core").mean() > 0.5
    model.save(tmp_path / "model.npz")
    new.to_csv(tmp_path / "new.csv", index=False)
    done = command("predict", tmp_path / "model.npz", tmp_path / "new.csv", "--json")
    assert json.loads(done.stdout)["filled_values"] == {"age": new["age"].isna().sum()}


def test_no_row_with_an_unseen_category_is_core(model):
    with pytest.warns(gs.StabilityWarning, match="60 in 'region'"):
        assert "core" not in model.assign(customers(60, 1).assign(region="east"))["status"].tolist()


def test_a_column_that_is_mostly_empty_is_refused_unless_it_always_was(model):
    new = customers(60, 1)
    new.loc[20:, "spend"] = None
    with pytest.raises(ValueError, match=r"mostly empty in the new data: 'spend' \(67%\)"):
        model.assign(new)
    assert len(model.assign(new[-1:])) == 1
    assert len(fitted(new, prepare=PREPARE).assign(new)) == 60


def test_truecluster_places_no_novel_row():
    assert fitted(kind=gs.TrueCluster).predict([[1e6, 0, 0, 0], [3.5, 0, 0, 0]]).clip(
        max=0
    ).tolist() == [-1, 0]


def with_one_nan(array):
    array = array.copy()
    array.flat[0] = np.nan
    return array


@pytest.mark.parametrize(
    "edit",
    [
        lambda header, arrays: arrays.pop("recipe_means"),
        lambda header, arrays: header.update(alpha=7),
        lambda header, arrays: arrays.update(voters_centres=arrays["voters_centres"] * np.nan),
        lambda header, arrays: arrays.update(voters_centres=with_one_nan(arrays["voters_centres"])),
        lambda header, arrays: arrays.update(span_limits=with_one_nan(arrays["span_limits"])),
        lambda header, arrays: arrays.update(matching_homes=arrays["matching_homes"] + 9),
    ],
)
def test_an_edited_model_is_refused_as_damaged(model, edit, tmp_path):
    model.save(path := tmp_path / "model.npz")
    for source in (path, FORMAT_1 / "models/centres.npz"):
        with read_archive(source, "model") as (header, arrays):
            edit(header, arrays)
        write_archive(tmp_path / "edited.npz", "model", header, arrays)
        with pytest.raises(ValueError, match="damaged"):
            gs.load_model(tmp_path / "edited.npz")
