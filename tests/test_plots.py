import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist
from sklearn.decomposition import PCA

import gpustab as gs
from gpustab._drawing.colours import colours_for, palette
from gpustab._drawing.projections import plane_of_distances, plane_of_features


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def cores(iris):
    options = {"clusterer": "tkmeans", "n_replicates": 100, "random_state": 0}
    return gs.find_cores(gs.fit_ensemble(iris, 3, **options))


def test_filled_hollow_and_starred_points(cores, iris, ax):
    assert gs.plots.cores(cores, iris, ax=ax) is ax
    expected, shown = abs(PCA(2).fit_transform(iris)), ax.collections
    for cluster in range(3):
        core, weak = cores.labels == cluster, (cores.reference == cluster) & (cores.labels < 0)
        assert_allclose(abs(shown[2 * cluster].get_offsets()), expected[core], atol=1e-6)
        assert_allclose(abs(shown[2 * cluster + 1].get_offsets()), expected[weak], atol=1e-6)
    assert len(shown[-1].get_offsets()) == np.count_nonzero(cores.reference < 0) == 8


def test_the_heatmap_is_the_consensus_reordered(cores, ax):
    together, present = gs.pair_counts(cores.ensemble)
    image = gs.plots.cooccurrence(cores, ax=ax).images[0].get_array()
    assert_allclose(np.sort(image.sum(axis=1)), np.sort((together / present).sum(axis=1)))
    assert image[: cores.core_sizes[0], : cores.core_sizes[0]].min() >= 0.9
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0", "1", "2", "noise"]


def test_core_sizes_are_those_of_find_cores(cores, ax):
    lines = gs.plots.core_sizes(cores, alphas=[0.3], ax=ax).lines[:3]
    sizes = np.transpose([line.get_ydata() for line in lines]) * cores.cluster_sizes
    assert_allclose(sizes, [cores.core_sizes, gs.find_cores(cores.ensemble, 0.3).core_sizes])


def test_stability(cores, ax):
    assert_allclose(
        gs.plots.stability(cores, ax=ax).lines[0].get_xdata(), cores.summary()["jaccard"]
    )


def test_criterion(iris, ax):
    choice = gs.select_k(iris, [2, 3, 5], n_replicates=20, random_state=0)
    drawn = gs.plots.criterion(choice, ax=Figure().subplots())
    assert_array_equal(drawn.lines[0].get_ydata(), choice.evidence["score"])
    gs.plots.criterion(choice, choice.scores.columns[0], ax=ax)
    assert_array_equal(ax.lines[0].get_ydata(), choice.scores.iloc[:, 0])
    assert len(ax.collections) == 1
    with pytest.raises(TypeError, match="find_cores"):
        gs.plots.stability(choice)


def test_votes(iris):
    votes = gs.TrueCluster(3, n_replicates=60, random_state=0).fit(iris).votes_
    stack, silhouette, trace = Figure().subplots(3)
    pixels = gs.plots.membership(votes, ax=stack).images[0].get_array()
    shares = (pixels == to_rgba(palette(2)[1])).all(axis=2).mean(axis=0)
    assert_allclose(np.sort(shares), np.sort(votes.probabilities[:, 1]), atol=1 / len(pixels))
    heights = np.hstack(
        [patch.get_data()[0] for patch in gs.plots.gsd(votes, ax=silhouette).patches]
    )
    assert_allclose(np.sort(heights), np.sort(votes.gsd))
    assert gs.plots.convergence(votes, ax=trace).lines[2].get_ydata()[-1] == votes.cic


def test_large_data_are_sampled_but_a_rare_cluster_shows(ax):
    reference = (np.arange(200_000) < 20).astype(int)
    cores = gs.find_cores(gs.Ensemble.from_labels(np.tile(reference, (16, 1)), None, reference))
    gs.plots.cores(cores, embedding=np.random.default_rng(0).random((200_000, 2)), ax=ax)
    assert len(ax.collections[2].get_offsets()) == 20
    assert ax.get_title("right") == "8,019 of 200,000 items"


