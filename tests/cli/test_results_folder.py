"""A results folder holds one run, and gives away no row unasked."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpustab as gs

KINDS = np.arange(90) % 3
BLOBS = np.random.default_rng(0).normal(12 * np.eye(3)[KINDS]).round(2)
FAR = [731.25, -402.5, 618.75]


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, rows=BLOBS):
        pd.DataFrame(rows).add_prefix("x").to_csv("data.csv", index=False)
        return command(*words.split(), "data.csv", "--replicates", 64, "--no-scale", "--out", "o")

    return run


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_earlier_runs_files_go_and_the_users_stay(run, tmp_path):
    run("select-k -k 2-4")
    run("cores -k 3")
    fit = [
        "ensemble.npz",
        "items.csv",
        "markers.csv",
        "model.npz",
        "profiles.csv",
        "report.html",
        "summary.json",
    ]
    assert names_in(tmp_path / "o") == fit
    for name in ("scores.csv", "notes.txt"):
        (tmp_path / "o" / name).write_text("mine")
    assert "Removed model.npz" in run("cores -k 2 --clusterer pam").stdout
    assert {*names_in(tmp_path / "o")} == {*fit, "scores.csv", "notes.txt"} - {"model.npz"}


def test_a_run_that_fails_removes_nothing_and_predict_replaces_no_fit(run, command, tmp_path):
    run("cores -k 3")
    before = {path.name: path.read_bytes() for path in (tmp_path / "o").iterdir()}
    assert run("cores -k 300 --clusterer pam").returncode == 1
    (tmp_path / "model.npz").write_bytes(before["model.npz"])
    assert (
        "holds the results of a fit"
        in command("predict", "model.npz", "data.csv", "--out", "o").stderr
    )
    assert {path.name: path.read_bytes() for path in (tmp_path / "o").iterdir()} == before
    for _ in range(2):
        assert command("predict", "model.npz", "data.csv", "--out", "p").returncode == 0


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("outliers", [[FAR], [FAR] * 4, [FAR, np.add(FAR, 3)]])
def test_no_mean_gives_an_outlier_away(run, tmp_path, k, outliers):
    assert "only --model writes it" in run(f"cores -k {k}", np.r_[BLOBS, outliers]).stdout
    assert "model.npz" not in names_in(tmp_path / "o")
    markers = pd.read_csv("o/markers.csv")
    items = pd.read_csv("o/items.csv")[:90]
    is_shown = items.groupby(["cluster", "status"])["cluster"].transform("size") >= 3
    assert len(markers) == (9 if k == 4 else 0)
    for row in markers.itertuples():  # Or the outliers would follow by subtraction.
        expected = BLOBS[is_shown & (items["cluster"] != row.cluster), int(row.feature[1:])].mean()
        assert_allclose(row.mean_outside, expected, rtol=1e-5)
    run(f"cores -k {k} --model", np.r_[BLOBS, outliers])
    assert gs.load_model("o/model.npz").holds_rows


def test_a_replicates_centre_of_two_distinct_rows_is_withheld(run):
    outliers = np.add([[0, 0, 0], [0, 0, 0], [1, 0, 0]], [38, 0, 0])
    run("cores -k 3", np.r_[BLOBS, outliers])
    labels = gs.Ensemble.load("o/ensemble.npz").labels
    assert ((labels == labels[:, -1:]).sum(axis=1) == 3).any()
    with np.load("o/model.npz") as stored:
        assert np.nanmax(stored["voters_centres"]) < 38


def test_the_run_says_when_its_figure_is_the_data(run):
    assert "show every row" in run("cores -k 3", BLOBS[:, :2]).stdout
    assert "show every row" not in run("cores -k 3").stdout


def test_only_what_a_spreadsheet_would_run_gets_an_apostrophe(command, tmp_path):
    plain = ["01005", "SEPT2", "1e5", "-3", "'x", "7" * 30_000 + "x"]
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)"]
    table = pd.DataFrame({"id": plain + formulas, "x": np.arange(10) ** 2})
    table.to_csv(tmp_path / "data.csv", index=False)
    command("cores", tmp_path / "data.csv", "-k", 1, "--replicates", 64, "--out", tmp_path)
    written = pd.read_csv(tmp_path / "items.csv", dtype=str)["id"].tolist()
    assert written == plain + [f"'{text}" for text in formulas]


@pytest.mark.parametrize("mark", ["NA", ""])
def test_an_item_without_a_reference_label_has_no_cluster(command, tmp_path, mark):
    own = np.where(np.arange(90) < 9, mark, KINDS.astype(str))
    pd.DataFrame(BLOBS).add_prefix("x").assign(own=own).to_csv(tmp_path / "data.csv", index=False)
    done = command(
        "cores", tmp_path / "data.csv", "--reference", "own", "--replicates", 64, "--json"
    )
    summary = json.loads(done.stdout)
    assert (summary["verdicts"], summary["noise_fraction"]) == (["holds"] * 3, 0.1)


@pytest.mark.parametrize(
    "words",
    [
        "cores data.npy -k 3 --decimal ,",
        "cores data.npy -k 3 --sheet one",
        "cores data.npy --population data.npy -k 3 --replicates 9",
        "cores data.npy --population data.npy -k 3 --backend numpy",
        "cores --example iris --clusterer svm -k 2",
        "select-k data.npy --alpha 0.2",
    ],
)
def test_a_flag_that_does_not_apply_is_a_usage_error(command, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", BLOBS)
    done = command(*words.split())
    assert (done.returncode, "appl" in done.stderr) == (2, True)
