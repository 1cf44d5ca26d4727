"""Models in files, from Python and through the command."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array, save_npz
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpustab as gs
from gpustab._ensemble.archive import read_archive, write_archive
from gpustab.clusterers import PAM
from tests.model.test_assign import NEW, OLD, fitted

FORMAT_1 = Path(__file__).parents[1] / "formats/1"


def customers(n_rows, seed):
    generator, kind = np.random.default_rng(seed), np.arange(n_rows) % 3
    table = pd.DataFrame(
        {
            "customer_id": [f"c{seed}-{at}" for at in range(n_rows)],
            "spend": generator.lognormal(5 + kind, 0.3).round(2),
            "visits": generator.poisson(4 + 10 * (kind == 1)),
            "age": generator.normal(30 + 12 * kind, 5).round(),
            "member": np.where(generator.random(n_rows) < 0.5, "Y", "N"),
            "region": np.array(["west", "north", "south"])[
                (kind + (generator.random(n_rows) < 0.1)) % 3
            ],
        }
    )
    table.loc[5::17, "age"] = table.loc[3::29, "region"] = None
    return table


def test_another_process_gives_identical_answers(python, tmp_path):
    mixed = customers(90, 0).drop(columns="customer_id")
    cases = {
        "kmeans": (fitted(), NEW),
        "votes": (fitted(kind=gs.TrueCluster), NEW),
        "tclust": (fitted(clusterer="tclust"), NEW),
        "tkmeans": (fitted(clusterer="tkmeans"), NEW),
        "leiden": (fitted(k=None, clusterer="leiden"), NEW),
        "sparse": (fitted(csr_array(OLD), None, clusterer=DBSCAN(1.1)), csr_array(NEW)),
        "gower": (fitted(mixed, clusterer=PAM(metric="gower")), customers(40, 1)),
        "distances": (
            fitted(cdist(OLD, OLD), clusterer=PAM(metric="precomputed")),
            cdist(NEW, OLD),
        ),
    }
    for name, (model, _) in cases.items():
        model.save(tmp_path / name)
    pd.to_pickle({name: new for name, (_, new) in cases.items()}, tmp_path / "new")
    script = """import gpustab as gs, pandas as pd
