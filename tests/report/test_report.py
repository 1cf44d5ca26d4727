"""report.html, as a browser shows it."""

import base64
import shlex
import shutil
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

import gpustab as gs
from gpustab._utils.wording import percent
from tests.cases import hidden_group

sync_playwright = pytest.importorskip("playwright.sync_api").sync_playwright

AWKWARD = ["<script>alert(1)</script>", "=1+1", "007", "$x_$", "数据"]


@pytest.fixture(scope="module")
def browser(needs):
    path = shutil.which("chromium") or shutil.which("google-chrome")
    needs(path, "Chromium, to open the report")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, folder):
    """Load the report, and check that it is whole, quiet and offline."""
    page, events, address = browser.new_page(), [], (folder / "report.html").as_uri()
    for kind in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda r: r.url.startswith((address, "data:")) or events.append(r.url))
    page.goto(address)
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert (events, page.locator("script").count()) == ([], 1)
    assert min(widths) > 0
    page.evaluate("dispatchEvent(new Event('beforeprint'))")  # It unfolds every part.
    return page


@pytest.mark.parametrize(
    ("arguments", "headline"),
    [
        ("cores -k 2", "Both clusters hold"),
        ("cores -k 1 --columns petal_width", "The clustering is trivial"),
        ("cores -k 7", "of 7 clusters"),
        ("select-k -k 2-4 --no-null-test --criterion normalized_instability,pac", "2 clusters"),
        pytest.param(
            "cores -k 3 --confidence 0.95",
            "too few resamples",
            marks=pytest.mark.filterwarnings("ignore:100 replicates are too few"),
        ),
        ("vote -k 3", "of the items get"),
    ],
)
def test_the_finding_comes_first_and_the_run_can_be_repeated(
    browser, command, iris_csv, tmp_path, arguments, headline
):
    command(*arguments.split(), iris_csv, "--replicates", 100, "--out", tmp_path)
    page = opened(browser, tmp_path)
    assert headline in page.inner_text("h1")
    summary = (tmp_path / "summary.json").read_text()
    (tmp_path / "summary.json").unlink()
    command(*shlex.split(page.locator("p > code").inner_text())[1:])
    assert (tmp_path / "summary.json").read_text() == summary


@pytest.mark.parametrize("columns", [AWKWARD[:2], AWKWARD[2:4], AWKWARD[3:]])
def test_users_text_stays_text(browser, command, tmp_path, columns):
    cluster = np.arange(50) % 5
    table = pd.DataFrame(np.c_[cluster + np.arange(50) / 500, cluster % 2], columns=columns)
    table.insert(0, "id", [*AWKWARD, *(f"n{number}" for number in range(45))])
    table.assign(own=np.array(AWKWARD)[cluster]).to_csv(tmp_path / "<b>.csv", index=False)
    flags = "-k", 5, "--reference", "own", "--replicates", 64, "--out", tmp_path
    assert command("cores", tmp_path / "<b>.csv", *flags).returncode == 0
    page = opened(browser, tmp_path)
    assert sorted(page.locator("#numbers td:first-child").all_inner_texts()) == sorted(AWKWARD)
    assert page.title().endswith("<b>.csv")
    picture = base64.b64decode(page.locator("img").first.get_attribute("src").split(",")[1])
    texts = {text.split(": ")[-1] for text in ElementTree.fromstring(picture).itertext()}
    assert {*columns, *AWKWARD[1:]} <= texts
    items = pd.read_csv(tmp_path / "items.csv", dtype=str).head()
    expected = [AWKWARD[0], "'=1+1", *AWKWARD[2:]]
    assert items["id"].tolist() == items["cluster_name"].tolist() == expected


@pytest.mark.parametrize(("share", "text"), [(0.995, "99.5%"), (0.005, "0.5%"), (1, "100%")])
def test_a_share_is_never_rounded_to_all_or_none(share, text):
    assert percent(share) == text


