"""What the command does to the features before it clusters them. Each step is fitted on all rows."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpustab._data.conversion import as_floats, is_sparse
from gpustab._data.dominance import dominant_features
from gpustab._files.file_data import FileData
from gpustab._files.table import listed

_AXIS = re.compile(
    r"(x_)?(pca?|umap|t-?sne|dim|emb|embedding|comp|component|latent|harmony)[\W_]?\d+",
    re.IGNORECASE,
)


class Preparation(NamedTuple):
    missing: str
    log: bool
    top_features: int | None
    onehot: bool
    scale: bool | None
    """None scales if a few columns would decide everything."""
    pca: int | None


def prepared(dataset: FileData, steps: Preparation, notes: list[str]) -> FileData:
    if steps.missing == "drop-features":
        dataset = _without_gappy_features(dataset, notes)
    if steps.missing == "median":
        dataset = _imputed(dataset, notes)
    if steps.log:
        dataset = _logged(dataset, notes)
    if steps.top_features:
        dataset = _most_variable(dataset, steps.top_features, notes)
    n_numbers = len(dataset.feature_names) - len(dataset.levels)
    if steps.onehot and dataset.levels:
        dataset = _encoded(dataset, notes)
    if is_sparse(dataset.features) and not (steps.pca and steps.pca < min(dataset.features.shape)):
        dataset = replace(dataset, features=as_floats(dataset.features))
    if steps.scale or (steps.scale is None and _units_differ(dataset, notes)):
        dataset = _scaled(dataset, n_numbers, notes)
    return _reduced(dataset, steps.pca, notes) if steps.pca else dataset


def _numeric_columns(dataset: FileData) -> np.ndarray:
    return np.setdiff1d(np.arange(len(dataset.feature_names)), list(dataset.levels))


def _without_gappy_features(dataset: FileData, notes: list[str]) -> FileData:
    if is_sparse(dataset.features) or (is_whole := np.isfinite(dataset.features).all(axis=0)).all():
        return dataset
    if not is_whole.any():
        raise ValueError(
            "Every feature lacks some value. Pass --missing median, or --missing drop."
        )
    gappy = [name for name, own in zip(dataset.feature_names, is_whole, strict=True) if not own]
    notes.append(f"Left out {len(gappy):,} feature(s) with missing values: {listed(gappy)}")
    return replace(
        dataset.with_columns(np.flatnonzero(is_whole)), left_out=dataset.left_out + gappy
    )


def _imputed(dataset: FileData, notes: list[str]) -> FileData:
    if is_sparse(dataset.features):
        return dataset
    gappy = np.intersect1d(
        _numeric_columns(dataset), np.flatnonzero(np.isnan(dataset.features).any(axis=0))
    )
    if not len(gappy):
        return dataset
    from sklearn.impute import SimpleImputer

    features = dataset.features.copy()
    notes.append(
        f"Filled {np.isnan(features[:, gappy]).sum():,} missing value(s) with their column's median."
    )
    imputer = SimpleImputer(strategy="median", keep_empty_features=True)
    features[:, gappy] = imputer.fit_transform(features[:, gappy])
    return replace(dataset, features=features)


def _logged(dataset: FileData, notes: list[str]) -> FileData:
    features = dataset.features.copy()
    if len(negative := (features < 0).nonzero()[1]):
        raise ValueError(
            f"--log needs values of 0 or more, but {dataset.feature_names[negative[0]]!r} has negative "
            "ones. If the data are logarithms already, leave it out."
        )
    notes.append("Each value x is replaced by log(1 + x).")
    if is_sparse(features):
        return replace(dataset, features=features.log1p())
    numbers = _numeric_columns(dataset)
    features[:, numbers] = np.log1p(features[:, numbers])
    return replace(dataset, features=features)


def _most_variable(dataset: FileData, n_wanted: int, notes: list[str]) -> FileData:
    from sklearn.preprocessing import StandardScaler

    if n_wanted >= len(numbers := _numeric_columns(dataset)):
        return dataset
    variances = StandardScaler(with_mean=False).fit(dataset.features).var_[numbers]
    best = numbers[np.argsort(-variances, kind="stable")[:n_wanted]]
    notes.append(f"Kept the {n_wanted:,} most variable of {len(numbers):,} numeric features.")
    return dataset.with_columns(np.sort(np.array([*best, *dataset.levels])))


def _encoded(dataset: FileData, notes: list[str]) -> FileData:
    """The new columns come last. A missing category is a level of its own."""
    from sklearn.preprocessing import OneHotEncoder

    encoder, numbers = (
        OneHotEncoder(sparse_output=False),
        dataset.with_columns(_numeric_columns(dataset)),
    )
    flags = encoder.fit_transform(dataset.features[:, list(dataset.levels)])
    names = [
        f"{dataset.feature_names[at]}={'' if np.isnan(code) else levels[int(code)]}"
        for (at, levels), codes in zip(dataset.levels.items(), encoder.categories_, strict=True)
        for code in codes
    ]
    encoded = listed([dataset.feature_names[at] for at in dataset.levels])
    notes.append(f"Encoded as {len(names):,} columns of 0 and 1: {encoded}")
    return replace(
        numbers,
        origins=dataset.origins,
        fitted={
            "flags": np.array(
                [
                    (at, code)
                    for at, codes in zip(dataset.levels, encoder.categories_, strict=True)
                    for code in codes
                ]
            )
        },
        features=np.c_[numbers.features, flags],
        feature_names=numbers.feature_names + names,
    )


def _units_differ(dataset: FileData, notes: list[str]) -> bool:
    if dataset.is_matrix or all(map(_AXIS.fullmatch, dataset.feature_names)):
        return False
    if len(dominant := dominant_features(dataset.features)):
        names = listed([dataset.feature_names[at] for at in dominant])
        notes.append(
            f"In the file's units, {names} would decide everything; --no-scale keeps them."
        )
    return bool(len(dominant))


def _scaled(dataset: FileData, n_numbers: int, notes: list[str]) -> FileData:
    """Columns after the first ``n_numbers`` are levels, of which scaling would inflate the rare."""
    notes.append("Each feature is scaled to mean 0 and standard deviation 1.")
    features = dataset.features.copy()
    means, deviations = np.zeros(features.shape[1]), np.ones(features.shape[1])
    if is_sparse(features):  # The components are centred.
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler(with_mean=False)
        features, deviations = scaler.fit_transform(features), scaler.scale_
    else:
        numbers = features[:, :n_numbers]
        varies = np.nanmax(numbers, axis=0) > np.nanmin(numbers, axis=0)
        means[:n_numbers] = np.nanmean(numbers, axis=0)
        features -= means
        deviations[:n_numbers] = np.where(varies, np.nanstd(numbers, axis=0), 1)
        features /= deviations
    fitted = dataset.fitted | {"means": means, "deviations": deviations}
    return replace(dataset, features=features, scaled=True, fitted=fitted)


def _reduced(dataset: FileData, n_components: int, notes: list[str]) -> FileData:
    """Of a sparse matrix, the decomposition is truncated, and centres it without making it dense."""
    from sklearn.decomposition import PCA

    if n_components > (most := min((features := dataset.features).shape)):
        raise ValueError(f"These data have only {most} principal components. Lower --pca.")
    model = PCA(
        n_components, svd_solver="arpack" if is_sparse(features) else "auto", random_state=0
    )
    # Centring first keeps the covariance exact for values far from zero.
    centre = 0 if is_sparse(features) else features.mean(axis=0)
    scores = model.fit_transform(features if is_sparse(features) else features - centre)
    fitted = dataset.fitted | {"centre": centre + model.mean_, "components": model.components_}
    share = model.explained_variance_ratio_.sum()
    notes.append(f"Reduced to {n_components} principal components: {share:.1%} of the variance.")
    return replace(dataset, features=np.ascontiguousarray(scores), fitted=fitted)
