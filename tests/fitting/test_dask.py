"""A real cluster of two processes, on loopback."""

import json
import os
import pickle
import signal
import socket
from concurrent.futures import CancelledError

import numpy as np
import pytest

pytest.importorskip("distributed")

from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.mixture import GaussianMixture

import gpustab as gs
from gpustab._cli import scheduler
from gpustab._fitting import workers
from gpustab._fitting.collector import Collector
from tests.cases import assert_same_ensemble


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("clusterer", "backend"),
    [
        ("kmeans", "auto"),
        ("kmeans", "numpy"),
        (GaussianMixture(), "auto"),
        (lambda rows, k: np.random.randint(k, size=len(rows)), "auto"),  # noqa: NPY002
    ],
)
def test_a_cluster_gives_what_one_machine_does(client, iris, clusterer, backend):
    model = gs.CoreClustering(3, clusterer=clusterer, n_replicates=60, backend=backend)
    here = clone(model.set_params(random_state=0)).fit(iris)
    there = clone(model.set_params(client=client)).fit(iris)
    assert_same_ensemble(there.ensemble_, here.ensemble_)
    assert_array_equal(there.labels_, here.labels_)
    assert pickle.loads(pickle.dumps(there.set_params(clusterer="kmeans"))).client is None
    left = client.run(lambda dask_worker: [n for n in dask_worker.plugins if "gpustab" in n])
    assert not any(left.values())


def test_data_go_to_each_worker_once(client, iris, tmp_path):
    class Stowaway:
        """Travels with the data, and leaves a line wherever it is unpacked."""

        def __call__(self, rows):
            return rows[:, 0] > 5

        def __getstate__(self):
            return {"log": tmp_path / "arrivals"}

        def __setstate__(self, state):
            with open(state["log"], "a") as log:
                print(os.getpid(), file=log)

    gs.fit_ensemble(iris, clusterer=Stowaway(), n_replicates=200, client=client)
    arrivals = [int(line) for line in (tmp_path / "arrivals").read_text().split()]
    assert [arrivals.count(pid) for pid in client.run(os.getpid).values()] == [1, 1]


def test_select_k_and_the_commands(client, command, iris_csv):
    for name, k in (("cores", 3), ("vote", 3), ("select-k", "2-4")):
        arguments = name, iris_csv, "-k", k, "--replicates", 64, "--json"
        arguments += ("--no-null-test",) * (name == "select-k")
        there = command(*arguments, "--scheduler", client.scheduler.address)
        assert (there.returncode, there.stdout) == (0, command(*arguments).stdout)


def test_the_workers_choose_the_backend(client, iris, request):
    if request.config.getoption("--gpu"):
        pytest.skip("needs workers with no GPU")
    with pytest.raises(RuntimeError, match=r"(?i)cuda"):
        gs.fit_ensemble(iris, 3, backend="cuda", client=client)


@pytest.mark.parametrize("job", ["cores -k 3", "vote -k 3", "select-k -k 2-4 --no-null-test"])
def test_the_summary_names_the_backend_of_the_workers(client, command, iris_csv, job):
    def prefer_numpy(prefers):
        from gpustab._backends import get_backend, kmeans_backend
        from gpustab._clusterers.kmeans import method

        method.kmeans_backend = (lambda *_: get_backend("numpy", 1)) if prefers else kmeans_backend

    flags = "--replicates", 64, "--json", "--scheduler", client.scheduler.address
    client.run(prefer_numpy, True)
    try:
        assert json.loads(command(*job.split(), iris_csv, *flags).stdout)["backend"] == "numpy"
    finally:
        client.run(prefer_numpy, False)


def test_a_wrong_client_or_address(command, iris, iris_csv, monkeypatch):
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        gs.fit_ensemble(iris, 3, client="scheduler")
    monkeypatch.setattr(scheduler, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Held but not listening, so nothing else can be there.
        done = command("cores", iris_csv, "--scheduler", f"127.0.0.1:{ours.getsockname()[1]}")
    assert "No Dask scheduler answers" in done.stderr


def test_a_worker_killed_part_way(client, monkeypatch, tmp_path):
    X = np.random.default_rng(0).random((1000, 5))
    options = {"n_clusters": 6, "n_replicates": 900, "random_state": 0}
    whole = gs.fit_ensemble(X, **options)
    victims, add = [next(iter(client.run(os.getpid).values()))], Collector.add

    def add_and_kill(self, batch):
        add(self, batch)
        if len(self.numbers) > 100 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Collector, "add", add_and_kill)
    assert_same_ensemble(gs.fit_ensemble(X, client=client, checkpoint=tmp_path, **options), whole)
    assert victims == []


def test_a_closed_client_is_named(client, iris):
    with Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(ValueError, match="client is closed"):
        gs.fit_ensemble(iris, 3, client=closed)


def test_an_error_that_cannot_be_pickled_is_a_failed_fit_like_another(client, iris):
    class FitError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def fussy(rows, random_state):
        if random_state % 4 == 0:
            raise FitError(3, "no convergence")
        return rows[:, 0] > 5.8

    options = {"clusterer": fussy, "n_replicates": 40, "random_state": 0}
    there = gs.fit_ensemble(iris, client=client, **options)
    assert there.settings["n_failed_fits"] > 0
    assert_same_ensemble(there, gs.fit_ensemble(iris, **options))


def test_the_data_are_sent_again_if_a_worker_dies_meanwhile(client, iris, monkeypatch):
    register, faults = client.register_plugin, [CommClosedError()]

    def flaky(*arguments, **options):
        register(*arguments, **options)
        if faults:
            raise faults.pop()

    monkeypatch.setattr(client, "register_plugin", flaky)
    assert gs.fit_ensemble(iris, 3, n_replicates=10, client=client).n_replicates == 10
    assert not faults


@pytest.mark.parametrize(("seconds", "largest"), [(1e-9, 1), (1e9, 10)])
def test_tasks_are_as_short_as_the_pace_demands(client, iris, monkeypatch, seconds, largest):
    sizes, add = [], Collector.add
    monkeypatch.setattr(workers, "_TASK_SECONDS", seconds)
    monkeypatch.setattr(
        Collector, "add", lambda self, batch: sizes.append(len(batch.labels)) or add(self, batch)
    )
    client.wait_for_workers(2)
    gs.fit_ensemble(iris, 3, n_replicates=240, client=client)
    assert (sizes[0], max(sizes), sum(sizes)) == (1, largest, 240)


@pytest.mark.parametrize("error", [KilledWorker("task", None, 3), CancelledError()])
def test_a_failing_cluster_is_one_line_of_the_command(
    client, command, iris_csv, monkeypatch, error
):
    def fail(*_):
        raise error

    monkeypatch.setattr(workers.Remote, "run", fail)
    done = command("cores", iris_csv, "-k", 3, "--scheduler", client.scheduler.address)
    assert done.returncode == 1
    assert done.stderr.startswith("gpustab: error:")
    assert "same command resumes" in done.stderr


def test_resolutions_on_a_cluster_give_what_one_machine_does(client, iris):
    candidates, options = (
        gs.grid("leiden", resolution=[0.1, 1]),
        {"n_replicates": 30, "random_state": 0},
    )
    there = gs.select(iris, candidates, client=client, **options)
    for name, own in gs.select(iris, candidates, **options).ensembles.items():
        assert_same_ensemble(there.ensembles[name], own)
