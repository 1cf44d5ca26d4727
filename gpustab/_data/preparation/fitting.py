"""Fits a preparation to a table. Each step learns from the rows as the earlier steps leave them."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.blocks import is_narrow
from gpustab._data.conversion import as_floats, is_sparse
from gpustab._data.dominance import dominant_features
from gpustab._data.irregular import take_rows
from gpustab._data.moments import Moments
from gpustab._data.origin import Origin
from gpustab._data.preparation import counts
from gpustab._data.preparation.columns import Columns, names_of
from gpustab._data.preparation.distances import check_both_triangles, check_columns_match_rows
from gpustab._data.preparation.features import choose_features
from gpustab._data.preparation.guesses import AXIS
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.preparation.rows import check_for_codes, dropping, usable_rows
from gpustab._data.preparation.steps import KEEP, Needs, Steps
from gpustab._data.table import Reading, Table, Texts
from gpustab._utils.errors import warn
from gpustab._utils.wording import listed, option

_VALUES_FOR_MEDIANS = 2**23
_MANY_GENES = 200


class Prepared(NamedTuple):
    recipe: Recipe
    features: Any
    origin: Origin
    columns: Columns
    """All that could be features, before any step."""
    values: Any
    """Those of ``columns``, for the kept rows."""
    passed_over: list[int]
    solver_scores: np.ndarray | None
    """The principal components as their solver gave them, which differ a little from ``features``."""
    measures: Any
    """As in `Dataset`."""


def fit_preparation(
    table: Table, steps: Steps, needs: Needs, known: Mapping[str, Texts], spared: Collection[int]
) -> Prepared:
    """The ``spared`` columns are no features. An item needs a value in each of the ``known`` ones."""
    told = table.reading.na_values if table.reading else ()
    steps = replace(steps.suited_to(needs), na_values=[*dict.fromkeys([*told, *steps.na_values])])
    choice = choose_features(table, steps, needs, spared)
    levels = {
        new: choice.levels[at] for new, at in enumerate(choice.features) if at in choice.levels
    }
    names = names_of([table.names[at] for at in choice.features])
    columns = Columns(names, levels, steps.na_values, table.is_named, table.ends)
    values = columns.read(table, choice.features)
    if steps.normalize == "auto":
        is_stray = counts.strays_among(values, columns.titles) & (not steps.columns)
        counted = values[:, ~is_stray] if is_stray.any() else values
        is_counts = not levels and _has_counts(table, counted)
        steps = replace(steps, normalize="counts" if is_counts else "none")
        if is_counts and is_stray.any():
            values, columns = counted, columns.take(np.flatnonzero(~is_stray).tolist())
            choice.reasons.update(
                dict.fromkeys(np.compress(is_stray, choice.features).tolist(), "beside counts")
            )
    if not needs.takes_distances:
        check_for_codes(table, values, columns)
    elif table.sparse is None:
        check_both_triangles(values)
    kept = usable_rows(table, values, columns, steps.missing, known)
    if steps.normalize != "none" and (levels or steps.missing == KEEP):
        raise ValueError(
            f"{option('normalize', steps.normalize)} takes only numbers, with none missing. Leave it out."
        )
    if steps.normalize == "counts":
        kept &= counts.totals_of(values) != 0
        if not kept.any():
            raise ValueError("Every count is 0.")
    if needs.takes_distances and table.id_at is not None and table.sparse is None:
        check_columns_match_rows(
            values, columns.titles, np.asarray(table.item_names).tolist(), kept
        )
    if not kept.all():
        values = values[kept]
        if needs.takes_distances and len(names) == len(kept):  # An item takes its column with it.
            columns = columns.take(np.flatnonzero(kept).tolist())
            values = values[:, kept]
    unused = [at for at in sorted(choice.reasons) if table.names[at] or at in choice.passed_over]
    left_out = [table.names[at] for at in unused]
    reasons = [f"{table.names[at] or '(unnamed)'} ({choice.reasons[at]})" for at in unused]
    notes, warnings = dropping(table, kept, steps.missing)
    warnings += [doubt for name in known for doubt in _near_twins(name, known[name])]
    account = _account(table, columns.titles, kept, reasons, needs) + choice.notes + notes
    fit = _Learner(table, columns, values, steps, needs)
    for message in warnings:
        warn(message)
    origin = Origin(
        kept=kept,
        chosen=table.chosen,
        ids=table.item_names,
        feature_names=fit.recipe.encoded_names,
        left_out=left_out + fit.left_out,
        scaled=fit.recipe.means is not None,
        normalized=fit.recipe.normalized,
        total=None if fit.recipe.total is None else fit.recipe.total.item(),
        account=account + fit.notes,
        warnings=warnings,
        na_values=steps.na_values,
    )
    encoded = fit.recipe.encoded(fit.values)
    # Made dense, a graph would have the distance 0 wherever it has no edge.
    is_graph = needs.takes_distances and is_sparse(encoded)
    features = encoded if is_graph else fit.recipe.features_of_encoded(encoded)
    is_reduced = fit.recipe.means is not None or fit.recipe.components is not None
    measures = encoded if is_reduced else None
    return Prepared(
        fit.recipe, features, origin, columns, values, choice.passed_over, fit.scores, measures
    )


def _has_counts(table: Table, values: Any) -> bool:
    is_embedding = table.scanpy and table.scanpy.key != "X"
    return table.is_counted or (
        not is_embedding and counts.look_like_counts(values, table.is_of_cells)
    )


def _account(
    table: Table, names: list[str], kept: np.ndarray, left_out: list[str], needs: Needs
) -> list[str]:
    kind = "columns of distances" if needs.takes_distances else "features"
    lines = [*table.notes, f"{kept.sum():,} items, {len(names):,} {kind}: {listed(names)}"]
    if table.id_at is not None and (table.names[table.id_at] or not table.is_matrix):
        lines.append(f"Ids: {table.names[table.id_at] or 'the unnamed first column'}")
    return [*lines, f"Left out: {listed(left_out)}"] if left_out else lines


def _near_twins(name: str, texts: Texts) -> list[str]:
    """A warning, if two values differ only in letter case, Unicode form or a final full stop."""
    seen: dict[str, str] = {}
    for text in texts.distinct:
        twin = seen.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if twin != text:
            return [f"{name!r} holds both {twin!r} and {text!r}, which count as different."]
    return []


class _Learner:
    def __init__(
        self, table: Table, columns: Columns, values: Any, steps: Steps, needs: Needs
    ) -> None:
        reading = replace(table.reading or Reading(), first_obsm=table.scanpy and table.scanpy.key)
        self.recipe = Recipe(columns, reading, table.scanpy and table.scanpy.basis, steps.missing)
        is_counts = steps.normalize == "counts"
        has_steps = steps.log or steps.top_features or steps.scale or steps.pca
        is_widened = has_steps and is_narrow(values) and not is_counts
        self.values = np.ascontiguousarray(as_floats(values)) if is_widened else values
        self.notes: list[str] = []
        self.left_out: list[str] = []
        self.scores: np.ndarray | None = None
        if steps.missing == "drop-features" and not (is_sparse(values) or is_narrow(values)):
            self._drop_incomplete()
        if not is_sparse(values) and (steps.missing == "median" or needs.wants_medians):
            self._take_medians()
        if is_counts:
            self._normalize_counts(steps.top_features or counts.N_GENES)
        elif steps.log:
            self._take_logarithms(steps.log_floor)
        if steps.top_features and not is_counts:
            self._keep_most_variable(steps.top_features)
        if is_counts or self._are_genes(len(columns.names), table):
            self._take_means()
        if steps.normalize == "unit":
            self._learn("Each row is scaled to length 1.", unit=True)
        if steps.categorical and self.recipe.columns.levels:
            self._encode()
        # A truncated decomposition centres sparse rows without making them dense.
        most = min(self.values.shape[0], len(self.recipe.encoded_names)) - 1
        n_components = steps.pca or (min(counts.N_COMPONENTS, most) if is_counts else 0)
        self.stays_sparse = (is_counts or is_sparse(values)) and 0 < n_components <= most
        has_one_unit = table.is_matrix or self.recipe.normalized
        if steps.scale or (steps.scale is None and not has_one_unit and self._units_differ()):
            self._scale()
        if n_components:
            self._reduce(n_components)
        if not (is_sparse(values) or is_narrow(values)):
            self.recipe = self.recipe._replace(missing_shares=np.isnan(self.values).mean(axis=0))

    def _learn(self, note: str, **fields: Any) -> None:
        self.notes.append(note)
        self.recipe = self.recipe._replace(**fields)

    def _rows(self) -> Any:
        rows = self.recipe.prepared(self.values)
        return rows if self.stays_sparse else as_floats(rows)

    def _keep(self, note: str, chosen: np.ndarray) -> None:
        medians = None if self.recipe.medians is None else self.recipe.medians[chosen]
        self._learn(note, columns=self.recipe.columns.take(chosen.tolist()), medians=medians)
        self.values = self.values[:, chosen]

    def _drop_incomplete(self) -> None:
        is_whole = np.isfinite(self.values).all(axis=0)
        if not is_whole.any():
            raise ValueError(
                f"Every feature lacks some value. Pass {option('missing', 'median')}, or "
                f"{option('missing', 'drop')}."
            )
        if names := np.array(self.recipe.columns.titles, object)[~is_whole].tolist():
            note = f"Left out {len(names):,} feature(s) with missing values: {listed(names)}"
            self._keep(note, np.flatnonzero(is_whole))
            self.left_out = names

    def _take_medians(self) -> None:
        values = self.values
        if is_narrow(values):  # No value is missing, so the medians are only for new rows.
            values = values[:: 1 + values.size // _VALUES_FOR_MEDIANS].astype(float)
        medians = pd.DataFrame(values).median().fillna(0).to_numpy()
        self.recipe = self.recipe._replace(medians=medians)
        n_missing = np.isnan(values).sum(axis=0)[self.recipe.columns.is_number].sum()
        if n_missing and self.recipe.missing == "median":
            self.notes.append(f"Filled {n_missing:,} missing value(s) with their column's median.")

    def _take_logarithms(self, floor: float | None) -> None:
        raised = "" if floor is None else f", after those under {floor:g} are raised to that"
        self._learn(f"Each value x is replaced by log(1 + x){raised}.", log=True, log_floor=floor)
        # The layout decides the last bits of later sums, and checkpoints compare those.
        self.values = self.values if is_sparse(self.values) else np.ascontiguousarray(self.values)

    def _normalize_counts(self, n_genes: int) -> None:
        values = self.recipe.filled(self.values)
        if not (takes_whole := counts.are_whole(self.values)):
            self.recipe.check_positive(values)
        total = float(np.median(counts.totals_of(values)))
        means, variances = counts.moments(values, total)
        self._learn(
            f"Normalised as counts: each row is scaled to the median total, {total:,.0f}, and x is replaced "
            f"by log(1 + x); {option('normalize', 'none')} keeps them as they are.",
            total=np.array([total]),
            count_shares=means / total,
            takes_whole=takes_whole,
        )
        if n_genes < len(means):
            note = (
                f"Kept the {n_genes:,} most variable of {len(means):,} features, for their means."
            )
            self._learn(note, variable=counts.most_variable(means, variances, n_genes))

    def _are_genes(self, n_columns: int, table: Table) -> bool:
        """Or other features of which there are so many that a few may be spared, unlike an embedding's."""
        is_embedding = table.ends or (table.scanpy and table.scanpy.key != "X")
        is_wide = n_columns >= _MANY_GENES and table.is_named and not is_embedding
        are_axes = all(map(AXIS.fullmatch, titles := self.recipe.columns.titles))
        are_numbered = all(map(str.isdecimal, titles)) and not table.is_matrix
        return is_wide and not (are_axes or are_numbered or self.recipe.columns.levels)

    def _take_means(self) -> None:
        rows = self.recipe.prepared(self.values)
        moments = Moments.of(
            partial(take_rows, rows), rows.shape[1], np.zeros(rows.shape[0], int), 1
        )
        if (total := moments.variances.sum()) and np.isfinite(total):
            shares = moments.variances[0] / total
            self.recipe = self.recipe._replace(typical=moments.means[0], variance_shares=shares)

    def _keep_most_variable(self, n_wanted: int) -> None:
        from sklearn.preprocessing import StandardScaler

        numbers = np.flatnonzero(self.recipe.columns.is_number)
        if n_wanted < len(numbers):
            variances = StandardScaler(with_mean=False).fit(self.recipe.prepared(self.values)).var_
            best = numbers[np.argsort(-variances[numbers], kind="stable")[:n_wanted]]
            note = f"Kept the {n_wanted:,} most variable of {len(numbers):,} numeric features."
            self._keep(note, np.sort([*best, *self.recipe.columns.levels]))

    def _encode(self) -> None:
        """The new columns come last. A missing category is a level of its own."""
        columns = self.recipe.columns
        onehot = [(at, code) for at in columns.levels for code in np.unique(self.values[:, at])]
        names = listed([columns.titles[at] for at in columns.levels])
        self._learn(
            f"Encoded as {len(onehot):,} columns of 0 and 1: {names}", onehot=np.array(onehot)
        )

    def _units_differ(self) -> bool:
        names = self.recipe.encoded_names
        rows = self.values if is_narrow(self.values) else self._rows()
        if all(map(AXIS.fullmatch, names)) or not len(found := dominant_features(rows)):
            return False
        self.notes.append(
            f"In their own units, {listed([names[at] for at in found])} would decide everything; "
            f"{option('scale', False)} keeps them."
        )
        return True

    def _scale(self) -> None:
        """Columns of 0 and 1 for levels come last and are spared, as scaling would inflate the rare."""
        rows = self._rows()
        means = np.zeros(rows.shape[1])
        deviations = np.ones(rows.shape[1])
        if self.stays_sparse:
            from sklearn.preprocessing import StandardScaler

            deviations = StandardScaler(with_mean=False).fit(rows).scale_
        else:
            n_numbers = np.count_nonzero(self.recipe.columns.is_number)
            numbers = np.array(rows, order="C")[:, :n_numbers]
            varies = np.nanmax(numbers, axis=0) > np.nanmin(numbers, axis=0)
            means[:n_numbers] = np.nanmean(numbers, axis=0)
            deviations[:n_numbers] = np.where(
                varies, np.nanstd(numbers - means[:n_numbers], axis=0), 1
            )
        note = "Each feature is scaled to mean 0 and standard deviation 1."
        self._learn(note, means=means, deviations=deviations)

    def _reduce(self, n_components: int) -> None:
        from sklearn.decomposition import PCA

        rows = self._rows()
        if n_components > min(rows.shape):
            raise ValueError(
                f"These data have only {min(rows.shape)} principal components. Lower {option('pca')}."
            )
        model = PCA(
            n_components, svd_solver="arpack" if is_sparse(rows) else "auto", random_state=0
        )
        # Centring first keeps the covariance exact for values far from zero.
        centre = 0 if is_sparse(rows) else rows.mean(axis=0)
        self.scores = model.fit_transform(rows if is_sparse(rows) else rows - centre)
        share = model.explained_variance_ratio_.sum()
        self._learn(
            f"Reduced to {n_components} principal components: {share:.1%} of the variance.",
            centre=centre + model.mean_,
            components=np.ascontiguousarray(model.components_),
        )