@pytest.mark.parametrize("job", ["cores", "vote"])
@pytest.mark.parametrize(("method", "can_choose_k"), [("pam -k 3", True), ("svm", False)])
def test_another_k_is_suggested_only_where_k_can_be_chosen(
    command, iris, iris_csv, tmp_path, job, method, can_choose_k
):
    flags = "--clusterer", *method.split(), "--label", "species", "--replicates", 64
    command(job, iris_csv, *flags, "--out", tmp_path / "fitted")
    command(job, tmp_path / "fitted/ensemble.npz", "--out", tmp_path / "reopened")
    k = 3 if can_choose_k else None
    options = {"y": np.arange(150) // 50, "clusterer": method.split()[0], "n_replicates": 64}
    gs.fit_ensemble(iris, k, **options).save(tmp_path / "python.npz")
    command(job, tmp_path / "python.npz", "--out", tmp_path / "python")
    for folder in ("fitted", "reopened", "python"):
        report = (tmp_path / folder / "report.html").read_text("utf-8")
        assert (
            ("gs.select_k" if folder == "python" else "gpustab select-k") in report
            if can_choose_k
            else "select" not in report
        )


def test_it_says_what_each_cluster_is_and_where_the_doubt_lies(browser, command, tmp_path):
    X, _ = hidden_group()
    table = pd.DataFrame(X * [1, 1000], columns=["spend", "<i>age</i>"])
    table = table.assign(town=np.repeat(["Hull", "Bath", "York"], [35, 15, 50]))
    table.to_csv(path := tmp_path / "shoppers.csv", index=False)
    command("cores", path, "-k", 3, "--columns", "spend", "--out", tmp_path / "alone")
    assert "town" not in opened(browser, tmp_path / "alone").inner_text("article")
    table.assign(**{"<i>age</i>": X[:, 1]}).to_csv(path, index=False)
    done = command("cores", path, "-k", 3, "--no-scale", "--out", tmp_path)
    assert "hides a group of 15" in done.stdout
    page = opened(browser, tmp_path)
    assert "Cluster 0 hides a group" in page.inner_text("h1")
    first, second, _ = sorted(page.locator("article").all_inner_texts())
    assert "50 items (50%), 35 in its core" in first
    assert f"In its core: Low in spend (0, against {X[50:, 0].mean():.3g})" in first
    assert "In the whole cluster: Its commonest town is Hull (70%, against 0%)" in first
    assert "15 of its weak items are a group" in first
    assert "town is Bath" in first
    assert "merges with cluster 2" in second
    assert pd.read_csv(tmp_path / "markers.csv")["feature"].tolist()[:2] == ["spend", "<i>age</i>"]


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        "cores -k 4 --scale --exclude sepal_width",
        "cores --reference species --clusterer pam",
        "cores --clusterer leiden --resolution 3 --neighbors 10",
        "vote -k 3 --log",
        "select-k -k 2-3 --criterion pac --no-null-test --starts 2",
        "select --clusterer leiden --grid resolution=0.1,1",
    ],
)
def test_every_next_step_is_a_command_that_runs(browser, command, iris_csv, tmp_path, arguments):
    command(
        *arguments.split(), iris_csv, "--replicates", 64, "--jobs", 1, "--out", tmp_path / "a b"
    )
    before = (tmp_path / "a b/summary.json").read_text()
    steps = opened(browser, tmp_path / "a b").locator("li code").all_inner_texts()
    steps = [shlex.split(step) for step in steps if step != "items.csv"]
    assert steps
    for step in steps:
        assert (step[0], step[2]) == ("gpustab", str(iris_csv))
        assert {"--scale", "sepal_width", "--log"} & {*arguments.split()} <= {*step}
        done = command(*step[1:], "--replicates", 64)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "a b/summary.json").read_text() == before