pd.to_pickle({name: gs.load_model(name).assign(new) for name, new in pd.read_pickle("new").items()}, "out")"""
    python(script, cwd=tmp_path)
    for name, table in pd.read_pickle(tmp_path / "out").items():
        model, new = cases[name]
        pd.testing.assert_frame_equal(table, model.assign(new), check_exact=True)
        assert table["cluster"].nunique() > 1


@pytest.mark.parametrize("name", ["centres", "gaussians", "medoids", "drawn_items"])
def test_format_1_still_opens(name):
    expected = pd.read_csv(FORMAT_1 / "models/expected.csv").query("model == @name")
    table = gs.load_model(FORMAT_1 / f"models/{name}.npz").assign(
        pd.read_csv(FORMAT_1 / "models/new.csv")
    )
    # A row that rests on a filled value is no longer core.
    is_lowered = (expected["status"] == "core").to_numpy() & (table.get("n_unknown", 0) > 0)
    assert table["status"].tolist() == np.where(is_lowered, "weak", expected["status"]).tolist()
    numbers = ["cluster", "probability", "runner_up"]
    assert_allclose(table[numbers], expected[numbers], atol=1e-6)


@pytest.mark.parametrize("name", ["centres", "gaussians", "medoids", "drawn_items"])
def test_parts_that_do_not_fit_are_refused(name, tmp_path):
    with read_archive(FORMAT_1 / f"models/{name}.npz", "model") as (header, arrays):
        names = [key for key in arrays if key.startswith(("voters", "matching", "span_limits"))]
    for key in names:
        write_archive(tmp_path / "model.npz", "model", header, arrays | {key: arrays[key][:-1]})
        with pytest.raises(ValueError, match="damaged"):
            gs.load_model(tmp_path / "model.npz")
    with pytest.raises(ValueError, match="'ensemble', not the model"):
        gs.load_model(FORMAT_1 / "ensemble.npz")


@pytest.mark.parametrize(
    ("clusterer", "cure"),
    [
        (make_pipeline(StandardScaler(), gs.clusterers.KMeans()), "last step alone"),
        (PAM(metric=lambda a, b: abs(a - b).sum()), "has a name"),
    ],
)
def test_code_is_used_but_never_stored(clusterer, cure, tmp_path):
    model = fitted(OLD[:60], clusterer=clusterer)
    assert np.mean(model.assign(OLD[:60])["cluster"] == model.cores_.reference) > 0.9
    with pytest.raises(ValueError, match=cure):
        model.save(tmp_path / "model.npz")
    assert not [*tmp_path.iterdir()]


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    customers(150, 0).to_csv("first.csv", index=False)

    def run(arguments):
        more = ["--replicates", 64] * (not arguments.startswith("predict"))
        return command(*arguments.split(), *more)

    return run


def scored(run, table, flags=""):
    table.to_csv("new.csv", index=False)
    done = run(f"predict fit/model.npz new.csv --out scored {flags}")
    assert done.returncode == 0, done.stderr
    return pd.read_csv("scored/items.csv", index_col="row")


@pytest.mark.parametrize(
    "arguments",
    [
        "cores --missing median --categorical onehot",
        "cores --missing median --categorical onehot --log --top-features 3 --scale --pca 3",
        "cores --missing drop-features --log",
        "cores --missing drop --clusterer tkmeans",
        "cores --clusterer pam --metric gower --model",
        "vote --missing median --categorical onehot",
        "vote --missing median --no-predict",
    ],
)
def test_the_command_scores_a_mixed_table_as_it_did_the_first(run, arguments):
    assert run(f"{arguments} first.csv -k 3 --out fit").returncode == 0
    first, again = pd.read_csv("fit/items.csv"), scored(run, customers(150, 0).iloc[:, ::-1])
    assert again["id"].equals(first["id"])
    is_firm = first["status"] == "core" if "status" in first else first["gsd"] > 0.8
    assert_array_equal(again["cluster"][is_firm], first["cluster"][is_firm])
    items, is_kept = scored(run, new := customers(60, 1)), slice(None)
    if "drop " in arguments:
        is_kept = new["age"].notna()
        assert_array_equal(items["status"] != "dropped", is_kept)
    table = gs.load_model("fit/model.npz").assign(new[is_kept])
    assert table["status"].tolist() == items["status"][is_kept].tolist()
    assert_allclose(table.iloc[:, :3], items[table.columns[:3]][is_kept].astype(float), rtol=1e-5)
    assert scored(run, new[:1]).astype(object).equals(items[:1].astype(object))


def test_the_preparation_is_the_first_files(run):
    run("cores first.csv -k 3 --missing median --log --scale --pca 2 --out fit")
    first, new = (customers(*own).iloc[:, 1:5] for own in ((150, 0), (60, 1)))
    first, new = (own.assign(member=own["member"] == "Y").astype(float) for own in (first, new))
    new.loc[:9, "spend"] = None  # The first data had no gap there.
    logs, new_logs = (np.log1p(own.fillna(first.median())).to_numpy() for own in (first, new))
    steps = make_pipeline(StandardScaler(), PCA(2))
    expected = fitted(steps.fit_transform(logs)).assign(steps.transform(new_logs))
    items = scored(run, new)
    assert_allclose(items["probability"], expected["probability"], rtol=1e-5)
    assert_array_equal(items["cluster"], expected["cluster"])


def test_the_summary_compares_shares_and_counts_what_is_new(run):
    run("cores first.csv -k 3 --missing median --categorical onehot --out fit")
    new = customers(120, 1)[::3].reset_index(drop=True)
    new.loc[:3, "spend"], new.loc[10:12, "region"] = 1e6, "east"
    with pytest.warns(gs.StabilityWarning, match="3 in 'region'"):
        gs.load_model("fit/model.npz").assign(new)
    new.to_csv("new.csv", index=False)
    with warnings.catch_warnings(action="always"):
        summary = json.loads(run("predict fit/model.npz new.csv --json").stdout)
    sizes = json.loads(Path("fit/summary.json").read_text())["cluster_sizes"]
    assert summary["unseen_categories"] == {"region": 3}
    assert (summary["novel_fraction"], summary["first_novel_fraction"] < 0.02) == (0.1, True)
    assert_allclose(summary["cluster_first_shares"], np.divide(sizes, 150))
    assert summary["cluster_shares"][0] > 0.8


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda table: table.rename(columns={"spend": "spent"}), "", "'spend'. If 'spent' is"),
        (lambda table: table.assign(visits="many"), "", "column 'visits') holds 'many'"),
        (lambda table: table.assign(spend=-1), "", "'spend' has negative"),
        (lambda table: table, "--missing error", "is missing or infinite"),
        (lambda table: table, "--out fit", "beside the model"),
    ],
)
def test_what_cannot_be_scored_is_named(run, change, flags, message):
    run("cores first.csv -k 3 --missing median --log --out fit")
    change(customers(30, 1)).to_csv("new.csv", index=False)
    assert message in run(f"predict fit/model.npz new.csv {flags}").stderr


@pytest.mark.parametrize("method", ["pam -k 3", "hclust -k 3", "leiden"])
def test_rows_are_written_only_when_asked_for(run, method):
    arguments = f"cores first.csv --missing median --no-scale --out fit --clusterer {method}"
    assert "only --model writes it" in run(arguments).stdout
    assert not Path("fit/model.npz").exists()
    assert "holds rows of the data" in run(f"{arguments} --model").stdout
    assert gs.load_model("fit/model.npz").holds_rows
    assert len(scored(run, customers(30, 1))) == 30


def test_an_outlier_is_never_written_as_a_centre(run):
    np.save("first.npy", np.r_[OLD, [[31.25, 0, 0, 0]]])
    run("cores first.npy -k 3 --out fit")
    labels = (ensemble := gs.Ensemble.load("fit/ensemble.npz")).labels
    assert ((labels == labels[:, -1:]).sum(axis=1) == 1).any(where=ensemble.in_bag[:, -1])
    with np.load("fit/model.npz") as stored:
        assert not any(31.25 in stored[name] for name in stored if name != "header.json")
    assert "only --model" in run("cores first.npy -k 4 --out four").stdout


def test_matrices_of_genes_are_matched_by_name_or_number(run):
    counts = np.random.default_rng(0).poisson(
        np.repeat(1 + 9 * np.eye(3), 4, axis=1)[np.arange(60) % 3]
    )
    genes = pd.DataFrame(counts.T, [*"abcdefghij", "a", "k"]).add_prefix("sample ")
    genes.to_csv("first.csv")
    genes.iloc[[*range(1, 10), 0, 11, 10], 30:].to_csv("new.csv")
    save_npz("first.npz", csr_array(counts))
    save_npz("new.npz", csr_array(counts[30:]))
    for kind, flags in (("csv", "--transpose"), ("npz", "--pca 3 --scale")):
        run(f"cores first.{kind} -k 3 --log --top-features 10 --out fit {flags}")
        assert run(f"predict fit/model.npz new.{kind} --out scored").returncode == 0
        first, new = (pd.read_csv(f"{name}/items.csv")["cluster"] for name in ("fit", "scored"))
        assert_array_equal(new, first[30:])
