"""The command's preparation, as a scikit-learn transformer."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpustab._data.preparation.fitting import fit_preparation
from gpustab._data.preparation.steps import Needs, Steps, texts_of
from gpustab._data.table import Table


@dataclass(eq=False, repr=False)
class Preparation(TransformerMixin, BaseEstimator):
    """Turn a table as people keep it into features, with the command's steps and defaults.

    Pass it as ``prepare=``, and a saved model holds it. The steps run in the order of the parameters.

    Parameters
    ----------
    columns, exclude : list of str, optional
        Use only these columns, or leave these out; * stands for any text.
        By default ids, row numbers and classes are left out.
    na_values : list, optional
        These mean missing too, as 999 may.
    missing : {"error", "drop", "median", "drop-features"}
        Refuse a missing value, drop its row, fill it with its column's median, or drop its column.
    normalize : {"auto", "counts", "unit", "none"}
        "counts" scales each row to a common total, takes log(1 + x), and keeps 50 principal components of
        the 2,000 most variable features. "auto" does so for raw counts. "unit" scales rows to length 1.
    log : bool
        Take log(1 + x) of every number.
    log_floor : float, optional
        Take it after raising smaller numbers to this.
    top_features : int, optional
        Keep so many numeric features, those of largest variance.
    categorical : "onehot", optional
        Give each level of a column of words a column of 0 and 1. By default words are left out.
    scale : bool, optional
        Standardise each feature. By default, only if a few would decide everything.
    pca : int, optional
        Keep so many principal components.

    Attributes
    ----------
    notes_ : list of str
        What was used, left out and changed.

    Examples
    --------
    >>> import gpustab as gs
    >>> import pandas as pd
    >>> table = pd.DataFrame({"age": [20, None, 40, 60], "town": ["Ely", "Ely", "Rye", "Rye"]})
    >>> gs.Preparation(missing="median", categorical="onehot", scale=False).fit_transform(table)[:2]
        age  town=Ely  town=Rye
    0  20.0       1.0       0.0
    1  40.0       1.0       0.0
    """

    _: KW_ONLY
    columns: Any = None
    exclude: Any = None
    na_values: Any = None
    missing: str = "error"
    normalize: str = "auto"
    log: bool = False
    log_floor: float | None = None
    top_features: int | None = None
    categorical: str | None = None
    scale: bool | None = None
    pca: int | None = None

    def as_steps(self) -> Steps:
        lists = {
            name: texts_of(getattr(self, name)) for name in ("columns", "exclude", "na_values")
        }
        return Steps(**self.get_params() | lists)

    def fit(self, X: Any, y: Any = None, *, use_rep: str | None = None) -> Self:
        """Learn each step from X, and return the preparation. ``y`` is ignored."""
        prepared = fit_preparation(Table.of(X, use_rep), self.as_steps(), Needs(), {}, ())
        self.recipe_ = prepared.recipe
        self.notes_ = list(prepared.origin.account)
        return self

    def transform(self, X: Any, *, use_rep: str | None = None) -> Any:
        """Return the features: a DataFrame if the rows of X have names, and otherwise an array.

        Columns are matched by name. Rows that are dropped for their missing values are not among them.
        """
        check_is_fitted(self)
        recipe = self.recipe_.for_new_rows(None)
        rows = recipe.read(Table.of(X, use_rep, recipe.reading.first_obsm))
        features = recipe.features(rows.values)
        if rows.item_names is None:
            return features
        return pd.DataFrame(features, rows.item_names[rows.kept], recipe.feature_names)

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Any:
        """Return `transform` of X, after `fit`."""
        return self.fit(X, y, **options).transform(X, **options)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the features."""
        check_is_fitted(self)
        return np.array(self.recipe_.feature_names, object)
