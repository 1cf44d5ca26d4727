"""Tables that hold more than data, or less."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import scale

from tests.files.loading import load

X = np.round(np.random.default_rng(0).normal(5, 1, (60, 3)) + np.arange(60)[:, None] % 3 * 2, 2)
CLEAN = pd.DataFrame(X, columns=list("abc"))
NAMES = [f"s{at}" for at in range(60)]


@pytest.fixture
def read(tmp_path):
    def read(content, *flags):
        text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "data").write_text(text)
        dataset = load(tmp_path / "data", *flags)
        return dataset, " ".join(dataset.account)

    return read


def beside(**columns):
    return pd.concat([pd.DataFrame(columns), CLEAN], axis=1)


@pytest.mark.parametrize("delimiter", "\t;|,")
@pytest.mark.parametrize("heading", ["name", "Field plot"])
def test_spaces_in_names_are_no_delimiter(read, delimiter, heading):
    table = beside(**{heading: [f"Plot {at // 2}" for at in range(60)]})
    assert_array_equal(read(table.to_csv(index=False, sep=delimiter))[0].features, X)


@pytest.mark.parametrize("rows", [(10, 11), (10, 25)])
def test_stray_quotes_swallow_no_rows(read, rows):
    text = beside(site=["DITTO" if at in rows else "north" for at in range(60)]).to_csv(index=False)
    with pytest.raises(ValueError, match="quote on line 12"):
        read(text.replace("DITTO", '"'))


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("id", [f"1.{at + 1}" for at in range(60)]),
        ("id", [str(1234567890123456001 + at) for at in range(60)]),
        ("patient_id", [str(at * 7919 % 1009) for at in range(60)]),
        ("CustomerID", [f"{at}e3" for at in range(60)]),
    ],
)
@pytest.mark.parametrize("is_first", [True, False])
def test_ids_come_back_as_written(read, name, ids, is_first):
    table = beside(**{name: ids}) if is_first else CLEAN.assign(**{name: ids})
    dataset, _ = read(table.to_csv(index=False) + "\n")
    assert (dataset.id_name, dataset.ids.tolist()) == (name, ids)
    assert_array_equal(dataset.features, X)


def test_a_header_of_years(read):
    table = beside(country=NAMES).set_axis(["country", 1990, 2000, 2005], axis=1)
    assert read(table)[0].feature_names == ["1990", "2000", "2005"]
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(table.set_axis(["country", 1, 2, 6], axis=1))


def test_a_column_with_the_other_decimal_mark_is_named(read):
    text = CLEAN.assign(c=CLEAN["c"].astype(str)).to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(ValueError, match=r"column 'c'.*decimal mark"):
        read(text)


@pytest.mark.parametrize(
    ("name", "values", "why"),
    [
        ("n", np.arange(60), "a row number"),
        ("store_id", np.arange(60) // 9, "an id"),
        ("Account No", np.arange(60) * 7919 % 1009 + 10**6, "an id"),
        ("ZIP code", np.arange(60) % 7 + 90210, "a postcode"),
        ("Class", np.arange(60) % 3, "a class"),
    ],
)
def test_what_is_not_data_is_left_out_and_can_be_brought_back(read, name, values, why):
    table = CLEAN.assign(**{name: values})
    dataset, said = read(table)
    assert_array_equal(dataset.features, X)
    assert f"{name} ({why}" in said
    assert_array_equal(
        read(table, "--columns", f"a,{name}", "--no-scale")[0].features[:, 1], values
    )


def test_names_that_only_resemble_those_are_data(read):
    names = ["lipid", "humid", "cell_number", "classic", "width"]
    table = pd.DataFrame(np.random.default_rng(0).integers(9, size=(60, 5)), columns=names)
    assert read(table)[0].feature_names == names


def test_a_sorted_class_needs_no_name(read):
    dataset, said = read(CLEAN.assign(d=np.arange(60) // 20).to_csv(index=False, header=False))
    assert_array_equal(dataset.features, X)
    assert "4 (a class)" in said


@pytest.mark.parametrize(("name", "how"), [("Total", "sum"), ("Mean", "mean"), ("Everyone", "sum")])
def test_a_total_row_is_no_item(read, name, how):
    dataset, said = read(pd.concat([beside(name=NAMES), CLEAN.agg([how]).assign(name=name)]))
    assert_array_equal(dataset.features, X)
    assert "line 62" in said


def test_a_firm_called_total_is_an_item(read):
    assert len(read(beside(name=[*NAMES[:30], "Total", *NAMES[31:]]))[0].features) == 60


@pytest.mark.parametrize(("code", "rows"), [(999, [3, 8]), (-9999, [3, 8]), (9.96921e36, [3])])
def test_a_code_is_refused_until_it_is_settled(read, code, rows):
    table = CLEAN.copy()
    table.loc[rows, "b"] = code
    with pytest.raises(ValueError, match=r"'b' holds .* row 4.*--na-values") as refusal:
        read(table)
    advised = str(refusal.value).partition("pass ")[2].partition(". If")[0]
    dataset, _ = read(table, *advised.split(), "--missing", "median")
    assert_array_equal(dataset.features[rows, 1], np.median(np.delete(X[:, 1], rows)))
    assert read(table, "--na-values", "none", "--no-scale")[0].features[3, 1] == code


def test_large_units_are_scaled_unless_they_are_wanted(read):
    table = CLEAN * [1, 5000, 8000]
    dataset, said = read(table)
    assert_allclose(dataset.features, scale(X))
    assert dataset.scaled
    assert "c, b would decide everything" in said
    assert not read(table, "--no-scale")[0].scaled
    assert not read(table.set_axis(["PC_1", "PC_2", "PC_3"], axis=1))[0].scaled
    assert not read(CLEAN * [1, 2, 3])[0].scaled


def test_each_way_with_missing_values(read):
    table = CLEAN.assign(d=np.where(np.arange(60) < 6, X[:, 0], np.nan))
    with pytest.raises(ValueError, match=r"Only 6 of 60 .* 'd' \(54\).*--missing median"):
        read(table, "--missing", "drop")
    assert_array_equal(read(table, "--missing", "drop-features")[0].features, X)
    filled = read(
        table.to_csv(index=False, na_rep="unknown"), "--na-values", "unknown", "--missing", "median"
    )[0]
    assert_array_equal(filled.features, table.fillna(table["d"].median()))


def test_words_become_flags(read):
    answers = np.arange(60) % 4 == 0
    flags = beside(p=np.where(answers, "Yes", "no"), q=np.where(answers, "Y", "N"))
    assert_array_equal(read(flags)[0].features, np.c_[answers, answers, X])
    assert read(flags[["p", "q"]])[0].features.shape == (60, 2)
    table = beside(kind=["yes", "no", "maybe", None] * 15, note=[*NAMES[1:], "s1"])
    assert read(table)[0].left_out == ["kind", "note"]
    dataset, _ = read(table, "--categorical", "onehot")
    assert_array_equal(dataset.features, np.c_[X, pd.get_dummies(table["kind"], dummy_na=True)])
    stores = table.rename(columns={"kind": "store_id"})
    asked = read(stores, "--categorical", "onehot", "--columns", "a,b,c,store_id")[0]
    assert_array_equal(asked.features, dataset.features)
    assert dataset.feature_names[3:] == ["kind=maybe", "kind=no", "kind=yes", "kind="]


def test_logarithms_and_the_most_variable_features(read):
    dataset, _ = read(CLEAN ** [1, 0.5, 2], "--log", "--top-features", "2")
    assert_allclose(dataset.features, np.log1p(X[:, [0, 2]] ** [1, 2]))
    with pytest.raises(ValueError, match="'b' has negative"):
        read(CLEAN * [1, -1, 1], "--log")


def test_the_files_own_columns_are_chosen_before_it_is_turned(read):
    genes = pd.DataFrame(
        {"probe": NAMES, "symbol": [None, "A"] * 30, "Entrez_Gene_Id": np.arange(60) * 7}
    )
    table = pd.concat([genes, CLEAN], axis=1)
    dataset, said = read(table, "--transpose")
    assert_array_equal(dataset.features, X.T)
    assert (dataset.ids.tolist(), dataset.feature_names) == (["a", "b", "c"], NAMES)
    assert "symbol, Entrez_Gene_Id" in said
    assert_array_equal(
        read(table, "--transpose", "--exclude", "b,symbol,s0")[0].features, X[1:, ::2].T
    )
    table = table.rename(columns={"Entrez_Gene_Id": "locus"})
    with pytest.raises(ValueError, match="--id locus or --exclude locus"):
        read(table, "--transpose")
    assert read(table, "--transpose", "--id", "locus")[0].feature_names[:2] == ["0", "7"]


@pytest.mark.parametrize(
    "flags", ["--missing median --categorical onehot", "--clusterer pam --metric gower"]
)
def test_a_mixed_table_from_end_to_end(command, tmp_path, flags):
    kinds = np.array(list("xyz") * 20)
    table = (CLEAN * [1, 1, 1000]).assign(shop=kinds, kind=kinds)
    table.loc[5, "a"] = table.loc[9, "shop"] = None
    table.to_csv(path := tmp_path / "data.csv", index=False)
    options = "-k", 3, "--label", "kind", "--replicates", 64, "--json", "--out", tmp_path
    summary = json.loads(command("cores", path, *options, *flags.split()).stdout)
    assert (summary["n_items"], summary["scaled"]) == (60, "median" in flags)
    assert summary["purity"] > 0.95
    again = json.loads(command("cores", tmp_path / "ensemble.npz", "--json").stdout)
    assert again["scaled"] == summary["scaled"]


def test_a_wide_file_reads_as_a_narrow_one(read):
    table = pd.DataFrame(np.random.default_rng(0).random((12, 700)).round(3)).add_prefix("g")
    wide = pd.concat([pd.Series(["NA", "007", *NAMES[:10]], name="id"), table], axis=1)
    dataset, _ = read(wide.to_csv(index=False).replace("\n", "\n\n", 2))
    assert_array_equal(dataset.features, table)
    assert dataset.ids.tolist() == wide["id"].tolist()


def test_a_rating_of_average_is_no_total_but_a_subtotal_is(read):
    assert len(read(beside(rating=["Good", "Average", "Poor"] * 20))[0].features) == 60
    parts = [CLEAN[:30], CLEAN[30:]]
    rows = [
        row
        for part in parts
        for row in (part.assign(name="x"), part.agg(["sum"]).assign(name="Subtotal"))
    ]
    assert_array_equal(read(pd.concat(rows)[["name", *"abc"]])[0].features, X)
    assert len(read(beside(name=[*NAMES[1:], "Mean"]))[0].features) == 60


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("shots_on_target", np.arange(60) * 7 % 5),
        ("num_species", np.arange(60) * 7 % 9),
        ("species", np.arange(60) * 7 % 31 + 4),
        ("minutes_on_phone", np.arange(60) * 37 % 300),
        ("price_index", np.arange(60) * 7919 % 1009 + 10**5),
        ("pipe_id", np.arange(60) % 7 + 0.25),
    ],
)
def test_a_word_in_its_name_leaves_no_measurement_out(read, name, values):
    assert read(CLEAN.assign(**{name: values}))[0].feature_names == [*"abc", name]


def test_nor_does_it_leave_out_a_sample_of_a_turned_table(read):
    table = beside(gene=NAMES).set_axis(["gene", "ID_1", "Mean", "weight"], axis=1)
    assert read(table, "--transpose")[0].ids.tolist() == ["ID_1", "Mean", "weight"]
    assert read(beside(gene=NAMES).assign(Mean=X.mean(axis=1)), "--transpose")[0].ids.tolist() == [
        *"abc"
    ]


def test_none_among_the_na_values_spares_the_category(read):
    table = beside(cover=["none", "basic", "full"] * 20)
    names = read(table, "--na-values", "none", "--categorical", "onehot")[0].feature_names
    assert names[3:] == ["cover=basic", "cover=full", "cover=none"]


def test_what_a_format_declares_is_checked_or_heeded(read):
    matrix = "%%MatrixMarket matrix coordinate integer general\n{} 3\n1 1 2.75\n2 2 999\n3 1 1e3\n"
    assert read(matrix.format("3 2"))[0].features.tolist() == [[2.75, 0], [0, 999], [1000, 0]]
    with pytest.raises(ValueError, match="cannot have missing values"):
        read(matrix.format("3 2"), "--na-values", "999")
    with pytest.raises(MemoryError, match="With 3 entries"):
        read(matrix.format("3 19000000"))
    gct = "#1.2\n2\t2\nName\tDescription\ts1\ts2\ng1\tx\t1,5\t2,25\ng2\tx\t3,125\t4\n"
    assert read(gct, "--decimal", ",")[0].features.tolist() == [[1.5, 3.125], [2.25, 4]]
    arff = '@relation r\n@attribute a real\n@attribute d date "yyyyMMdd"\n@data\n1,20240101\n5,20240307\n'
    assert read(arff)[0].feature_names == ["a"]
