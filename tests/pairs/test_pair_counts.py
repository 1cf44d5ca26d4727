import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._cores.clique.bitsets import unpack_rows
from tests import naive
from tests.cases import ODD_SHAPES, random_labels


def ensemble_of(labels, in_bag):
    return gs.Ensemble.from_labels(labels, in_bag, np.zeros(labels.shape[1]))


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(("n", "m", "k"), ODD_SHAPES)
def test_counts_equal_a_triple_loop(backend, n, m, k, noise):
    labels, in_bag = random_labels(n + m, n, m, k, noise)
    counts = gs.pair_counts(ensemble_of(labels, in_bag), backend=backend)
    assert_array_equal(counts, naive.pair_counts(labels, in_bag))


@pytest.mark.parametrize(("n", "k"), [(512, 4), (513, 300), (1111, 1100)])
def test_counts_across_tiles_and_with_long_labels(backend, n, k):
    labels, in_bag = random_labels(n, n, 35, k, noise=0.05)
    counts = gs.pair_counts(ensemble_of(labels, in_bag), backend=backend)
    assert_array_equal(counts, naive.broadcast_pair_counts(labels, in_bag))


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    ("rows", "k"), [(slice(None), 5), (slice(8, None), 200), (slice(3, None), 2)]
)
def test_long_runs_of_items_and_matrices_of_many_pages(rows, k, noise):
    labels, in_bag = random_labels(k, 2093, 37, k, noise)
    ensemble = ensemble_of(np.asfortranarray(labels), np.asfortranarray(in_bag))
    counts = gs.pair_counts(ensemble, rows, rows, backend="numba")
    assert_array_equal(counts, naive.broadcast_pair_counts(labels[:, rows], in_bag[:, rows]))


@pytest.mark.parametrize("n", [513, 545, 1024, 1087])
def test_links_across_tiles_follow_the_table(backend, n):
    labels, in_bag = random_labels(n, n, 45, 3, noise=0.05)
    needed = np.random.default_rng(n).integers(12, size=46, dtype=np.int32)
    counter = get_backend(backend, 2)
    planes = counter.pack(ensemble_of(labels, in_bag).table, np.arange(n))
    together, present = naive.broadcast_pair_counts(labels, in_bag)
    expected = np.pad(together >= needed[present], ((0, 0), (0, -n % 64)))
    for rows, wanted in ((planes, expected), (planes.take(slice(7, 99)), expected[7:99])):
        words = counter.link(rows, planes, needed)
        assert_array_equal(unpack_rows(words, 64 * words.shape[1]), wanted)


def assert_links_are_exact(backend, labels, in_bag, rows=slice(None)):
    """Each entry of the rule is some pair's ``together`` or one more, so that a wrong count shows."""
    together, present = naive.broadcast_pair_counts(labels, in_bag)
    needed = np.zeros(len(labels) + 1, np.int32)
    needed[present] = together
    needed += np.random.default_rng(0).integers(2, size=len(needed), dtype=np.int32)
    counter, n = get_backend(backend, 2), labels.shape[1]
    planes = counter.pack(ensemble_of(labels, in_bag).table, np.arange(n))
    words = counter.link(planes if rows == slice(None) else planes.take(rows), planes, needed)
    expected = np.pad(together >= needed[present], ((0, 0), (0, -n % 64)))[rows]
    assert_array_equal(unpack_rows(words, 64 * words.shape[1]), expected)


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(
    ("n", "m", "k"), [*ODD_SHAPES, (70, 129, 9), (129, 520, 64), (64, 9, 65), (90, 1025, 600)]
)
def test_links_with_every_length_of_label(backend, n, m, k, noise):
    labels, in_bag = random_labels(n + m, n, m, k, noise)
    labels[:, ::2] = np.where(np.arange(m)[:, None] % 3, labels[:, :1], labels[:, ::2])
    assert_links_are_exact(backend, labels, in_bag)


@pytest.mark.parametrize("rows", [slice(None), slice(60, 70)])
def test_links_of_items_drawn_never_sometimes_and_always(backend, rows):
    labels, in_bag = random_labels(0, 150, 700, 3, drawn=np.linspace(0, 1, 150) ** 3)
    in_bag[-20:, :100] = False
    assert_links_are_exact(backend, labels, in_bag, rows)
    assert_links_are_exact(backend, labels[:, ::-1], in_bag[:, ::-1], rows)


def test_links_in_strips_that_are_shorter_than_a_tile(monkeypatch):
    monkeypatch.setattr("gpustab._backends.numba.counts.strips._MAX_TASK_LABELS", 128 * 64)
    monkeypatch.setattr("gpustab._backends.numba.counts.strips._TILES_PER_TASK", 1)
    assert_links_are_exact("numba", *random_labels(0, 1250, 40, 3))


