"""The estimators' way into the table encoder. Arrow is imported only for a frame that needs it."""

import warnings
from typing import Any

import numpy as np

from jaxl0._checks import inputs
from jaxl0._runtime.threads import imported
from jaxl0._tables.terms import Term

REMEDY = "drop or fill it, or pass missing='impute'"


def needs_encoding(X: Any) -> bool:
    """Whether X is a frame with a column that is not plainly numbers."""
    if hasattr(X, "iloc") and X.ndim == 2:
        others = [j for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biuf"]
        return any(
            X.dtypes.iloc[j].name != "object" or not _holds_numbers(X.iloc[:, j]) for j in others
        )
    if not (hasattr(X, "__arrow_c_stream__") and hasattr(X, "schema")):
        return False
    import pyarrow as pa

    from jaxl0._files.typed import arrow_table

    plain = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
    return not all(any(test(kind) for test in plain) for kind in arrow_table(X).schema.types)


def _holds_numbers(column: Any) -> bool:
    if any(isinstance(cell, np.datetime64 | np.timedelta64) for cell in column[:100]):
        return False
    try:
        return np.asarray(column, float) is not None
    except (TypeError, ValueError):
        return False


def is_frame(X: Any) -> bool:
    return hasattr(X, "iloc") or hasattr(X, "__arrow_c_stream__")


def _require_frame(X: Any) -> None:
    if not is_frame(X):
        raise ValueError(
            "the model was fitted on a frame with categories or dates, so X must be a frame too"
        )


def rows_of(X: Any, rows: np.ndarray) -> Any:
    """Of a frame, a series, an array or a sparse matrix, in the same type."""
    if hasattr(X, "iloc"):
        return X.iloc[rows]
    return X.take(rows) if type(X).__module__.startswith("pyarrow") else X[rows]


def positions_of(frame: Any, names: list[str]) -> list[int]:
    _require_frame(frame)
    own = list(map(str, getattr(frame, "column_names", None) or frame.columns))
    if lacking := [name for name in names if name not in own]:
        raise ValueError(f"X has no column {lacking[0]!r}")
    return [own.index(name) for name in names]


def selected(frame: Any, positions: list[int], names: list[str], output: str) -> Any:
    """With their types, in the library that scikit-learn's `set_output` names."""
    if hasattr(frame, "iloc"):
        chosen = frame.iloc[:, positions].set_axis(names, axis=1)
        return imported("polars").from_pandas(chosen) if output == "polars" else chosen
    is_arrow = hasattr(frame, "column_names")
    chosen = frame.select(positions if is_arrow else [frame.columns[j] for j in positions])
    if output == "pandas":
        return (
            chosen.to_pandas()
            if positions
            else imported("pandas").DataFrame(index=range(len(frame)))
        )
    return imported("polars").from_arrow(chosen) if is_arrow and output == "polars" else chosen


def _cells(frame: Any) -> Any:
    from jaxl0._files.typed import from_frame
    from jaxl0._tables.cells import Cells

    _require_frame(frame)
    if not len(frame):
        raise ValueError("X has no rows")
    return Cells(from_frame(frame), on_command_line=False)


def learn(frame: Any, imputes: bool, weights: np.ndarray) -> tuple[Any, list[Term], list[str]]:
    """X, its terms, and the frame's column names. A row of weight zero is left unread."""
    from jaxl0._tables import encoder
    from jaxl0._tables.cells import Cells

    table = _cells(frame).table
    names = list(table.columns)
    counted = weights > 0
    cells = Cells(table if counted.all() else table.only(counted), on_command_line=False)
    X, terms = encoder.learn(cells, names, None if imputes else REMEDY, weights=weights[counted])
    if not counted.all():  # any row will do in its place
        X = X[np.maximum(np.cumsum(counted) - 1, 0)]
    return X, terms, names


def encode(frame: Any, terms: list[Term], imputes: bool) -> np.ndarray:
    from jaxl0._tables import applying

    return applying.encode(_cells(frame), terms, None if imputes else REMEDY)


def order_of_grades(y: Any, classes: np.ndarray, listed: list[Any] | None) -> np.ndarray:
    """The positions of the sorted `classes`, from the lowest grade to the highest."""
    if listed is not None:
        if strangers := [label for label in classes.tolist() if label not in listed]:
            raise ValueError(
                f"y holds {strangers[0]!r}, but ordered lists {listed}. If a wrapper such as "
                "VotingClassifier has renumbered the labels, number the grades 0, 1, 2, ... "
                "yourself, and pass ordered=True"
            )
        return np.argsort([listed.index(label) for label in classes.tolist()])
    dtype = y.dtypes.iloc[0] if hasattr(y, "iloc") and y.ndim == 2 else getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":  # pandas, or Polars
        declared = list(dtype.categories)  # type: ignore[union-attr]
        return np.argsort([declared.index(label) for label in classes.tolist()])
    if isinstance(classes[0], str):
        warnings.warn(
            f"y has no order of its own, so its grades are taken as {' < '.join(classes)}; for "
            "another order, list the grades in ordered=",
            stacklevel=4,
        )
    return np.arange(classes.size)


def column_means(X: Any, weights: np.ndarray) -> np.ndarray:
    """Weighted, of the cells that are not NaN; zero if all are."""
    with_zeros = filled(X, np.zeros(X.shape[1]))
    gaps = filled(X, np.ones(X.shape[1])) != with_zeros
    present = weights.sum() - weights @ gaps
    return weights @ with_zeros / np.where(present > 1e-12 * weights.sum(), present, np.inf)


def filled(X: Any, means: np.ndarray | None) -> Any:
    """X with `means` in place of NaN. Anything else that is not finite is an error."""
    if X.dtype.kind in "mM":
        raise ValueError(f"X holds {X.dtype}, but the model was fitted on numbers")
    if X.dtype == object:  # as booleans with gaps are
        X = X.astype(float)
    if X.dtype.kind != "f":
        return X
    if means is not None and inputs.is_scipy_sparse(X):
        X = X.tocsr(copy=True)
        X.data = np.where(np.isnan(X.data), means[X.indices], X.data)
    elif means is not None:
        X = np.where(np.isnan(X), means, X)
    inputs.require_finite(
        "X", X, "drop or fill NaN and infinite values; missing='impute' fills NaN"
    )
    return X
