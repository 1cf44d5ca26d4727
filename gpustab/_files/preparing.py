"""The command's optional scaling and reduction of features."""

from dataclasses import replace

import numpy as np

from gpustab._files.columns import FileData

_DOMINANT_SHARE = 0.9
_SAMPLED_ROWS = 50_000


def scaled(dataset: FileData, notes: list[str]) -> FileData:
    centred = dataset.features - dataset.features.mean(axis=0)
    varies = np.ptp(dataset.features, axis=0) > 0
    notes.append("Each feature is scaled to mean 0 and standard deviation 1.")
    return replace(dataset, features=centred / np.where(varies, centred.std(axis=0), 1))


def reduced(dataset: FileData, n_components: int, notes: list[str]) -> FileData:
    from sklearn.decomposition import PCA

    if n_components > (most := min(dataset.features.shape)):
        raise ValueError(f"These data have only {most} principal components. Lower --pca.")
    model = PCA(n_components, random_state=0)
    # Centring first keeps the covariance exact for values far from zero.
    scores = model.fit_transform(dataset.features - dataset.features.mean(axis=0))
    share = model.explained_variance_ratio_.sum()
    notes.append(f"Reduced to {n_components} principal components: {share:.1%} of the variance.")
    return replace(dataset, features=np.ascontiguousarray(scores))


def dominance_warning(dataset: FileData) -> str | None:
    # A sample spares a large file a tenth of its reading time.
    rows = dataset.features[:: 1 + len(dataset.features) // _SAMPLED_ROWS]
    variances = (rows - rows[0]).var(axis=0)
    if np.count_nonzero(variances) < 2 or variances.max() < _DOMINANT_SHARE * variances.sum():
        return None
    return (
        f"{dataset.feature_names[variances.argmax()]!r} has {variances.max() / variances.sum():.1%} "
        "of the variance, so it dominates the distances. If the features' units differ, pass --scale."
    )