def test_ensembles_of_short_and_long_labels_take_turns(backend):
    cases = [random_labels(0, 400, 5, k) for k in (3, 300)]
    turns = [(ensemble_of(*case), naive.broadcast_pair_counts(*case)) for case in cases]
    assert len({ensemble.labels.dtype for ensemble, _ in turns}) == 2
    for ensemble, (together, present) in 100 * turns:
        counts = gs.pair_counts(ensemble, slice(9), slice(9), backend=backend)
        assert_array_equal(counts, (together[:9, :9], present[:9, :9]))


def test_counts_pass_65535(backend):
    labels, in_bag = random_labels(0, 3, 70_000, 2, drawn=0.99)
    labels[:, 1] = labels[:, 0]
    together, present = gs.pair_counts(ensemble_of(labels, in_bag), backend=backend)
    assert together[0, 1] > 65_535
    assert_array_equal((together, present), naive.pair_counts(labels, in_bag))


def test_many_replicates_over_several_tiles():
    labels, in_bag = random_labels(0, 600, 9000, 2)
    together, present = gs.pair_counts(ensemble_of(labels, in_bag), backend="numba")
    drawn, first = in_bag.astype(np.float32), (in_bag & (labels == 0)).astype(np.float32)
    assert_array_equal(present, drawn.T @ drawn)
    assert_array_equal(together, first.T @ first + (drawn - first).T @ (drawn - first))


@pytest.mark.parametrize(
    ("rows", "cols"),
    [
        (slice(3, 70), None),
        ([5, 5, -1, 0], slice(None, None, -3)),
        (np.arange(90) % 2 == 0, [7]),
        ([4, 2, 9], [4, 2, 9]),
        ([], None),
        (None, []),
    ],
)
def test_a_block_is_part_of_the_whole(backend, rows, cols):
    labels, in_bag = random_labels(1, 90, 70, 4, noise=0.1)
    ensemble = ensemble_of(labels, in_bag)
    block = np.ix_(*(np.arange(90)[slice(None) if part is None else part] for part in (rows, cols)))
    together, present = naive.broadcast_pair_counts(labels, in_bag)
    counts = gs.pair_counts(ensemble, rows, cols, backend=backend)
    assert_array_equal(counts, (together[block], present[block]))
    expected = (together + 1 / 90) / (present + 1)
    np.fill_diagonal(expected, 1)
    assert_allclose(gs.cooccurrence(ensemble, rows, cols, backend=backend), expected[block])


def test_three_replicates_give_probabilities_and_say_how_many_are_needed(backend):
    with pytest.warns(gs.StabilityWarning, match=r"3 replicates are too few.*at least \d+") as seen:
        P = gs.cooccurrence(ensemble_of(*random_labels(0, 50, 3, 2)), backend=backend)
    assert ((P > 0) & (P <= 1)).all()
    assert seen[0].filename == __file__


@pytest.mark.parametrize("function", [gs.pair_counts, gs.cooccurrence])
def test_a_matrix_that_cannot_fit_is_refused(function):
    ensemble = ensemble_of(*random_labels(0, 2_000_000, 1, 2))
    with pytest.raises(gs.TooLargeError, match=r"2,000,000 x 2,000,000.*32.0 TB.*rows="):
        function(ensemble)


@pytest.mark.parametrize(
    ("rows", "error"),
    [([10], ValueError), ([True], ValueError), ([0.5], TypeError), ([[0]], TypeError)],
)
def test_bad_rows_are_named(rows, error):
    with pytest.raises(error, match="rows"):
        gs.pair_counts(ensemble_of(*random_labels(0, 10, 5, 2)), rows)


def test_cooccurrence_into_a_file_or_an_array(tmp_path, monkeypatch):
    monkeypatch.setattr("gpustab._pairs.counts._STRIP_PAIRS", 100)
    ensemble = gs.Ensemble.from_labels(*random_labels(0, 37, 64, 3))
    expected = gs.cooccurrence(ensemble)
    assert isinstance(gs.cooccurrence(ensemble, out=tmp_path / "P.npy"), np.memmap)
    assert_array_equal(np.load(tmp_path / "P.npy"), expected)
    own = np.memmap(tmp_path / "own", np.float32, "w+", shape=(5, 37))
    assert gs.cooccurrence(ensemble, slice(5), out=own) is own
    assert_array_equal(own, expected[:5].astype(np.float32))
    with pytest.raises(ValueError, match="shape"):
        gs.cooccurrence(ensemble, out=own)
    huge = gs.Ensemble.from_labels(np.zeros((1, 10**7), np.int8), reference=np.zeros(10**7, int))
    with pytest.raises(gs.TooLargeError, match=r"800\.0 TB"):
        gs.cooccurrence(huge, out=tmp_path / "huge.npy")
