"""What can be read from a user's estimator: its input, its metric, and how it takes repeated rows."""

from typing import Any

from sklearn.pipeline import Pipeline

from gpustab._clusterers.distances import Kind
from gpustab._clusterers.nearest import Space

_PAIR_SETTINGS: dict[tuple[str, str], Kind] = {
    ("metric", "precomputed"): "distances",
    ("dissimilarity", "precomputed"): "distances",
    ("affinity", "precomputed_nearest_neighbors"): "distances",
    ("affinity", "precomputed"): "similarities",
    ("kernel", "precomputed"): "similarities",
}
_SCIPY_NAMES = {"l1": "cityblock", "l2": "euclidean", "infinity": "chebyshev"}

# Estimators, and steps before them, to which a repeated row is just a weight.
_WEIGHING_CLUSTERERS = {
    *("KMeans", "MiniBatchKMeans", "BisectingKMeans", "GaussianMixture", "BayesianGaussianMixture"),
}
_WEIGHING_PACKAGES = {"preprocessing", "decomposition", "feature_selection", "random_projection"}
_WEIGHING_STEPS = {"Pipeline", "ColumnTransformer", "FeatureUnion", "SimpleImputer"}


def steps_of(estimator: Any) -> list[Any]:
    """The steps of a pipeline, however it is nested; or the estimator alone."""
    if not isinstance(estimator, Pipeline):
        return [] if estimator is None or isinstance(estimator, str) else [estimator]
    return [step for _, part in estimator.steps for step in steps_of(part)]


def is_our_kmeans(step: Any) -> bool:
    """Whether it is ``gpustab.clusterers.KMeans``, which lies above this layer."""
    return hasattr(step, "as_method") and getattr(step, "method_name", None) == "kmeans"


def kind_taken(step: Any) -> Kind:
    named = (item for item in _settings(step).items() if isinstance(item[1], str))
    return next((_PAIR_SETTINGS[item] for item in named if item in _PAIR_SETTINGS), "features")


def space_of(estimator: Any) -> Space:
    """Distances are measured by the last step that takes features."""
    steps = steps_of(estimator)
    kinds = [*map(kind_taken, steps), "distances"]
    if kinds[0] != "features":
        return Space(kind_taken(steps[0]))
    *earlier, last = steps[: next(at for at, kind in enumerate(kinds) if kind != "features")]
    settings = _settings(last)
    metric = settings.get("metric") or "euclidean"
    options = dict(settings.get("metric_params") or {})
    if metric in ("minkowski", "p"):
        power = options.pop("p", None) or settings.get("p") or 2
        metric, options = ("l2", options) if power == 2 else ("minkowski", options | {"p": power})
    metric = _SCIPY_NAMES.get(metric, metric) if isinstance(metric, str) else metric
    measures_tables = callable(metric) and "linkage" in settings
    return Space("features", metric, options, earlier, measures_tables)


def weighs_rows(estimator: Any) -> bool:
    last = steps_of(estimator)[-1]
    parts = (part for part in estimator.get_params().values() if hasattr(part, "fit"))
    is_ours = hasattr(last, "as_method")
    weighs = last.as_method(None).suits_bootstrap if is_ours else is_of(_WEIGHING_CLUSTERERS, last)
    return weighs and all(part is last or _weighs(part) for part in parts)


def _weighs(step: Any) -> bool:
    is_known = not _WEIGHING_PACKAGES.isdisjoint(type(step).__module__.split("."))
    return (is_known or is_of(_WEIGHING_STEPS, step)) and "func" not in _settings(step)


def is_of(kinds: set[str], step: Any) -> bool:
    return any(kind.__name__ in kinds for kind in type(step).__mro__)


def _settings(step: Any) -> dict[str, Any]:
    return step.get_params(deep=False) if hasattr(step, "get_params") else {}
