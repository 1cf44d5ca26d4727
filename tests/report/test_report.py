"""report.html, as a browser shows it."""

import base64
import shlex
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import gpustab as gs
from gpustab._report.wording import percent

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
    assert (events, page.locator("script").count()) == ([], 0)
    assert min(widths) > 0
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
    assert sorted(page.locator("td:first-child").all_inner_texts()) == sorted(AWKWARD)
    assert page.title().endswith("<b>.csv")
    picture = base64.b64decode(page.locator("img").first.get_attribute("src").split(",")[1])
    texts = {text.split(": ")[-1] for text in ElementTree.fromstring(picture).itertext()}
    assert {*columns, *AWKWARD[1:]} <= texts
    items = pd.read_csv(tmp_path / "items.csv", dtype=str).head()
    expected = [AWKWARD[0], "'=1+1", "'007", *AWKWARD[3:]]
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
        assert ("gpustab select-k" in report) == can_choose_k
