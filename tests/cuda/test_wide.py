"""Wide rows are multiplied in float16, and must still get the labels of float32."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._backends.protocol import KMeansSettings
from tests.cases import assert_same_ensemble
from tests.cuda import oracle
from tests.cuda.doubles import device, of_cublas
from tests.cuda.test_auto import plant
from tests.cuda.test_batched_kmeans import OPTIONS, engine_of, framed

pytestmark = pytest.mark.usefixtures("cupy")

WIDTH = 132
# Between float16 numbers from a half to one.
STEP = 2.0**-11


def wide_engine(X, settings):
    engine = engine_of(X, settings)
    assert type(engine).__name__ == "WideDeviceKMeans"
    return engine


@pytest.mark.parametrize(
    ("n", "d", "settings", "block_bytes"),
    [
        (5, 128, KMeansSettings(1, 1), 2**30),
        (129, 129, KMeansSettings(33, 2), 2**30),
        (650, 131, KMeansSettings(4, 3, tol=0.0), 100_000),
        (300, 260, KMeansSettings(130, 1, max_iter=2), 1),
    ],
    ids=str,
)
def test_every_bit_equals_the_oracles(n, d, settings, block_bytes, monkeypatch):
    monkeypatch.setattr("gpustab._backends.cuda.kmeans.wide.MAX_BLOCK_BYTES", block_bytes)
    generator = np.random.default_rng(n)
    # Some columns are too small for float16, and some groups too tight.
    X = generator.normal(size=(n, d)) * np.where(np.arange(d) % 7, 1, 1e-9)
    X[::3] += 20
    counts = generator.poisson(1.5, (3, n))
    (frame, rows), k = framed(X), settings.n_clusters
    if settings.n_init == 1:
        chosen = [generator.permutation(n)[:k] for _ in counts]
        fits = wide_engine(X, settings).fit(counts, range(3), X[chosen])
        expected = [
            oracle.converge(rows, weights, rows[items], settings.max_iter, settings.tol)
            for weights, items in zip(counts, chosen, strict=True)
        ]
    else:
        fits = wide_engine(X, settings).fit(counts, range(3))
        expected = [oracle.best_fit(rows, counts[seed], seed, settings) for seed in range(3)]
    assert_array_equal(fits.labels, [fit.labels for fit in expected])
    assert_array_equal(fits.centres, [frame.leave(fit.centres.astype(float)) for fit in expected])


def test_cublas_gets_the_nearest_float16_numbers_and_a_padding_of_zeros(monkeypatch):
    from gpustab._backends.cuda.kmeans import wide

    generator, given, multiply = np.random.default_rng(0), [], wide.multiply
    X = generator.normal(size=(128, WIDTH)) * 10.0 ** generator.integers(-12, 1, (128, WIDTH))
    engine = wide_engine(X, KMeansSettings(2, 1, max_iter=0))
    monkeypatch.setattr(
        wide, "multiply", lambda *all_: given.append(all_[0].get()) or multiply(*all_)
    )
    engine.fit(np.ones((1, 128)), [0])
    halves, scaled = given[0].view(np.float16), framed(X)[1].astype(float) * 2**14
    assert_array_equal(halves[:, WIDTH:], np.zeros((128, 4)))
    is_normal = abs(scaled) >= np.finfo(np.float16).tiny
    least_errors = np.where(is_normal, abs(scaled.astype(np.float16) - scaled), abs(scaled))
    assert_array_equal(abs(halves[:, :WIDTH] - scaled), least_errors)
    assert 0.1 < is_normal.mean() < 0.9


def near_ties(cause):
    """Rows that cross the border of two centres, where this cause errs as much as it can."""
    along, across = np.resize([1, -1], WIDTH), np.resize([1, 1, -1, -1], WIDTH)
    nudges = -np.tri(120, WIDTH) * STEP
    unrounded = 0.45 * STEP * along
    if cause == "rounded rows":
        return 0.75 * across + unrounded + nudges * along, np.outer([1, -1], 0.75 * along)
    if cause == "rounded centres":
        return 0.75 * along + nudges * across, np.outer([1, -1], 0.75 * across + unrounded)
    rows = 0.75 + (nudges + 0.5 * STEP) * 2 * along
    return rows, 0.75 + np.outer([1, -1], along / 32)


@pytest.mark.parametrize("cause", ["rounded rows", "rounded centres", "sums"])
@pytest.mark.parametrize("n_far", [0, 40])
def test_near_ties_go_as_in_float32_however_cublas_errs(cause, n_far, monkeypatch):
    planted, pair = near_ties(cause)
    # Its median is 0 and its range 1, so these are the very rows that the device holds.
    X = np.r_[planted, -planted, np.eye(1, WIDTH), -np.eye(1, WIDTH), np.zeros((1, WIDTH))]
    far = np.random.default_rng(0).choice([-1, 1], (n_far, WIDTH))
    centres = np.r_[pair[:1], far, pair[1:]].astype(np.float32)
    expected = oracle.scores(X.astype(np.float32), centres).argmin(axis=1)
    is_nearest = np.pad(expected, (0, -len(X) % 128)) == np.arange(len(centres))[:, None]

    def against_the_nearest(exact, most):
        return np.where(is_nearest[:, : exact.shape[1]], -most, most)

    halves = [points.astype(np.float16).astype(float) for points in (centres, X)]
    exact, total = halves[0] @ halves[1].T, abs(halves[0]) @ abs(halves[1]).T
    products = exact + against_the_nearest(exact, WIDTH * of_cublas.ERROR_PER_TERM * total)
    unsettled = (oracle.half_norms(centres)[:, None] - products).argmin(axis=0)
    assert (unsettled != expected)[:120].sum() > 20
    assert set(expected[:120]) == {0, len(centres) - 1}

    engine = wide_engine(X, KMeansSettings(len(centres), 1, max_iter=0))
    monkeypatch.setattr(device, "product_errors", against_the_nearest)
    assert_array_equal(engine.fit(np.ones((1, len(X))), [0], centres[None]).labels[0], expected)


def test_a_million_embeddings_fit_a_t4_with_dozens_of_fits_at_once(
    simulated_gpu, cupy, monkeypatch
):
    """All is allocated as in a real run, but nothing is launched."""
    from gpustab._backends.bootstrap import bootstraps_of
    from gpustab._backends.cuda.kmeans import engine, wide
    from gpustab._backends.cuda.kmeans.rows import DeviceRows
    from gpustab._backends.rows import Frame

    n, d, k = 2**20, 768, 100
    simulated_gpu.capacity = simulated_gpu.reported = 14 * 10**9
    frame = Frame(np.zeros(d), 1.0, np.arange(d))
    rows = DeviceRows(cupy.zeros((n, d), np.float32), cupy.zeros(n, np.float32), n, frame)
    monkeypatch.setattr(engine, "device_rows", lambda *_: rows)
    monkeypatch.setattr(cupy.RawKernel, "__call__", lambda *_, **__: None)
    monkeypatch.setattr(wide, "multiply", lambda *_: None)
    fitter = wide.WideDeviceKMeans(None, KMeansSettings(k, 1, 0, needs_centres=False), 1)
    n_fits = fitter.batch_size
    fitter.fit_bootstraps(bootstraps_of(0, range(n_fits), 0, n, n), np.zeros((n_fits, k, d)))
    assert n_fits >= 48
    assert simulated_gpu.refusals == 0
    assert simulated_gpu.peak < 5.2e9


def without_cublas(monkeypatch):
    monkeypatch.delattr("cupy.cuda.cublas")


def summing_in_float16(monkeypatch):
    monkeypatch.setattr(device, "product_errors", lambda exact, most: exact * 2.0**-11)


def without_the_second_scoring(monkeypatch):
    plant(monkeypatch, "for (; near_ties;", "for (; false;")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (without_cublas, "cuBLAS or a header is missing"),
        (summing_in_float16, "wrong: products of cuBLAS"),
        (without_the_second_scoring, "wrong: k-means on tensor cores"),
    ],
)
def test_if_only_this_path_fails_the_other_kernel_takes_over(
    simulated_gpu, monkeypatch, spoil, cause
):
    from gpustab._backends.cuda import backend, selfcheck

    X = np.random.default_rng(0).random((150, WIDTH))
    options = {"clusterer": gs.clusterers.KMeans(3, n_init=2), "n_replicates": 2, **OPTIONS}
    expected = gs.fit_ensemble(X, **options)
    assert "assign_rows" not in simulated_gpu.launches
    spoil(monkeypatch)
    monkeypatch.setattr(selfcheck, "check_kernels", lambda device: None)
    monkeypatch.setattr(backend, "_can_use_products", backend._can_use_products.__wrapped__)
    with pytest.warns(gs.StabilityWarning, match=f"without tensor cores.*{cause}"):
        assert_same_ensemble(gs.fit_ensemble(X, **options), expected)
    assert simulated_gpu.launches[-3:] == ["assign_rows", "move_centres", "keep_best"]
