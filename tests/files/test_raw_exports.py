"""Files as programs export them and people type them."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmwrite
from scipy.sparse import coo_array, csc_array, save_npz

import gpustab as gs

X = np.random.default_rng(0).normal(20, 3, (30, 4)).round(2)
FRAME = pd.DataFrame(X, columns=[*"abcd"])
LINES = FRAME.to_csv(index=False).splitlines()
COUNTS = np.random.default_rng(0).poisson(3, (120, 6))
GENES = [f"g{at}" for at in range(120)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return gs.read_table(path, **options)

    return read


def features(table, **steps):
    return gs.Preparation(scale=False, normalize="none", **steps).fit_transform(table)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (['"$1,184"', "$453", '"($2,000)"', "-$5"], ",", [1184, 453, -2000, -5]),
        (["1.234,50 €", "7,25 €", "-3 €", "12 €"], ";", [1234.5, 7.25, -3, 12]),
        (["40.2%", "3 %", "-1%", "100%"], ",", [0.402, 0.03, -0.01, 1]),
        (["Strongly agree", "disagree", "Neutral", "Somewhat agree"], ",", [5, 2, 3, 3.5]),
        (["Not at all important", "Very\xa0important", "Slightly important"], ",", [1, 4, 2]),
        (["Never", "Always", "Sometimes", "Often"], ",", [1, 5, 3, 4]),
    ],
)
def test_cells_as_people_type_them(read, cells, delimiter, expected):
    text = f"n{delimiter}x\n" + "".join(
        f"{3 * at}{delimiter}{cell}\n" for at, cell in enumerate(cells)
    )
    prepare = gs.Preparation(scale=False).fit(table := read(text))
    assert_allclose(prepare.transform(table)["x"], expected)
    assert_allclose(prepare.transform(table[1:2])["x"], expected[1])


def test_two_currencies_are_not_mixed_and_a_mood_is_no_answer(read):
    with pytest.raises(ValueError, match="'€7', which is unlike"):
        features(read("n,x\n1,$5\n4,€7\n2,$6\n"))
    assert list(features(read("n,x\n1,positive\n4,neutral\n2,negative\n"))) == ["n"]


@pytest.mark.parametrize("written", [lambda row: str(row.tolist()), str])
def test_an_embedding_in_one_cell_is_all_the_features(read, written):
    vectors = np.tile(X, 8)
    frame = pd.DataFrame({"length": np.arange(30) ** 2, "e": [*map(written, vectors)]})
    for table in (read(frame.to_csv(index=False)), frame):
        assert_allclose(features(table), vectors)
        assert "Left out: length (beside an embedding)" in gs.Preparation().fit(table).notes_
    assert features(frame, columns=["e", "length"]).shape == (30, 33)


def test_a_vector_that_was_printed_short_is_refused():
    with pytest.raises(ValueError, match="cut short"):
        features(FRAME.assign(e="[0.1 0.2 ... 0.3]"))


TEXTS = {
    "lists with spaces": FRAME.assign(z=str([*range(100, 112)])).to_csv(index=False),
    "cells of many lines": FRAME.assign(z="so\nvery, very\n" * 4 + "good").to_csv(index=False),
    "numbers on a further line": FRAME.assign(z="paid\n1,200,000,000,000,000").to_csv(index=False),
    "further headers": "\n".join(
        [LINES[0], "How tall?,Age,kg,Q 4", '"{""a"":1}",b,c,d', *LINES[1:]]
    ),
    "Seurat's clusters": FRAME.assign(**{"RNA_snn_res.0.8": np.arange(30) % 7}).to_csv(index=False),
    "doubled tabs": "\n".join(
        line.replace(",", "\t\t", at % 3 == 2).replace(",", "\t") for at, line in enumerate(LINES)
    ),
    "JSON Lines": FRAME.assign(text="a, b").to_json(orient="records", lines=True),
    "JSON": FRAME.to_json(orient="records", indent=1),
    "word2vec": "30 4\n"
    + "".join(f'"{at} {line.replace(",", " ")} \n' for at, line in enumerate(LINES[1:])),
    **{
        f"ARFF with {name}": "@relation r\n"
        + "".join(f"@attribute {column} numeric\n" for column in "abcd")
        + "@attribute s string\n@data\n"
        + "".join(f"{line},".replace(",", mark) + f"'5% of it'{end}\n" for line in LINES[1:])
        for name, mark, end in [
            ("tabs", "\t", ""),
            ("spaces", "  ", " "),
            ("weights", ", ", ", {2.5}"),
            ("comments", ",", " % it's so"),
        ]
    },
}


@pytest.mark.parametrize("name", TEXTS)
def test_each_gives_the_clean_files_features(read, name):
    assert_allclose(features(read(TEXTS[name])), X)


def test_a_row_of_one_word_above_the_answers_is_no_item(read):
    answers = ["7,red,red,blue", "4,blue,red,red"] * 10
    assert len(read("\n".join(["n,q1,q2,q3", ",Response,Response,Response", *answers]))) == 20
    with pytest.raises(ValueError, match="'oops'"):
        features(read("\n".join([LINES[0], "1,oops,3,4", *LINES[1:]])))


def test_subtotals_are_no_items(read):
    rows = []
    for state, part in enumerate(np.split(X, 3)):
        rows += [[f"District {at}", *row] for at, row in enumerate(part)]
        rows += [[f"State {state} total", *part.sum(axis=0)]]
    with pytest.warns(gs.StabilityWarning, match="total"):
        assert_allclose(
            features(read(pd.DataFrame(rows, columns=[*"nabcd"]).to_csv(index=False))), X
        )


def test_a_round_negative_code_is_refused():
    with pytest.raises(ValueError, match="holds -200"):
        features(FRAME.mask(FRAME > 24, -200))


def test_dropping_is_advised_only_where_it_would_be_accepted():
    with pytest.raises(ValueError, match="too many to leave out") as error:
        features(FRAME.mask(FRAME > 20))
    assert "missing='drop'" not in str(error.value)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def test_containers(read, tmp_path):
    for module in ("pyarrow", "xlrd", "zarr"):
        pytest.importorskip(module)
    sheet = (book := pytest.importorskip("xlwt").Workbook()).add_sheet("one")
    for (row, column), cell in np.ndenumerate(np.array([[*"abcd"], *X.tolist()], object)):
        sheet.write(row, column, cell)
    for write in (
        FRAME.to_feather,
        lambda file: FRAME.to_stata(file, write_index=False),
        book.save,
    ):
        write(tmp_path / "written")
        assert_allclose(features(gs.read_table(tmp_path / "written")), X)
    assert_allclose(read(zipped(**{"t.csv": "\n".join(LINES), "__MACOSX/._t.csv": "x"})), X)
    with pytest.raises(ValueError, match="holds 2 files"):
        read(zipped(a="1", b="2"))
    pytest.importorskip("anndata").AnnData(X).write_zarr(tmp_path / "cells.zarr")
    assert_allclose(features(gs.read_table(tmp_path / "cells.zarr")), X)


@pytest.mark.parametrize(
    ("content", "cure"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4"), r"\.rds.*readRDS"),
        (b"$FL2@(#) SPSS DATA FILE\0", r"\.sav.*Export"),
        (b"FCS3.1         256\0", "FCS.*flowCore"),
    ],
)
def test_other_formats_are_refused_by_name(read, content, cure):
    with pytest.raises(ValueError, match=cure):
        read(content)


def test_loom_and_two_genomes(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "two.h5", "w") as file:
        for name, part in (("hg19", csc_array(COUNTS[:50])), ("mm10", csc_array(COUNTS[50:]))):
            for key in ("data", "indices", "indptr", "shape"):
                file[f"{name}/{key}"] = getattr(part, key)
            file[f"{name}/barcodes"] = [*"uvwxyz"]
            file[f"{name}/gene_names"] = [f"{name}_{at}" for at in range(part.shape[0])]
    assert_array_equal(gs.read_table(tmp_path / "two.h5").X.toarray(), COUNTS.T)
    with h5py.File(tmp_path / "cells.loom", "w") as file:
        file["matrix"] = file["row_attrs/Gene"] = COUNTS
    with pytest.raises(ValueError, match=r"loom.*write_h5ad"):
        gs.read_table(tmp_path / "cells.loom")


def test_the_runs_of_a_10x_folder(tmp_path):
    pytest.importorskip("anndata")
    for sample, part in (("wt", COUNTS[:, :4]), ("ko", COUNTS[:, 4:])):
        mmwrite(tmp_path / f"{sample}_matrix.mtx", coo_array(part))
        (tmp_path / f"._{sample}_matrix.mtx").write_bytes(b"\0")
        (tmp_path / f"{sample}_barcodes.tsv").write_text("\n".join("ACGT"[: part.shape[1]]))
        (tmp_path / f"{sample}_genes.tsv").write_text("\n".join(GENES))
    for transpose in (None, True):
        one = gs.read_table(tmp_path / "wt_matrix.mtx", transpose=transpose)
        assert_array_equal(one.X.toarray(), COUNTS[:, :4].T)
    both = gs.read_table(tmp_path)
    assert_array_equal(both["wt_C"].X.toarray(), COUNTS[:, 1:2].T)
    assert both.obs["sample"].tolist() == 2 * ["ko"] + 4 * ["wt"]


def by_samples(before, after=()):
    table = pd.concat(
        [pd.DataFrame(before), pd.DataFrame(COUNTS).add_prefix("s"), pd.DataFrame(after)], axis=1
    )
    return table.to_csv(sep="\t", index=False)


PLACES = {"Chr": "chr1", "Start": 7 * np.arange(120), "End": 9 * np.arange(120), "Strand": "+"}
IN_COLUMNS = {
    "featureCounts": "# Program:featureCounts\n"
    + by_samples({"Geneid": GENES, **PLACES, "Length": 900}),
    "salmon": by_samples({"gene_id": GENES, "gene_name": "A1"}),
    "QIIME": "# Constructed from biom file\n"
    + by_samples({"#OTU ID": GENES}, {"taxonomy": 120 * ["k__A; p__B"]}),
    "GCT": "#1.2\n120\t6\n"
    + by_samples({"Name": GENES, "Description": "na"}).replace("\tna\t", '\t"5 end\t', 1)
    + "\t" * 7,
}


@pytest.mark.parametrize("name", IN_COLUMNS)
def test_formats_with_their_samples_in_columns(read, name):
    assert_array_equal(features(read(IN_COLUMNS[name])), COUNTS.T)


@pytest.mark.parametrize(
    "ids",
    [
        {"probe": GENES},
        {"x": [f"ENSG{at:011}" for at in range(120)]},
        {"x": [*GENES[3:], "ACTB", "Rpl3", "RPS4"]},
    ],
)
def test_genes_by_samples_must_be_settled(read, ids):
    with pytest.raises(ValueError, match=r"transpose=True.*transpose=False"):
        read(by_samples(ids))
    assert read(by_samples(ids), transpose=True).shape == (6, 120)
    assert read(by_samples(ids), transpose=False).shape == (120, 6)
    assert read(by_samples({"customer": GENES})).shape == (120, 6)


def test_samples_named_by_codes_are_a_header(read):
    assert list(read("\n".join(["01005,01010,03002,LAL4", *LINES[1:]]))) == [
        "01005",
        "01010",
        "03002",
        "LAL4",
    ]


def test_patterns_choose_columns_also_for_later_files(command, tmp_path):
    frame = FRAME.set_axis(["LFQ [a]", "LFQ [b]", "why?", "whys"], axis=1)
    assert list(features(frame, columns="lfq [*")) == ["LFQ [a]", "LFQ [b]"]
    assert list(features(frame, exclude=["LFQ*", "why?"])) == ["whys"]
    (path := tmp_path / "proteins.txt").write_text(by_samples({"Protein": GENES, "Score": 1.5}))
    flags = "--transpose", "--columns", "s?", "-k", 1, "--replicates", 64, "--out", tmp_path / "o"
    assert "6 items, 120 features" in command("cores", path, *flags).stdout
    assert (
        json.loads(command("predict", tmp_path / "o/model.npz", path, "--json").stdout)["n_items"]
        == 6
    )


def test_what_only_resembles_those_kinds(read):
    for row in ("s0,<0.05,<0.1,<0.05,<1", "s0,gone,gone,gone,gone"):
        lines = [f"s,{LINES[0]}", row, *(f"t{at},{line}" for at, line in enumerate(LINES[1:]))]
        assert len(read("\n".join(lines))) == 31
    films = FRAME.assign(oscars=[1, 1] + 28 * [0]).set_axis(["Total Recall", *GENES[:29]])
    assert len(read(films.to_csv())) == 30
    assert list(features(FRAME.assign(smokes=10 * ["Never", "Sometimes", "Daily"]))) == [*"abcd"]
    assert len(read(by_samples({"Protein": np.arange(120) / 7}))) == 120
    with pytest.raises(ValueError, match="look like genes"):
        read(by_samples({"gene_id": GENES, "gene_name": "A1", "log2FC": -1.5}))


def test_a_survey_keeps_its_first_question(read):
    answers = pd.DataFrame(np.array(["Agree", "Neutral", "Disagree"])[COUNTS % 3]).add_prefix("q")
    assert_array_equal(features(read(answers.to_csv(index=False))), 4 - COUNTS % 3)


def test_the_command_takes_a_sparse_graph(command, tmp_path):
    kinds = np.arange(60) % 3
    save_npz(tmp_path / "graph.npz", csc_array((kinds[:, None] == kinds) * (1 - np.eye(60))))
    flags = "--clusterer", "leiden", "--distances", "--replicates", 64, "--out", tmp_path / "o"
    command("cores", tmp_path / "graph.npz", *flags)
    assert_array_equal(pd.read_csv(tmp_path / "o/items.csv")["cluster"], kinds)
