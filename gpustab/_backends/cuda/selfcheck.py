"""A known-answer check of the kernels, run once on each device before any real work."""

from collections.abc import Iterator
from functools import cache
from itertools import chain

import cupy
import numpy as np

from gpustab._backends.bootstrap import Bootstraps, bootstraps_of
from gpustab._backends.cuda.availability import Device, DeviceError
from gpustab._backends.cuda.counts import pairs, planes
from gpustab._backends.cuda.kmeans.batched import BatchedDeviceKMeans, Fits
from gpustab._backends.cuda.kmeans.weights import Weights, drawn_weights
from gpustab._backends.cuda.kmeans.wide import WideDeviceKMeans, multiply
from gpustab._backends.cuda.memory import on_device, upload
from gpustab._backends.cuda.sources import PRODUCT_ERROR
from gpustab._backends.numpy import NumpyBackend
from gpustab._backends.protocol import CONSENSUS_UNIT, KMeansSettings, LabelTable
from gpustab._data.labels import pack_drawn

# Two groups of centres, and with two replicates, more fits than a block has warps.
_SETTINGS = KMeansSettings(n_clusters=12, n_init=5, tol=0.0)
_N_ROWS = 300
# Room for the products of two tiles of three, so that a second block of rows is checked too.
_BUDGET = 400_000


def sample_table(n_items: int, n_replicates: int) -> LabelTable:
    """Labels 0 to 6 with noise."""
    generator = np.random.default_rng(0)
    labels = generator.integers(-1, 7, (n_replicates, n_items), np.int8)
    return LabelTable(labels, pack_drawn(generator.random(labels.shape) < 0.63), 3, True)


@cache
def check_kernels(device: Device) -> None:
    generator = np.random.default_rng(0)
    planted = np.arange(_N_ROWS) % _SETTINGS.n_clusters
    # Long rows with one right answer, and narrow noise in which rows move for many passes.
    blobs = generator.normal(30 * np.eye(_SETTINGS.n_clusters, 70)[planted])
    noise = generator.random((_N_ROWS, 5))
    # These take 50,112 bytes of shared memory where a device has them, and must ask for so many.
    roomy = blobs[:, :32].copy()
    fits = _fit_checks(blobs, planted), _fit_checks(noise, None), _fit_checks(roomy, planted)
    _require_right(chain(_count_checks(), *fits), device)


def check_products(device: Device) -> None:
    """The path of wide data. It needs kernels that have passed `check_kernels`."""
    _require_right(_product_checks(), device)


def _require_right(checks: Iterator[tuple[str, bool]], device: Device) -> None:
    outcomes = on_device(lambda: list(checks), "the check of the kernels")
    if wrong := dict.fromkeys(name for name, is_right in outcomes if not is_right):
        raise DeviceError(
            f"gpustab's kernels failed their check on the {device.name} (wrong: "
            f"{', '.join(wrong)}), so it will not use them. Please report the output of "
            "gpustab doctor."
        )


def _product_checks() -> Iterator[tuple[str, bool]]:
    generator = np.random.default_rng(0)
    # With no signs to cancel, sums that are cut off or kept in float16 err as much as they can.
    rows, centres = (generator.random((size, 776)).astype(np.float16) for size in (256, 40))
    products = cupy.empty((len(centres), len(rows)), np.float32)
    multiply(upload(rows), upload(centres), products)
    exact = centres.astype(float) @ rows.astype(float).T
    is_near = abs(products.get() - exact) <= rows.shape[1] * PRODUCT_ERROR * exact
    yield "products of cuBLAS", bool(is_near.all())

    # Products settle the loose rows. The far ones are too close together for float16.
    X = generator.random((_N_ROWS, 132))
    X[: _N_ROWS // 3] += 20
    plain = BatchedDeviceKMeans(X, _SETTINGS, 1)
    weights, draws = _two_replicates(plain)
    known = _best_fits(plain, weights, draws)
    found = _best_fits(WideDeviceKMeans(X, _SETTINGS, 1), weights, draws)
    yield "k-means on tensor cores", all(map(np.array_equal, known, found))


def _count_checks() -> Iterator[tuple[str, bool]]:
    # Partial tiles and words, a mirrored tile, and more than one stage of shared memory.
    table = sample_table(131, 333)
    items = np.arange(131)[::-1]
    needed = np.arange(334, dtype=np.int32) // 9
    host = NumpyBackend(1)
    ours = planes.pack(table, items)
    known = host.pack(table, items)
    together, present = counts = host.count(known, known)
    links = host.link(known, known, needed)
    terms = np.array([together / present * CONSENSUS_UNIT, present > 0]).astype(np.int64)
    sums = terms.sum(axis=2) - terms.diagonal(axis1=1, axis2=2)
    yield "bit planes", np.array_equal(ours.on_host().words, known.words)
    yield "pair counts", np.array_equal(pairs.count(ours, ours), counts)
    yield "links", np.array_equal(pairs.link(ours, ours, needed), links)
    yield "consensus", np.array_equal(pairs.consensus_sums(ours), sums)


def _two_replicates(engine: BatchedDeviceKMeans) -> tuple[Weights, Bootstraps]:
    draws = bootstraps_of(0, range(2), 0, n_items=_N_ROWS, n_draws=_N_ROWS)
    return drawn_weights(engine.rows, draws), draws


def _best_fits(engine: BatchedDeviceKMeans, weights: Weights, draws: Bootstraps) -> Fits:
    """Below the engine's own ``fit``, which would let the CPU mend what the device gave up on."""
    n_starts = _SETTINGS.n_init
    seeds = engine.choose_seeds(weights, upload(draws.seeds, np.uint64), range(n_starts))
    best = engine.keep_best(engine.converge(weights, seeds, n_starts, _BUDGET), n_starts)
    return Fits(*(array.get() for array in best))


def _fit_checks(X: np.ndarray, planted: np.ndarray | None) -> Iterator[tuple[str, bool]]:
    engine = BatchedDeviceKMeans(X, _SETTINGS, 1)
    weights, draws = _two_replicates(engine)
    resamples = draws.counts()
    yield "bootstrap draws", np.array_equal(weights.counts.get()[:, : len(X)], resamples)
    best = _best_fits(engine, weights, draws)
    frame = engine.rows.frame
    fits = best.inertias, best.labels, frame.leave(best.centres), resamples
    for inertia, labels, centres, counts in zip(*fits, strict=True):
        yield "k-means", _is_converged(X, labels, centres, counts, inertia * frame.scale**2)
        if planted is not None:
            yield "k-means", len(set(zip(labels, planted, strict=True))) == len(centres)


def _is_converged(
    X: np.ndarray, labels: np.ndarray, centres: np.ndarray, counts: np.ndarray, inertia: float
) -> bool:
    """Whether each row has its nearest centre, and each centre is the mean of its rows."""
    members = labels == np.arange(len(centres))[:, None]
    squared = np.square(X - centres[:, None]).sum(axis=2)
    masses = members @ counts
    to_centre = (squared * members).sum(axis=0)
    return bool(
        masses.all()
        and np.allclose(to_centre, squared.min(axis=0), atol=1e-5)
        and np.allclose(members * counts @ X / masses[:, None], centres, atol=1e-4)
        and np.isclose(counts @ to_centre, inertia, rtol=1e-4)
    )
