import errno
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sklearn.cluster import DBSCAN, KMeans

import gpustab as gs
from gpustab._fitting import workers
from gpustab._fitting.checkpoints import folder
from gpustab._fitting.runner import Runner
from tests.cases import assert_same_ensemble


@pytest.fixture
def fitted(monkeypatch):
    """The replicates that are really fitted. Every batch is written at once."""
    numbers, run, feed = [], Runner.run, workers.feed_device
    monkeypatch.setattr(
        workers, "feed_device", lambda *given: numbers.extend(given[2]) or feed(*given)
    )
    monkeypatch.setattr(
        Runner, "run", lambda self, batch: numbers.extend(batch) or run(self, batch)
    )
    monkeypatch.setattr(folder, "_MAX_SECONDS", 0)
    return numbers


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*.npz")}


def test_killed_at_random_moments(tmp_path):
    X = np.random.default_rng(0).random((2000, 6))
    np.save(tmp_path / "X.npy", X)
    options, folder = {"n_clusters": 9, "random_state": 1}, tmp_path / "kept"
    # So many replicates that no processor finishes them before the signal comes.
    script = f"""
import numpy, gpustab._fitting.checkpoints.folder
gpustab._fitting.checkpoints.folder._MAX_SECONDS = 0.01
gpustab.fit_ensemble(numpy.load("X.npy"), n_replicates=100_000, checkpoint="kept", n_jobs=1, **{options})
"""
    for number, delay in enumerate(np.random.default_rng(0).uniform(0, 0.1, 4)):
        before = len(list(folder.glob("replicates-*")))
        process = subprocess.Popen(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while len(list(folder.glob("replicates-*"))) == before:
            assert process.poll() is None
            time.sleep(0.005)
        time.sleep(delay)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(ValueError, match="in use by another run"):
            gs.fit_ensemble(X, checkpoint=folder, **options)
        process.send_signal(signal.SIGINT if number == 2 else signal.SIGKILL)
        process.send_signal(signal.SIGCONT)
        assert process.wait(60) != 0
    last_piece = max(int(path.stem.split("-")[1]) for path in folder.glob("replicates-*"))
    options["n_replicates"] = last_piece + 400
    resumed = gs.fit_ensemble(X, checkpoint=folder, **options)
    assert_same_ensemble(resumed, gs.fit_ensemble(X, **options))
    assert not list(folder.glob(".*"))


@pytest.mark.usefixtures("repeatable_backend")
@pytest.mark.parametrize("clusterer", ["kmeans", "hclust"])
def test_more_replicates_extend_and_fewer_need_no_fit(iris, backend, clusterer, tmp_path, fitted):
    options = {"clusterer": clusterer, "backend": backend, "n_jobs": 1}
    seed = gs.fit_ensemble(iris, 3, n_replicates=5, checkpoint=tmp_path, **options).settings["seed"]
    runs = [
        gs.fit_ensemble(iris, 3, n_replicates=m, checkpoint=tmp_path, **options) for m in (9, 3)
    ]
    assert fitted == list(range(9))
    for run in runs:
        plain = gs.fit_ensemble(
            iris, 3, n_replicates=run.n_replicates, random_state=seed, **options
        )
        assert_same_ensemble(run, plain)


def test_a_full_disk_and_a_damaged_piece(iris, tmp_path, fitted, monkeypatch):
    options = {"n_clusters": 3, "n_replicates": 400, "n_jobs": 1, "random_state": 0}
    whole, write = gs.fit_ensemble(iris, **options), np.lib.format.write_array

    def fill_up(*arguments, **settings):
        if len(list(tmp_path.glob("replicates-*"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments, **settings)

    with monkeypatch.context() as patch:
        patch.setattr(np.lib.format, "write_array", fill_up)
        with pytest.raises(OSError, match=r"No space left.*same call resumes"):
            gs.fit_ensemble(iris, checkpoint=tmp_path, **options)
    assert_same_ensemble(gs.fit_ensemble(iris, checkpoint=tmp_path, **options), whole)
    sorted(tmp_path.glob("replicates-*"))[1].write_bytes(b"PK")
    with pytest.warns(gs.StabilityWarning, match="computed again"):
        assert_same_ensemble(gs.fit_ensemble(iris, checkpoint=tmp_path, **options), whole)


def cutting_at(height):
    return lambda rows: rows[:, 0] > height


def calling(helper, settings):
    return lambda rows: helper(rows) > settings["height"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"X": np.eye(150)}, "data"),
        ({}, {"n_clusters": 4}, "n_clusters"),
        ({}, {"random_state": 1}, "seed"),
        ({}, {"resampler": "subsample"}, "resampler"),
        ({}, {"groups": np.arange(150) // 2}, "groups"),
        ({}, {"backend": "numpy"}, "backend"),
        *(
            (
                {"clusterer": calling(lambda X: X[:, 0], {"height": 5}), "n_clusters": None},
                {"clusterer": other},
                "clusterer",
            )
            for other in (
                calling(lambda X: X[:, 0], {"height": 6}),
                calling(lambda X: X[:, 1], {"height": 5}),
            )
        ),
        ({"clusterer": KMeans(n_init=1)}, {"clusterer": KMeans(n_init=2)}, "clusterer"),
        (
            {"clusterer": cutting_at(5), "n_clusters": None},
            {"clusterer": cutting_at(6)},
            "clusterer",
        ),
        (
            {"clusterer": lambda X, k: X[:, 0] > 5},
            {"clusterer": lambda X, k: X[:, 1] > 5},
            "clusterer",
        ),
    ],
)
def test_another_run_is_refused_and_left_untouched(iris, tmp_path, first, second, message):
    options = {"X": iris, "n_clusters": 3, "n_replicates": 3, "random_state": 0} | first
    gs.fit_ensemble(checkpoint=tmp_path, **options)
    gs.fit_ensemble(checkpoint=tmp_path, **options)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"differs in: [^,.]*{message}[^,.]*[.] "):
        gs.fit_ensemble(checkpoint=tmp_path, **options | second)
    assert contents(tmp_path) == before


def cutting(rows, part):
    return rows[:, part].sum(axis=1) > np.median(rows[:, part].sum(axis=1))


@pytest.mark.parametrize("criterion", [None, "instability", "gap", "prediction_strength"])
def test_a_setting_is_noticed_however_a_function_reads_it(iris, tmp_path, criterion):
    class Settings:
        part, n_calls = slice(1), 0

        def read(self):
            self.n_calls += 1
            return self.part

    def run():
        options = {"clusterer": lambda rows, k: cutting(rows, cfg.read()), "checkpoint": tmp_path}
        if criterion:
            return gs.select_k(iris, [2], criterion, n_replicates=6, **options)
        return gs.fit_ensemble(iris, 2, n_replicates=6, **options)

    cfg = Settings()
    run(), run()
    cfg.part, before = slice(1, 2), contents(tmp_path)
    with pytest.raises(ValueError, match="differs in: clusterer"):
        run()
    assert contents(tmp_path) == before


def test_other_code_that_gives_the_same_labels_resumes(iris, tmp_path, fitted):
    options = {"X": iris, "checkpoint": tmp_path}
    gs.fit_ensemble(clusterer=partial(cutting, part=slice(2)), n_replicates=2, **options)
    with pytest.raises(ValueError, match="differs in: clusterer"):
        gs.fit_ensemble(clusterer=partial(cutting, part=slice(3)), **options)
    gs.fit_ensemble(clusterer=lambda rows: ~cutting(rows, range(2)), n_replicates=3, **options)
    assert fitted == [0, 1, 2]


def test_a_clusterer_that_ignores_its_seed_needs_a_name(iris, tmp_path, fitted):
    generator = np.random.default_rng(0)
    options = {"clusterer": lambda rows: generator.integers(2, size=len(rows)), "X": iris}
    run = partial(gs.fit_ensemble, checkpoint=tmp_path, **options)
    run(n_replicates=2)
    with pytest.raises(ValueError, match=r"does not repeat itself.*run_name="):
        run(n_replicates=3)
    run(n_replicates=3, run_name="coins")
    run(n_replicates=4, run_name="coins")
    assert fitted == [0, 1, 2, 3]
    for name in (None, "dice"):
        with pytest.raises(ValueError, match="differs in: run_name"):
            run(run_name=name)


@pytest.mark.parametrize(
    ("name", "same", "other"),
    [
        ("function", lambda rows: rows[:, 0] > rows.mean(), lambda rows: rows[:, 0] > 9),
        ("estimator", DBSCAN(30, min_samples=2), DBSCAN(30.01, min_samples=2)),
    ],
)
def test_a_users_clusterer_of_format_1_resumes_with_its_bootstrap(
    tmp_path, fitted, name, same, other
):
    shutil.copytree(
        Path(__file__).parents[1] / f"formats/1/checkpoint_of_{name}", tmp_path / "kept"
    )
    options = {"X": np.arange(20.0)[:, None] ** 2, "n_replicates": 8, "random_state": 7}
    with pytest.raises(ValueError, match=r"differs in: .*clusterer"):
        gs.fit_ensemble(clusterer=other, checkpoint=tmp_path / "kept", **options)
    for _ in range(2):
        resumed = gs.fit_ensemble(clusterer=same, checkpoint=tmp_path / "kept", **options)
        assert fitted == [6, 7]
    assert_same_ensemble(resumed, gs.fit_ensemble(clusterer=same, resampler="bootstrap", **options))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks(iris, tmp_path, fitted, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    for n_replicates in (2, 3):
        gs.fit_ensemble(iris, 3, n_replicates=n_replicates, checkpoint=tmp_path, n_jobs=1)
    assert fitted == [0, 1, 2]


@pytest.mark.parametrize("is_folder", [False, True])
def test_other_files_are_never_taken_over(iris, iris_csv, is_folder):
    with pytest.raises(ValueError, match="not a checkpoint"):
        gs.fit_ensemble(iris, 3, checkpoint=iris_csv.parent if is_folder else iris_csv)
    assert list(iris_csv.parent.iterdir()) == [iris_csv]


def test_select_k_reuses_every_fit(tmp_path, fitted):
    X = gs.datasets.make_gaussians_on_circle(60, 0)[0]
    names = ["normalized_instability", "gap", "critical", "prediction_strength"]
    options = {"criterion": names, "n_replicates": 20, "null_test": True}
    first = gs.select_k(X, [3, 4], checkpoint=tmp_path, **options)
    fitted.clear()
    again = gs.select_k(X, [3, 4], checkpoint=tmp_path, **options)
    assert fitted == []
    plain = gs.select_k(X, [3, 4], random_state=first.settings["seed"], **options)
    assert again.scores.equals(plain.scores)
    assert again.p_value == plain.p_value


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, fitted):
    shutil.copytree(Path(__file__).parents[1] / "formats/1/checkpoint", tmp_path / "kept")
    X = [[0.0], [1], [2], [10], [11], [12]]
    ensemble = gs.fit_ensemble(X, 2, n_replicates=10, checkpoint=tmp_path / "kept")
    assert (sorted(fitted), ensemble.settings["seed"]) == ([8, 9], 7)
    pieces = sorted((Path(__file__).parents[1] / "formats/1/checkpoint").glob("replicates-*"))
    stored = np.concatenate([np.load(piece)["labels"] for piece in pieces])
    assert np.array_equal(ensemble.labels[:8], stored)


@pytest.mark.parametrize("name", ["cores", "vote", "select-k"])
def test_the_commands(command, iris_csv, tmp_path, fitted, name):
    arguments = name, iris_csv, "-k", 2, "--replicates", 64, "--checkpoint", tmp_path / "kept"
    arguments += ("--no-null-test",) * (name == "select-k")
    first = command(*arguments, "--json")
    fitted.clear()
    assert (command(*arguments, "--json").stdout, first.returncode) == (first.stdout, 0)
    assert fitted == []


def test_a_resumed_choice_of_k_fits_only_the_test_of_mixing(command, iris_csv, tmp_path, fitted):
    arguments = "select-k", iris_csv, "-k", 2, "--replicates", 64, "--json"
    first = command(*arguments, "--checkpoint", tmp_path / "kept")
    n_fitted = len(fitted)
    fitted.clear()
    again = command(*arguments, "--checkpoint", tmp_path / "kept")
    assert (again.stdout, first.returncode) == (first.stdout, 0)
    assert len(fitted) == n_fitted - 64


def halves_unless(fails):
    def halves(rows, random_state):
        if fails(random_state):
            raise OSError("the server is down")
        return rows[:, 0] > 5.8

    return halves


def test_replicates_dropped_in_an_outage_are_fitted_on_resuming(iris, tmp_path, fitted):
    outage = set()
    options = {"clusterer": halves_unless(lambda _: len(fitted) in outage), "random_state": 0}
    unbroken = gs.fit_ensemble(iris, n_replicates=40, n_jobs=1, **options)

    def resumed(n_replicates):
        fitted.clear()
        return gs.fit_ensemble(
            iris, n_replicates=n_replicates, n_jobs=1, checkpoint=tmp_path, **options
        )

    outage.update(range(21, 41))
    with pytest.warns(gs.StabilityWarning, match="dropped"):
        n_kept = resumed(40).n_replicates
    outage.update(range(1, 41))
    with pytest.warns(gs.StabilityWarning, match="dropped.*server is down"):
        assert (resumed(40).n_replicates, len(fitted)) == (n_kept, 3)
    outage.clear()
    assert (resumed(30).n_replicates, fitted) == (30, list(range(n_kept, 30)))
    ensemble = resumed(40)
    assert fitted == list(range(30, 40))
    assert_same_ensemble(ensemble, unbroken)
    assert (resumed(40).n_replicates, fitted) == (40, [])


def test_a_backend_that_only_mends_is_named_too(iris, tmp_path, fitted, monkeypatch):
    outage, run = set(range(21, 25)), Runner.run
    options = {"clusterer": halves_unless(lambda _: len(fitted) in outage), "random_state": 0}
    options |= {"n_replicates": 40, "n_jobs": 1, "checkpoint": tmp_path}
    with pytest.warns(gs.StabilityWarning, match="dropped"):
        first = gs.fit_ensemble(iris, **options).settings["backend"]
    outage.clear()
    monkeypatch.setattr(Runner, "run", lambda *given: run(*given)._replace(backend="other"))
    for _ in range(2):  # The second time, the name is read from the checkpoint.
        fitted.clear()
        assert gs.fit_ensemble(iris, **options).settings["backend"] == f"{first}+other"


def test_replicates_that_always_fail_are_soon_left_alone(iris, tmp_path, fitted):
    options = {"clusterer": halves_unless(lambda seed: seed % 4), "n_jobs": 1, "random_state": 0}
    options["reference"], runs = np.zeros(150), []
    for _ in range(2):
        fitted.clear()
        with pytest.warns(gs.StabilityWarning, match="dropped.*server is down"):
            runs.append(gs.fit_ensemble(iris, n_replicates=200, checkpoint=tmp_path, **options))
    assert len(fitted) == 3 < runs[0].settings["n_dropped"]
    assert_same_ensemble(*runs)


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_a_lost_manifest_is_named(iris, tmp_path, harm):
    gs.fit_ensemble(iris, 3, n_replicates=5, checkpoint=tmp_path)
    harm(tmp_path / "checkpoint.npz")
    with pytest.raises(ValueError, match=r"checkpoint\.npz is .*Restore that file"):
        gs.fit_ensemble(iris, 3, n_replicates=5, checkpoint=tmp_path)


def test_splits_lost_in_an_outage_are_made_on_resuming(iris, tmp_path):
    (outage := tmp_path / "outage").touch()

    def cut(rows, k):
        if outage.exists():
            raise OSError("the server is down")
        return np.digitize(rows[:, 0], np.quantile(rows[:, 0], np.arange(1, k) / k))

    def scores(**options):
        options |= {"clusterer": cut, "n_replicates": 10, "random_state": 0}
        return gs.select_k(iris, [3], "prediction_strength", **options).scores

    with pytest.warns(gs.StabilityWarning), pytest.raises(ValueError, match="server is down"):
        scores(checkpoint=tmp_path / "run")
    outage.unlink()
    assert scores(checkpoint=tmp_path / "run").equals(scores())
