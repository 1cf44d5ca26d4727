import errno
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from tests.cases import assert_same_ensemble, wavering_labels

FORMAT_1 = Path(__file__).parents[1] / "formats/1"


@pytest.fixture
def saved(tmp_path):
    gs.Ensemble.from_labels(*wavering_labels(0, 21, 9, 3)).save(tmp_path / "saved")
    return tmp_path / "saved"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(150),
        pd.Index([f"{i:03}" for i in range(150)], name="数据"),
        pd.date_range("2020-01-01", periods=150, freq="h", tz="UTC"),
        pd.MultiIndex.from_product([["a", "b"], np.arange(75) / 2], names=["site", "depth"]),
    ],
)
def test_everything_comes_back(iris, index, tmp_path):
    reference = np.array(["x", "y", -1], object)[np.arange(150) // 50]
    ensemble = gs.fit_ensemble(
        pd.DataFrame(iris, index), 3, reference=reference, clusterer="hclust", n_replicates=5
    )
    ensemble.save(tmp_path / "saved")
    loaded = gs.Ensemble.load(tmp_path / "saved")
    assert_same_ensemble(loaded, ensemble)
    assert loaded.labels.min() == 0  # Undrawn items were labelled before saving.
    assert loaded.cluster_names.tolist() == ["x", "y"]
    assert loaded.item_names.equals(index)
    assert loaded.item_names.names == index.names
    assert_array_equal(np.load(tmp_path / "saved")["labels"], ensemble.labels)


def test_a_file_of_format_1_still_opens(command, tmp_path):
    ensemble = gs.Ensemble.load(FORMAT_1 / "ensemble.npz")
    assert (ensemble.n_replicates, ensemble.settings["seed"]) == (64, 7)
    assert ensemble.item_names.tolist() == ["007", "b", "d", "é", "f", "g"]
    assert ensemble.reference.tolist() == [0, 0, 0, 1, 1, 1]
    assert command("cores", FORMAT_1 / "ensemble.npz", "--out", tmp_path).returncode == 0
    now, then = (pd.read_csv(own / "items.csv", dtype=str) for own in (tmp_path, FORMAT_1))
    then["id"] = then["id"].str.removeprefix("'")  # Ids that no spreadsheet runs are as they came.
    assert now.iloc[:, : then.shape[1]].equals(then)


def test_every_cut_and_every_flipped_byte_is_noticed_or_harmless(saved):
    whole, original, n_noticed = saved.read_bytes(), gs.Ensemble.load(saved), 0
    for size in range(0, len(whole), 7):
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            gs.Ensemble.load(saved)
    for position in range(len(whole)):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            assert_same_ensemble(gs.Ensemble.load(saved), original)
        except ValueError:
            n_noticed += 1
    assert n_noticed > len(whole) / 2


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("header.json", lambda text: text.replace(b'"format": 1', b'"format": 2'), "Upgrade"),
        ("labels.npy", lambda _: npy(np.array([print], object)), "not numeric"),
        ("labels.npy", lambda _: npy(np.full((9, 21), -2, np.int8)), "out of range"),
        ("drawn_bits.npy", lambda _: npy(np.zeros((9, 2), np.uint8)), "do not fit"),
        ("reference.npy", lambda _: npy(np.full(21, 5)), "numbered from 0"),
    ],
)
def test_files_that_are_newer_or_not_ours(saved, name, change, message):
    rewrite(saved, name, change)
    with pytest.raises(ValueError, match=message):
        gs.Ensemble.load(saved)


@pytest.mark.parametrize("name", ["absent/x.npz", "saved/x.npz", "folder"])
def test_an_unwritable_path_is_named_as_the_user_gave_it(tmp_path, name):
    (tmp_path / "saved").touch()
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match=f"{name}'$") as caught:
        gs.Ensemble.from_labels([[0, 1]]).save(tmp_path / name)
    assert ".tmp" not in str(caught.value)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, ensemble = saved.read_bytes(), gs.Ensemble.load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ensemble.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


def test_a_full_disk_is_reported_with_the_name_of_the_file(saved, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    ensemble = gs.Ensemble.load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space") as seen:
        ensemble.save(saved)
    assert seen.value.filename == str(saved)


@pytest.mark.parametrize(("name", "flags"), [("cores", ["--alpha", 0.3]), ("vote", [])])
def test_commands_take_it_in_place_of_data(command, iris_csv, tmp_path, name, flags):
    fitting = "-k", 3, "--label", "species", "--replicates", 64
    command("cores", iris_csv, *fitting, "--out", tmp_path)
    afresh = json.loads(command(name, iris_csv, *fitting, *flags, "--json").stdout)
    iris_csv.unlink()
    reused = json.loads(command(name, tmp_path / "ensemble.npz", *flags, "--json").stdout)
    assert afresh.items() <= reused.items()
    assert command(name, tmp_path / "ensemble.npz", *fitting).returncode == 0
    assert "-k cannot change" in command(name, tmp_path / "ensemble.npz", "-k", 4).stderr
    assert "holds one k" in command("select-k", tmp_path / "ensemble.npz").stderr


def test_a_default_may_be_spelled_out_only_if_the_fit_had_it(command, iris_csv, tmp_path, saved):
    fitting = "-k", 3, "--replicates", 64, "--resampler", "subsample"
    command("cores", iris_csv, *fitting, "--out", tmp_path / "fitted")
    fitted = tmp_path / "fitted/ensemble.npz"
    assert command("vote", fitted, "--clusterer", "kmeans", "--missing", "error").returncode == 0
    assert "--resampler cannot change" in command("vote", fitted, "--resampler", "bootstrap").stderr
    assert command("vote", fitted, "--starts", 10, "--size", ".80").returncode == 0
    for flag, value in (("--starts", 9), ("--size", 0.7), ("--trim", 0.05)):
        assert f"{flag} cannot change" in command("vote", fitted, flag, value).stderr
    # Only a command records its flags.
    assert "--clusterer cannot change" in command("vote", saved, "--clusterer", "kmeans").stderr


def test_distances_have_no_default_metric_and_one_row_is_not_all_rows(command, tmp_path):
    np.save(tmp_path / "D.npy", abs(np.arange(12.0)[:, None] - np.arange(12)) ** 0.5)
    fitting = "-k", 2, "--clusterer", "hclust", "--distances", "--replicates", 64
    assert command("cores", tmp_path / "D.npy", *fitting, "--out", tmp_path).returncode == 0
    fitted = tmp_path / "ensemble.npz"
    assert command("cores", fitted, "--size", "1.0").returncode == 0
    for flag, value in (("--metric", "euclidean"), ("--size", "1")):
        assert f"{flag} cannot change" in command("cores", fitted, flag, value).stderr


@pytest.mark.filterwarnings("always::gpustab.StabilityWarning")
def test_a_checkpoint_does_not_apply_to_it(command, saved, tmp_path):
    done = command("cores", saved, "--checkpoint", tmp_path / "unused")
    assert done.returncode == 2
    assert "--checkpoint does not apply" in done.stderr