def test_python_writes_the_report_of_each_result(browser, iris, tmp_path):
    X = pd.DataFrame(iris, [f"flower {at}" for at in range(150)], list("abcd"))
    choice = gs.select_k(X, [2, 3, 4], n_replicates=100, random_state=0)
    described = X.assign(kind=np.repeat(["low", "tall"], [50, 100]))[::-1]
    for result in (choice.cores(3), gs.vote(choice.ensembles[3]), choice):
        gs.report(result, tmp_path / "report.html", X=described, y=np.arange(150) // 50)
        page = opened(browser, tmp_path)
        assert "commonest kind is low" in page.locator("article").first.inner_text()
        assert page.locator("#doubtful td").first.inner_text().startswith("flower ")
        names = {"gs": gs, "X": X, "cores": result, "votes": result, "choice": result}
        with warnings.catch_warnings(action="ignore"):
            for call in page.locator("li code").all_inner_texts():
                assert eval(call, names) is not None
    with pytest.raises(TypeError, match="cores_ or votes_"):
        gs.report(choice.ensembles[3], tmp_path / "report.html")


def test_a_report_stays_small_however_many_clusters(tmp_path):
    generator, reference = np.random.default_rng(0), np.arange(3000) % 100
    strays = generator.integers(100, size=(64, 3000))
    labels = np.where(generator.random((64, 3000)) < 0.3, strays, reference)
    votes = gs.vote(gs.Ensemble.from_labels(labels, reference=reference))
    gs.report(votes, path := tmp_path / "report.html", X=generator.normal(size=(3000, 5)))
    assert path.stat().st_size < 10**6
    assert "40 of the 100 clusters" in path.read_text("utf-8")


def test_cells_are_described_by_their_genes(browser, command, tmp_path):
    anndata, kinds = pytest.importorskip("anndata"), np.arange(90) // 30
    genes = pd.DataFrame(index=pd.Index(["CD3D", "LYZ", "MS4A1"], dtype=object))
    cells = pd.DataFrame(index=pd.Index([f"c{at}" for at in range(90)], dtype=object))
    adata = anndata.AnnData(
        csr_matrix(np.eye(3)[kinds] * (np.arange(90)[:, None] % 3 + 1) / 2), cells, genes
    )
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(10 * kinds, size=(2, 90)).T
    adata.write(path := tmp_path / "cells.h5ad")
    command("cores", path, "--obsm", "X_pca", "-k", 3, "--replicates", 64, "--out", tmp_path)
    assert (
        "High in LYZ (1, against 0)"
        in opened(browser, tmp_path).locator("article").nth(1).inner_text()
    )


def test_the_answer_and_a_picture_come_first_and_the_table_sorts_and_searches(browser, tmp_path):
    sizes = [9, 1100, 30]
    X = np.random.default_rng(0).normal(20 * np.eye(3).repeat(sizes, axis=0))
    cores = gs.CoreClustering(3, n_replicates=64, random_state=0).fit(X).cores_
    gs.report(cores.rename({0: "few", 1: "most", 2: "some"}), tmp_path / "report.html", X=X)
    page = opened(browser, tmp_path)
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert not page.locator("li code").first.is_visible()
    page.set_viewport_size({"width": 375, "height": 667})
    picture = page.locator("img").first.bounding_box()
    assert picture["y"] + picture["height"] < 667
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    names = page.locator("#clusters td:first-child:visible")
    for expected in (["few", "some", "most"], ["most", "some", "few"]):
        page.locator("#clusters th", has_text="Items").click()
        assert names.all_inner_texts() == expected
    page.fill("input", "SOME")
    assert names.all_inner_texts() == ["some"]


def test_the_reports_of_changes(browser, iris, tmp_path):
    coarse, fine = (gs.CoreClustering(k, n_replicates=64, random_state=0).fit(iris) for k in (2, 3))
    coarse.rename(dict(enumerate(AWKWARD[:2])))
    for result, table in ((gs.compare(coarse, fine), "fates"), (coarse.drift(iris[:60]), "shares")):
        gs.report(result, tmp_path / "report.html")
        page = opened(browser, tmp_path)
        assert page.inner_text("h1") == result.findings().headline
        assert {*page.locator(f"#{table} td:first-child").all_inner_texts()} == {*AWKWARD[:2]}
