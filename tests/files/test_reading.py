"""Files as people really save them must give what the clean file gives."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from tests.files.loading import load as read

openpyxl = pytest.importorskip("openpyxl")


def joined(rows, delimiter=",", ending="\n"):
    return "".join(delimiter.join(row) + ending for row in rows)


def accented(rows):
    return joined(rows).replace("sepal_length", "größe").replace("setosa", "sétosa")


def workbook(rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("measurements")  # The first sheet stays empty.
    sheet["B1"] = "Iris, as measured in 1935"
    for row in [[], rows[0], *([*map(float, row[:4]), row[4]] for row in rows[1:])]:
        sheet.append([None, *row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def frame(rows):
    return pd.read_csv(io.StringIO(joined(rows)))


def with_vectors(rows):
    table = frame(rows)
    vectors = {"size": list(table.iloc[:, :4].to_numpy()), "species": table["species"].to_numpy()}
    return pd.DataFrame(vectors, index=np.arange(150) * 7).to_parquet()


def records(rows):
    np.save(buffer := io.BytesIO(), frame(rows).to_records(False, {"species": "U10"}))
    return buffer.getvalue()


def numbered(rows, header):
    return [[*header, *rows[0]]] + [[str(i), *row] for i, row in enumerate(rows[1:])]


FORMS = {
    "clean": joined,
    "gzip": lambda rows: gzip.compress(joined(rows).encode()),
    "byte-order mark": lambda rows: joined(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: joined(rows).encode("utf-16-be"),
    "code page": lambda rows: accented(rows).encode("cp1252"),
    "decimal commas": lambda rows: joined(rows, ";").replace(".", ","),
    "quoted decimal commas": lambda rows: joined([[f'"{c}"' for c in r] for r in rows]).replace(
        ".", ","
    ),
    "tabs": lambda rows: joined(rows, "\t"),
    "aligned with spaces": lambda rows: joined(
        [[cell.rjust(14) for cell in row] for row in rows], " "
    ),
    "padded cells": lambda rows: joined(rows, " , "),
    "old Mac endings": lambda rows: joined(rows, ending="\r"),
    "blank rows": lambda rows: joined(
        [[], *rows[:9], [], [""] * 5, ["  "], *rows[9:], [], [""] * 5]
    ),
    "title": lambda rows: joined([["Iris, as measured in 1935"], [], *rows]),
    "title from a spreadsheet": lambda rows: joined([["Iris", "", "", "", ""], [""] * 5, *rows]),
    "separator hint": lambda rows: "sep=;\n" + joined(rows, ";"),
    "trailing delimiters": lambda rows: joined([[*row, ""] for row in rows]),
    "R row names": lambda rows: joined(numbered(rows, []), " "),
    "pandas index": lambda rows: joined(numbered(rows, [""])),
    "xlsx": workbook,
    "Parquet": lambda rows: frame(rows).astype({"species": "category"}).to_parquet(),
    "Parquet with an index and vectors": with_vectors,
    "npy records": records,
    "capitals": lambda rows: joined(rows).upper(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, iris, iris_table, tmp_path):
    content = FORMS[form](iris_table)
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    dataset = read(tmp_path / "data", "--label", "Species")
    assert_array_equal(dataset.features, iris)
    assert_array_equal(pd.factorize(dataset.classes)[0], np.arange(150) // 50)
    assert dataset.left_out == []
    if form == "code page":
        assert (dataset.feature_names[0], dataset.classes[0]) == ("größe", "sétosa")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be"])
@pytest.mark.parametrize("words", ["São João Conceição", "é è ê", "España Muñoz Málaga"])
def test_unicode_is_never_taken_for_a_code_page(iris_table, tmp_path, encoding, words):
    names = np.repeat(words.split(), 50).tolist()
    rows = [[*row[:4], name] for row, name in zip(iris_table, ["species", *names], strict=True)]
    (tmp_path / "data").write_bytes(joined(rows).encode(encoding))
    assert read(tmp_path / "data", "--label", "species").classes.tolist() == names


def test_no_header(iris, iris_table, tmp_path):
    (tmp_path / "data").write_text(joined(iris_table[1:]))
    dataset = read(tmp_path / "data", "--label", "5")
    assert_array_equal(dataset.features, iris)
    assert dataset.classes[0] == "setosa"


def test_items_in_columns(iris, iris_table, tmp_path):
    rows = [["gene", *iris_table[0]]] + [[f"s{i}", *row] for i, row in enumerate(iris_table[1:])]
    (tmp_path / "data").write_text(joined(zip(*rows, strict=True)))
    dataset = read(tmp_path / "data", "--transpose", "--label", "species")
    assert_array_equal(dataset.features, iris)
    assert (dataset.ids[149], dataset.classes[149]) == ("s149", "virginica")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "header but no data"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        (b"a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 cells"),
        (b"a,b\n" + b"1,2\n" * 500 + b"3,4,5\n", "Line 502 has 3 cells"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "damaged"),
        (b"a,b\n1,2\n\n3,oops\n5,6\n", "line 4, column 'b') holds 'oops'"),
        (
            b"a,b\n1,2\n3,NA\n5,6\n",
            "line 3, column 'b') is missing or infinite. Fill it in, or pass --missing drop",
        ),
        (b"a,b\n1,2\ninf,4\n5,6\n", "line 3, column 'a'"),
        (b"a,b\nx,y\nx,z\n", "No numeric column"),
        (b"a;b\n1,234;2\n3,456;4\n", "--decimal"),
        (b"PK\x03\x04 cut short", "cannot be read as an .xlsx"),
        (b"PAR1\0 cut short", "cannot be read as Parquet"),
        (b"\x93NUMPY cut short", "cannot be read as an .npy"),
        (b"\x89HDF cut short", "cannot be read as an .h5ad"),
        (b"\xd0\xcf\x11\xe0", "may be encrypted"),
        (b"19,20,21\n5,3,8\n1,9,2\n", "--header or --no-header"),
        (b"400,450,532\n" + b"1.5,2,3\n4,5,6.5\n" * 5, "--header or --no-header"),
        (b"x,NA,NA\ny,1.5,2\ny,3,4\n", "Row 1 of the data"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_gets_one_clear_line(command, tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    done = command("cores", tmp_path / "data", "-k", 2)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert message in done.stderr


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("a;b\n1,234;2\n", ["--decimal", ","], [[1.234, 2]]),
        ("a;b\n1,234;2\n", ["--decimal", "."], [[1234, 2]]),
        ("a;b\n1.234,5;\N{MINUS SIGN}2,5\n1.000;3\n", [], [[1234.5, -2.5], [1000, 3]]),
        ("2019,2020,2021\n5,3,8\n", ["--header"], [[5, 3, 8]]),
        (",400,450,532\n0,1,2,4\n1,5,3,8\n2,7,1,1\n", [], [[1, 2, 4], [5, 3, 8], [7, 1, 1]]),
        (",4,2\n.5,1,2\n.6,5,3\n.7,7,1\n", ["--columns", "3"], [[2], [2], [3], [1]]),
        ("7,8,10\n" + "1.5,2,3\n4,5,6.5\n" * 5, [], [[7, 8, 10], *[[1.5, 2, 3], [4, 5, 6.5]] * 5]),
        ("id,s,t\n71,1.5,2\n19,3,4\n", ["--transpose"], [[1.5, 3], [2, 4]]),
        ("gene,s,t\n71,1.5,2\n19,3,4\n", ["--transpose", "--id", "gene"], [[1.5, 3], [2, 4]]),
        ("a,b\nTRUE,2\nFALSE,3\n", [], [[1, 2], [0, 3]]),
        ("length\n1.5\n2.5\n", [], [[1.5], [2.5]]),
        ("a,b,c\n1,2,3\n", ["--columns", "c,A"], [[3, 1]]),
        ("a,b,c\n1,2,3\n", ["--exclude", "b"], [[1, 3]]),
    ],
)
def test_small_tables(tmp_path, content, flags, expected):
    (tmp_path / "data").write_text(content, encoding="utf-8")
    assert read(tmp_path / "data", *flags, "--no-scale").features.tolist() == expected


def test_output_rows_keep_ids_order_and_dropped_rows(command, iris_table, tmp_path):
    ids = ["007", "=1+1", "<script>", "数据", "SEPT2", "12", *(f"n{i}" for i in range(144))]
    rows = [["name", *iris_table[0]]] + [
        [id_, *row] for id_, row in zip(ids, iris_table[1:], strict=True)
    ]
    rows[3][2] = ""
    (tmp_path / "data").write_text(joined(rows), encoding="utf-8")
    done = command("cores", tmp_path / "data", "-k", 3, "--missing", "drop", "--out", tmp_path)
    for line in ("Ids: name", "Left out: species", "Dropped 1 row"):
        assert line in done.stdout
    items = pd.read_csv(tmp_path / "items.csv", dtype=str, keep_default_na=False)
    assert items["id"].tolist() == ["007", "'=1+1", "<script>", "数据", "SEPT2", *ids[5:]]
    assert items.loc[1:3, "cluster"].tolist() == ["0", "", "0"]
    assert items.loc[2, "status"] == "dropped"
    assert json.loads((tmp_path / "summary.json").read_text())["n_items"] == 149


@pytest.mark.parametrize("ending", ["", "\n", "\n\n"])
def test_a_row_of_missing_values_keeps_its_place(tmp_path, ending):
    (tmp_path / "data").write_text(f"a,b\n1,2\nNA,NA\n\n,\n3,5\nNaN,NaN{ending}")
    with pytest.warns(UserWarning, match="2 row.* no value at all"):
        dataset = read(tmp_path / "data")
    assert dataset.features.tolist() == [[1, 2], [3, 5]]
    assert dataset.kept.tolist() == [True, False, True, False]
    assert "Skipped 2 empty row(s)" in dataset.account[0]
    assert "no value at all" in dataset.warnings[0]


def test_a_class_called_na_is_refused_until_it_is_settled(tmp_path):
    (path := tmp_path / "data").write_text("x,kind\n1,a\n2,NA\n3,a\n")
    with pytest.raises(ValueError, match=r"holds 'NA'.*--na-values NA.*--na-values none"):
        read(path, "--label", "kind")
    assert read(path, "--label", "kind", "--na-values", "none").classes.tolist() == ["a", "NA", "a"]
    assert read(path, "--groups", "kind", "--na-values", "NA", "--missing", "drop").kept.sum() == 2


def test_numbers_that_may_name_the_features_are_refused(tmp_path):
    (tmp_path / "data").write_text("gene,s,t\n71,1.5,2\n19,3,4\n")
    with pytest.raises(ValueError, match="pass --id gene"):
        read(tmp_path / "data", "--transpose")


def test_control_characters_do_not_reach_the_terminal(command, iris_csv):
    iris_csv.write_text(iris_csv.read_text().replace("sepal_width", "\x1b[2Jwiped"))
    assert r"\x1b[2Jwiped" in command("cores", iris_csv, "-k", 2).stdout


def test_distances_along_a_line_are_no_row_numbers_unless_a_column_is_too_many(tmp_path):
    steps = np.arange(12.0)
    distances, flags = abs(steps[:, None] - steps), ("--distances", "--clusterer", "hclust")
    np.save(tmp_path / "square.npy", distances)
    assert not read(tmp_path / "square.npy", *flags).left_out
    np.save(tmp_path / "numbered.npy", np.c_[steps, distances**0.5])
    assert read(tmp_path / "numbered.npy", *flags).left_out == ["1"]


def test_classes_that_differ_only_in_case_are_pointed_out(iris_csv):
    iris_csv.write_text(iris_csv.read_text().replace("setosa", "Setosa", 1))
    with pytest.warns(UserWarning, match="'Setosa' and 'setosa'"):
        read(iris_csv, "--label", "species")


def test_a_plain_array_and_a_pickled_one(iris, tmp_path):
    np.save(tmp_path / "data.npy", np.asfortranarray(iris.astype(">f8")))
    assert_array_equal(read(tmp_path / "data.npy").features, iris)
    np.save(tmp_path / "data.npy", iris.astype(object))
    with pytest.raises(ValueError, match="array of numbers"):
        read(tmp_path / "data.npy")


def test_other_zip_archives_are_not_taken_for_workbooks(command, iris, iris_table, tmp_path):
    np.savez(tmp_path / "x.npz", iris, iris)
    assert "holds 2 files" in command("cores", tmp_path / "x.npz", "-k", 2).stderr
    (tmp_path / "cut").write_bytes(workbook(iris_table)[:500])
    assert "cannot be read as an .xlsx" in command("cores", tmp_path / "cut", "-k", 2).stderr


def test_standard_input(command, iris_csv):
    arguments = "-k", "3", "--replicates", "64", "--json"
    piped = subprocess.run(
        [sys.executable, "-m", "gpustab", "cores", "-", *arguments],
        input=gzip.compress(iris_csv.read_bytes()),
        capture_output=True,
    )
    assert piped.stdout.decode() == command("cores", iris_csv, *arguments).stdout != ""


def test_a_missing_sheet_or_extra_is_named(command, iris_table, tmp_path, monkeypatch):
    (tmp_path / "data").write_bytes(workbook(iris_table))
    assert "'measurements']" in command("cores", tmp_path / "data", "--sheet", "x").stderr
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "pip install openpyxl" in command("cores", tmp_path / "data").stderr


def test_scaling_and_principal_components(iris, tmp_path):
    np.save(tmp_path / "data.npy", np.c_[iris * [1, 1000, 1, 1] + 1e6, np.full(150, 0.1)])
    assert not read(tmp_path / "data.npy").scaled
    features = read(tmp_path / "data.npy", "--scale", "--pca", "2").features
    assert features == pytest.approx(PCA(2).fit_transform(scale(iris)), abs=1e-6)
    with pytest.raises(ValueError, match="only 5 principal components"):
        read(tmp_path / "data.npy", "--pca", "6")


def test_a_failed_write_leaves_the_old_results(command, iris_csv, tmp_path, monkeypatch):
    def fill_up(*_, **__):
        raise OSError(28, "No space left on device")

    out = tmp_path / "out"
    command("cores", iris_csv, "-k", 2, "--replicates", 64, "--out", out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    monkeypatch.setattr("gpustab.Ensemble.save", fill_up)
    assert "No space" in command("cores", iris_csv, "-k", 3, "--out", out).stderr
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    assert {"ensemble.npz", "items.csv", "model.npz", "report.html", "summary.json"} < {*before}


def test_parquet_with_a_named_index_and_a_missing_vector(tmp_path):
    index = pd.MultiIndex.from_arrays([range(7, 11), [1, 1, 2, 2]], names=["patient", "site"])
    table = pd.DataFrame({"v": [None, [1, 2], [3, 5], [2, 2]], "patient": range(7, 11)}, index)
    table.to_parquet(tmp_path / "data")
    dataset = read(tmp_path / "data", "--missing", "drop", "--groups", "site")
    assert dataset.features.tolist() == [[1, 2], [3, 5], [2, 2]]
    assert (dataset.ids.tolist(), dataset.groups.tolist()) == (["7", "8", "9", "10"], [0, 1, 1])


def test_a_sheet_under_a_decimal_comma(iris, iris_table, tmp_path):
    (tmp_path / "data").write_bytes(workbook(iris_table))
    assert_array_equal(read(tmp_path / "data", "--decimal", ",").features, iris)


def test_a_dropped_item_leaves_the_distances_square(tmp_path):
    (tmp_path / "data").write_text("id,a,b,c\na,0,1,2\nb,1,0,\nc,2,3,0\n")
    dataset = read(tmp_path / "data", "--distances", "--missing", "drop")
    assert dataset.features.tolist() == [[0, 2], [2, 0]]


@pytest.mark.parametrize("piece", range(1, 40, 3))
def test_a_file_reads_the_same_in_pieces(piece, tmp_path, monkeypatch):
    monkeypatch.setattr("gpustab._files.text.parsing._PIECE_BYTES", piece)
    monkeypatch.setattr("gpustab._files.text.parsing._SAMPLE_LINES", 3)
    path, start = tmp_path / "data", "id,a,b\n007,1,2\nq,2,TRUE\n\n\n"
    for name in ("r", '"two\nlines"'):
        path.write_text(f"{start}{name},3.5,4\n08,4,5\n")
        dataset = read(path)
        assert dataset.features.tolist() == [[1, 2], [2, 1], [3.5, 4], [4, 5]]
        assert dataset.ids.tolist() == ["007", "q", name.strip('"'), "08"]
    for row, message in (("r,3,4,5", "Line 6 has 4 cells"), ("r,3,oops", "line 6, column 'b'")):
        path.write_text(f"{start}{row}\ns,4,5\n")
        with pytest.raises(ValueError, match=message):
            read(path)


def test_a_long_header_with_classic_mac_line_ends(command, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((9, 600))).add_prefix("feature_")
    table.to_csv(tmp_path / "wide.csv", index=False, lineterminator="\r")
    summary = json.loads(command("cores", tmp_path / "wide.csv", "-k", 2, "--json").stdout)
    assert (summary["n_items"], summary["n_features"]) == (9, 600)


def test_a_row_of_missing_values_keeps_its_place_after_a_cell_of_two_lines(tmp_path):
    (tmp_path / "data").write_text('a,b,note\n1,2,"one\n""two"""\nNA,NA,\n\n3,5,x\n')
    with pytest.warns(UserWarning, match="1 row.* no value at all"):
        assert read(tmp_path / "data").kept.tolist() == [True, False, True]


