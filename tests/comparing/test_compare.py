"""What became of each cluster, and whether that is more than chance."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import gpustab as gs

OPTIONS = {"n_replicates": 64, "random_state": 0}


def naive_jaccard(a, b, first, second):
    ours, theirs = {*np.flatnonzero(a == first)}, {*np.flatnonzero(b == second)}
    return len(ours & theirs) / len(ours | theirs)


@pytest.mark.parametrize("seed", range(10))
def test_planted_fates(seed):
    generator = np.random.default_rng(seed)
    plan = {
        "kept": (["kept"], "same"),
        "halved": (["left", "right"], "split"),
        "one": (["both"], "merged"),
        "two": (["both"], "merged"),
        "worn": (["worn", "worn", -1], "changed"),
        "lost": ([-1], "gone"),
        -1: (["fresh"], "new"),
    }
    a = np.repeat(np.array([*plan], object), generator.integers(200, 400, len(plan)))
    b = np.array(
        [(options := plan[name][0])[at % len(options)] for at, name in enumerate(a)], object
    )
    strays = generator.choice(len(a), 30)
    b[strays] = generator.permutation(b[strays])
    found = gs.compare(pd.Series(a), pd.Series(b).sample(frac=1, random_state=seed))
    expected = {
        (None if name == -1 else name, None if fate == "gone" else partner, fate)
        for name, (partners, fate) in plan.items()
        for partner in partners
        if partner != -1 or fate == "gone"
    }
    assert {*found.clusters[["a", "b", "fate"]].itertuples(index=False, name=None)} == expected
    for row in found.clusters.dropna().itertuples():
        assert row.jaccard == pytest.approx(naive_jaccard(a, b, row.a, row.b))
    assert found.ari == pytest.approx(adjusted_rand_score(a.astype(str), b.astype(str)))
    assert "is_real" not in found.clusters


def test_only_shared_items_count():
    a = pd.Series([0] * 6 + [1] * 6, range(12))
    b = pd.Series([None] + [5] * 5 + [7] * 6, range(6, 18))
    found = gs.compare(a, b)
    assert (found.n_shared, found.clusters["fate"].tolist()) == (5, ["gone", "same", "new"])
    with pytest.raises(ValueError, match="share no items"):
        gs.compare(a[:6], b)
    with pytest.raises(ValueError, match="no names"):
        gs.compare([0, 1], [0, 1, 1])
    with pytest.raises(ValueError, match="same name"):
        gs.compare(a, b.set_axis([1] * 12))


def month(seed, kinds=(0, 1, 2, 3), is_split=False):
    generator = np.random.default_rng(seed)
    kind = generator.choice(kinds, 300)
    X = generator.normal(14 * np.eye(5)[kind])
    X[:, 4] += 7 * is_split * (kind == 1) * (generator.random(300) < 0.4)
    ids = pd.Index([f"c{seed}-{at}" for at in range(300)], name="id")
    return pd.DataFrame(X, ids, [*"abcde"]), kind


def test_a_real_split_is_told_from_a_cut_that_wanders():
    X, _ = month(0, is_split=True)
    coarse, fine = (gs.CoreClustering(k, **OPTIONS).fit(X) for k in (4, 5))
    table = gs.compare(coarse.cores_, fine.cores_).clusters
    assert table.loc[table["is_real"], "fate"].tolist() == ["split", "split"]
    cloud = np.random.default_rng(0).normal(size=(800, 6))
    halves = [gs.CoreClustering(5, **OPTIONS).fit(part) for part in (cloud[:400], cloud[400:])]
    table = gs.compare(*halves, X=cloud).clusters
    assert (table["fate"] != "same").any()
    assert not table["is_real"].any()


def test_numbers_and_names_are_kept_and_never_used_again(tmp_path):
    X, kinds = month(0)
    first = gs.CoreClustering(4, **OPTIONS).fit(X)
    numbers = pd.Series(first.cores_.reference).groupby(kinds).first()
    first.rename({3: "Students"}).save(tmp_path / "first.npz")
    later, kinds = month(1, numbers.index[numbers != 1])
    second = gs.CoreClustering(3, follow=gs.load_model(tmp_path / "first.npz"), **OPTIONS).fit(
        later
    )
    second.save(tmp_path / "second.npz")
    second.ensemble_.save(tmp_path / "ensemble.npz")
    reopened = gs.Ensemble.load(tmp_path / "ensemble.npz")
    model = gs.load_model(tmp_path / "second.npz")
    for found in (
        second.labels_,
        second.predict(later),
        model.assign(later)["cluster"],
        gs.find_cores(reopened).items()["cluster"],
        gs.vote(reopened).items()["cluster"],
    ):
        assert list(found) == numbers[kinds].tolist()
    assert second.summary()["name"].to_dict() == {0: "0", 2: "2", 3: "Students"}
    assert (
        {*gs.markers(second.cores_, later)["cluster"]}
        == {*model.drift(later).clusters.index}
        == {0, 2, 3}
    )
    assert {*second.cores_.separation[["a", "b"]].to_numpy().ravel()} <= {0, 2, 3}
    gs.report(second.cores_, tmp_path / "report.html", X=later)
    third = gs.CoreClustering(4, follow=second, **OPTIONS).fit(X)
    assert third.summary().index.tolist() == [0, 2, 3, 4]


@pytest.mark.parametrize(
    ("names", "cause"),
    [({7: "x"}, "no cluster 7"), ({0: "x", 1: "x"}, "its own"), ({0: " "}, "some text")],
)
def test_bad_names(names, cause):
    cores = gs.find_cores(gs.Ensemble.from_labels(50 * [[0, 0, 1, 1]]))
    with pytest.raises(ValueError, match=cause):
        cores.rename(names)


def test_three_months_through_the_command(command, tmp_path):
    known = []
    for seed, flags in enumerate(
        [["-k", 4, "--no-scale", "--names", "0=Rich, old,3==1+1"], [], ["-k", 5]]
    ):
        X, kinds = month(seed, is_split=seed == 2)
        X.to_csv(path := tmp_path / f"{seed}.csv")
        flags += ["--follow", tmp_path / f"{seed - 1}/model.npz"] * bool(seed)
        done = command("cores", path, *flags, "--replicates", 64, "--out", tmp_path / str(seed))
        items = pd.read_csv(tmp_path / f"{seed}/items.csv", dtype=str)[["cluster", "cluster_name"]]
        known.append({*items.assign(kind=kinds).itertuples(index=False, name=None)})
    assert {"Rich, old", "'=1+1"} < {name for _, name, _ in known[0]}
    assert known[0] == known[1] == known[2] - {("4", "4", 1)}
    folders = tmp_path / "1", tmp_path / "2"
    assert "share no items" in command("compare", *folders).stderr
    done = command("compare", *folders, "--rows", path, "--out", tmp_path / "changes")
    assert "really changed" in done.stdout
    assert pd.read_csv(tmp_path / "changes/fates.csv")["is_real"].any()
    assert "holds the results of a fit" in command("compare", *folders, "--out", folders[0]).stderr


def test_names_are_given_afterwards_with_no_refit(command, iris_csv, tmp_path):
    command("cores", iris_csv, "-k", 3, "--replicates", 64, "--out", folder := tmp_path / "o")
    command("cores", folder / "ensemble.npz", "--names", "0=Small", "--out", folder)
    assert gs.Ensemble.load(folder / "ensemble.npz").cluster_names[0] == "Small"
    assert (folder / "markers.csv").exists()
    assert "Small" in command("predict", folder / "model.npz", iris_csv).stdout
    assert "Every cluster is the same" in command("compare", folder, folder).stdout


def test_many_columns_against_an_oracle(command, tmp_path):
    generator = np.random.default_rng(0)
    runs = pd.DataFrame({f"run_{k}": np.arange(200) % k for k in (2, 3, 4)})
    runs = runs.mask(generator.random(runs.shape) < 0.1, -1)
    runs.assign(other=1.5).to_csv(path := tmp_path / "labels.csv", index=False)
    command("compare", path, "--columns", "run_*", "--out", tmp_path / "o")
    agreement = json.loads((tmp_path / "o/summary.json").read_text())["agreement"]
    assert agreement["run_2"]["run_4"] == pytest.approx(
        adjusted_rand_score(runs["run_2"], runs["run_4"])
    )
    groups = pd.read_csv(tmp_path / "o/items.csv")["group"].to_numpy()
    labels = runs.to_numpy()
    together = ((labels[:, None] == labels) & (labels >= 0)).all(axis=2)
    assert np.array_equal(
        (groups[:, None] == groups) & (groups >= 0), together & (together.sum(axis=0) >= 5)
    )
    assert "split" in command("compare", path, "--columns", "run_2,run_4").stdout


def test_a_grid_of_methods(command, tmp_path):
    month(0)[0].to_csv(path := tmp_path / "data.csv")
    flags = "--grid", "clusterer=kmeans,hclust", "-k", "3-5", "--replicates", 64, "--json"
    summary = json.loads(command("select", path, *flags, "--linkage", "ward").stdout)
    assert summary["best_k"] == 4
    assert (
        summary["agreement"]["clusterer=kmeans, n_clusters=4"]["clusterer=hclust, n_clusters=4"]
        == 1
    )
    assert "applies to none" in command("select", path, *flags, "--trim", 0.1).stderr


def test_other_items_are_not_matched_by_their_row_numbers():
    fits = [gs.CoreClustering(4, **OPTIONS).fit(month(seed)[0].to_numpy()) for seed in (0, 1)]
    with pytest.raises(ValueError, match="different items"):
        gs.compare(*fits)


def test_a_refit_leaves_out_what_the_first_did(command, tmp_path):
    X, kinds = month(0)
    X.assign(plan=1000 * (np.arange(300) % 2), kind=np.array([*"pqrs"])[kinds]).to_csv(
        path := tmp_path / "data.csv"
    )
    command(
        "cores",
        path,
        "-k",
        3,
        "--label",
        "plan",
        "--where",
        "kind=p,q,r",
        "--replicates",
        64,
        "--out",
        tmp_path / "o",
    )
    done = command("cores", path, "--follow", tmp_path / "o/model.npz", "--replicates", 64)
    assert "3 of 3 clusters keep" in done.stdout
    assert "5 features" in done.stdout
