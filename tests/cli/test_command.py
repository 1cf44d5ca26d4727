import json

import pandas as pd
import pytest

import gpustab as gs


@pytest.mark.usefixtures("repeatable_backend")
def test_json_and_files_agree_with_the_library(command, iris, tmp_path, backend):
    """It reads no text file, since a GPU machine may lack the library that decodes them."""
    flags = "--replicates", 70, "--seed", 4, "--alpha", 0.2, "--backend", backend
    out = tmp_path / "new" / "folder"
    done = command("cores", "--example", "iris", "-k", 3, *flags, "--json", "--out", out)
    assert (done.returncode, done.stderr) == (0, "")
    summary = json.loads(done.stdout)
    cores = gs.find_cores(
        gs.fit_ensemble(iris, 3, n_replicates=70, random_state=4, backend=backend), 0.2
    )
    assert summary == json.loads((out / "summary.json").read_text())
    assert (summary["n_items"], summary["n_features"]) == (150, 4)
    assert summary["cluster_sizes"] == cores.cluster_sizes.tolist()
    assert summary["core_sizes"] == cores.core_sizes.tolist()
    assert summary["core_purity"] > summary["purity"] > 0.85
    items = pd.read_csv(out / "items.csv")
    assert items["row"].tolist() == list(range(150))
    assert items["cluster"].where(items["status"] == "core", -1).tolist() == cores.labels.tolist()


def test_the_example_needs_no_file(command):
    done = command("cores", "--example", "iris", "--confidence", 0.95)
    assert done.returncode == 0
    assert "confidence=0.95" in done.stdout
    assert "Purity is 0.893" in done.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--clusterer", "pam"], "-k 3"),
        (["-k", "0"], "-k"),
        (["-k", "150"], "149 distinct rows"),
        (["-k", "3", "--alpha", "1"], "--alpha"),
        (["-k", "3", "--alpha", "nan"], "alpha"),
        (["-k", "3", "--label", "specie"], "Did you mean 'species'"),
        (["-k", "3", "--example", "iris"], "either"),
        (["-k", "3", "--frobnicate"], "--frobnicate"),
        (["-k", "3", "--jobs", "0"], "jobs"),
    ],
)
def test_a_bad_flag_gets_one_line(command, iris_csv, flags, message):
    done = command("cores", iris_csv, *flags)
    assert done.returncode != 0
    assert done.stderr.count("\n") == 1
    assert message in done.stderr


def test_a_missing_file_and_an_unwritable_folder(command, iris_csv):
    assert "nowhere.csv: No such file" in command("cores", "nowhere.csv", "-k", 3).stderr
    done = command("cores", iris_csv, "-k", 3, "--replicates", 10**12, "--out", iris_csv / "out")
    assert "Cannot write" in done.stderr


@pytest.mark.parametrize(
    ("job", "name", "is_written"),
    [
        ("cores -k 3", "items.csv", True),
        ("cores -k 3", "ensemble.npz", True),
        ("cores -k 3", "scores.csv", False),
        ("vote -k 3", "items.csv", True),
        ("select-k -k 2-3", "scores.csv", True),
        ("select-k -k 2-3", "items.csv", True),
    ],
)
def test_results_never_replace_the_input(command, iris_csv, monkeypatch, job, name, is_written):
    data, source = iris_csv.read_bytes(), iris_csv.rename(iris_csv.with_name(name))
    monkeypatch.chdir(source.parent)
    done = command(*job.split(), source, "--replicates", 64, "--out", ".")
    assert source.read_bytes() == data
    assert (done.returncode, "replace the input" in done.stderr) == (2 * is_written, is_written)


def test_results_replace_neither_a_population_nor_redirected_input(command, iris_csv, monkeypatch):
    (source := iris_csv.with_name("items.csv")).write_bytes(iris_csv.read_bytes())
    flags = "-k", 3, "--out", source.parent
    assert "replace the input" in command("cores", iris_csv, "--population", source, *flags).stderr
    with source.open() as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        assert "replace the input" in command("cores", "-", *flags).stderr


@pytest.mark.filterwarnings("default::gpustab.StabilityWarning")
def test_a_warning_is_one_line_and_leaves_the_json_alone(command, iris_csv):
    done = command("cores", iris_csv, "-k", 3, "--replicates", 3, "--json")
    assert json.loads(done.stdout)["n_replicates"] == 3
    assert done.stderr.startswith("gpustab: warning: 3 replicates are too few")
    assert done.stderr.count("\n") == 1


def test_help_and_import_load_nothing_heavy(python):
    script = """
import contextlib, io, runpy, sys
sys.argv = ["gpustab", "cores", "--help"]
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()) as shown:
    runpy.run_module("gpustab", run_name="__main__")
print("--alpha" in shown.getvalue(), {"numpy", "numba", "pandas", "sklearn"} & set(sys.modules))
"""
    assert python(script) == "True set()"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "-k 2 --clusterer hclust --linkage average --metric cosine",
            "metric='cosine', linkage='average'",
        ),
        ("-k 2 --clusterer tclust --trim 0.1 --starts 2 --equal-weights", "trim=0.1"),
        ("--clusterer random_forest --trees 2 --stratify", "n_estimators=2"),
        ("-k 2 --resampler subsample --size 140 --features 0.5", "features=0.5, size=140"),
        (
            "-k 2 --resampler jitter --jitter 0.3 --reference species --clusterer pam",
            '"n_clusters": 3',
        ),
    ],
)
def test_clusterers_and_resamplers(command, iris_csv, flags, expected):
    done = command(
        "cores", iris_csv, "--label", "species", "--replicates", 64, "--json", *flags.split()
    )
    assert expected in done.stdout, done.stderr


def test_a_setting_of_another_clusterer_is_refused(command, iris_csv):
    assert (
        "--trim does not apply to --clusterer kmeans"
        in command("cores", iris_csv, "-k", 2, "--trim", 0.1).stderr
    )


@pytest.mark.parametrize("job", ["cores", "vote"])
@pytest.mark.parametrize("name", ["report.html", "ensemble.npz"])
def test_a_folder_in_the_place_of_a_result_is_refused_before_the_work(
    command, iris_csv, tmp_path, job, name
):
    (tmp_path / name).mkdir()
    done = command(job, iris_csv, "-k", 3, "--out", tmp_path)
    assert f"{name} is a folder" in done.stderr
    assert not done.stdout
    assert not (tmp_path / "items.csv").exists()


def test_a_folder_in_the_place_of_no_result_is_left_alone(command, iris_csv, tmp_path):
    (tmp_path / "ensemble.npz").mkdir()
    assert command("vote", iris_csv, "-k", 3, "--tol", 0.1, "--out", tmp_path).returncode == 0
