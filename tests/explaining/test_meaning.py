"""Annotations, texts, and looking inside a cluster."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpustab as gs

OPTIONS = {"n_replicates": 64, "random_state": 0}
KINDS = np.arange(180) % 3
IDS = pd.Index([f"{at:04}" for at in range(180)], name="sample")
GENERATOR = np.random.default_rng(0)
TABLE = pd.DataFrame(GENERATOR.normal(30 * np.eye(3)[KINDS]), IDS, [*"abc"])
TABLE["c"] += 8 * (KINDS == 0) * (np.arange(180) % 2)
KNOWN = pd.DataFrame(
    {
        "sex": GENERATOR.choice(["f", "m"], 180),
        "age": GENERATOR.normal(50 + 3 * KINDS, 5),
        "grade": np.where(GENERATOR.random(180) < 0.8, np.array([*"xyz"])[KINDS], "x"),
    },
    IDS,
)


@pytest.fixture(scope="module")
def cores():
    return gs.CoreClustering(3, **OPTIONS).fit(TABLE).cores_


def test_associations_against_scipy(cores):
    found = gs.associations(cores, KNOWN.join(TABLE["a"])[::-1]).set_index("annotation")
    assert found.index.tolist() == ["a", "grade", "age", "sex"]
    crossed = {name: pd.crosstab(KINDS, KNOWN[name].to_numpy()) for name in ("grade", "sex")}
    raw = [
        stats.chi2_contingency(crossed["grade"]).pvalue,
        stats.kruskal(*(KNOWN["age"][kind == KINDS] for kind in range(3))).pvalue,
        stats.chi2_contingency(crossed["sex"]).pvalue,
    ]
    assert_allclose(found["p_value"], [np.nan, 3 * raw[0], 2 * raw[1], raw[2]])
    plain = stats.contingency.association(crossed["grade"])
    assert plain - 0.02 < found["effect"]["grade"] < plain
    assert_allclose(found["table"]["grade"][[*"xyz"]], crossed["grade"])


def test_a_small_table_gets_fishers_answer():
    cores = gs.find_cores(gs.Ensemble.from_labels(50 * [6 * [0] + 6 * [1]]))
    found = gs.associations(
        cores, pd.DataFrame({"x": [*"aaaaabbbbbba"], "name": [*"abcdefghijkl"]})
    )
    assert found["p_value"][0] == pytest.approx(
        stats.fisher_exact([[5, 1], [1, 5]]).pvalue, abs=0.01
    )
    assert found.iloc[1][["effect", "p_value"]].isna().all()


def test_with_groups_the_test_counts_groups():
    donors = np.arange(180) % 12
    ensemble = gs.fit_ensemble(TABLE, 3, groups=donors, n_replicates=200, random_state=0)
    traits = {"chance": np.array([*"aaabbbaabbab"])[donors], "real": (donors % 3).astype(str)}
    traits["of items"] = GENERATOR.normal(GENERATOR.normal(size=12)[donors], 0.1)
    known = pd.DataFrame(traits, IDS)
    by_groups = gs.associations(gs.find_cores(ensemble), known).set_index("annotation")["p_value"]
    assert by_groups["real"] < 0.01 < 0.05 < by_groups[["chance", "of items"]].min()
    by_items = gs.associations(gs.find_cores(ensemble), known, groups=range(180))
    assert (by_items["p_value"] < 0.05).all()


def test_the_join_is_by_id(cores):
    assert "120 of 180" in gs.associations(cores, KNOWN[60:]).attrs["matched"]
    assert gs.associations(cores, KNOWN.reset_index())["annotation"][0] == "grade"
    for wrong, cause in (
        (KNOWN.reset_index(drop=True), "Only 0 of 180"),
        (KNOWN[:5], "Only 5 of"),
        (pd.concat([KNOWN, KNOWN[:1]]), "several rows for '0000'"),
    ):
        with pytest.raises(ValueError, match=cause):
            gs.associations(cores, wrong)


@pytest.mark.parametrize(
    ("topics", "filler", "expected"),
    [
        (
            ["lost card", "late parcel", "wrong bill"],
            " please help me ",
            [{"lost", "card"}, {"late", "parcel"}],
        ),
        (["银行", "快递", "账单"], "。请帮助我。", [{"银行"}, {"快递"}]),
        (["किताब", "गाड़ी", "पानी"], " कृपया मदद ", [{"किताब"}, {"गाड़ी"}]),
    ],
)
def test_key_words_in_any_script(cores, topics, filler, expected):
    texts = pd.Series([f"{topics[kind]}{filler}{at}" for at, kind in enumerate(KINDS)], IDS)
    texts.iloc[3] = None
    found = gs.topics(cores, texts[::-1])
    assert [*map(set, found["words"][:2])] == expected
    assert all(text.startswith(topics[1]) for text in found["typical"][1])


def test_the_command_joins_describes_and_looks_inside(command, tmp_path):
    notes = [f"=about {['cats', 'dogs', 'fish'][kind]} <b>{at}" for at, kind in enumerate(KINDS)]
    TABLE.assign(note=notes).to_csv(path := tmp_path / "data.csv")
    KNOWN.reset_index().iloc[::-1, ::-1].to_csv(known := tmp_path / "known.csv", index=False)
    run = "cores", path, "--replicates", 64, "--no-scale"
    done = command(
        *run, "-k", 3, "--annotations", known, "--label", "grade", "--out", first := tmp_path / "o"
    )
    assert "to 180 of 180 items" in done.stdout
    assert "Purity" in done.stdout
    assert pd.read_csv(first / "associations.csv")["annotation"].tolist() == ["grade", "age", "sex"]
    assert "cats" not in (first / "report.html").read_text("utf-8")
    profiles = pd.read_csv(first / "profiles.csv")
    assert_allclose(
        profiles[[*"abc"]], [TABLE.mean(), *TABLE.groupby(KINDS).mean().to_numpy()], 1e-5
    )

    inside = "--annotations", first / "items.csv", "--where", "cluster=0"
    assert "replace the input" in command(*run, "-k", 2, *inside, "--out", first).stderr
    command(*run, "-k", 2, *inside, "--scale", "--out", finer := tmp_path / "finer")
    items = pd.read_csv(finer / "items.csv", dtype={"id": str})
    assert items["id"].tolist() == IDS.tolist()
    assert ((items["status"] == "not chosen") == (KINDS != 0)).all()
    assert json.loads((finer / "summary.json").read_text())["dropped_rows"] == 0
    means = gs.load_model(finer / "model.npz").contents.recipe.means
    assert_allclose(means, TABLE[KINDS == 0].mean())
    assert "Its values are 0, 1, 2" in command(*run, "-k", 2, *inside[:3], "cluster=9").stderr

    command(*run, "-k", 3, "--text", "note", "--out", first)
    assert "=about cats &lt;b&gt;" in (first / "report.html").read_text("utf-8")
    topics = pd.read_csv(first / "topics.csv")
    assert (topics["words"][0], topics["typical"][0][:2]) == ("cats", "'=")
    assert not (first / "associations.csv").exists()


def test_data_without_ids_take_only_their_own_items_csv(command, tmp_path):
    TABLE.to_csv(path := tmp_path / "data.csv", index=False)
    KNOWN.to_csv(tmp_path / "known.csv")
    run = "cores", path, "--replicates", 64, "--no-scale"
    assert "no ids" in command(*run, "-k", 3, "--annotations", tmp_path / "known.csv").stderr
    command(*run, "-k", 3, "--out", tmp_path / "o")
    done = command(*run, "-k", 2, "--annotations", tmp_path / "o/items.csv", "--where", "cluster=0")
    assert "Chose 60 of 180" in done.stdout


def test_an_embedding_describes_nothing(tmp_path):
    X = np.repeat(TABLE.to_numpy(), 8, axis=1)
    cores = gs.CoreClustering(3, **OPTIONS).fit(X).cores_
    for features, is_described in ((X, False), (X[:, ::8], True), (abs(X), True)):
        gs.report(cores, tmp_path / "report.html", X=features)
        assert ("High in" in (tmp_path / "report.html").read_text("utf-8")) == is_described


def test_cells_inside_a_cluster(command, tmp_path):
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(TABLE.set_axis(IDS.astype(object)))
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    gs.annotate(adata, 3, **OPTIONS)
    gs.annotate(adata, 2, where={"gpustab_cluster": 0}, **OPTIONS)
    expected = np.where(KINDS == 0, np.arange(180) % 2, -1)
    assert adata.obs["gpustab_sub_cluster"].cat.codes.tolist() == expected.tolist()
    with pytest.raises(ValueError, match="would replace"):
        gs.annotate(adata, 2, where={"gpustab_cluster": 0}, key_added="gpustab")
    command("cores", path, "-k", 3, "--replicates", 64, "--write-h5ad", "--out", tmp_path / "o")
    written = anndata.read_h5ad(tmp_path / "o/gpustab.h5ad")
    assert written.obs["gpustab_cluster"].tolist() == adata.obs["gpustab_cluster"].tolist()
    assert_allclose(written.X, TABLE)


def test_each_track_has_its_own_colours(cores):
    ax = gs.plots.consensus(cores.ensemble, KNOWN[["sex", "grade"]][::-1][:150])
    tracks = ax.child_axes[0].images[0].get_array()
    classes, sexes, grades = ({*map(tuple, np.asarray(track))} for track in tracks)
    assert (len(classes), len(sexes | grades | classes)) == (3, 3 + 2 + 3 + 1)  # Grey is missing.


def test_numbered_ids_are_not_taken_for_row_numbers(command, tmp_path):
    table = TABLE.set_axis(pd.RangeIndex(1, 181, name="customer_id"))
    known = pd.DataFrame({"customer_id": table.index, "factor_V_Leiden": KINDS.astype(str)})
    known = known.sample(frac=1, random_state=0)
    cores = gs.CoreClustering(3, **OPTIONS).fit(table).cores_
    assert gs.associations(cores, known)["effect"][0] == pytest.approx(1)
    with pytest.raises(ValueError, match="only row numbers"):
        gs.associations(gs.CoreClustering(3, **OPTIONS).fit(table.to_numpy()).cores_, known)
    table.to_csv(tmp_path / "data.csv")
    for name in ("customer_id", "Client ID"):
        known.set_axis(range(1, 181)).rename(columns={"customer_id": name}).to_csv(
            tmp_path / "known.csv"
        )
        flags = (
            "-k",
            3,
            "--replicates",
            64,
            "--annotations",
            tmp_path / "known.csv",
            "--out",
            tmp_path / "o",
        )
        command("cores", tmp_path / "data.csv", *flags)
        assert pd.read_csv(tmp_path / "o/associations.csv").iloc[0, :2].tolist() == [
            "factor_V_Leiden",
            1,
        ]


def test_no_single_items_value_or_words_are_written(command, tmp_path):
    table = TABLE.assign(
        salary=np.where(KINDS == 1, np.nan, 0.5 + KINDS), note=np.array([*"xyz"])[KINDS]
    )
    table.iloc[1, -2:] = 0.731234, "Jane is ill"
    table.to_csv(tmp_path / "data.csv")
    flags = "-k", 3, "--replicates", 64, "--missing", "median", "--no-scale", "--label", "note"
    command("cores", tmp_path / "data.csv", *flags, "--out", tmp_path)
    for name in ("report.html", "profiles.csv", "markers.csv"):
        text = (tmp_path / name).read_text("utf-8")
        assert "0.731" not in text
        assert "Jane" not in text
