"""A fitted estimator as a selector of features.

scikit-learn's `SelectorMixin` is no base class here, since importing it takes as long as JAX.
"""

import warnings
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxl0._estimators import frames
from jaxl0._runtime.threads import imported


def _mixin() -> Any:
    return imported("sklearn.feature_selection").SelectorMixin


class Selector(TransformerMixin):
    missing: str
    support_: np.ndarray
    _terms: list[tuple] | None

    def get_support(self, indices: bool = False) -> np.ndarray:
        """A mask of the chosen columns, or their `indices`."""
        check_is_fitted(self, "coef_")
        return np.flatnonzero(self.support_) if indices else self.support_

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the chosen columns."""
        return _mixin().get_feature_names_out(self, input_features)

    def inverse_transform(self, X: Any) -> Any:
        """From the result of `transform`, with zeros for the other columns."""
        return _mixin().inverse_transform(self, X)

    def transform(self, X: Any) -> Any:
        """The chosen columns, as they are. A frame with categories or dates stays a frame."""
        chosen = self.get_support(indices=True)
        own = getattr(self, "_sklearn_output_config", {})  # from `set_output`
        output = own.get("transform") or get_config()["transform_output"]
        if self._terms is not None:
            names = self.get_feature_names_out().tolist()
            return frames.selected(X, frames.positions_of(X, names), names, output)
        checks = {"accept_sparse": "csr", "ensure_all_finite": self.missing != "impute"}
        array = validate_data(self, X, reset=False, dtype=None, **checks)
        if output != "default" and frames.is_frame(X):
            names = self.get_feature_names_out().tolist()
            return frames.selected(X, chosen.tolist(), names, output)
        if not chosen.size:
            warnings.warn("No features were selected, so the result has no columns", stacklevel=3)
            return np.empty((array.shape[0], 0), array.dtype)
        return array[:, chosen]