def test_a_number_as_a_title_above_a_header_of_years(tmp_path):
    (tmp_path / "data").write_text("3.1,,,\nland,2001,2002,2003\na,1,5,2\nb,7,3,4\n")
    assert read(tmp_path / "data", "--header").feature_names == ["2001", "2002", "2003"]


def test_numbered_categories_are_left_out_unless_asked_for(iris, tmp_path):
    table = pd.DataFrame(iris, columns=list("abcd"))
    table.assign(site=pd.Categorical(np.arange(150) % 3)).to_parquet(tmp_path / "data")
    assert read(tmp_path / "data").left_out == ["site"]
    assert read(tmp_path / "data", "--columns", "a,site").feature_names == ["a", "site"]


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("a,0,,\nb,1,0,\nc,2,3,0\n", [], "only one triangle"),
        ("a,0,1,2\nb,,0,3\nc,,,0\n", ["--missing", "drop"], "only one triangle"),
        ("a,,,\nb,1,,\nc,2,3,\n", [], "only one triangle"),
        ("b,1,0,3\na,0,1,2\nc,2,3,0\n", [], "in different orders"),
        ("a,0,1,2\nb,1,0,3\nc,2,3,0\n", ["--exclude", "b"], "'b' has a row .* but no column"),
    ],
)
def test_misshapen_distances_get_their_own_cure(tmp_path, rows, flags, message):
    (tmp_path / "data").write_text(f"id,a,b,c\n{rows}")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "data", "--distances", "--header", *flags)


def test_an_item_with_no_distances_at_all_may_be_dropped(tmp_path):
    (tmp_path / "data").write_text("id,a,b,c\na,0,,2\nb,,,\nc,2,,0\n")
    dataset = read(tmp_path / "data", "--distances", "--missing", "drop")
    assert dataset.features.tolist() == [[0, 2], [2, 0]]