@pytest.mark.parametrize("plot", ["cores", "cooccurrence", "core_sizes", "stability"])
def test_names_are_never_formulas(plot, ax):
    names = ["$x_$", "_hidden", r"$\nonsense$"]
    cores = gs.find_cores(gs.Ensemble.from_labels(20 * [[0, 1, 2]], reference=names))
    data = [pd.DataFrame(np.eye(3, 2), columns=names[::2])] * (plot == "cores")
    getattr(gs.plots, plot)(cores, *data, ax=ax).figure.draw_without_rendering()
    texts = {
        text.get_text().split(": ")[-1] for text in ax.findobj(lambda one: hasattr(one, "get_text"))
    }
    assert set(names) <= texts


@pytest.mark.parametrize("n_features", [3, 600])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_features_are_placed_on_their_principal_components(n_features, unit):
    X = np.random.default_rng(0).normal(size=(90, n_features)) / np.arange(1, n_features + 1) ** 2
    model = PCA(2, svd_solver="full")
    expected = model.fit_transform(X)
    expected *= np.where(expected.max(axis=0) > -expected.min(axis=0), 1, -1)
    plane = plane_of_features((X + 5) * unit)
    assert_allclose(plane.points / unit, expected, atol=1e-8)
    for name, share in zip(plane.axis_names, model.explained_variance_ratio_, strict=True):
        assert f"({share:.0%} of variance)" in name


@pytest.mark.parametrize("column", range(1, 8))
def test_the_second_component_survives_a_column_of_timestamps(column):
    """Whether the covariance loses it depends on where that column stands."""
    X = np.random.default_rng(0).normal(size=(2000, 8))
    X[:, 0] *= 4
    X[:, column] = 1.7e12 + 1e10 * X[:, column]
    assert abs(np.corrcoef(plane_of_features(X).points[:, 1], X[:, 0])[0, 1]) > 0.99


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_distances_are_placed_as_their_points_were(unit):
    X = np.random.default_rng(0).random((1200, 2))
    points = plane_of_distances(cdist(X, X) * unit).points / unit
    assert_allclose(cdist(points, points), cdist(X, X), atol=1e-8)


def test_votes_for_two_clusters_of_one_colour_look_different(ax):
    reference = np.arange(8).repeat(5)
    labels = np.tile(reference, (20, 1))
    labels[:8, 4] = 7
    names = np.array(list("abcdefgh"))
    gs.plots.membership(gs.vote(gs.Ensemble.from_labels(labels, reference=names[reference])), ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == names.tolist()
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    places = ax.transData.transform([(2.5, 0.3), (2.5, 0.8), (4.5, 0.3), (4.5, 0.8)]).astype(int)
    sure_low, sure_high, split_low, split_high = (pixels[y, x].tolist() for x, y in places)
    assert sure_low == sure_high == split_low != split_high


def test_the_tree_has_a_node_for_each_cluster_in_its_stabilitys_colour(iris, ax):
    choice = gs.select_k(iris, [2, 3, 5], n_replicates=20, random_state=0)
    drawn = gs.plots.tree(choice, ax=ax).collections
    for ensemble, nodes in zip(choice.ensembles.values(), drawn[1::2], strict=True):
        assert_allclose(nodes.get_array(), gs.cluster_stability(ensemble).summary()["jaccard"])
    flows = pd.crosstab(*(choice.ensembles[k].reference for k in (2, 3)), normalize="columns")
    assert len(drawn[2].get_segments()) == np.count_nonzero(flows >= 0.1)


def test_forty_clusters_have_forty_colours_that_the_eye_tells_apart():
    colours = np.array([to_rgb(colour) for colour in palette(40)])
    assert pdist(colours).min() > 0.1
    assert len(set(colours_for(40, 2 * palette(20)))) == 41
